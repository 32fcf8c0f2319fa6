"""Write scatters as loops, since a kernel cannot hold one. Reversing a gather makes a scatter."""

from __future__ import annotations

import math

import jax.numpy as jnp
from jax import Array, lax

from ..._tracing.jaxprs import Op
from ..._tracing.rows import row_at, with_row_at
from .fences import fence


def write_rows(op: Op, table: Array, index: Array, value: Array) -> Array:
    """Write a different row in each lane, one lane at a time."""

    def write(lane: int | Array, table: Array) -> Array:
        row = row_at(index, lane)
        new = lax.dynamic_slice_in_dim(value, lane, 1, axis=-1, allow_negative_indices=False)[None]
        corner = [row, *[jnp.zeros_like(row)] * (table.ndim - 2), jnp.asarray(lane, row.dtype)]
        old = lax.dynamic_slice(table, corner, new.shape, allow_negative_indices=False)
        new = jnp.where((row >= 0) & (row < len(table)), new, old)
        return lax.dynamic_update_slice(table, fence(new), corner, allow_negative_indices=False)

    return write(0, table) if len(index) == 1 else lax.fori_loop(0, len(index), write, table)


def add_rows(op: Op, table: Array, index: Array, updates: Array) -> Array:
    """Carry out a scatter-add for which `kernels.adds_rows` holds, one row at a time."""
    layout = op.params["dimension_numbers"]
    (axis,), windows = layout.inserted_window_dims, layout.update_window_dims
    moved = jnp.moveaxis(table, axis, 0)
    rows = moved.reshape(len(moved), math.prod(moved.shape[1:]))
    updates = jnp.moveaxis(updates, windows, range(-len(windows), 0)).reshape(index.size, -1)

    def add(rows: Array, entry: tuple[Array, Array]) -> tuple[Array, None]:
        row, update = entry
        return with_row_at(rows, row, fence(row_at(rows, row) + update)), None

    rows = lax.scan(add, rows, (jnp.ravel(index), updates))[0]
    return jnp.moveaxis(rows.reshape(moved.shape), 0, axis)
