"""Loops that stop when the host raises a flag, which is how Ctrl-C reaches compiled code.

The flag is an operand whose memory the host shares, as it can on a CPU, and writes to while the
program runs. So no loop calls the host. Whoever raises the flag must discard the results.
"""

from __future__ import annotations

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import TypeVar

import jax.numpy as jnp
from jax import Array, lax

Carry = TypeVar("Carry")

# Only the loops need know of the flag, so it goes round everything else while they are traced.
_polled: contextvars.ContextVar[tuple[Array, Array] | None] = contextvars.ContextVar(
    "polled", default=None
)


@contextlib.contextmanager
def polling(flag: Array | None) -> Iterator[None]:
    """Make `while_loop` watch the flag in this context. A reshaped copy would not do."""
    token = _polled.set(None if flag is None else (flag, _costly_zero(flag)))
    try:
        yield
    finally:
        _polled.reset(token)


def _costly_zero(flag: Array) -> Array:
    """Return a zero that XLA thinks costly.

    It runs a program that looks cheap on the caller's thread, which then sees no signal.
    """
    first = flag[0, 0, 0].astype(jnp.int32)
    return lax.cond(first > 1, lambda: jnp.max(lax.iota(jnp.int32, 1024) * first), lambda: first)


def while_loop(
    is_running: Callable[[Carry], Array], advance: Callable[[Carry], Carry], carry: Carry
) -> Carry:
    if (polled := _polled.get()) is None:
        return lax.while_loop(is_running, advance, carry)
    flag, start = polled

    def goes_on(counted: tuple[Array, Carry]) -> Array:
        # Each iteration reads another byte, so that the compiler cannot read it once for all.
        at = counted[0] & (flag.shape[-1] - 1)
        byte = lax.dynamic_slice_in_dim(flag, at, 1, axis=2, allow_negative_indices=False)
        return is_running(counted[1]) & (byte.reshape(()) == 0)

    return lax.while_loop(goes_on, lambda c: (c[0] + 1, advance(c[1])), (start, carry))[1]
