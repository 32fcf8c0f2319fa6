"""Write numbers, types and index arithmetic as C."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from ..._tracing.interpreter import UnsupportedOperationError

Element: TypeAlias = str | np.generic  # an expression, or a number that is known already

_TYPES = {
    "bool": "bool",
    "float32": "float",
    "float64": "double",
    **{f"int{bits}": name for bits, name in [(8, "signed char"), (16, "short"), (32, "int")]},
    **{f"uint{bits}": f"unsigned {name}" for bits, name in [(8, "char"), (16, "short"), (32, "")]},
    "int64": "long long",
    "uint64": "unsigned long long",
}


class Untranslatable(UnsupportedOperationError):
    def __init__(self, what: str) -> None:
        super().__init__(f'backend="fused" cannot translate {what}. Use backend="xla" or "auto".')
        self.what = what


def type_name(dtype: np.dtype) -> str:
    if str(dtype) not in _TYPES:
        raise Untranslatable(f"values of dtype {dtype}")
    return _TYPES[str(dtype)].strip()


def text(x: Element) -> str:
    if isinstance(x, str):
        return x
    if x.dtype.kind != "f":
        return f"(({type_name(x.dtype)}){int(x.item()) % 2**64}ULL)"
    if math.isfinite(value := float(x.item())):
        return f"({value!r}{'f' if x.dtype.itemsize == 4 else ''})"
    name = "not_a_number" if math.isnan(value) else "infinity" if value > 0 else "-infinity"
    return f"(({type_name(x.dtype)}){name})"


class Unknown:
    """This is an index that only the running kernel knows. It computes as an `int` does."""

    def __init__(self, code: str) -> None:
        self.code = code

    def __str__(self) -> str:
        return self.code

    def __add__(self, other: Position) -> Position:
        return self if other == 0 else Unknown(f"({self} + {other})")

    def __mul__(self, other: int) -> Position:
        return self if other == 1 else Unknown(f"({self} * {other})")

    def __floordiv__(self, other: int) -> Position:
        return self if other == 1 else Unknown(f"({self} / {other})")

    def __mod__(self, other: int) -> Position:
        return 0 if other == 1 else Unknown(f"({self} % {other})")

    __radd__ = __add__


Position: TypeAlias = int | Unknown
Index: TypeAlias = tuple[Position, ...]


def flat(index: Sequence[Position], shape: Sequence[int]) -> Position:
    total: Position = 0
    for position, length in zip(index, shape, strict=True):
        total = total * length + (0 if length == 1 else position)
    return total


def unflat(position: Position, shape: Sequence[int]) -> Index:
    return tuple(position // math.prod(shape[k + 1 :]) % n for k, n in enumerate(shape))


def clamped(x: Element, highest: int) -> Position:
    """Turn an integer of any dtype into a position from 0 to `highest`."""
    if not isinstance(x, str):
        return min(max(int(x.item()), 0), highest)
    return Unknown(f"({x} < 0 ? 0 : {x} > {highest} ? {highest} : (int){x})") if highest else 0


def is_within(x: Element, highest: int) -> str:
    return f"({text(x)} >= 0 && {text(x)} <= {highest})"


def as_element(position: Position, dtype: np.dtype) -> Element:
    is_known = isinstance(position, int)
    return dtype.type(position) if is_known else f"(({type_name(dtype)}){position})"
