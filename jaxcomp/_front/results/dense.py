"""The solution at any time, from the stored interpolant of every step."""

from __future__ import annotations

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._loop.saving import round_off, within
from ..._methods.interpolant import Interpolant
from ..._tracing.function import numpy_promotion
from ..._tracing.layout import Layout
from ..._types import Y
from ..inputs.resolution import within_span


class Dense(eqx.Module):
    t0: Array
    y0: Array
    ends: Array  # the time that each step reached, padded with NaN
    interpolants: Interpolant
    layout: Layout = eqx.field(static=True)
    may_jump: bool = eqx.field(static=True)


@jax.jit
def evaluate_dense(dense: Dense, t_last: Array, num_steps: Array, ts: Array) -> Y:
    """Return the states at those times, or NaN outside `[t0, t_last]`.

    Axes of members come first, then those of `ts`.
    """
    if t_last.ndim:
        return jax.vmap(evaluate_dense, (0, 0, 0, None))(dense, t_last, num_steps, ts)
    with numpy_promotion():
        flat = _at_times(dense, t_last, num_steps, ts.reshape(-1))
    return dense.layout.restore(flat.T.reshape(*ts.shape, len(dense.y0)))


def _at_times(dense: Dense, t_last: Array, num_steps: Array, ts: Array) -> Array:
    inside = within_span(ts, dense.t0, t_last, dense.t0.dtype, jnp)
    ts = jnp.where(inside, ts.astype(dense.t0.dtype), dense.t0)
    direction = jnp.where(t_last < dense.t0, -1, 1)
    ends = jnp.nan_to_num(lax.stop_gradient(direction * dense.ends), nan=jnp.inf)
    # A time that only round-off puts after the end of a step belongs to it, as save times do.
    slack = round_off(dense.t0, ts) if dense.may_jump else 0
    steps = jnp.clip(jnp.searchsorted(ends, direction * ts - slack), 0, num_steps - 1)
    # The times take the place of lanes. With no step taken, the rows hold only NaN.
    rows = jax.tree.map(lambda x: jnp.moveaxis(x[steps], 0, -1), dense.interpolants)
    interpolant = jax.tree.map(lambda x: jnp.where(num_steps > 0, x, 0), rows)
    # The first interpolant begins after any jump at t0, and moves with the time of that jump.
    is_start = (ts == dense.t0) | (num_steps == 0)
    ts = jnp.where(is_start, interpolant.t + (ts - dense.t0), ts)
    ys = interpolant(within(interpolant, ts) if dense.may_jump else ts)
    ys = jnp.where(is_start, dense.y0[:, None] + (ys - interpolant.y), ys)
    return jnp.where(inside, ys, jnp.nan)
