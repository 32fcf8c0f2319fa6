"""Continue an operation that has no rule, by Taylor's formula in the imaginary direction.

    f(x + iy) ≈ f - f''y²/2 + f''''y⁴/24 + i (f'y - f'''y³/6).

The degree is even, so the first term left out is imaginary. It has one sign along both substeps
and so enters Im Ψ, the error estimate, while the error it leaves in Re Ψ is one order smaller.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from ..custom import Operation, restricted
from ..interpreter import is_inexact
from .pair import Number, Pair, is_pair, real_part

_DEGREE = 4


def from_derivatives(
    operation: Operation, args: Sequence[Number], keep_linear: bool
) -> list[Number]:
    """Continue an operation by its first four derivatives.

    With `keep_linear`, the result can be transposed in any argument in which the operation can.
    """
    function = restricted(operation, [real_part(x) for x in args], [is_pair(x) for x in args])
    pairs = list(filter(is_pair, args))
    x, y = [z.re for z in pairs], [z.im for z in pairs]

    def derivatives(degree: int, *point: Array) -> tuple[list[Array], list[list[Array]]]:
        """Return the highest derivative along y, then the results and the lower derivatives."""
        if degree == 0:
            floats, results = function(*point)
            return floats, [results]
        lower = functools.partial(derivatives, degree - 1)
        below, highest, rest = jax.jvp(lower, point, tuple(y), has_aux=True)
        return highest, [*rest, below]

    highest, (results, *lower) = derivatives(_DEGREE, *x)
    terms = [*lower, highest]
    if not keep_linear:  # on the axis the value is right even where a derivative is not finite
        on_axis = functools.reduce(jnp.logical_and, [jnp.all(part == 0) for part in y])
        terms[1:] = jax.tree.map(lambda d: jnp.where(on_axis & ~jnp.isfinite(d), 0, d), terms[1:])
    continued = list(map(_taylor_sum, *terms))
    return [continued.pop(0) if is_inexact(value) else value for value in results]


def _taylor_sum(value: Array, first: Array, second: Array, third: Array, fourth: Array) -> Pair:
    return Pair(value - second / 2 + fourth / 24, first - third / 6)
