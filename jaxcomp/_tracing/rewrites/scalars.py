"""Take small arrays apart into scalars.

A field written with `jnp.array([...])` and indexing then becomes plain arithmetic. Across an
ensemble each scalar is one contiguous row, which is the layout that vector units need.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import TypeAlias, TypeGuard

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ..._types import AnyArray
from ..cost import terms_per_sum
from ..interpreter import Interpreter, Results, is_inexact
from ..jaxprs import Atom, Op, Program, Var, is_traced, trace
from ..primitives import ELEMENTWISE, MOVEMENT
from .folding import NUMPY, fold, moved_numbers, places_of_updates

MAX_STATE = 16  # larger states stay one vector
_MAX_ARRAY = 32  # larger intermediates stay whole
_MAX_OPS = 600  # beyond this, compile time outweighs the gain


class Parts:
    """Hold a small array as a NumPy array of separate scalars."""

    def __init__(self, scalars: Sequence[ArrayLike], shape: tuple[int, ...]) -> None:
        self.items = np.fromiter(scalars, object, len(scalars)).reshape(shape)


_Value: TypeAlias = AnyArray | Parts


def take_apart(program: Program) -> Program | None:
    """Rewrite `(t, y, *rest) -> [vector]` as `(t, *y_scalars, *rest) -> scalars`, if it pays."""
    time, state, *rest = program.inputs
    if not all(0 < size <= MAX_STATE for size in (state.size, program.outputs[0].size)):
        return None
    if sum(map(_work, program.ops)) > _MAX_OPS:
        return None

    def scalar_version(t: Array, *args: Array) -> list[Array]:
        y = Parts(args[: state.size], state.shape)
        (result,) = _Scalars().run(program, [t, y, *args[state.size :]])
        return list(_items(result).flat)

    result = trace(scalar_version, time, *[Var((), state.dtype)] * state.size, *rest)
    return result if len(result.ops) <= 2 * _MAX_OPS else None


def _work(op: Op) -> int:
    """Estimate how many scalar operations `op` turns into, or costs as much as while tracing."""
    if op.name in ELEMENTWISE:
        return op.outputs[0].size
    if op.name not in _RULES or op.name in NUMPY or not _is_small(op):
        return 0
    if op.name == "dot_general":
        return op.outputs[0].size * terms_per_sum(op)
    return op.inputs[0].size if op.name in REDUCTIONS else op.inputs[-1].size


def _is_small(op: Op) -> bool:
    atoms = (*op.inputs, *op.outputs)
    return all(0 < atom.size <= _MAX_ARRAY and isinstance(atom.dtype, np.dtype) for atom in atoms)


class _Scalars(Interpreter[_Value]):
    def __init__(self) -> None:
        super().__init__()
        self.split: dict[Var, Parts] = {}  # so that a whole array is sliced only once

    def apply(self, op: Op, args: list[_Value]) -> Results[_Value]:
        known = list(filter(_is_known, args))
        if len(known) == len(args) and _folds(op):
            return fold(op, known)
        if op.name in _RULES and _is_small(op):
            result = _RULES[op.name](op, *map(self._parts, op.inputs, args))
            if result is not None:
                return result
        return op.bind(*[_whole(x, atom.dtype) for x, atom in zip(args, op.inputs, strict=True)])

    def _parts(self, atom: Atom, value: _Value) -> _Value:
        if not (isinstance(atom, Var) and is_traced(value)):
            return value
        if atom not in self.split:
            self.split[atom] = Parts(list(_items(value).flat), atom.shape)
        return self.split[atom]


def _is_known(value: _Value) -> TypeGuard[AnyArray]:
    return not isinstance(value, Parts) and not is_traced(value)


def _folds(op: Op) -> bool:
    """Return whether this is index arithmetic to do now, so that indexing by it can be too."""
    simple = op.name in ELEMENTWISE or op.name in MOVEMENT or op.name == "iota"
    plain = all(isinstance(atom.dtype, np.dtype) for atom in (*op.inputs, *op.outputs))
    return simple and plain and all(not is_inexact(v) and v.size <= _MAX_ARRAY for v in op.outputs)


def _items(value: _Value) -> np.ndarray:
    if isinstance(value, Parts):
        return value.items
    if not is_traced(value):
        return Parts(list(np.asarray(value).flat), value.shape).items
    corners = np.ndindex(value.shape)
    cells = [lax.slice(value, at, [i + 1 for i in at]) if at else value for at in corners]
    return Parts([lax.squeeze(cell, range(value.ndim)) for cell in cells], value.shape).items


def _whole(value: _Value, dtype: np.dtype) -> AnyArray:
    if not isinstance(value, Parts):
        return value
    if value.items.ndim == 0:
        return value.items[()]
    if not any(map(is_traced, value.items.flat)):
        return np.array(value.items.tolist(), dtype)
    return jnp.stack(list(value.items.flat)).reshape(value.items.shape)


def _elementwise(op: Op, *args: _Value) -> Parts:
    columns = [np.broadcast_to(_items(x), op.outputs[0].shape).flat for x in args]
    scalars = [op.bind_elements(*row) for row in zip(*columns, strict=True)]
    return Parts(scalars, op.outputs[0].shape)


def _move(op: Op, *args: _Value) -> list[Parts] | None:
    pool: list[ArrayLike] = []

    def numbers_of(place: int) -> np.ndarray:
        items = _items(args[place])
        pool.extend(items.flat)
        return np.arange(len(pool) - items.size, len(pool), dtype=np.int32).reshape(items.shape)

    moved = moved_numbers(op, numbers_of, [x if _is_known(x) else None for x in args])
    if moved is None:
        return None
    return [Parts([pool[i] for i in numbers.flat], numbers.shape) for numbers in moved]


def _scatter(op: Op, target: _Value, indices: _Value, updates: _Value) -> Parts | None:
    if not _is_known(indices):
        return None
    result, items = list(_items(target).flat), list(_items(updates).flat)
    for source, cell in zip(*places_of_updates(op, indices), strict=True):
        result[cell] = _SCATTERS[op.name](result[cell], items[source])
    return Parts(result, op.outputs[0].shape)


def _reduce(op: Op, x: _Value) -> Parts:
    axes, shape = op.params["axes"], op.outputs[0].shape
    rows = np.moveaxis(_items(x), axes, range(-len(axes), 0)).reshape(op.outputs[0].size, -1)
    return Parts([functools.reduce(REDUCTIONS[op.name], row) for row in rows], shape)


def _dot(op: Op, a: _Value, b: _Value) -> Parts | None:
    contracted, batch = op.params["dimension_numbers"]
    dtypes = {atom.dtype for atom in (*op.inputs, *op.outputs)}
    if batch[0] or len(dtypes) > 1 or not is_inexact(op.outputs[0]):
        return None
    rows, columns = (
        np.moveaxis(_items(x), axes, range(-len(axes), 0)).reshape(-1, terms_per_sum(op))
        for x, axes in zip((a, b), contracted, strict=True)
    )
    sums = [functools.reduce(lax.add, map(lax.mul, u, v)) for u in rows for v in columns]
    return Parts(sums, op.outputs[0].shape)


_SCATTERS: dict[str, Callable[[Array, Array], Array]] = {
    "scatter": lambda old, new: new,
    "scatter-add": lax.add,
    "scatter-sub": lax.sub,
    "scatter-mul": lax.mul,
}

REDUCTIONS: dict[str, Callable[[Array, Array], Array]] = {
    "reduce_sum": lax.add,
    "reduce_prod": lax.mul,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}

# A rule gives None if it cannot take this operation apart.
_FAMILIES: list[tuple[Iterable[str], Callable[..., Results[Parts] | None]]] = [
    (ELEMENTWISE, _elementwise),
    (MOVEMENT, _move),
    (_SCATTERS, _scatter),
    (REDUCTIONS, _reduce),
    (["dot_general"], _dot),
]
_RULES = {name: rule for family, rule in _FAMILIES for name in family}
