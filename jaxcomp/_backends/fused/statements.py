"""Translate the operations that need statements: sums, sorts, and writes to part of an array."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from jax import lax

from ..._tracing.jaxprs import Op
from .arithmetic import applied
from .movement import corner, in_table, replaced, shifted
from .text import Element, Index, Position, Unknown, text, type_name
from .writer import Value, Writer

_INTEGER = np.dtype(np.int32)
_COMBINED_BY = {"sum": "add", "prod": "mul", **{x: x for x in ("max", "min", "and", "or", "xor")}}


def _neutral(name: str, dtype: np.dtype) -> Element:
    if name in ("add", "mul", "or", "xor"):
        return dtype.type(name == "mul")
    if name == "and" or dtype.kind == "b":
        return dtype.type(0) if name == "max" else ~dtype.type(0)
    if dtype.kind == "f":
        return dtype.type(-np.inf if name == "max" else np.inf)
    return dtype.type(np.iinfo(dtype).min if name == "max" else np.iinfo(dtype).max)


def _folded(
    out: Writer, name: str, dtype: np.dtype, shape: Sequence[int], term: Callable[[Index], Element]
) -> Element:
    if all(length == 1 for length in shape):
        return term((0,) * len(shape))
    total = out.name()
    out.lines.append(f"{type_name(dtype)} {total} = {text(_neutral(name, dtype))};")
    for index in out.each(shape):
        out.lines.append(f"{total} = {applied(name, dtype, dtype, total, text(term(index)))};")
    return total


def _merged(rank: int, *parts: tuple[Sequence[int], Sequence[Position]]) -> Index:
    """Build an index from pairs of (axes, positions). The last pair fills the axes left over."""
    known = {a: i for axes, index in parts[:-1] for a, i in zip(axes, index, strict=True)}
    rest = iter(parts[-1][1])
    return tuple(known[axis] if axis in known else next(rest) for axis in range(rank))


def _reduce(out: Writer, op: Op, x: Value) -> list[Value]:
    axes, name = op.params["axes"], _COMBINED_BY[op.name.removeprefix("reduce_")]

    def at(index: Index) -> Element:
        def term(inner: Index) -> Element:
            return x.at(_merged(len(x.shape), (axes, inner), ((), index)))

        return _folded(out, name, x.dtype, [x.shape[axis] for axis in axes], term)

    return [out.stored(op.outputs[0], at)]


def _cumulative(out: Writer, op: Op, x: Value) -> list[Value]:
    axis, name = op.params["axis"], _COMBINED_BY[op.name.removeprefix("cum")]
    result, length = out.fill(out.blank(x), x.at), x.shape[axis]
    for index in out.each(replaced(x.shape, axis, max(length - 1, 0))):  # type: ignore[arg-type]
        last = index[axis] * -1 + (length - 1) if op.params["reverse"] else index[axis]
        here = replaced(index, axis, last + (-1 if op.params["reverse"] else 1))
        terms = (text(result.at(i)) for i in (replaced(index, axis, last), here))
        out.put(result, here, applied(name, x.dtype, x.dtype, *terms))
    return [result]


def _product(out: Writer, op: Op, *operands: Value) -> list[Value]:
    (summed, batch), dtype = op.params["dimension_numbers"], op.outputs[0].dtype
    shared, first = len(batch[0]), len(operands[0].shape) - len(summed[0])

    def at(index: Index) -> Element:
        def factor(k: int, inner: Index) -> str:
            free, x = index[first:] if k else index[shared:first], operands[k]
            parts = (summed[k], inner), (batch[k], index[:shared]), ((), free)
            return f"({type_name(dtype)}){text(x.at(_merged(len(x.shape), *parts)))}"

        def term(inner: Index) -> Element:
            return applied("mul", dtype, dtype, factor(0, inner), factor(1, inner))

        return _folded(out, "add", dtype, [operands[0].shape[axis] for axis in summed[0]], term)

    return [out.stored(op.outputs[0], at)]


def _arg_extreme(out: Writer, op: Op, x: Value) -> list[Value]:
    (axis,), sign = op.params["axes"], ">" if op.name == "argmax" else "<"

    def at(index: Index) -> Element:
        def element(k: Position) -> str:
            return text(x.at((*index[:axis], k, *index[axis:])))

        best, place = out.name(), out.name()
        out.lines.append(f"{type_name(x.dtype)} {best} = {element(0)}; int {place} = 0;")
        for (k,) in out.each([x.shape[axis]]):
            new = out.let(x.dtype, element(k))
            test = f"{new} {sign} {best} || ({new} != {new} && {best} == {best})"
            out.lines.append(f"if ({test}) {{ {best} = {new}; {place} = {k}; }}")
        return f"({type_name(op.outputs[0].dtype)}){place}"

    return [out.stored(op.outputs[0], at)]


def _rank(out: Writer, keys: Sequence[Value], axis: int, index: Index, is_falling: bool) -> Unknown:
    """Count the elements that sort before one. NaN is the largest, and ties keep their order."""

    def precedes(other: Index) -> Element:
        test = f"{other[0]} < {index[axis]}"
        for key in reversed(keys):
            pair = [text(key.at(i)) for i in (replaced(index, axis, other[0]), index)]
            a, b = reversed(pair) if is_falling else pair
            less, more = (f"({x} < {y} || ({y} != {y} && {x} == {x}))" for x, y in ((a, b), (b, a)))
            test = f"{less} || (!{more} && ({test}))"
        return f"(int)({test})"

    return Unknown(text(_folded(out, "add", _INTEGER, [keys[0].shape[axis]], precedes)))


def _sort(out: Writer, op: Op, *operands: Value) -> list[Value]:
    axis, results = op.params["dimension"], list(map(out.blank, operands))
    for index in out.each(operands[0].shape, most_unrolled=8):
        rank = _rank(out, operands[: op.params["num_keys"]], axis, index, is_falling=False)
        for result, x in zip(results, operands, strict=True):
            out.put(result, replaced(index, axis, rank), x.at(index))
    return results


def _top(out: Writer, op: Op, x: Value) -> list[Value]:
    axis, (values, places) = op.params["axis"] % len(x.shape), map(out.blank, op.outputs)
    for index in out.each(x.shape, most_unrolled=8):
        rank = _rank(out, [x], axis, index, is_falling=True)
        with out.block(f"if ({rank} < {op.params['k']})"):
            out.put(values, replaced(index, axis, rank), x.at(index))
            out.put(places, replaced(index, axis, rank), str(index[axis]))
    return [values, places]


def _update_slice(out: Writer, op: Op, table: Value, part: Value, *starts: Value) -> None:
    offsets = corner(starts, table.shape, part.shape)
    for index in out.each(part.shape):
        out.put(table, shifted(index, offsets), part.at(index))


def _scatter(out: Writer, op: Op, table: Value, starts: Value, part: Value) -> None:
    layout, name = tuple(op.params["dimension_numbers"]), op.name[len("scatter-") :]
    clips = op.params["mode"] == lax.GatherScatterMode.CLIP
    for index in out.each(part.shape):
        (place, is_inside), new = in_table(layout, table, starts, part.shape, index), part.at(index)
        if name:
            new = applied(name, table.dtype, table.dtype, text(table.at(place)), text(new))
        with out.block("" if clips else f"if ({is_inside})"):
            out.put(table, place, new)


STATEMENTS: dict[str, Callable[..., list[Value]]] = {
    **{f"reduce_{name}": _reduce for name in _COMBINED_BY},
    **{f"cum{name}": _cumulative for name in ("sum", "prod", "max", "min")},
    "argmax": _arg_extreme,
    "argmin": _arg_extreme,
    "dot_general": _product,
    "sort": _sort,
    "top_k": _top,
}
# These write to their first operand, which the caller has made its own.
WRITES: dict[str, Callable[..., None]] = {
    "dynamic_update_slice": _update_slice,
    **{f"scatter{name}": _scatter for name in ("", "-add", "-sub", "-mul", "-min", "-max")},
}
