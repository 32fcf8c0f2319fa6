"""Write the whole body of a kernel, and lay out the arrays that it reads and writes.

Every input and result lies in a table of reals or one of integers, with a column for each member,
so neighbouring threads touch neighbouring addresses. What members share lies in two more tables.
"""

from __future__ import annotations

import collections
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._tracing.jaxprs import Program, Shaped
from .arithmetic import PRELUDE
from .text import Position, Untranslatable, flat, type_name
from .translate import Translator
from .writer import At, Buffer, Value

_MAX_LOCAL_BYTES = 256 << 10  # for a thread's own arrays; CUDA allows twice that
_MAX_OWN_RESULT = 1024  # elements of a result that is built in a thread's own memory
_MAX_LINES = 100_000  # a C compiler takes minutes for so many, and far more exhaust its memory


class Place(NamedTuple):
    table: str  # a parameter of the kernel, such as "own_reals"
    start: int
    size: int

    def at(self, position: Position | str) -> str:
        row = f"({self.start} + {position})"
        index = row if self.table.startswith("shared") else f"{row} * members + member"
        return f"{self.table}.data[{index}]"


class Source(NamedTuple):
    body: str
    real: np.dtype
    integer: np.dtype
    inputs: list[Place]
    results: list[Place]


def source_of(program: Program, shared: Sequence[bool], small: int) -> Source:
    """Translate a program for one member. Arrays of up to `small` elements become scalars."""
    real, integer = (_widest([*program.inputs, *program.outputs], kinds) for kinds in ("f", "iub"))
    inputs = _places(program.inputs, ["shared" if x else "own" for x in shared])
    results = _places(program.outputs, ["out"] * len(program.outputs))
    out, homes = Translator(small), dict[Buffer, Place]()
    values = out.run(program, list(map(_input, program.inputs, inputs)))
    for value, place in zip(values, results, strict=True):
        if value.buffer and value.buffer not in homes and value.dtype == real and _is_table(value):
            homes[value.buffer] = place  # it is written where it belongs from the start
        else:
            out.fill(Value(value.shape, value.dtype, _reader(place, value)), value.at)
    tables = [f"static {text.replace('@', name)}" for text, name in out.tables.items()]
    members = "const long long members = out_reals.shape[1];"
    lines = [PRELUDE, members, *tables, *_declarations(out.buffers, homes), *out.lines]
    if len(lines) > _MAX_LINES:
        raise Untranslatable(f"a program this long: {len(lines):,} lines of C, of {_MAX_LINES:,}")
    return Source("\n".join(lines), real, integer, inputs, results)


def _is_table(value: Value) -> bool:
    """Return whether a result is large enough to be built in place, in the kernel's output.

    Anything smaller, such as the state, is written too often to live outside registers.
    """
    return len(value.shape) > 2 or value.size > _MAX_OWN_RESULT


def _widest(values: Sequence[Shaped], kinds: str) -> np.dtype:
    is_wide = any(x.dtype.kind in kinds and x.dtype.itemsize == 8 for x in values)
    return np.dtype(f"{kinds[0]}{8 if is_wide else 4}")


def _places(values: Sequence[Shaped], owners: Sequence[str]) -> list[Place]:
    ends, places = collections.Counter[str](), []
    for value, owner in zip(values, owners, strict=True):
        type_name(value.dtype)  # refuses those that C lacks
        table = f"{owner}_{'reals' if value.dtype.kind == 'f' else 'integers'}"
        size = math.prod(value.shape)
        places.append(Place(table, ends[table], size))
        ends[table] += size
    return places


def _reader(place: Place, like: Shaped) -> At:
    return lambda index: place.at(flat(index, like.shape))


def _input(like: Shaped, place: Place) -> Value:
    read = _reader(place, like)
    return Value(like.shape, like.dtype, lambda i: f"(({type_name(like.dtype)}){read(i)})")


def _declarations(buffers: Sequence[Buffer], homes: dict[Buffer, Place]) -> list[str]:
    local = [x for x in buffers if x not in homes]
    if (size := sum(x.size * x.dtype.itemsize for x in local)) > _MAX_LOCAL_BYTES:
        raise Untranslatable(
            f"a problem this large: each member would need {size >> 10} kB of working memory, "
            f"and the limit is {_MAX_LOCAL_BYTES >> 10} kB"
        )
    lines = [f"{type_name(x.dtype)} b{x.number}[{max(x.size, 1)}];" for x in local]
    lines += [f"#define B{x.number}(k) b{x.number}[k]" for x in local]
    return lines + [f"#define B{x.number}(k) {place.at('(k)')}" for x, place in homes.items()]
