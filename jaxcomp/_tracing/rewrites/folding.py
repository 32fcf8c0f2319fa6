"""Carry out small operations on known integers while tracing."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._types import AnyArray
from ..interpreter import Rule, as_list
from ..jaxprs import Op

# How many leading operands are data, where indices follow them.
_DATA_OPERANDS = {"gather": 1, "dynamic_slice": 1, "dynamic_update_slice": 2}


def fold(op: Op, args: Sequence[AnyArray], **changed: object) -> list[np.ndarray]:
    """Evaluate an operation on known operands now, in NumPy where that is possible."""
    if op.name == "gather" and (taken := _take(op, *map(np.asarray, args))) is not None:
        return [taken]
    if op.name in NUMPY:
        result = NUMPY[op.name](op, *map(np.asarray, args))
        return [np.asarray(x) for x in as_list(result)]
    with jax.ensure_compile_time_eval():
        return [np.asarray(x) for x in op.bind(*args, **changed)]


def moved_numbers(
    op: Op, numbers_of: Callable[[int], np.ndarray], known: Sequence[AnyArray | None]
) -> list[np.ndarray] | None:
    """Find where a move puts each element, by applying it to the numbers of the elements.

    Return None if its indices are not known, or if it reads out of bounds.
    """
    num_data = _DATA_OPERANDS.get(op.name, len(known))
    indices = [x for x in known[num_data:] if x is not None]
    if num_data + len(indices) < len(known):
        return None
    # Elements out of bounds are filled in, and have no number.
    changed = {"fill_value": -1} if op.name == "gather" else {}
    moved = fold(op, [*map(numbers_of, range(num_data)), *indices], **changed)
    return None if any((numbers < 0).any() for numbers in moved) else moved


def places_of_updates(op: Op, indices: AnyArray) -> tuple[np.ndarray, np.ndarray]:
    """Return the flat positions of the updates that a scatter makes, and those of their targets.

    The transpose of the scatter fetches the number of each target. That is exact up to 2**24.
    """
    target, _, updates = op.inputs
    layout, mode = op.params["dimension_numbers"], op.params["mode"]
    numbers = np.arange(1, target.size + 1, dtype=np.float32).reshape(target.shape)

    def scatter(values: Array) -> Array:
        return lax.scatter_add(jnp.zeros_like(numbers), indices, values, layout, mode=mode)

    with jax.core.eval_context():
        _, fetch = jax.vjp(scatter, np.zeros(updates.shape, np.float32))
        places = np.asarray(fetch(numbers)[0]).astype(int).ravel() - 1
    return np.flatnonzero(places >= 0), places[places >= 0]


def _broadcast(op: Op, x: np.ndarray) -> np.ndarray:
    shape, kept = op.params["shape"], op.params["broadcast_dimensions"]
    added = [i for i in range(len(shape)) if i not in kept]
    return np.broadcast_to(np.expand_dims(x, added), shape)


def _take(op: Op, x: np.ndarray, index: np.ndarray) -> np.ndarray | None:
    """Gather single elements from within a vector. Return None for any other gather."""
    is_simple = x.ndim == 1 and op.params["dimension_numbers"].collapsed_slice_dims == (0,)
    return x[index[..., 0]] if is_simple and ((index >= 0) & (index < len(x))).all() else None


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
