"""Keep JAX from reusing its trace of a function whose globals or closure have since changed.

JAX caches the trace of a jitted function, a loop's body or a branch by the function's identity. A
user context is part of that key, so each state of such functions gets a context of its own. The
number of that context is called an *epoch*.
"""

from __future__ import annotations

import contextlib
import functools
import itertools
import os
import types
from collections.abc import Collection, Hashable

import jax

from ..._backends.calls.recent import Recent
from .snapshot import reachable, rough_snapshot

_FILTER_JIT = os.path.join("equinox", "_jit.py")

_context = jax.make_user_context()
_numbers = itertools.count(1)
_epochs: Recent[int] = Recent()


def epoch_of(code: object, callees: Collection[str]) -> int | None:
    """Return the epoch for the present state of the functions whose traces JAX may have cached.

    `callees` names the functions that JAX traced on their own. Only those that can be reached from
    `code` outlive a trace, and if there are none the result is None. JAX never forgets a context,
    so a new epoch begins only when one of them has changed.
    """
    places = {callee.partition(" at ")[2] for callee in callees}
    is_any = any(map(_hides_its_source, callees))
    found = reachable(code) if callees else []
    lasting = [x for x in found if (place := _place(x)) and (is_any or place in places)]
    if not lasting:
        return None
    # JAX also tells a static argument, such as `self`, by its identity.
    state = rough_snapshot(*lasting, *filter(_may_be_static, found))
    return _epochs.get(state) or _epochs.put(state, next(_numbers))


def in_epoch(epoch: int | None) -> contextlib.AbstractContextManager[None]:
    return contextlib.nullcontext() if epoch is None else _context(epoch)


def _may_be_static(value: object) -> bool:
    """Return True for an object that could be a static argument of a jitted function."""
    is_code = isinstance(value, type | types.FunctionType | types.MethodType | functools.partial)
    is_array = isinstance(value, jax.Array)
    return isinstance(value, Hashable) and hasattr(value, "__dict__") and not (is_code or is_array)


def _hides_its_source(callee: str) -> bool:
    """Return True if JAX's name for a callee does not say which function of the user's it is."""
    name, _, place = callee.partition(" at ")
    return not place or (_FILTER_JIT in place and "error_if" not in name)


def _place(value: object) -> str | None:
    """Return the file and line of a callable as JAX gives them, or None if it has none."""
    for _ in range(8):
        if not callable(value) or isinstance(value, type):
            break
        if isinstance(value, functools.partial):
            value = value.func
        elif "__wrapped__" in dir(value):
            value = value.__wrapped__  # type: ignore[attr-defined]
        elif isinstance(value, types.FunctionType | types.MethodType):
            return f"{value.__code__.co_filename}:{value.__code__.co_firstlineno}"
        else:
            value = type(value).__call__
    return None
