"""Events, as the user states them."""

from __future__ import annotations

import inspect

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..._methods.method import positive_integer
from ..._types import AnyArray, PyTree, StateFunction, TimesLike
from ..code.functions import UserFunction
from .arrays import known
from .each import Each, as_columns, as_times_or_each, in_rows, is_each, library_for


class Event(eqx.Module):
    """Something that happens where `g(t, y, args)` changes sign, or `at` given times.

    Args:
        g: A scalar function. A root at the start of the solve does not fire.
        direction: 1 to fire only where g rises as the solve proceeds, -1 only where it falls.
        terminal: Whether to end the solve, or the number of the firing that does. By default the
            first does, unless there is a `jump` or `at`.
        jump: `jump(t, y, args)` gives the state to go on from, such as after a dose or a bounce.
        at: Times to fire at, in place of `g`. One at t0 fires; one at t1 is left to the next solve.
        data: A pytree or a pandas frame with one row for each time in `at`. The jump is then
            `jump(t, y, args, row)`. Rows at the same time each fire once, in the order given.
        keep: How many firings `Solution.events` has room for. If recording is all that the event
            does, one more is a failure.

    In an ensemble, `each` gives every member its own `at` and `data`.

    Examples:
        >>> half = jc.Event(lambda t, y, args: y - 0.5)
        >>> print(f"{jc.solve(lambda t, y, args: -y, (0, 9), 1.0, events=half).t:.3f}")
        0.693
        >>> doses = jc.Event(at=[0, 1], data=[5.0, 2.0], jump=lambda t, y, args, dose: y + dose)
        >>> print(jc.solve(lambda t, y, args: 0 * y, (0, 2), 0.0, events=doses).y)
        7.0
    """

    g: StateFunction | None
    jump: UserFunction | None
    at: AnyArray | None  # after `each`, this and all the arrays below have a first axis of members
    data: PyTree
    _has_all_rows: AnyArray | None  # whether `data` fits `at`, if that shows only when it runs
    direction: int = eqx.field(static=True)
    terminal: bool | int = eqx.field(static=True)
    keep: int = eqx.field(static=True)

    def __init__(
        self,
        g: StateFunction | None = None,
        *,
        direction: int = 0,
        terminal: bool | int | None = None,
        jump: UserFunction | None = None,
        at: TimesLike | Each | None = None,
        data: PyTree = None,
        keep: int | None = None,
    ) -> None:
        if (g is None) == (at is None):
            raise ValueError("An Event needs either a function g(t, y, args) or times `at`.")
        if not all(fn is None or callable(fn) for fn in (g, jump)):
            raise TypeError(
                "An Event's g and jump must be functions of (t, y, args). Pass times as at=[...]."
            )
        if direction not in (-1, 0, 1):
            raise ValueError(f"direction must be -1, 0 or 1, not {direction!r}.")
        if data is not None and (at is None or jump is None):
            raise ValueError("An Event with data needs times `at`, and a jump(t, y, args, row).")
        if jump is not None:
            _check_arguments(jump, has_data=data is not None)
        self.g, self.jump, self.direction = g, jump, int(direction)
        self.at, self.data, self._has_all_rows = _table(at, data)
        self.terminal = jump is None and at is None if terminal is None else _firings(terminal)
        if keep is None:
            keep = int(self.terminal) or (256 if self.at is None else max(1, self.at.shape[-1]))
        self.keep = positive_integer(keep, "keep")


def _firings(terminal: bool | int) -> bool | int:
    return bool(terminal) if terminal in (0, 1) else positive_integer(terminal, "terminal", 0)


def _check_arguments(jump: UserFunction, has_data: bool) -> None:
    try:
        signature = inspect.signature(jump, follow_wrapped=False)
    except (TypeError, ValueError):  # some built-in functions have none
        return
    try:
        signature.bind(*range(3 + has_data))
    except TypeError:
        call = "with data calls jump(t, y, args, row)"
        call = call if has_data else "without data calls jump(t, y, args)"
        raise TypeError(f"An Event {call}, but this jump takes {signature}.") from None


def _table(at: object, data: PyTree) -> tuple[AnyArray | None, PyTree, AnyArray | None]:
    """Return the times, the data, and which members have a row for each time, if that is traced."""
    times = None if at is None else as_times_or_each(at, "at")
    if times is None or data is None:
        return times, None, None
    parts, structure = jax.tree.flatten(as_columns(data, "data"), is_each)
    if not jax.tree.leaves(parts):
        raise ValueError("data has no column of numbers.")
    members = _count_members([at, *parts])
    times = times if is_each(at) else _spread(times, members)
    has_all_rows = _compare_lengths(at, times, parts)
    columns = [
        jax.tree.map(in_rows, x.values) if is_each(x) else _spread(x, members) for x in parts
    ]
    for shape in {x.shape for x in jax.tree.leaves(columns)}:
        if shape[: times.ndim] != times.shape:
            raise ValueError(
                f"data must have one row for each of the {times.shape[-1]} times in at, but has a "
                f"column of shape {shape[len(members) :]}. A list of arrays counts as columns."
            )
    return times, jax.tree.unflatten(structure, columns), has_all_rows


def _count_members(parts: list[PyTree]) -> tuple[int, ...]:
    """Return `(members,)`, or `()` if no part is an `Each`."""
    counts = {len(x) for part in parts if is_each(part) for x in jax.tree.leaves(part)}
    if len(counts) > 1:
        raise ValueError(f"The numbers of members in at and data differ: {sorted(counts)}.")
    return tuple(counts)


def _spread(x: AnyArray, members: tuple[int, ...]) -> AnyArray:
    return library_for(x).broadcast_to(x, members + x.shape) if members else x


def _compare_lengths(at: object, times: AnyArray, parts: list[PyTree]) -> AnyArray | None:
    """Check that each member's list of data is as long as its times, with or without padding."""
    lengths = [x.lengths for x in parts if is_each(x) and x.lengths is not None]
    if not lengths:
        return None
    given = at.lengths if isinstance(at, Each) and at.lengths is not None else times.shape[-1]
    library = library_for((times, lengths))
    rows, counts = library.stack(lengths), (~library.isnan(times)).sum(axis=-1)
    fits = (rows == counts[None]) | (rows == library.reshape(given, (1, -1)))
    if known(fits) is None:
        return jnp.all(fits, axis=0)
    for column, member in np.argwhere(~fits)[:1]:
        raise ValueError(
            f"data must have one row for each time in at, but member {member} has "
            f"{rows[column, member]} rows for {counts[member]} times."
        )
    return None
