"""Translate the operations that only move elements.

Each rule returns a function that takes an index of the result, and reads that element.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence

import numpy as np
from jax import lax

from ..._tracing.jaxprs import Op
from .text import (
    Element,
    Index,
    Position,
    Untranslatable,
    as_element,
    clamped,
    flat,
    is_within,
    text,
    unflat,
)
from .writer import At, Value


def without(index: Sequence[Position], axes: Sequence[int]) -> Index:
    return tuple(i for axis, i in enumerate(index) if axis not in axes)


def replaced(index: Index, axis: int, position: Position) -> Index:
    return (*index[:axis], position, *index[axis + 1 :])


def _broadcast(op: Op, x: Value) -> At:
    pairs = list(zip(op.params["broadcast_dimensions"], x.shape, strict=True))
    return lambda i: x.at(tuple(0 if length == 1 else i[axis] for axis, length in pairs))


def _reshape(op: Op, x: Value) -> At:
    """Read through a reshape. Axes of length 1 take no arithmetic, so known indices stay known."""
    order = op.params.get("dimensions") if op.name == "reshape" else None
    order = range(len(x.shape)) if order is None else order
    old, new = [x.shape[axis] for axis in order], op.outputs[0].shape

    def at(index: Index) -> Element:
        if [n for n in old if n != 1] == [n for n in new if n != 1]:
            kept = (i for i, n in zip(index, new, strict=True) if n != 1)
            moved = tuple(0 if n == 1 else next(kept) for n in old)
        else:
            moved = unflat(flat(index, new), old)
        return x.at(tuple(moved[k] for k in np.argsort(order)))

    return at


def _transpose(op: Op, x: Value) -> At:
    return lambda i: x.at(tuple(i[k] for k in np.argsort(op.params["permutation"])))


def _slice(op: Op, x: Value) -> At:
    starts, strides = op.params["start_indices"], op.params["strides"] or [1] * len(x.shape)
    return lambda i: x.at(tuple(k * n + a for k, n, a in zip(i, strides, starts, strict=True)))


def _reverse(op: Op, x: Value) -> At:
    last = {axis: x.shape[axis] - 1 for axis in op.params["dimensions"]}
    return lambda i: x.at(tuple(k * -1 + last[a] if a in last else k for a, k in enumerate(i)))


def _tile(op: Op, x: Value) -> At:
    return lambda i: x.at(tuple(k % n for k, n in zip(i, x.shape, strict=True)))


def _by_position(position: Position, cases: Sequence[tuple[int, Callable[[], Element]]]) -> Element:
    """Read the first case whose end lies beyond the position."""
    if isinstance(position, int):
        return next(read for end, read in cases if position < end)()
    tests = "".join(f"{position} < {end} ? {text(read())} : " for end, read in cases[:-1])
    return f"({tests}{text(cases[-1][1]())})"


def _concatenate(op: Op, *parts: Value) -> At:
    axis, parts = op.params["dimension"], tuple(x for x in parts if x.size)
    ends = list(itertools.accumulate(x.shape[axis] for x in parts))

    def case(i: Index, x: Value, end: int) -> tuple[int, Callable[[], Element]]:
        return end, lambda: x.at(replaced(i, axis, i[axis] + (x.shape[axis] - end)))

    return lambda i: _by_position(i[axis], [case(i, x, ends[k]) for k, x in enumerate(parts)])


def _stack(op: Op, *parts: Value) -> At:
    axis = op.params["axis"]

    def case(i: Index, k: int) -> tuple[int, Callable[[], Element]]:
        return k + 1, lambda: parts[k].at(without(i, [axis]))

    return lambda i: _by_position(i[axis], [case(i, k) for k in range(len(parts))])


def _pad(op: Op, x: Value, padding: Value) -> At:
    def at(index: Index) -> Element:
        inner, tests = [], []
        for i, n, (low, _, gap) in zip(index, x.shape, op.params["padding_config"], strict=True):
            k, step = i + -int(low), int(gap) + 1
            if isinstance(k, int) and not (0 <= k < n * step and k % step == 0):
                return padding.at(())
            inner.append(k // step)
            if not isinstance(k, int):
                tests.append(f"{k} >= 0 && {k} < {n * step} && {k % step} == 0")
        if not tests or not x.size:
            return x.at(tuple(inner)) if x.size else padding.at(())
        return f"({' && '.join(tests)} ? {text(x.at(tuple(inner)))} : {text(padding.at(()))})"

    return at


def corner(starts: Sequence[Value], whole: Sequence[int], part: Sequence[int]) -> list[Position]:
    """Return where a dynamic slice starts, once it is moved to lie within the whole array."""
    return [clamped(x.at(()), n - m) for x, n, m in zip(starts, whole, part, strict=True)]


def shifted(index: Index, offsets: Sequence[Position]) -> Index:
    return tuple(i + offset for i, offset in zip(index, offsets, strict=True))


def _dynamic_slice(op: Op, x: Value, *starts: Value) -> At:
    return lambda i: x.at(shifted(i, corner(starts, x.shape, op.outputs[0].shape)))


def in_table(
    layout: tuple[Sequence[int], ...],
    table: Value,
    starts: Value,
    part: Sequence[int],
    index: Index,
) -> tuple[Index, str]:
    """Return where an element of a gather or scatter lies, and a test that its window fits.

    `layout` holds the dimension numbers, which both operations list in the same order.
    """
    windows, dropped, indexed, batch, batch_of_starts = layout
    kept = [axis for axis in range(len(table.shape)) if axis not in (*dropped, *batch)]
    place: dict[int, Position] = {axis: index[w] for axis, w in zip(kept, windows, strict=True)}
    lengths = {axis: part[w] for axis, w in zip(kept, windows, strict=True)}
    which, tests = without(index, windows), []
    place |= {axis: which[b] for axis, b in zip(batch, batch_of_starts, strict=True)}
    for k, axis in enumerate(indexed):
        start, highest = starts.at((*which, k)), table.shape[axis] - lengths.get(axis, 1)
        place[axis] = place.get(axis, 0) + clamped(start, highest)
        tests.append(is_within(start, highest))
    is_inside = " && ".join(tests) or "true"
    return tuple(place.get(axis, 0) for axis in range(len(table.shape))), is_inside


def _gather(op: Op, table: Value, starts: Value) -> At:
    def at(index: Index) -> Element:
        layout = tuple(op.params["dimension_numbers"])
        place, is_inside = in_table(layout, table, starts, op.outputs[0].shape, index)
        if op.params["mode"] != lax.GatherScatterMode.FILL_OR_DROP:
            return table.at(place)
        filler = table.dtype.type(op.params["fill_value"])
        return f"({is_inside} ? {text(table.at(place))} : {text(filler)})"

    return at


def _piece(op: Op, x: Value, number: int) -> At:
    axis = op.params["axis"]
    if op.name == "unstack":
        return lambda i: x.at((*i[:axis], number, *i[axis:]))
    start = int(sum(op.params["sizes"][:number]))
    return lambda i: x.at(replaced(i, axis, i[axis] + start))


def _iota(op: Op) -> At:
    return lambda i: as_element(i[op.params["dimension"]], op.outputs[0].dtype)


def _zeros(op: Op) -> At:
    return lambda _: op.outputs[0].dtype.type(0)


def _platform(op: Op) -> At:
    """Choose each platform's own branch, or else the default, in one source for both."""
    groups = list(op.params["platforms"])
    own = {name: k for k, group in enumerate(groups) for name in group or [None]}
    cuda, cpu = (own.get(name, own.get(None)) for name in ("cuda", "cpu"))
    if cuda is None or cpu is None:
        raise Untranslatable(f"`platform_dependent` at {op.line}, unless it has a default")
    return lambda _: np.int32(cpu) if cpu == cuda else f"(on_gpu ? {cuda} : {cpu})"


READS: dict[str, Callable[..., At]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": _concatenate,
    "dynamic_slice": _dynamic_slice,
    "empty": _zeros,
    "empty2": _zeros,
    "gather": _gather,
    "iota": _iota,
    "pad": _pad,
    "platform_index": _platform,
    "reshape": _reshape,
    "rev": _reverse,
    "slice": _slice,
    "squeeze": _reshape,
    "stack": _stack,
    "tile": _tile,
    "transpose": _transpose,
}
PIECES = {"split": _piece, "unstack": _piece}  # these also take the number of the result
