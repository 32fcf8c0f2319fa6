"""Step control for derivatives.

A solution at rest has no error, so its steps grow until they are useless for derivatives. Runs for
derivatives therefore carry a *probe*: the tangent for one fixed, generic change of y0 and of the
parameters being differentiated. Its error is controlled with the solution's. The steps do not
depend on the direction that is asked for, so all modes of differentiation agree.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .problem import Problem, leaves_at


class Probe(NamedTuple):
    positions: tuple[int, ...]  # among the leaves of the problem
    directions: list[Array]

    @classmethod
    def of(cls, problem: Problem, positions: tuple[int, ...]) -> Probe:
        values = leaves_at(lax.stop_gradient(problem), positions)
        return cls(positions, [_generic(x, seed) for seed, x in enumerate(values, 1)])


def first_tangent(problem: Problem, probe: Probe, slope: Array) -> Array:
    return _generic(problem.y0, 0)


def awakened(problem: Problem, tangent: Array, jumped: Array, y: Array) -> Array:
    """The tangent to go on with where the state or the field has jumped."""
    return tangent + jnp.where(jumped, _generic(lax.stop_gradient(y), 0), 0)


def _generic(x: Array, seed: int) -> Array:
    """A change as large as x, or 1, with no pattern that a symmetry of the problem could share."""
    shape = (*x.shape[:-1], 1)
    count = jnp.arange(x.size // x.shape[-1], dtype=jnp.uint32).reshape(shape) + 7919 * seed + 1
    scrambled = (count * count * jnp.uint32(2654435761)) >> 8
    uniform = scrambled.astype(x.dtype) * 2.0**-24 - 0.5
    size = jnp.where(jnp.isfinite(x), jnp.maximum(jnp.abs(x), 1), 0)
    return (uniform + jnp.where(jnp.real(uniform) < 0, -0.5, 0.5)) * size
