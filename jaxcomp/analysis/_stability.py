"""Measure linear stability by one step on y' = zy, always in float64."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from .._front.code.functions import split_method
from .._front.inputs.request import checked_method
from .._front.stepper import stepper
from .._methods.method import Method
from .._types import AnyArray

_BATCH = 1024  # points at a time, so that a method is compiled once for all shapes of z
_ROUND_OFF = 1e-12  # on the imaginary axis, |R| = 1 must count as stable
_FARTHEST = 1e6


def stability_function(method: Method, z: ArrayLike) -> np.ndarray:
    """Return R(z), the factor by which a step of length 1 multiplies the solution of y' = zy.

    The step is taken on the real system for the array (Re y, Im y). So a composed method has
    R(z) = P(γz) P(γ̄z), where P belongs to its base. For a method that treats the two components
    differently, such as Störmer-Verlet, R is the dominant eigenvalue of the step. BPL is not linear
    in y, so its R describes the step from y = 1 only. R is NaN where an implicit step fails.
    For `ETDRK4(linear)`, with a real number, z includes that linear part.

    Examples:
        >>> print(jc.analysis.stability_function(jc.Euler(), -0.5))
        (0.5+0j)
    """
    z = np.asarray(z, complex)
    if not np.isfinite(z).all():
        raise ValueError("z must be finite. For the limit at infinity, use a large value.")
    batches = np.resize(z, (math.ceil(z.size / _BATCH), _BATCH))
    step_matrices = _stepping(checked_method(method))
    with jax.enable_x64(True):
        matrices = [step_matrices(x.real, x.imag) for x in batches]
    flat = np.reshape(np.array(matrices), (-1, 2, 2))[: z.size]
    return _dominant_eigenvalue(flat).reshape(z.shape)


def stability_region(method: Method, z: ArrayLike) -> np.ndarray:
    """Return True for each z in the region of stability, where |R(z)| ≤ 1 up to round-off.

    Examples:
        >>> print(jc.analysis.stability_region(jc.Euler(), [-1, -3]))
        [ True False]
    """
    return abs(stability_function(method, z)) <= 1 + _ROUND_OFF


def real_stability_limit(method: Method) -> float:
    """Return the largest x such that the method is stable on [-x, 0], or `inf` beyond 1e6.

    Examples:
        >>> print(f"{jc.analysis.real_stability_limit(jc.RK4()):.2f}")
        2.79
    """
    xs = np.append(0, np.geomspace(1e-3, _FARTHEST, 8 * _BATCH - 1))
    for _ in range(4):  # each round narrows the bracket a thousandfold
        stable = stability_region(method, -xs)
        if stable.all():
            return math.inf
        first = int(np.argmin(stable))
        xs = np.linspace(xs[max(first - 1, 0)], xs[first], _BATCH)
    return float(xs[0])


def _test_equation(t: Array, y: Array, z: tuple[Array, Array]) -> Array:
    re, im = z
    return jnp.array([re * y[0] - im * y[1], im * y[0] + re * y[1]])


def _stepping(method: Method) -> Callable[[np.ndarray, np.ndarray], Array]:
    """Return `_step_matrices` for this method, under a cached `jit` where that is safe.

    `jit` would miss a change to a `Flow`'s code, and a method that holds arrays is no key for a
    cache. For those, only the stepper is compiled.
    """
    bare, flow = split_method(method)
    is_plain = flow is None and not jax.tree.leaves(bare)
    return _jitted(method) if is_plain else functools.partial(_step_matrices, method)


@functools.lru_cache(maxsize=32)  # a sweep over tableaux must not keep every compilation
def _jitted(method: Method) -> Callable[[np.ndarray, np.ndarray], Array]:
    return jax.jit(functools.partial(_step_matrices, method))


def _step_matrices(method: Method, re: AnyArray, im: AnyArray) -> Array:
    """Return the real 2 × 2 matrix of one step on y' = zy, for each z = re + i im."""

    def column(z: tuple[AnyArray, AnyArray], y0: Array) -> Array:
        init, step = stepper(_test_equation, method, z)
        return step(init(0.0, y0), 1.0).y

    matrix = jax.vmap(column, in_axes=(None, 0), out_axes=1)
    return jax.vmap(matrix, in_axes=(0, None))((re, im), jnp.eye(2))


def _dominant_eigenvalue(matrices: np.ndarray) -> np.ndarray:
    """Return the eigenvalue of largest modulus of each 2 × 2 matrix.

    Of a conjugate pair, take the one that turns as the step does: a + ic for [[a, -c], [c, a]].
    """
    (a, b), (c, d) = np.moveaxis(matrices, 0, -1)
    with np.errstate(over="ignore", invalid="ignore"):
        mean, discriminant = (a + d) / 2, ((a - d) / 2) ** 2 + b * c
        root = np.sqrt(abs(discriminant))
        return mean + np.where(discriminant < 0, 1j * np.copysign(root, c), np.copysign(root, mean))
