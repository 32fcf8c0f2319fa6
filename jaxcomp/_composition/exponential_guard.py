"""The guard for `ETDRK4`: Ψ is put into the equation that the true solution obeys,

    y(τ) = exp(τL) y(0) + ∫ exp((τ - s) L) N(s, y(s)) ds.

The substeps have found N at 0 and γτ, and so at γ̄τ. Real evaluations add it at τ and τ / 2.
With the polynomial through those five, the integral is a sum of φ functions, of Ψ's own order.
"""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._methods.exponential import ETDRK4
from .._methods.exponential.diagonal import Diagonal
from .._methods.exponential.phi import at_half_and_whole
from .._tracing.continuation import Pair
from .._tracing.field import Field
from .._types import FlatState, PyTree, Time
from .jacobian import times_jacobian

# The residual vanishes at some unstable steps. The cubic's, of a lower order, does so at others.
_WEIGHT, _WEIGHT_OF_CUBIC = 0.5, 0.1
_WEIGHT_OF_RESONANCE, _FAST_TURN = 0.2, 10.0  # the latter in radians
_HELD_BACK, _MAX_REPEATS = 2.0, 1e9  # a gain, and a number of steps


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
    linear, t_next = method.linear, t + tau
    halfway, by_cubic, by_quartic, phis = linear.functions(functools.partial(_weights, gamma), tau)

    def solution(weights: list[Diagonal], values: list[Array]) -> FlatState:
        return weights[0] @ y + tau * sum(w @ x for w, x in zip(weights[1:], values, strict=True))

    slope = field(t_next, y_next)
    values = [rests.re[0], rests.re[1], rests.im[1], slope - linear @ y_next]
    middle = method.rest(field, t + tau / 2, solution(halfway, values))
    residual = y_next - solution(by_quartic, [*values, middle])
    gain = _gain(*lax.stop_gradient((linear, phis, field, t_next, y_next, tau, slope, residual)))
    gain *= _repeats(*lax.stop_gradient((field.t_final, t, tau, gain, residual, y_next - y)))
    found = _WEIGHT * gain * residual, _WEIGHT_OF_CUBIC * (y_next - solution(by_cubic, values))
    if linear.b is None:
        return found
    missed = middle - _combined(values, 0.5 ** np.arange(4) @ _to_powers(gamma, 4))
    return (*found, _WEIGHT_OF_RESONANCE * _resonance(*lax.stop_gradient((linear, tau))) * missed)


def _gain(
    linear: Diagonal,
    phis: list[Diagonal],
    field: Field,
    t: Time,
    y: FlatState,
    tau: Time,
    slope: FlatState,
    residual: FlatState,
) -> Array:
    """The error over the residual. It is large where N undoes L, which then only holds y back.

    With J the whole field's Jacobian, an error e that grows evenly leaves (φ₁ - φ₂τJ) e.
    """
    info = jnp.finfo(y.dtype)
    change = residual + info.eps * y + info.tiny**0.5  # a direction even where none is left
    left = phis[0] @ change - phis[1] @ times_jacobian(field, t, y, tau, slope, change)
    most = 1 + jnp.abs(tau) * (abs(linear.a) + (0 if linear.b is None else abs(linear.b)))
    return jnp.clip(jnp.abs(change) / (jnp.abs(left) + info.tiny), 1, most)


def _repeats(
    t_final: Time | None, t: Time, tau: Time, gain: Array, residual: FlatState, moved: FlatState
) -> Array | int:
    """A component that is held back loses a share of its motion in every step that is to come.

    Each loss may be within the tolerance although, in all, the solution stands still.
    """
    if t_final is None:
        return 1
    tiny = jnp.finfo(tau.dtype).tiny
    share = jnp.minimum(gain * jnp.abs(residual) / (jnp.abs(moved) + tiny), 1)
    steps = jnp.minimum(jnp.abs(t_final - t) / (jnp.abs(tau) + tiny), _MAX_REPEATS)
    return 1 + jnp.clip(gain / _HELD_BACK - 1, 0, 1) * share * steps


def _resonance(linear: Diagonal, tau: Time) -> Array:
    """The effect of a part of N that no polynomial follows, should it keep in phase with a fast
    oscillation. Any polynomial averages out against that."""
    is_fast = 1 - 1 / (1 + (tau * linear.b / _FAST_TURN) ** 2)
    return is_fast * tau / (1 + jnp.maximum(-tau * linear.a, 0))


def _weights(gamma: complex, z: PyTree, exponent: PyTree) -> list[list[PyTree]]:
    """Of y and the values of N: by the cubic, halfway and at the end, and by the quartic."""
    half, whole = at_half_and_whole(z, exponent, 5)

    def at(fraction: float, phis: list[PyTree], count: int) -> list[PyTree]:
        integrals = [math.factorial(k) * fraction ** (k + 1) for k in range(count)]
        rows = _to_powers(gamma, count).T * integrals
        return [phis[0], *(_combined(phis[1 : count + 1], row) for row in rows)]

    return [at(0.5, half, 4), at(1, whole, 4), at(1, whole, 5), whole[1:3]]


def _to_powers(gamma: complex, count: int) -> np.ndarray:
    """From so many of the values of N to the coefficients of the polynomial through them."""
    k = np.arange(count)
    return np.linalg.inv([0.0**k, (gamma**k).real, (gamma**k).imag, 1.0**k, 0.5**k][:count])


def _combined(terms: Sequence[PyTree], weights: np.ndarray) -> PyTree:
    return sum(map(operator.mul, terms, weights.tolist()))
