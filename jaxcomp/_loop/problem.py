"""Everything a solve needs, as one pytree. In the loop, every array has a last axis of lanes."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._control.controller import Controller
from .._methods.method import Method
from .._tracing.field import Field
from .._tracing.function import Function
from .._tracing.lanes import Tree
from .._tracing.rewrites.switches import Switch, Switched
from .._types import FlatState, PyTree, Time
from .state import Regime

# In place of an event's number, in the table of stops.
PLAIN_STOP, FINAL_STOP = -1, -2


class Switches(eqx.Module):
    """The switches of one function. `Switched` describes their checks."""

    checks: Function
    held: tuple[Switch, ...] = eqx.field(static=True)
    has_timetable: bool = eqx.field(static=True)

    @classmethod
    def of(cls, found: Switched, params: Sequence[Array]) -> Switches | None:
        if not found.num_modes:
            return None
        return cls(Function.of(found.checks, params), found.switches, found.has_timetable)

    @property
    def num_modes(self) -> int:
        return sum(switch.size for switch in self.held)


class FlatEvent(eqx.Module):
    """A traced event. It fires at a root of `g` or, without one, at its stops."""

    g: Function | None
    jump: Function | None
    direction: int = eqx.field(static=True)
    terminal: int = eqx.field(static=True)  # the firing that ends the solve, or 0
    keep: int = eqx.field(static=True)
    switches: Switches | None = None  # those inside g


class SaveTimes(NamedTuple):
    ts: Array  # in the order of integration
    rows: Array  # where each stood in the order given


class HandOver(eqx.Module):
    """When a member counts as stiff. `Auto` then changes its method, and any other method stops."""

    least_steps: Array  # the explicit steps that must lie ahead
    stability_limit: float = eqx.field(static=True)  # of those steps, on the real axis


class Primal(NamedTuple):
    """What a run for derivatives must know of the solve that it differentiates."""

    status: Array
    t: Time
    step_ends: Array | None
    tape: tuple[Array, Array] | None


class Target(NamedTuple):
    """What a back end says about itself."""

    has_fast_loops: bool = False  # see `Field`
    unrolls: bool = False  # likewise
    has_spare_memory: bool = True  # for checkpoints


class Problem(eqx.Module):
    field: Function
    switches: Switches | None
    method: Method
    y0: FlatState
    t0: Time
    direction: Array  # 1 or -1
    stop_times: Array  # in the order of integration; the last is t1
    stop_events: Array
    events: tuple[FlatEvent, ...]
    save_times: SaveTimes | None
    observe: Function | None  # what to save, if not the state
    max_steps: Array
    status: Array  # RUNNING, unless the input is at fault
    hand_over: HandOver | None
    control: Controller  # after all that is differentiated, since a replay adds leaves to it
    saves_steps: bool = eqx.field(static=True)
    dense: bool = eqx.field(static=True)
    capacity: int = eqx.field(static=True)  # of the stores for those two
    progress: Callable[[Array], None] | None = eqx.field(static=True)
    backend: str = eqx.field(static=True)  # as the user asked for it
    primal: Primal | None = None
    derivative_order: int = eqx.field(static=True, default=0)
    target: Target = eqx.field(static=True, default=Target())
    follows_timetable: bool = eqx.field(static=True, default=False)  # for the task to say
    tape_length: int = eqx.field(static=True, default=0)  # of first steps, kept for a reverse pass

    @property
    def stores_steps(self) -> bool:
        return self.saves_steps or self.dense

    @property
    def roots(self) -> dict[int, Function]:
        return {i: event.g for i, event in enumerate(self.events) if event.g is not None}

    @property
    def all_switches(self) -> list[Switches]:
        """In the order of their modes. The field's come first."""
        return [x for x in (self.switches, *(event.switches for event in self.events)) if x]

    def modes_where(self, test: Callable[[Switch], bool]) -> np.ndarray:
        """A mask `(modes, 1)`."""
        held = [switch for switches in self.all_switches for switch in switches.held]
        return np.repeat(list(map(test, held)), [x.size for x in held]).astype(bool)[:, None]

    def by_margin(self, of_events: Sequence[bool], test: Callable[[Switch], bool]) -> np.ndarray:
        """A mask `(margins, 1)`, given its rows for the events with a function g."""
        modes = self.modes_where(test)
        return np.concatenate([np.array(of_events, bool)[:, None], modes, modes])

    @property
    def num_modes(self) -> int:
        return sum(switches.num_modes for switches in self.all_switches)

    @property
    def num_margins(self) -> int:
        return 0 if self.follows_timetable else len(self.roots) + 2 * self.num_modes

    @property
    def has_roots(self) -> bool:
        return self.num_margins > 0

    def method_in(self, regime: Regime | None) -> Method:
        return self.method if regime is None else self.method.in_regime(regime.is_stiff)

    def field_in(self, modes: Array) -> Field:
        count = self.switches.num_modes if self.switches else 0
        # On a CPU, compiling a tiny derivative outweighs its runs.
        is_tiny = self.field.is_scalar and self.t0.shape == (1,)
        unrolls = self.target.unrolls or (False if is_tiny and self.derivative_order else None)
        abilities = self.target.has_fast_loops, unrolls
        return Field(self.field, modes[:count], self.stop_times[-1], *abilities)

    @property
    def free_field(self) -> Field:
        """With no switch held."""
        return self.field_in(self.free_modes())

    def free_modes(self) -> Array:
        return jnp.full((self.num_modes, *self.t0.shape), jnp.nan, self.t0.dtype)

    def time_scale(self, t: Time, step: Array) -> Array:
        """The span, unless that is so long as to stand for "until something happens"."""
        so_far = jnp.abs(t - self.t0) + jnp.abs(step)
        return jnp.minimum(jnp.abs(self.stop_times[-1] - self.t0), 1e3 * so_far)

    def observed(self, t: Time, y: FlatState) -> Array:
        return y if self.observe is None else self.observe(t, y)

    def observed_once(self, t: Array, y: Array) -> Array:
        """The same for a problem of one member, which has no lanes yet."""
        if self.observe is None:
            return y
        observe, t, y = jax.tree.map(lambda x: x[..., None], (self.observe, t, y))
        return observe(t, y)[:, 0]

    def replace(self, **changes: PyTree) -> Problem:
        return dataclasses.replace(self, **changes)


def numbered(tree: Tree) -> Tree:
    """The same tree, with the position of each leaf in its place."""
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, range(len(leaves)))


def with_leaves(tree: Tree, positions: Sequence[int], values: Sequence[Array]) -> Tree:
    leaves, structure = jax.tree.flatten(tree)
    for position, value in zip(positions, values, strict=True):
        leaves[position] = value
    return jax.tree.unflatten(structure, leaves)


def leaves_at(tree: PyTree, positions: Sequence[int]) -> list[Array]:
    leaves = jax.tree.leaves(tree)
    return [leaves[position] for position in positions]
