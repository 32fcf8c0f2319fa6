"""Hold arrays as C variables, and write the statements that compute them.

A small array is taken apart into scalars, which the compiler keeps in registers. A large one is a
formula for each element, until something needs it stored.
"""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
import math
import re
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import TypeAlias

import numpy as np

from ..._tracing.jaxprs import Shaped
from .text import Element, Index, Position, Unknown, flat, text, type_name, unflat

_MAX_COPIES = 256  # of a statement, by unrolling nested loops
_MAX_CHOICES = 4  # an unknown index selects among so many; more need an array in memory

At: TypeAlias = Callable[[Index], Element]


@dataclasses.dataclass(frozen=True, eq=False)
class Buffer:
    """A buffer is an array that may be written to. `Source` declares it as a macro of an index."""

    number: int
    size: int
    dtype: np.dtype

    @property
    def bytes(self) -> int:
        return self.size * self.dtype.itemsize

    def __getitem__(self, position: Position) -> str:
        return f"B{self.number}({position})"


@dataclasses.dataclass(frozen=True, eq=False)
class Value:
    shape: tuple[int, ...]
    dtype: np.dtype
    at: At
    reads: frozenset[Buffer] = frozenset()  # a write to one of these changes it
    buffer: Buffer | None = None  # set if the value is that whole buffer, in order

    @classmethod
    def of(cls, buffer: Buffer, shape: tuple[int, ...]) -> Value:
        reads = frozenset([buffer])
        return cls(shape, buffer.dtype, lambda i: buffer[flat(i, shape)], reads, buffer)

    @property
    def size(self) -> int:
        return math.prod(self.shape)


class Writer:
    def __init__(self, small: int) -> None:
        self.small = small  # the most elements of an array that is taken apart
        self.lines: list[str] = []
        self.buffers: list[Buffer] = []
        self.tables: dict[str, str] = {}  # the names of constant arrays, by their declarations
        self._names, self._copies = itertools.count(), 1
        self._arrays: dict[Hashable, Buffer] = {}  # the scalars that this block has put in an array

    def name(self) -> str:
        return f"v{next(self._names)}"

    def let(self, dtype: np.dtype, x: Element) -> Element:
        if not isinstance(x, str) or re.fullmatch(r"v\d+", x):
            return x
        self.lines.append(f"const {type_name(dtype)} {(name := self.name())} = {x};")
        return name

    @contextlib.contextmanager
    def diverted(self, lines: list[str]) -> Iterator[None]:
        """Write the inside of a block to `lines`, in place of the current lines."""
        outer, self.lines, self._arrays = (self.lines, self._arrays), lines, dict(self._arrays)
        yield
        self.lines, self._arrays = outer

    @contextlib.contextmanager
    def block(self, header: str) -> Iterator[None]:
        self.lines.append(header + " {")
        with self.diverted(self.lines):
            yield
        self.lines.append("}")

    def each(self, shape: Sequence[int], most_unrolled: int | None = None) -> Iterator[Index]:
        """Yield every index of a small shape, or open a C loop and yield one index for them all."""
        size = math.prod(shape)
        if size <= min(most_unrolled or self.small, _MAX_COPIES // self._copies):
            yield from self._unrolled(shape)
            return
        k = self.name()
        with self.block(f"for (int {k} = 0; {k} < {size}; {k}++)"):
            yield unflat(Unknown(k), shape)

    def _unrolled(self, shape: Sequence[int]) -> Iterator[tuple[int, ...]]:
        outer, self._copies = self._copies, self._copies * max(1, math.prod(shape))
        yield from np.ndindex(*shape)
        self._copies = outer

    def blank(self, like: Shaped) -> Value:
        self.buffers.append(Buffer(len(self.buffers), math.prod(like.shape), like.dtype))
        return Value.of(self.buffers[-1], like.shape)

    def fill(self, target: Value, at: At) -> Value:
        for index in self.each(target.shape):
            self.put(target, index, at(index))
        return target

    def put(self, target: Value, index: Index, x: Element) -> None:
        self.lines.append(f"{target.at(index)} = {text(x)};")

    def stored(self, like: Shaped, at: At) -> Value:
        """Compute an array now, into scalars or a buffer. `at` may write statements."""
        if math.prod(like.shape) > self.small:
            return self.fill(self.blank(like), at)
        elements = np.empty(like.shape, object)
        for index in self._unrolled(like.shape):
            elements[index] = self.let(like.dtype, at(index))
        return Value(like.shape, like.dtype, lambda index: self._pick(elements, like.dtype, index))

    def formula(self, like: Shaped, at: At, operands: Sequence[Value]) -> Value:
        """Return an array whose elements are computed when they are read. A small one is stored."""
        if math.prod(like.shape) <= self.small:
            return self.stored(like, at)
        return Value(like.shape, like.dtype, at, frozenset().union(*(x.reads for x in operands)))

    def constant(self, array: np.ndarray) -> Value:
        return Value(array.shape, array.dtype, lambda index: self._pick(array, array.dtype, index))

    def _pick(self, elements: np.ndarray, dtype: np.dtype, index: Index) -> Element:
        unknown = [i for i in index if isinstance(i, Unknown)]
        among = elements[tuple(slice(None) if isinstance(i, Unknown) else i for i in index)]
        if not unknown:
            return among  # type: ignore[return-value]
        position, choices = flat(unknown, among.shape), tuple(map(text, among.flat))
        if len(set(choices)) == 1:
            return among.flat[0]
        if len(choices) <= _MAX_CHOICES:
            tests = (f"{position} == {k} ? {x} : " for k, x in enumerate(choices[:-1]))
            return f"({''.join(tests)}{choices[-1]})"
        if elements.dtype == object:
            return self._array(choices, dtype)[position]
        if dtype.kind != "f" or np.isfinite(among).all():
            return f"{self._table(choices, dtype)}[{position}]"
        bits = among.ravel().view(f"u{dtype.itemsize}")  # C has no literal for NaN
        table = self._table(tuple(map(text, bits)), bits.dtype)
        return f"bits_as(({type_name(dtype)})0, {table}[{position}])"

    def _table(self, numbers: tuple[str, ...], dtype: np.dtype) -> str:
        declaration = f"const {type_name(dtype)} @[] = {{{', '.join(numbers)}}};"
        return self.tables.setdefault(declaration, self.name())

    def _array(self, scalars: tuple[str, ...], dtype: np.dtype) -> Buffer:
        if (scalars, dtype) not in self._arrays:
            self.buffers.append(buffer := Buffer(len(self.buffers), len(scalars), dtype))
            self.lines.append(" ".join(f"{buffer[k]} = {x};" for k, x in enumerate(scalars)))
            self._arrays[scalars, dtype] = buffer
        return self._arrays[scalars, dtype]
