"""The fourth-order method of Cox and Matthews, *Exponential time differencing for stiff systems*,
J. Comput. Phys. 176 (2002)."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._tracing.jaxprs import is_traced
from ..._tracing.layout import Layout
from ..._types import AnyArray, PyTree, Time, Y, is_number_list
from ..field import Field
from ..method import Method, Start, Step
from ..outrunning import Outrunning
from .diagonal import Diagonal
from .phi import at_half_and_whole

# The field as a function of (t, y). Its arguments and its result are all real, or all pairs.
Slope: TypeAlias = Callable[[PyTree, PyTree], PyTree]


class ETDRK4(Outrunning):
    """An exponential method for `y' = linear * y + ...`, such as a PDE in Fourier space.

    `f` stays the whole field. `linear` is the diagonal of its stiff linear part: real or complex,
    and shaped like y. It may be traced. Use `compose(ETDRK4(linear))` for adaptive steps.

    Examples:
        >>> method = jc.compose(jc.ETDRK4(-100.0))
        >>> sol = jc.solve(lambda t, y, args: 1 - 100 * y, (0, 1), 1.0, method=method)
        >>> print(f"{sol.y:.3f}")
        0.010
    """

    linear: PyTree  # as given, until `laid_out` makes it a `Diagonal`

    def __init__(self, linear: Y) -> None:
        if linear is None:
            raise TypeError("ETDRK4 needs the diagonal of the field's linear part, not None.")
        is_flat = isinstance(linear, Diagonal)
        self.linear = linear if is_flat else jax.tree.map(_entries, linear, is_leaf=_is_array_like)

    @property  # type: ignore[misc]
    def order(self) -> int:  # type: ignore[override]
        return 4

    def laid_out(self, layout: Layout) -> Method:
        return ETDRK4(Diagonal.of(self.linear, layout))

    def for_error_control(self) -> Method:
        """Hold `linear` fixed in derivatives, since the true solution does not depend on it."""
        return ETDRK4(lax.stop_gradient(self.linear))

    def step(self, field: Field, start: Start, tau: Time) -> Step:
        return Step(self.stages(self.coefficients(tau), field, start.t, start.y, tau)[0])

    def nonlinear(self, slope: Slope, t: PyTree, y: PyTree) -> PyTree:
        """Evaluate the nonlinear part N, which is the field less its linear part."""
        return slope(t, y) - self.linear @ y

    def coefficients(self, h: PyTree) -> list[Diagonal]:
        """Return the six matrices by which `stages` takes a step of length h."""
        return self.linear.functions(_coefficients, h)

    def stages(
        self, coefficients: list[Diagonal], slope: Slope, t: PyTree, y: PyTree, h: PyTree
    ) -> tuple[PyTree, PyTree]:
        """Take a real or complex step, and return the new state and N at the start."""
        half, to_half, whole, of_start, of_middle, of_end = coefficients
        middle, propagated = t + h * 0.5, half @ y
        at_start = self.nonlinear(slope, t, y)
        a = propagated + (to_half @ at_start) * h
        at_a = self.nonlinear(slope, middle, a)
        at_b = self.nonlinear(slope, middle, propagated + (to_half @ at_a) * h)
        at_c = self.nonlinear(slope, t + h, half @ a + (to_half @ (at_b * 2 - at_start)) * h)
        mean = of_start @ at_start + of_middle @ (at_a + at_b) + of_end @ at_c
        return whole @ y + mean * h, at_start


def _coefficients(z: PyTree, exponent: PyTree) -> list[PyTree]:
    (half, to_half, *_), (whole, one, two, three) = at_half_and_whole(z, exponent, 3)
    weights = one - two * 3 + three * 4, two * 2 - three * 4, three * 4 - two
    return [half, to_half * 0.5, whole, *weights]


def _is_array_like(x: object) -> bool:
    return is_number_list(x) or (isinstance(x, list) and not x)


def _entries(x: PyTree) -> AnyArray:
    """Check one leaf of `linear`, and convert it to a floating-point array."""
    if any(map(is_traced, jax.tree.leaves(x))):
        return jnp.asarray(x) * 1.0
    array = np.asarray(x)
    if array.dtype.kind not in "iufc":
        raise TypeError(
            f"linear must hold the numbers on the diagonal of the field's linear part, not {x!r}."
        )
    if not np.isfinite(array).all():
        raise ValueError("linear must be finite. Check it at the wavenumber 0.")
    return array * 1.0
