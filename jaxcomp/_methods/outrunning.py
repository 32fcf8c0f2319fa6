"""Methods that may solve part of a problem exactly, in steps that no polynomial can follow."""

from __future__ import annotations

import functools

from .._tracing.field import Field
from .._types import FlatState, Time
from .interpolant import Interpolant, sampled_terms, through_values
from .method import Memory, Method


class Outrunning(Method):
    @property
    def may_outrun_polynomials(self) -> bool:
        return True

    def interpolant(
        self,
        field: Field,
        t: Time,
        y: FlatState,
        tau: Time,
        y_next: FlatState,
        scale: FlatState | None,
        order: int,
        memory: Memory = None,
    ) -> Interpolant:
        advance = functools.partial(self.advance, field, scale)
        return through_values(advance, self.order, t, y, tau, y_next, self.interpolant_terms(order))

    def interpolant_terms(self, order: int) -> int:
        """The last two estimate the error, and must shrink as fast as that of a step."""
        return max(sampled_terms(order), order + 1)
