"""The paper's test problems, each with its exact solution or an invariant where one is known."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import TypeAlias, Unpack

import jax.numpy as jnp
import numpy as np
from jax import Array

from ._front.inputs.options import Options, listing_options
from ._front.results.solution import Solution
from ._front.solve import solve
from ._types import AnyArray, Args, RealLike, TimesLike, VectorField, Y

__all__ = ["Problem", "cubic", "duffing_van_der_pol", "first_example", "lambert", "lotka_volterra"]

Exact: TypeAlias = Callable[[AnyArray], Y]  # from times to the true states


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """An initial value problem, with what is known about its solution.

    Attributes:
        exact: Maps an array of times to the true states, shaped like a solution's `ys`.
        invariant: Maps a state, or a solution's `ys`, to a quantity that the flow conserves.

    Examples:
        >>> decay = jc.problems.Problem(lambda t, y, args: -y, (0, 1), 1.0)
        >>> print(f"{decay.solve().y:.3f}")
        0.368
    """

    f: VectorField
    span: tuple[RealLike, RealLike]
    y0: Y
    args: Args = None
    exact: Exact | None = None
    invariant: Callable[[Y], RealLike] | None = None

    @listing_options
    def solve(self, *, throw: bool = True, **options: Unpack[Options]) -> Solution:
        """Call `jaxcomp.solve` on this problem."""
        return solve(self.f, self.span, self.y0, self.args, throw=throw, **options)

    def with_reference(self, *, throw: bool = True, **options: Unpack[Options]) -> Problem:
        """Return a copy whose `exact` is a numerical solution, by default at tolerance 1e-13."""
        tight = Options(rtol=1e-13, atol=1e-13) | options | {"dense": True}
        reference = self.solve(throw=throw, **tight)
        return dataclasses.replace(self, exact=reference)


def cubic() -> Problem:
    """Return the problem y' = -y³, y(0) = 1 on [0, 2], on which the paper measures convergence.

    Examples:
        >>> print(f"{jc.problems.cubic().solve().y:.3f}")
        0.447
    """
    return Problem(_cubic, (0.0, 2.0), 1.0, exact=lambda t: (1 + 2 * np.asarray(t, float)) ** -0.5)


def first_example(rate: float = 1.0) -> Problem:
    """Return the problem y' = exp(-λy) + sin t, y(0) = 1 on [0, 5π], where λ is `rate`.

    Examples:
        >>> problem = jc.problems.first_example()
        >>> print(np.isclose(problem.solve().y, problem.exact(5 * np.pi), rtol=1e-3))
        True
    """
    if not 0 < rate < math.inf:
        raise ValueError(f"rate must be positive and finite, not {rate!r}.")
    exact = functools.partial(_first_example_solution, rate)
    return Problem(_first_example, (0.0, 5 * math.pi), 1.0, float(rate), exact)


def lambert(delta: float = 0.01) -> Problem:
    """Return the problem y' = y² - y³, y(0) = δ on [0, 2/δ]. It leaps to 1 near t = 1/δ.

    Examples:
        >>> print(f"{jc.problems.lambert().solve().y:.3f}")
        1.000
    """
    if not 0 < delta < 1:
        raise ValueError(f"delta must lie between 0 and 1, not {delta!r}.")
    exact = functools.partial(_lambert_solution, delta)
    return Problem(_lambert, (0.0, 2 / delta), float(delta), exact=exact)


def lotka_volterra(
    alpha: float = 2 / 3, beta: float = 4 / 3, delta: float = 1.0, eta: float = 1.0
) -> Problem:
    """Return the problem u' = αu - βuv, v' = ηuv - δv, from (2, 1) on [0, 20].

    The paper gives no rates.

    Examples:
        >>> problem = jc.problems.lotka_volterra()
        >>> print(abs(problem.invariant(problem.solve().y) - problem.invariant(problem.y0)) < 1e-3)
        True
    """

    def first_integral(y: AnyArray) -> Array:
        u, v = jnp.unstack(jnp.asarray(y), axis=-1)
        return beta * v + eta * u - alpha * jnp.log(v) - delta * jnp.log(u)

    rates = tuple(map(float, (alpha, beta, delta, eta)))
    y0 = np.array([2.0, 1.0])
    return Problem(_lotka_volterra, (0.0, 20.0), y0, rates, invariant=first_integral)


def duffing_van_der_pol(
    *,
    r: float = 0.0,
    g: float = 0.0,
    a: float = 1.0,
    b: float = 1.0,
    c: float = 0.0,
    w: float = 1.2,
) -> Problem:
    """Return the problem u'' + (r + gu²)u' + au + bu³ = c cos(wt), from (1, 0) on [0, 100].

    The state is y = (u, u'). The defaults are undamped and unforced, so the Hamiltonian is an
    invariant. The paper's forced cases have `r=0.3, a=-1` and c = 0.2, 0.27, 0.37, 0.5 or 0.65. It
    gives no initial state.

    Examples:
        >>> print(jc.problems.duffing_van_der_pol(r=0.3, a=-1, c=0.2).solve().message)
        Reached t = 100.
    """

    def hamiltonian(y: AnyArray) -> Array:
        u, v = jnp.unstack(jnp.asarray(y), axis=-1)
        return v**2 / 2 + a * u**2 / 2 + b * u**4 / 4

    parameters = tuple(map(float, (r, g, a, b, c, w)))
    invariant = hamiltonian if r == g == c == 0 else None
    return Problem(_duffing, (0.0, 100.0), np.array([1.0, 0.0]), parameters, invariant=invariant)


# The fields take their parameters as `args`, so that new values need no new compilation.


def _cubic(t: Array, y: Array, _: None) -> Array:
    return -(y**3)


def _first_example(t: Array, y: Array, rate: Array) -> Array:
    return jnp.exp(-rate * y) + jnp.sin(t)


def _lambert(t: Array, y: Array, _: None) -> Array:
    return y**2 - y**3


def _lotka_volterra(t: Array, y: Array, rates: tuple[Array, ...]) -> Array:
    (u, v), (alpha, beta, delta, eta) = y, rates
    return jnp.array([alpha * u - beta * u * v, eta * u * v - delta * v])


def _duffing(t: Array, y: Array, parameters: tuple[Array, ...]) -> Array:
    (u, v), (r, g, a, b, c, w) = y, parameters
    return jnp.array([v, c * jnp.cos(w * t) - (r + g * u**2) * v - a * u - b * u**3])


def _first_example_solution(rate: float, t: TimesLike) -> np.ndarray:
    """Evaluate the exact solution of `first_example`.

    exp(λy) obeys a linear equation, whose one integral is taken over a Fourier series.
    """
    t = np.asarray(t, float)
    k = np.arange(1, 20 + math.ceil(9 * math.sqrt(rate)))  # later terms are below round-off
    angles = np.linspace(0, 2 * np.pi, 4 * len(k), endpoint=False)
    cosines = np.fft.rfft(np.exp(rate * (np.cos(angles) - 1))).real / len(angles)
    integral = cosines[0] * t + np.sin(t[..., None] * k) @ (2 * cosines[k] / k)
    return 2 - np.cos(t) + np.log1p(rate * math.exp(-rate) * integral) / rate


def _lambert_solution(delta: float, t: TimesLike) -> np.ndarray:
    """Evaluate the exact solution of `lambert`, 1 / (1 + W(d exp(d - t))) with d = 1/δ - 1.

    It solves for s = log W, which cannot overflow.
    """
    d = 1 / delta - 1
    target = d - np.asarray(t, float) + math.log(d)
    s = np.where(target < 1, target, np.log(np.maximum(target, 1)))
    for _ in range(8):  # Newton's method on s + exp(s) = target, from less than 1 above the root
        s = s - (s + np.exp(s) - target) / (1 + np.exp(s))
    return 1 / (1 + np.exp(s))
