"""The guard for `ETDRK4`: Ψ is put into the equation that the true solution obeys,

    y(τ) = exp(τL) y(0) + ∫ exp((τ - s) L) N(s, y(s)) ds.

The substeps have found N at 0 and γτ, and so at γ̄τ. Two real evaluations add it at τ and τ / 2.
With the polynomial through those five, the integral is a sum of φ functions, of Ψ's own order.
"""

from __future__ import annotations

import functools
import math
import operator

import numpy as np

from .._methods.exponential import ETDRK4
from .._methods.exponential.diagonal import Diagonal
from .._methods.exponential.phi import at_half_and_whole
from .._tracing.continuation import Pair
from .._tracing.field import Field
from .._types import FlatState, PyTree, Time

# The residual vanishes at some unstable steps. The cubic's, of a lower order, does so at others.
_WEIGHT, _WEIGHT_OF_CUBIC = 0.5, 0.1


def residuals(
    method: ETDRK4,
    gamma: complex,
    field: Field,
    t: Time,
    y: FlatState,
    tau: Time,
    y_next: FlatState,
    rests: Pair,
) -> tuple[FlatState, ...]:
    """`rests` holds N at the start of each substep."""
    weights = method.linear.functions(functools.partial(_weights, gamma), tau)

    def solution(free: Diagonal, of_values: list[Diagonal]) -> FlatState:
        return free @ y + tau * sum(map(operator.matmul, of_values, values))

    values = [rests.re[0], rests.re[1], rests.im[1], method.rest(field, t + tau, y_next)]
    values.append(method.rest(field, t + tau / 2, solution(weights[0], weights[2:6])))
    by_cubic, by_quartic = solution(weights[1], weights[6:10]), solution(weights[1], weights[10:])
    return _WEIGHT * (y_next - by_quartic), _WEIGHT_OF_CUBIC * (y_next - by_cubic)


def _weights(gamma: complex, z: PyTree, exponent: PyTree) -> list[PyTree]:
    """Of y, halfway and at the end. Then of the cubic's values at both, and of the quartic's."""
    half, whole = at_half_and_whole(z, exponent, 5)

    def of_values(count: int, fraction: float, phis: list[PyTree]) -> list[PyTree]:
        k = np.arange(count)
        powers = np.array([0.0**k, (gamma**k).real, (gamma**k).imag, 1.0**k, 0.5**k][:count])
        integrals = [math.factorial(j) * fraction ** (j + 1) for j in range(count)]
        rows = (np.linalg.inv(powers).T * integrals).tolist()
        return [sum(map(operator.mul, phis[1:], row)) for row in rows]

    cubic = of_values(4, 0.5, half) + of_values(4, 1, whole)
    return [half[0], whole[0], *cubic, *of_values(5, 1, whole)]
