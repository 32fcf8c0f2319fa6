"""Carry out small operations on known integers while tracing."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._types import AnyArray
from ..interpreter import Rule, as_list
from ..jaxprs import Op


def fold(op: Op, args: Sequence[AnyArray], **changed: object) -> list[np.ndarray]:
    if op.name in NUMPY:
        result = NUMPY[op.name](op, *map(np.asarray, args))
        return [np.asarray(x) for x in as_list(result)]
    with jax.ensure_compile_time_eval():
        return [np.asarray(x) for x in op.bind(*args, **changed)]


def places_of_updates(op: Op, indices: AnyArray) -> Iterator[tuple[int, int]]:
    """The flat positions of each update of a scatter and of its target, by scattering it alone."""
    target, _, updates = op.inputs
    layout, mode = op.params["dimension_numbers"], op.params["mode"]

    def scatter(values: AnyArray) -> Array:
        return lax.scatter_add(
            jnp.zeros(target.shape, np.float32), indices, values, layout, mode=mode
        )

    with jax.ensure_compile_time_eval():
        places = jax.vmap(scatter)(
            np.eye(updates.size, dtype=np.float32).reshape(-1, *updates.shape)
        )
    return zip(*np.nonzero(np.asarray(places).reshape(updates.size, -1)), strict=True)


def _broadcast(op: Op, x: np.ndarray) -> np.ndarray:
    shape, kept = op.params["shape"], op.params["broadcast_dimensions"]
    return np.broadcast_to(
        np.expand_dims(x, [i for i in range(len(shape)) if i not in kept]), shape
    )


def _slice(op: Op, x: np.ndarray) -> np.ndarray:
    strides = op.params["strides"] or [1] * x.ndim
    return x[tuple(map(slice, op.params["start_indices"], op.params["limit_indices"], strides))]


def _iota(op: Op) -> np.ndarray:
    return np.indices(op.params["shape"], op.outputs[0].dtype)[op.params["dimension"]]


# The commonest moves and index arithmetic in NumPy, since JAX would compile each one.
NUMPY: dict[str, Rule[np.ndarray]] = {
    "broadcast_in_dim": _broadcast,
    "slice": _slice,
    "iota": _iota,
    "add": lambda op, a, b: (a + b).astype(op.outputs[0].dtype),
    "lt": lambda op, a, b: a < b,
    "select_n": lambda op, which, *cases: np.choose(which.astype(int), cases),
    "split": lambda op, x: np.split(x, np.cumsum(op.params["sizes"])[:-1], op.params["axis"]),
    "concatenate": lambda op, *xs: np.concatenate(xs, op.params["dimension"]),
    "stack": lambda op, *xs: np.stack(xs, op.params["axis"]),
    "unstack": lambda op, x: list(np.moveaxis(x, op.params["axis"], 0)),
    "squeeze": lambda op, x: x.reshape(op.outputs[0].shape),
    "transpose": lambda op, x: x.transpose(op.params["permutation"]),
    "rev": lambda op, x: np.flip(x, op.params["dimensions"]),
    "reshape": lambda op, x: x.transpose(op.params["dimensions"] or range(x.ndim)).reshape(
        op.outputs[0].shape
    ),
}
