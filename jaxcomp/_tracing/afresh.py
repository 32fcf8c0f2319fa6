"""Keep JAX from reusing its trace of a function whose globals or closure have since changed.

JAX caches the trace of a jitted function, a loop's body or a branch by the function's identity. A
user context is part of that key, so in a context that was never used before, all is traced anew.
"""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Iterator

import jax

_context = jax.make_user_context()
_numbers = itertools.count()


@contextlib.contextmanager
def afresh(has_callees: bool = True) -> Iterator[None]:
    """Enter a context in which JAX reuses no earlier trace of the user's functions.

    JAX never forgets a context, so code that is known to have no callees is spared a new one.
    """
    with _context(next(_numbers)) if has_callees else contextlib.nullcontext():
        yield


def as_usual() -> contextlib.AbstractContextManager[None]:
    """Return a context that undoes `afresh`, for work that depends on no function's state."""
    return _context(None)
