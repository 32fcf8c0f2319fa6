"""Loops that stop when the host raises a flag, which is how Ctrl-C reaches compiled code.

The flag is an operand whose memory the host shares, as it can on a CPU, and writes to while the
program runs. So no loop calls the host. Whoever raises the flag must discard the results.
"""

from __future__ import annotations

import contextlib
import contextvars
import dataclasses
from collections.abc import Callable, Iterator
from typing import TypeVar

import jax.numpy as jnp
from jax import Array, lax

from .problem import Problem

Carry = TypeVar("Carry")
Value = TypeVar("Value")

# Neither tasks nor the loop need know of the flag, so it goes round them while they are traced.
_offered: contextvars.ContextVar[Array | None] = contextvars.ContextVar("offered", default=None)
_polled: contextvars.ContextVar[tuple[Array, Array] | None] = contextvars.ContextVar(
    "polled", default=None
)


class Interruptible(Problem):
    flag: Array | None = None  # never reshaped, since a copy would not see it raised


@contextlib.contextmanager
def _holding(variable: contextvars.ContextVar[Value], value: Value) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def offering(flag: Array | None) -> contextlib.AbstractContextManager[None]:
    """A solve that is traced in this context watches `flag`, and so do its derivatives."""
    return _holding(_offered, flag)


def with_offered_flag(problem: Problem) -> Problem:
    if (flag := _offered.get()) is None or isinstance(problem, Interruptible):
        return problem
    parts = {field.name: getattr(problem, field.name) for field in dataclasses.fields(problem)}
    return Interruptible(**parts, flag=flag)


def flag_of(problem: Problem) -> Array | None:
    return problem.flag if isinstance(problem, Interruptible) else None


@contextlib.contextmanager
def polling(problem: Problem) -> Iterator[Problem]:
    """In this context `while_loop` watches the problem's flag. Gives the problem without it."""
    flag = flag_of(problem)
    with _holding(_polled, None if flag is None else (flag, _costly_zero(flag))):
        yield problem if flag is None else problem.replace(flag=None)


def _costly_zero(flag: Array) -> Array:
    """XLA runs a program that looks cheap on the caller's thread, which then sees no signal."""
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
