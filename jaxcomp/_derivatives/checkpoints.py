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
from .packing import packing

State = TypeVar("State")
Value = TypeVar("Value")

_MIN_SLOTS, _MAX_SLOTS = 64, 1024
_UNKNOWN = np.iinfo(np.int32).max


class _Stack(NamedTuple):
    states: list[Array]  # (slots, numbers), one table for each dtype that is needed
    iterations: Array  # of the state in each slot
    slots: Array  # the slots in use, oldest state first, then the free ones
    height: Array


def reverse_loop(
    is_running: Callable[[State], Array],
    advance: Callable[[State], State],
    first: State,
    seed: Callable[[State], Value],
    retreat: Callable[[State, State, Value], Value],
    memory: int,
) -> Value:
    """Run `advance` from `first` to the end, then fold `retreat(state, next_state, value)` back.

    The fold starts from `seed(last state)`. Small states get as many slots as fit in `memory`
    bytes, since replays then cost more than memory.
    """
    pack, unpack = packing(first)

    def visit(carry: tuple[_Stack, Array, State, Value]) -> tuple[_Stack, Array, State, Value]:
        stack, goal, later, value = carry
        stack, reached, state = _sweep(is_running, advance, pack, unpack, stack, goal)
        value = lax.cond(
            goal == _UNKNOWN, lambda: seed(state), lambda: retreat(state, later, value)
        )
        return stack, reached - 1, state, value

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(seed, first))
    start = _stack_of(pack(first), memory), jnp.int32(_UNKNOWN), first, blank
    return interrupt.while_loop(lambda carry: carry[1] >= 0, visit, start)[3]


def _stack_of(first: list[Array], memory: int) -> _Stack:
    size = sum(x.size * x.dtype.itemsize for x in first)
    count = int(np.clip(memory // size, _MIN_SLOTS, _MAX_SLOTS)) // 4 * 4
    states = [jnp.broadcast_to(x, (count, *x.shape)) for x in first]
    slots = jnp.arange(count, dtype=jnp.int32)
    return _Stack(states, jnp.zeros_like(slots), slots, jnp.int32(1))


def _sweep(
    is_running: Callable[[State], Array],
    advance: Callable[[State], State],
    pack: Callable[[State], list[Array]],
    unpack: Callable[[list[Array]], State],
    stack: _Stack,
    goal: Array,
) -> tuple[_Stack, Array, State]:
    """Advance from the latest kept state to iteration `goal`, or to the end, keeping states."""
    capacity = len(stack.slots)
    stack = stack._replace(height=stack.height - (_at(stack.iterations, _top(stack)) > goal))
    origin, free = _at(stack.iterations, _top(stack)), capacity - stack.height
    distance = goal - origin
    spacing = jnp.where(distance <= free, 1, lax.div(distance, jnp.maximum(free >> 1, 1)) + 1)

    def go_on(carry: tuple[_Stack, Array, Array, State]) -> tuple[_Stack, Array, Array, State]:
        stack, spacing, count, state = carry
        is_full = (goal == _UNKNOWN) & (stack.height == capacity // 2)
        due = (lax.rem(count - origin, spacing) == 0) & (count > origin)
        slots, height = lax.cond(due & is_full, _thinned, lambda *same: same, *stack[2:])
        stack = _push(stack._replace(slots=slots, height=height), due, count, pack(state))
        return stack, jnp.where(due & is_full, 2 * spacing, spacing), count + 1, advance(state)

    state = unpack([_at(x, _top(stack)) for x in stack.states])
    start = stack, jnp.where(goal == _UNKNOWN, 1, spacing), origin, state
    stack, _, count, state = interrupt.while_loop(
        lambda c: (c[2] < goal) & is_running(c[3]), go_on, start
    )
    return stack, count, state


def _thinned(slots: Array, height: Array) -> tuple[Array, Array]:
    """Free every second slot of the half that the first pass uses."""
    half = len(slots) // 2
    return jnp.concatenate([slots[:half:2], slots[1:half:2], slots[half:]]), height >> 1


def _push(stack: _Stack, due: Array, count: Array, state: list[Array]) -> _Stack:
    """The state always goes to the next free slot, which is taken only if it is due."""
    slot = _at(stack.slots, stack.height)
    taken = due & (stack.height < len(stack.slots) - 1)
    states = [_put(table, slot, x) for table, x in zip(stack.states, state, strict=True)]
    return _Stack(states, _put(stack.iterations, slot, count), stack.slots, stack.height + taken)


def _put(table: Array, index: Array | int, x: Array) -> Array:
    return lax.dynamic_update_index_in_dim(table, x, index, 0, allow_negative_indices=False)


def _top(stack: _Stack) -> Array:
    return _at(stack.slots, stack.height - 1)


def _at(table: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(table, index, keepdims=False, allow_negative_indices=False)
