"""The operations that move or combine elements, for arrays with one more axis at the end."""

from __future__ import annotations

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from ..interpreter import Rule
from ..jaxprs import Op
from ..primitives import names
from ..rows import write_rows

# These name only the axes that they act on, so they need no change.
ALONG_OTHER_AXES = names("""
    concatenate cumsum reduce_and reduce_max reduce_min reduce_or reduce_sum rev split squeeze stack
    unstack
""")


def _shape(op: Op, x: Array) -> tuple[int, ...]:
    return (*op.outputs[0].shape, x.shape[-1])


def _broadcast(op: Op, x: Array) -> Array:
    kept = (*op.params["broadcast_dimensions"], op.outputs[0].ndim)
    return lax.broadcast_in_dim(x, _shape(op, x), kept)


def _reshape(op: Op, x: Array) -> Array:
    order = op.params.get("dimensions")
    return lax.reshape(x, _shape(op, x), order and (*order, x.ndim - 1))


def _slice(op: Op, x: Array) -> Array:
    starts, limits, strides = (op.params[n] for n in ("start_indices", "limit_indices", "strides"))
    return lax.slice(x, (*starts, 0), (*limits, x.shape[-1]), strides and (*strides, 1))


def _corner(starts: tuple[Array, ...]) -> list[Array]:
    return [*starts, jnp.zeros_like(starts[0]) if starts else jnp.int32(0)]


def _dynamic_slice(op: Op, x: Array, *starts: Array) -> Array:
    return lax.dynamic_slice(x, _corner(starts), _shape(op, x), allow_negative_indices=False)


def _dynamic_update(op: Op, x: Array, new: Array, *starts: Array) -> Array:
    return lax.dynamic_update_slice(x, new, _corner(starts), allow_negative_indices=False)


def _gather(op: Op, x: Array, index: Array) -> list[Array]:
    layout, sizes = op.params["dimension_numbers"], (*op.params["slice_sizes"], x.shape[-1])
    layout = layout._replace(offset_dims=(*layout.offset_dims, op.outputs[0].ndim))
    return op.bind(x, index, dimension_numbers=layout, slice_sizes=sizes)


def _scatter(op: Op, x: Array, index: Array, new: Array) -> list[Array]:
    layout = op.params["dimension_numbers"]
    layout = layout._replace(update_window_dims=(*layout.update_window_dims, new.ndim - 1))
    return op.bind(x, index, new, dimension_numbers=layout)


def _write_rows(op: Op, table: Array, index: Array, value: Array) -> Array:
    """Take the new axis as part of the row if there is one lane, and else as further lanes."""
    if len(index) == 1:
        rows = write_rows(table.reshape(len(table), -1, 1), index, value.reshape(-1, 1))
    else:
        lanes = jnp.repeat(index, table.shape[-1])
        rows = write_rows(lax.collapse(table, -2), lanes, lax.collapse(value, -2))
    return rows.reshape(table.shape)


# For each operation: which of its operands hold data and not indices, and its rule.
INDEXED: dict[str, tuple[Callable[[int], bool], Rule[Array]]] = {
    "broadcast_in_dim": (lambda i: True, _broadcast),
    "reshape": (lambda i: True, _reshape),
    "slice": (lambda i: True, _slice),
    "transpose": (lambda i: True, lambda op, x: x.transpose(*op.params["permutation"], -1)),
    "dynamic_slice": (lambda i: i == 0, _dynamic_slice),
    "dynamic_update_slice": (lambda i: i < 2, _dynamic_update),
    "gather": (lambda i: i == 0, _gather),
    "scatter-add": (lambda i: i != 1, _scatter),
    "write_rows": (lambda i: i != 1, _write_rows),
}
