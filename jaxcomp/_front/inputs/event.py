"""Events, as the user states them."""

from __future__ import annotations

import equinox as eqx

from ..._methods.method import positive_integer
from ..._types import AnyArray, StateFunction, TimesLike
from .arrays import as_times


class Event(eqx.Module):
    """Something that happens where `g(t, y, args)` changes sign, or `at` given times.

    Args:
        g: A scalar function. A root at the start of the solve does not fire.
        direction: 1 to fire only where g rises as the solve proceeds, -1 only where it falls.
        terminal: Whether to end the solve, or the number of the firing that does. By default the
            first does, unless there is a `jump` or `at`.
        jump: `jump(t, y, args)` gives the state to go on from, such as after a dose or a bounce.
        at: Times to fire at, in place of `g`. One at t0 fires; one at t1 is left to the next solve.
        keep: How many firings `Solution.events` has room for. If recording is all that the event
            does, one more is a failure.
    """

    g: StateFunction | None
    jump: StateFunction | None
    at: AnyArray | None
    direction: int = eqx.field(static=True)
    terminal: bool | int = eqx.field(static=True)
    keep: int = eqx.field(static=True)

    def __init__(
        self,
        g: StateFunction | None = None,
        *,
        direction: int = 0,
        terminal: bool | int | None = None,
        jump: StateFunction | None = None,
        at: TimesLike | None = None,
        keep: int | None = None,
    ) -> None:
        if (g is None) == (at is None):
            raise ValueError("An Event needs either a function g(t, y, args) or times `at`.")
        if not all(fn is None or callable(fn) for fn in (g, jump)):
            raise TypeError("An Event's g and jump must be functions of (t, y, args).")
        if direction not in (-1, 0, 1):
            raise ValueError(f"direction must be -1, 0 or 1, not {direction!r}.")
        self.g, self.jump, self.direction = g, jump, int(direction)
        self.at = None if at is None else as_times(at, "at")
        self.terminal = jump is None and at is None if terminal is None else _firings(terminal)
        if keep is None:
            keep = int(self.terminal) or (256 if self.at is None else max(1, len(self.at)))
        self.keep = positive_integer(keep, "keep")


def _firings(terminal: bool | int) -> bool | int:
    return bool(terminal) if terminal in (0, 1) else positive_integer(terminal, "terminal", 0)
