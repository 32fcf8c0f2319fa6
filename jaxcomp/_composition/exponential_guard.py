"""The guard for `ETDRK4`, which is the residual of Ψ in the variation-of-constants formula.

    y(τ) = exp(τL) y(0) + ∫ exp((τ - s) L) N(s, y(s)) ds

The substeps have found the nonlinear part N at 0 and γτ, and so at γ̄τ. Real evaluations add it at
τ and τ / 2. With N replaced by the polynomial through those five values, the integral is a sum of
φ functions, and has Ψ's own order.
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
from .._methods.field import Field
from .._tracing.continuation import Pair
from .._types import FlatState, PyTree, Time
from .jacobian import times_jacobian

# The residual vanishes at some unstable steps. The cubic's, of a lower order, does so at others.
_WEIGHT, _WEIGHT_OF_CUBIC = 0.5, 0.1
_WEIGHT_OF_RESONANCE, _FAST_ANGLE = 0.2, 10.0  # the latter in radians
_HIGH_GAIN, _MAX_REPEATS = 2.0, 1e9  # the gain at which errors add up; a cap on the steps counted


def residuals(
    method: ETDRK4,
    gamma: complex,
    field: Field,
    t: Time,
    y: FlatState,
    tau: Time,
    y_next: FlatState,
    nonlinear: Pair,
) -> tuple[FlatState, ...]:
    """Return the guard's estimates for the step from `y` to `y_next`.

    `nonlinear` holds N at the start of each substep.
    """
    linear, t_next = method.linear, t + tau
    halfway, by_cubic, by_quartic, phis = linear.functions(functools.partial(_weights, gamma), tau)

    def solution(weights: list[Diagonal], values: list[Array]) -> FlatState:
        return weights[0] @ y + tau * sum(w @ x for w, x in zip(weights[1:], values, strict=True))

    slope = field(t_next, y_next)
    values = [nonlinear.re[0], nonlinear.re[1], nonlinear.im[1], slope - linear @ y_next]
    middle = method.nonlinear(field, t + tau / 2, solution(halfway, values))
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
    """Estimate the ratio of the error to the residual, for each component.

    With J the whole field's Jacobian, an error e that grows evenly over the step leaves the
    residual (φ₁ - φ₂τJ) e. The ratio is large where N cancels L, since L then only slows the
    numerical solution down.
    """
    info = jnp.finfo(y.dtype)
    change = residual + info.eps * y + info.tiny**0.5  # not zero, even if the residual is
    left = phis[0] @ change - phis[1] @ times_jacobian(field, t, y, tau, slope, change)
    most = 1 + jnp.abs(tau) * (abs(linear.a) + (0 if linear.b is None else abs(linear.b)))
    return jnp.clip(jnp.abs(change) / (jnp.abs(left) + info.tiny), 1, most)


def _repeats(
    t_final: Time | None, t: Time, tau: Time, gain: Array, residual: FlatState, moved: FlatState
) -> Array | int:
    """Return a factor for an error that recurs in every remaining step.

    A component with a high gain loses a share of its motion in each step. Each loss may be within
    the tolerance although, in all, the solution stands still.
    """
    if t_final is None:
        return 1
    tiny = jnp.finfo(tau.dtype).tiny
    share = jnp.minimum(gain * jnp.abs(residual) / (jnp.abs(moved) + tiny), 1)
    steps = jnp.minimum(jnp.abs(t_final - t) / (jnp.abs(tau) + tiny), _MAX_REPEATS)
    return 1 + jnp.clip(gain / _HIGH_GAIN - 1, 0, 1) * share * steps


def _resonance(linear: Diagonal, tau: Time) -> Array:
    """Return the factor by which the interpolation error of N can change y at resonance.

    A polynomial averages out against a fast oscillation of L. The part of N that the polynomial
    misses may keep in phase with that oscillation, and then it accumulates.
    """
    is_fast = 1 - 1 / (1 + (tau * linear.b / _FAST_ANGLE) ** 2)
    return is_fast * tau / (1 + jnp.maximum(-tau * linear.a, 0))


def _weights(gamma: complex, z: PyTree, exponent: PyTree) -> list[list[PyTree]]:
    """Return the weights of y and of the values of N in three formulas, and then φ₁ and φ₂.

    The formulas integrate the cubic to the middle of the step, the cubic to the end, and the
    quartic to the end.
    """
    half, whole = at_half_and_whole(z, exponent, 5)

    def at(fraction: float, phis: list[PyTree], count: int) -> list[PyTree]:
        integrals = [math.factorial(k) * fraction ** (k + 1) for k in range(count)]
        rows = _to_powers(gamma, count).T * integrals
        return [phis[0], *(_combined(phis[1 : count + 1], row) for row in rows)]

    return [at(0.5, half, 4), at(1, whole, 4), at(1, whole, 5), whole[1:3]]


def _to_powers(gamma: complex, count: int) -> np.ndarray:
    """Return the matrix from the first `count` values of N to their polynomial's coefficients."""
    k = np.arange(count)
    return np.linalg.inv([0.0**k, (gamma**k).real, (gamma**k).imag, 1.0**k, 0.5**k][:count])


def _combined(terms: Sequence[PyTree], weights: np.ndarray) -> PyTree:
    return sum(map(operator.mul, terms, weights.tolist()))
