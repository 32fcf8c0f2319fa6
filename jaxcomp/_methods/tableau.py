"""A Butcher tableau as an immutable value."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import SupportsFloat, TypeAlias

import numpy as np

from .._types import AnyArray

Row = tuple[float, ...]
# Coefficients as they are written down, perhaps as fractions.
RowLike: TypeAlias = Sequence[SupportsFloat] | AnyArray
MatrixLike: TypeAlias = Sequence[RowLike] | AnyArray


@dataclasses.dataclass(frozen=True)
class Tableau:
    a: tuple[Row, ...]
    b: Row
    errors: tuple[Row, ...] = ()  # weights whose sums over the stages are error estimates
    estimate_order: int | None = None

    @classmethod
    def of(
        cls, a: MatrixLike, b: RowLike, errors: MatrixLike = (), estimate_order: int | None = None
    ) -> Tableau:
        """Check the coefficients and build a tableau from them.

        Rows of `a` may stop short, and an explicit method's empty first row may be left out.
        """
        weights = tuple(map(float, b))
        stages = len(weights)
        rows = [tuple(map(float, row)) for row in a]
        if len(rows) == stages - 1 and all(len(row) == i + 1 for i, row in enumerate(rows)):
            rows.insert(0, ())
        if not stages or len(rows) != stages or any(len(row) > stages for row in rows):
            raise ValueError(f"b has {stages} weights, so a must be {stages} by {stages}.")
        square = tuple(row + (0.0,) * (stages - len(row)) for row in rows)
        if not np.isfinite([*square, weights]).all():
            raise ValueError("The coefficients of a tableau must be finite.")
        return cls(square, weights, tuple(tuple(map(float, e)) for e in errors), estimate_order)

    @property
    def c(self) -> np.ndarray:
        # Rounding must not put the last stage beyond the end of the step.
        sums = np.sum(self.a, axis=1)
        return np.where(abs(sums - 1) < 1e-13, 1.0, sums)

    @property
    def is_explicit(self) -> bool:
        return not np.triu(self.a).any()

    @property
    def ends_at_result(self) -> bool:
        """True if the last stage is the slope at the new state (FSAL, or stiffly accurate)."""
        return self.a[-1] == self.b

    @property
    def is_symmetric(self) -> bool:
        order = np.argsort(self.c, kind="stable")
        a, b = np.array(self.a)[np.ix_(order, order)], np.array(self.b)[order]
        return bool(np.allclose(a + a[::-1, ::-1], b, rtol=0, atol=1e-12))

    def without_estimate(self) -> Tableau:
        """Drop the error weights, and any last explicit stages that only they need."""
        used = int(np.flatnonzero(self.b)[-1]) + 1 if self.is_explicit else len(self.b)
        return Tableau(tuple(row[:used] for row in self.a[:used]), self.b[:used])
