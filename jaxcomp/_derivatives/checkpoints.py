"""Visit the states of a loop in reverse, keeping only a fixed number of them.

The first pass keeps evenly spaced states in half of the slots, and doubles the spacing when they
are full. Each stretch between two of them is then replayed in the same way, in the slots that are
free. All passes run the same compiled code, so a replay repeats every decision exactly.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._loop import interrupt
from .._plan.plan import Plan
from .._tracing.rows import row_at, with_row_at
from .._types import PyTree

State = TypeVar("State")
Value = TypeVar("Value")

_MIN_SLOTS, _MAX_SLOTS = 64, 1024
_UNKNOWN = np.iinfo(np.int32).max


class _Stack(NamedTuple):
    states: PyTree  # a state, with a first axis of slots
    iterations: Array  # of the state in each slot
    slots: Array  # the slots in use, oldest state first, then the free ones
    height: Array


def reverse_loop(
    is_running: Callable[[State], Array],
    advance: Callable[[State], State],
    first: State,
    seed: Callable[[State], Value],
    retreat: Callable[[State, State, Value], Value],
    plan: Plan,
) -> Value:
    """Run `advance` from `first` to the end, then fold `retreat(state, next_state, value)` back.

    The fold starts from `seed(last state)`. Small states get as many slots as fit in the plan's
    bytes, since replays then cost more than memory.
    """
    assert plan.derivative is not None

    def visit(carry: tuple[_Stack, Array, State, Value]) -> tuple[_Stack, Array, State, Value]:
        stack, goal, later, value = carry
        stack, reached, state = _sweep(is_running, advance, stack, goal)
        is_end = goal == _UNKNOWN
        value = lax.cond(is_end, lambda: seed(state), lambda: retreat(state, later, value))
        return stack, reached - 1, state, value

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(seed, first))
    start = _stack_of(first, plan.derivative.checkpoint_bytes), jnp.int32(_UNKNOWN), first, blank
    return interrupt.while_loop(lambda carry: carry[1] >= 0, visit, start)[3]


def _stack_of(first: State, memory: int) -> _Stack:
    size = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(first))
    count = int(np.clip(memory // size, _MIN_SLOTS, _MAX_SLOTS)) // 4 * 4
    states = jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape)), first)
    slots = jnp.arange(count, dtype=jnp.int32)
    return _Stack(states, jnp.zeros_like(slots), slots, jnp.int32(1))


def _sweep(
    is_running: Callable[[State], Array],
    advance: Callable[[State], State],
    stack: _Stack,
    goal: Array,
) -> tuple[_Stack, Array, State]:
    """Advance from the latest kept state to iteration `goal`, or to the end, keeping states."""
    capacity = len(stack.slots)
    stack = stack._replace(height=stack.height - (row_at(stack.iterations, _top(stack)) > goal))
    origin, free = row_at(stack.iterations, _top(stack)), capacity - stack.height
    distance = goal - origin
    spacing = jnp.where(distance <= free, 1, lax.div(distance, jnp.maximum(free >> 1, 1)) + 1)

    def go_on(carry: tuple[_Stack, Array, Array, State]) -> tuple[_Stack, Array, Array, State]:
        stack, spacing, count, state = carry
        is_full = (goal == _UNKNOWN) & (stack.height == capacity // 2)
        due = (lax.rem(count - origin, spacing) == 0) & (count > origin)
        slots, height = lax.cond(due & is_full, _thinned, lambda *same: same, *stack[2:])
        stack = _push(stack._replace(slots=slots, height=height), due, count, state)
        return stack, jnp.where(due & is_full, 2 * spacing, spacing), count + 1, advance(state)

    state = jax.tree.map(lambda x: row_at(x, _top(stack)), stack.states)
    start = stack, jnp.where(goal == _UNKNOWN, 1, spacing), origin, state
    stack, _, count, state = interrupt.while_loop(
        lambda c: (c[2] < goal) & is_running(c[3]), go_on, start
    )
    return stack, count, state


def _thinned(slots: Array, height: Array) -> tuple[Array, Array]:
    """Free every second slot of the half that the first pass uses."""
    half = len(slots) // 2
    return jnp.concatenate([slots[:half:2], slots[1:half:2], slots[half:]]), height >> 1


def _push(stack: _Stack, due: Array, count: Array, state: State) -> _Stack:
    """Write the state to the next free slot, and take that slot only if the state is due."""
    slot = row_at(stack.slots, stack.height)
    taken = due & (stack.height < len(stack.slots) - 1)
    states = jax.tree.map(lambda table, x: with_row_at(table, slot, x), stack.states, state)
    iterations = with_row_at(stack.iterations, slot, count)
    return _Stack(states, iterations, stack.slots, stack.height + taken)


def _top(stack: _Stack) -> Array:
    return row_at(stack.slots, stack.height - 1)
