"""Step control for derivatives.

A solution at rest has no error, so its steps grow until they are useless for derivatives. Runs for
derivatives therefore carry a *probe*: the tangent for one fixed, generic change of y0 and of the
parameters being differentiated. Its error is controlled with the solution's. The steps do not
depend on the direction that is asked for, so all modes of differentiation agree.

Each entry of that change has about the same effect on the solution, as `survey.py` measures it.
So none hides another, whatever their units.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._plan.plan import Plan
from .._system.system import Parameters
from .._types import FlatState, Mask


class Probe(NamedTuple):
    of_params: Parameters
    of_y0: Array


def first_tangents(probe: Probe, order: int) -> Array:
    """Stack the probe's first derivative at t0 and, for a higher order, its second.

    The second is along the same change, and is needed because the first may vanish.
    """
    return jnp.stack([probe.of_y0, jnp.zeros_like(probe.of_y0)][:order])


def awakened(plan: Plan, tangent: Array, jumped: Mask, y: FlatState) -> Array:
    """Renew the tangent after a jump, which may start derivatives that had died away.

    Only the components that are small get a new value, so that many jumps do not add up.
    """
    size = lax.stop_gradient(plan.adaptive.tolerances.typical(y))
    return jnp.where(jumped & (jnp.abs(tangent) < size / 4), generic(y, 0) * size, tangent)


def generic(like: Array, seed: int | Array) -> Array:
    """Return sizes from 1/2 to 1, with no pattern that a symmetry could share, for all lanes."""
    shape = (*like.shape[:-1], 1)
    count = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
    count = count + 7919 * jnp.asarray(seed, jnp.uint32) + 1
    scrambled = (count * count * jnp.uint32(2654435761)) >> 8
    uniform = scrambled.astype(jnp.finfo(like.dtype).dtype) * 2.0**-24 - 0.5
    return (uniform + jnp.where(uniform < 0, -0.5, 0.5)).astype(like.dtype)
