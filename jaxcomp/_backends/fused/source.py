"""Write the whole body of a kernel, and lay out the arrays that it reads and writes.

Every input and result lies in a table of reals or one of integers, with a column for each member,
so neighbouring threads touch neighbouring addresses. What members share lies in two more tables.
A member's larger working arrays follow its results, since CUDA reserves a thread's own memory
outside JAX's pool, and for every thread that the card can hold.
"""

from __future__ import annotations

import collections
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._tracing.jaxprs import Program, Shaped
from .arithmetic import PRELUDE
from .text import Position, Untranslatable, flat, type_name
from .translate import Translator
from .writer import At, Buffer, Value

_WARP = 32  # threads that run in step
_MAX_OWN_ARRAY = 63  # elements; more would not stay in a thread's registers anyway
_MAX_OWN_BYTES = 12 << 10  # of all such arrays, which leaves a quarter of 16 kB for spills
_MAX_WORKING_BYTES = 1 << 20  # of a member; with more, too few fit in memory to fill a GPU
_MAX_OWN_RESULT = 1024  # elements of a result that is built in a thread's own memory


class Place(NamedTuple):
    table: str  # a parameter of the kernel, such as "own_reals"
    start: int
    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def size(self) -> int:
        return math.prod(self.shape)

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
    working_bytes: int  # of the arrays that a thread does not declare as its own

    @property
    def member_bytes(self) -> int:
        return self.working_bytes + sum(x.size for x in self.results) * self.real.itemsize

    def rows(self, table: str, members: int) -> int:
        """Count the rows of a table of results. The working arrays fill further rows of reals."""
        working = self.working_bytes * -(-members // _WARP) * _WARP * (table == "out_reals")
        return _end_of(self.results, table) + -(-working // (members * self.real.itemsize))


def source_of(program: Program, shared: Sequence[bool], small: int) -> Source:
    """Translate a program for one member. Arrays of up to `small` elements become scalars."""
    for x in (*program.inputs, *program.outputs):
        type_name(x.dtype)  # refuses those that C lacks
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
    own, working = _split([x for x in out.buffers if x not in homes])
    elements = {x: place.at("(k)") for x, place in homes.items()}
    arrays = _declarations(own, working, elements, _end_of(results, "out_reals"))
    lines = [PRELUDE, "const long long members = out_reals.shape[1];", *tables, *arrays, *out.lines]
    return Source("\n".join(lines), real, integer, inputs, results, _bytes(working))


def _end_of(places: Sequence[Place], table: str) -> int:
    """Return an even row after all that are used, so that what follows is aligned."""
    return sum(x.size for x in places if x.table == table) // 2 * 2 + 2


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
        table = f"{owner}_{'reals' if value.dtype.kind == 'f' else 'integers'}"
        places.append(Place(table, ends[table], value.shape, value.dtype))
        ends[table] += places[-1].size
    return places


def _reader(place: Place, like: Shaped) -> At:
    return lambda index: place.at(flat(index, like.shape))


def _input(like: Shaped, place: Place) -> Value:
    read = _reader(place, like)
    return Value(like.shape, like.dtype, lambda i: f"(({type_name(like.dtype)}){read(i)})")


def _split(buffers: Sequence[Buffer]) -> tuple[list[Buffer], list[Buffer]]:
    """Return the arrays that a thread declares as its own, and the others."""
    ordered = sorted(buffers, key=lambda x: x.size)
    totals = zip(ordered, itertools.accumulate(x.bytes for x in ordered), strict=True)
    count = sum(x.size <= _MAX_OWN_ARRAY and total <= _MAX_OWN_BYTES for x, total in totals)
    if (size := _bytes(ordered[count:])) > _MAX_WORKING_BYTES:
        raise Untranslatable(
            f"a problem this large: each member would need {size >> 10} kB of working memory, "
            f"and the limit is {_MAX_WORKING_BYTES >> 10} kB"
        )
    return ordered[:count], ordered[count:]


def _declarations(
    own: Sequence[Buffer], working: Sequence[Buffer], elements: dict[Buffer, str], row: int
) -> list[str]:
    """Declare each buffer as a macro of an index k, given the `elements` of those in the results.

    The working arrays start at that row. Those of neighbouring threads are interleaved, as CUDA
    does for a thread's own, which keeps the strides constant and out of the registers.
    """
    lines = [f"{type_name(x.dtype)} b{x.number}[{max(x.size, 1)}];" for x in own]
    elements = elements | {x: f"b{x.number}[k]" for x in own}
    group, start = f"(long long)(member / {_WARP}) * {_WARP * _bytes(working)}", 0
    lines += [f"char* __restrict__ work = (char*)(out_reals.data + {row} * members) + {group};"]
    for x in working:
        array = f"({type_name(x.dtype)}*)(work + {_WARP * start}) + member % {_WARP}"
        elements[x], start = f"({array})[(k) * {_WARP}]", start + x.bytes
    return lines + [f"#define B{x.number}(k) {element}" for x, element in elements.items()]


def _bytes(buffers: Sequence[Buffer]) -> int:
    return sum(x.bytes for x in buffers)
