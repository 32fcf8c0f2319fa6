"""Number the methods, so that a solution can say in an array which one ran.

A static field would give solutions by different methods different structures.
"""

from __future__ import annotations

import zlib

import jax

from ..._methods.method import Method

_methods: dict[int, Method] = {}


def number_of(method: Method) -> int:
    """Register a method and return its number, which is the same in every process.

    The method must hold none of the user's code.
    """
    base = getattr(method, "base", method)
    number = zlib.crc32(f"{method} {getattr(base, 'tableau', '')}".encode()) >> 1
    _methods[number] = jax.tree.map(lambda _: None, method)  # its arrays may be traced
    return number


def method_numbered(number: int) -> Method | None:
    """Return the method with this number, or None if it has run only in another process."""
    return _methods.get(number)
