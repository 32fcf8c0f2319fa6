"""Evaluate a system and its jumps at generic states, from which its conservation laws follow."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._loop.crossings.events import jumped
from ..._system.system import System
from ..._tracing.function import Function, map_functions
from ..._tracing.generic import generic
from ..._tracing.interpreter import evaluate

_BESIDE, NEAR = 32, 1e-3  # points that look for a leak, and their relative distance


class Region(NamedTuple):
    """The points at which a system is sampled, one in each lane."""

    ts: Array
    ys: Array
    is_absent: Array  # components that stay at zero, and so are held there in the samples

    @classmethod
    def between(
        cls, y0: Array, y: Array, typical: Array, horizon: Array, is_absent: Array
    ) -> Region:
        count = 2 * len(y) + 8
        along, less, more = 2 * jnp.abs(generic_like(jnp.zeros((3, len(y), count), y.dtype), 0)) - 1
        moves = along * (y0 - y)[:, None] - less * y[:, None] / 2 + 0.01 * more * typical[:, None]
        # Far from y, one exponential may hide all other terms. Very near, round-off does.
        radii = np.resize(np.array([1, 0.3, 0.1, 0.03, 0.03], y.dtype), count)
        points = jnp.where(is_absent[:, None], 0, y[:, None] + radii * moves)
        spread = np.r_[np.linspace(0.01, 0.99, count // 2), np.geomspace(1e-12, 0.5, count // 2)]
        return cls(horizon * spread.astype(y.dtype), points, is_absent)


def slopes(system: System, ts: Array, ys: Array) -> Array:
    """Return the right side at a point in each lane, for a system that has no lanes."""
    system = _in_lanes(system)
    modes = system.free_modes()[: system.switches.num_modes if system.switches else 0]
    field = system.field.with_open_floors().for_derivatives()
    if not field.is_scalar:
        return jnp.broadcast_to(system.mass.combined(field(ts, ys, modes)), ys.shape)
    # XLA compiles each piece of a stack apart, but a choice between them as one loop.
    pieces = field.map(lambda *args: evaluate(field.program, args), ts, ys, modes)
    rows, found = np.arange(len(ys))[:, None], jnp.zeros_like(ys)
    for k, piece in enumerate(pieces):
        found = jnp.where(rows == k, piece, found)
    return system.mass.combined(found)


def mass_of(system: System) -> Array:
    return _in_lanes(system).mass.times(jnp.eye(len(system.y0), dtype=system.y0.dtype))


def samples_of(system: System, region: Region) -> Array:
    return _with_jumps(system, region, slopes(system, region.ts, region.ys))


def samples_and_tests(
    system: System, region: Region, t: Array, y: Array
) -> tuple[Array, Array, Array]:
    """Return the samples, and the right side at two sets of points, from one copy of the field.

    The first set is y and points beside it. The second is one point on each axis, and the origin.
    """
    factors = 1 + NEAR * np.random.default_rng(0).uniform(-1, 1, (len(y), _BESIDE))
    factors[:, 0] = 1
    axes = jnp.eye(len(y), len(y) + 1, dtype=y.dtype) * region.ys[:, :1]
    ys = jnp.hstack([y[:, None] * factors.astype(y.dtype), axes, region.ys])
    count = ys.shape[1] - len(region.ts)
    found = slopes(system, jnp.concatenate([jnp.full(count, t), region.ts]), ys)
    beside, on_axes, samples = jnp.split(found, [_BESIDE, count], axis=1)
    return _with_jumps(system, region, samples), beside, on_axes


def _with_jumps(system: System, region: Region, of_field: Array) -> Array:
    ts, ys, _ = region
    found, in_lanes = [of_field], _in_lanes(system)
    for event in map_functions(Function.for_derivatives, in_lanes.events):
        if event.jump is not None:
            rows = max((len(event.jump.params[i]) for i in event.columns), default=1)
            counts = np.arange(max(rows, len(ts)), dtype=np.int32)
            points = ts[counts % len(ts)], ys[:, counts % len(ts)]
            after = jumped(event, jnp.asarray(counts >= 0), jnp.asarray(counts % rows), *points)
            found.append(in_lanes.mass.times(after - points[1]))
    samples = jnp.concatenate(found, axis=1)
    return jnp.where(jnp.all(jnp.isfinite(samples), axis=0), samples, 0)


def _in_lanes(system: System) -> System:
    return jax.tree.map(lambda x: x[..., None], system)


def generic_like(like: Array, seed: int) -> Array:
    return generic(like[..., None], seed)[..., 0]
