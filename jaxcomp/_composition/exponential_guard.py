"""The guard for `ETDRK4`: Ψ is put into the equation that the true solution obeys,

    y(τ) = exp(τL) y(0) + ∫ exp((τ - s) L) N(s, y(s)) ds.

The substeps have found N at 0 and γτ, and so at γ̄τ. Two real evaluations add it at τ and τ / 2.
With the polynomial through those five, the integral is a sum of φ functions, of Ψ's own order.
"""

from __future__ import annotations

import functools
import math
import operator

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._methods.exponential import ETDRK4
from .._methods.exponential.diagonal import Diagonal
from .._methods.exponential.phi import at_half_and_whole
from .._tracing.continuation import Pair
from .._tracing.continuation.pair import real_part
from .._tracing.field import Field
from .._types import FlatState, PyTree, Time

# The residual vanishes at some unstable steps. The cubic's, of a lower order, does so at others.
_WEIGHT, _WEIGHT_OF_CUBIC = 0.5, 0.1
_WEIGHT_OF_RESONANCE, _FAST_TURN = 0.2, 10.0  # the latter in radians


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
    found = _WEIGHT * (y_next - by_quartic), _WEIGHT_OF_CUBIC * (y_next - by_cubic)
    return (*found, *_resonance(method.linear, gamma, tau, values))


def _resonance(linear: Diagonal, gamma: complex, tau: Time, values: list[Array]) -> list[Array]:
    """Against a fast oscillation any polynomial averages out, but a part of N that keeps in phase
    with it does not. That part is taken to be whatever the cubic misses at the middle."""
    if linear.b is None:
        return []
    at_middle = 0.5 ** np.arange(4) @ _to_powers(gamma, 4)
    missed = values[4] - sum(map(operator.mul, values, at_middle.tolist()))
    decay, turn = lax.stop_gradient((tau * real_part(linear.a), tau * real_part(linear.b)))
    is_fast = 1 - 1 / (1 + (turn / _FAST_TURN) ** 2)
    return [_WEIGHT_OF_RESONANCE * is_fast * tau / (1 + jnp.maximum(-decay, 0)) * missed]


def _to_powers(gamma: complex, count: int) -> np.ndarray:
    """From so many of the values of N to the coefficients of the polynomial through them."""
    k = np.arange(count)
    return np.linalg.inv([0.0**k, (gamma**k).real, (gamma**k).imag, 1.0**k, 0.5**k][:count])


def _weights(gamma: complex, z: PyTree, exponent: PyTree) -> list[PyTree]:
    """Of y, halfway and at the end. Then of the cubic's values at both, and of the quartic's."""
    half, whole = at_half_and_whole(z, exponent, 5)

    def of_values(count: int, fraction: float, phis: list[PyTree]) -> list[PyTree]:
        integrals = [math.factorial(j) * fraction ** (j + 1) for j in range(count)]
        rows = (_to_powers(gamma, count).T * integrals).tolist()
        return [sum(map(operator.mul, phis[1:], row)) for row in rows]

    cubic = of_values(4, 0.5, half) + of_values(4, 1, whole)
    return [half[0], whole[0], *cubic, *of_values(5, 1, whole)]
