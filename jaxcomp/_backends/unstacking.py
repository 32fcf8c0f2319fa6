"""Hold each small array of a block as separate rows, of one number for each lane.

XLA ends a GPU kernel wherever rows are stacked or picked out. Without those moves a step is plain
arithmetic on vectors of one length, which fuses into a few kernels.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._tracing.interpreter import CONTROL_FLOW, Interpreter, Results, as_list
from .._tracing.jaxprs import Op, Program, Shaped, is_traced, trace
from .._tracing.primitives import ELEMENTWISE
from .._tracing.rewrites.folding import NUMPY
from .._tracing.rewrites.scalars import REDUCTIONS, Parts

_MAX_ROWS = 256  # the stages of order 8 for the largest state that is taken apart
_MAX_CARRIED_ROWS = 32  # larger values that a loop carries are tables, written a row at a time
# A scan this short, such as the substeps of a composition, is written out to stay in registers.
MAX_UNROLLED_SCAN = 2


@jax.tree_util.register_pytree_node_class
class _Rows(Parts):
    def tree_flatten(self) -> tuple[list[Array], tuple[int, ...]]:
        return list(self.items.flat), self.items.shape

    @classmethod
    def tree_unflatten(cls, shape: tuple[int, ...], rows: Sequence[Array]) -> _Rows:
        return cls(rows, shape)


_Value: TypeAlias = Array | _Rows
_Move: TypeAlias = Callable[..., Results[np.ndarray] | None]  # None if it involves the lanes


def in_rows(lanes: int, fn: Callable[..., Sequence[Array]], *args: Array) -> list[Array]:
    """Call `fn` with its small arrays held as rows. The result can no longer be differentiated."""
    return list(map(_whole, _Splitter(lanes).run(trace(fn, *args), args)))


class _Splitter(Interpreter[_Value]):
    def __init__(self, lanes: int) -> None:
        super().__init__()
        self.lanes = lanes

    def run(self, program: Program, args: Sequence[_Value]) -> list[_Value]:
        return list(map(self._as_carried, super().run(program, args)))

    def apply(self, op: Op, args: list[_Value]) -> Results[_Value]:
        if op.name == "custom_jvp_call":
            return super().run(op.bodies[0], args)
        if op.name == "scan":
            return self._scan(op, args)
        if op.name == "cond" or (op.name == "while" and not op.bodies[0].outputs[0].ndim):
            return CONTROL_FLOW[op.name](self, op, list(map(self._as_carried, args)))
        if op.name == "optimization_barrier":
            return lax.optimization_barrier(args)
        has_rule = op.name in ELEMENTWISE or op.name in _MOVES
        if has_rule and all(map(self._splits, op.outputs)) and all(map(self._has_rows, op.inputs)):
            found = _MOVES.get(op.name, _elementwise)(op, *map(_items, args))
            if found is not None:
                return [_of_items(items, self.lanes) for items in as_list(found)]
        if op.name in NUMPY and not any(isinstance(x, _Rows) or is_traced(x) for x in args):
            return NUMPY[op.name](op, *map(np.asarray, args))  # type: ignore[return-value]
        return op.bind(*map(_whole, args))

    def _splits(self, x: Shaped, most: int = _MAX_ROWS) -> bool:
        """Return whether an array is small and ends in an axis as long as the lanes.

        Any array may be split, so it does no harm if that is another axis of the same length.
        """
        is_plain = isinstance(x.dtype, np.dtype) and x.shape[-1:] == (self.lanes,)
        return is_plain and 0 < math.prod(x.shape[:-1]) <= most

    def _has_rows(self, x: Shaped) -> bool:
        return x.shape[-1:] in ((), (1,), (self.lanes,)) and math.prod(x.shape[:-1]) <= _MAX_ROWS

    def _as_carried(self, x: _Value) -> _Value:
        """Put a value in the form in which loops and branches pass it on.

        Its shape alone decides, since all branches and iterations must agree on the form.
        """
        if isinstance(x, _Rows):
            return x if x.items.size <= _MAX_CARRIED_ROWS else _whole(x)
        return _of_items(_items(x), self.lanes) if self._splits(x, _MAX_CARRIED_ROWS) else x

    def _scan(self, op: Op, args: list[_Value]) -> list[_Value]:
        (start, count), (body,), length = op.loop_counts, op.bodies, op.params["length"]
        fixed, carry, xs = args[:start], args[start : start + count], args[start + count :]
        if not 0 < length <= MAX_UNROLLED_SCAN:
            args = [*fixed, *map(self._as_carried, carry), *map(_whole, xs)]
            results = CONTROL_FLOW["scan"](self, op, args)
            return [*results[:count], *map(_joined, results[count:])]
        iterations = {}
        for k in range(length)[:: -1 if op.params["reverse"] else 1]:
            results = self.run(body, [*fixed, *carry, *(self._part(x, k) for x in xs)])
            carry, iterations[k] = results[:count], results[count:]
        columns = zip(*(iterations[k] for k in range(length)), strict=True)
        return [*carry, *map(self._stacked, columns)]

    def _part(self, x: _Value, k: int) -> _Value:
        return _of_items(x.items[k, ...], self.lanes) if isinstance(x, _Rows) else x[k]

    def _stacked(self, parts: Sequence[_Value]) -> _Value:
        if isinstance(parts[0], _Rows) or parts[0].shape == (self.lanes,):
            return _of_items(np.stack(list(map(_items, parts))), self.lanes)
        return jnp.stack(list(map(_whole, parts)))


def _items(x: _Value) -> np.ndarray:
    """Return a NumPy array of the rows of a value. A row that all lanes share is a scalar."""
    if isinstance(x, _Rows):
        return x.items
    table = x.reshape(math.prod(x.shape[:-1]), *(x.shape[-1:] if x.shape[-1:] != (1,) else ()))
    return Parts([table[i] for i in range(len(table))], x.shape[:-1]).items


def _of_items(items: np.ndarray, lanes: int) -> _Value:
    rows = [x if x.shape else lax.broadcast(x, (lanes,)) for x in items.flat]
    return _Rows(rows, items.shape) if items.ndim else rows[0]


def _whole(x: _Value) -> Array:
    if not isinstance(x, _Rows):
        return x
    return jnp.stack(list(x.items.flat)).reshape(*x.items.shape, -1)


def _joined(x: _Value) -> Array:
    """Join into one array the rows that a scan has stacked separately."""
    if not isinstance(x, _Rows):
        return x
    table = jnp.stack(list(x.items.flat), axis=1)
    return table.reshape(len(table), *x.items.shape, table.shape[-1])


def _elementwise(op: Op, *xs: np.ndarray) -> np.ndarray:
    shape = op.outputs[0].shape[:-1]
    columns = [np.broadcast_to(x, shape).flat for x in xs]
    rows = [jnp.broadcast_arrays(*row) for row in zip(*columns, strict=True)]
    return Parts([op.bind_elements(*row) for row in rows], shape).items


def _keeps_lanes(op: Op) -> bool:
    return all(x.shape[-1:] == op.outputs[0].shape[-1:] for x in op.inputs)


def _broadcast(op: Op, x: np.ndarray) -> np.ndarray | None:
    shape, kept = op.params["shape"][:-1], op.params["broadcast_dimensions"]
    if op.inputs[0].shape[-1:] not in ((), (1,)) and kept[-1] != len(shape):
        return None
    added = [i for i in range(len(shape)) if i not in kept[:-1]]
    return np.broadcast_to(np.expand_dims(x, added), shape)


def _reshape(op: Op, x: np.ndarray) -> np.ndarray | None:
    is_plain = _keeps_lanes(op) and op.params.get("dimensions") is None
    return x.reshape(op.outputs[0].shape[:-1]) if is_plain else None


def _slice(op: Op, x: np.ndarray) -> np.ndarray | None:
    ends = op.params["start_indices"][:-1], op.params["limit_indices"]
    cuts = tuple(map(slice, *ends, op.params["strides"] or [1] * x.ndim))
    return (x[cuts] if cuts else x) if _keeps_lanes(op) else None


def _along(name: str, move: _Move) -> _Move:
    """Return a rule for a move along the axes in parameter `name`, which refuses the lanes."""

    def rule(op: Op, *xs: np.ndarray) -> Results[np.ndarray] | None:
        last = max(x.ndim for x in (*op.inputs, *op.outputs)) - 1
        return None if last in np.ravel(op.params[name]) else move(op, *xs)

    return rule


def _reduce(op: Op, x: np.ndarray) -> np.ndarray | None:
    axes, shape = op.params["axes"], op.outputs[0].shape[:-1]
    if not x.size:
        return None
    terms = np.moveaxis(x, axes, range(-len(axes), 0)).reshape(math.prod(shape), -1)
    return Parts([functools.reduce(REDUCTIONS[op.name], row) for row in terms], shape).items


def _unstack(op: Op, x: np.ndarray) -> list[np.ndarray]:
    x = np.moveaxis(x, op.params["axis"], 0)
    return [x[i, ...] for i in range(len(x))]


def _transpose(op: Op, x: np.ndarray) -> np.ndarray | None:
    *order, last = op.params["permutation"]
    return x.transpose(order) if last == len(order) else None


_MOVES: dict[str, _Move] = {
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "slice": _slice,
    "transpose": _transpose,
    "squeeze": _along("dimensions", lambda op, x: x.reshape(op.outputs[0].shape[:-1])),
    "rev": _along("dimensions", NUMPY["rev"]),
    "concatenate": _along("dimension", NUMPY["concatenate"]),
    "stack": _along("axis", NUMPY["stack"]),
    "split": _along("axis", NUMPY["split"]),
    "unstack": _along("axis", _unstack),
    **dict.fromkeys(REDUCTIONS, _along("axes", _reduce)),
}
