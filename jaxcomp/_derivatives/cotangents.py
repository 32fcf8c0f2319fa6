"""What the reverse pass carries, where it starts, and what becomes of failed lanes."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._loop.problem import Problem, leaves_at, numbered
from .._loop.saving import Trajectory
from .._loop.state import State
from .._loop.status import Status
from .._tracing.lanes import Tree, select
from .._tracing.rows import read_rows
from .._types import FlatState, Mask, PyTree, Time


class Cotangents(NamedTuple):
    t: Time
    y: FlatState
    params: list[Array]
    stop_times: Array
    save_times: Array | None
    pending_saves: Array | None  # how many save times lie behind
    counted: Mask  # False in a failed lane whose results nobody used
    spoiled: Mask  # the gradient is NaN


class Pullback(NamedTuple):
    problem: Problem
    positions: tuple[int, ...]  # of the functions' parameters, among the leaves of the problem
    given: Trajectory  # the cotangents of the results

    @classmethod
    def of(cls, problem: Problem, positions: tuple[int, ...], given: Trajectory) -> Pullback:
        of_functions = jax.tree.leaves(_functions(numbered(problem)))
        return cls(problem, tuple(p for p in positions if p in of_functions), given)


def _functions(problem: Problem) -> PyTree:
    return problem.field, problem.switches, problem.method, problem.events, problem.observe


def _used(cotangent: Array | None, where: Array | bool = True) -> Array | bool:
    """Lanes that depend on a result. Masking a failed member leaves a cotangent of 0 or NaN."""
    if cotangent is None:
        return False
    used = jnp.isfinite(cotangent) & (cotangent != 0) & where
    return jnp.any(used, axis=tuple(range(used.ndim - 1)))


def seed(pullback: Pullback, last: State) -> Cotangents:
    problem, given = pullback.problem, pullback.given
    failed = last.status > Status.EVENT
    counted = ~failed
    for cotangent in jax.tree.leaves(given):
        counted |= _used(cotangent)
    saves, lanes = problem.save_times, last.t.shape
    return Cotangents(
        t=jnp.where(counted, given.t, 0),
        y=jnp.where(counted, given.last_y + jnp.where(failed, 0, given.y), 0),
        params=[jnp.zeros_like(x) for x in leaves_at(problem, pullback.positions)],
        stop_times=jnp.zeros((len(problem.stop_times), *lanes), last.t.dtype),
        save_times=None if saves is None else jnp.zeros((len(saves.ts), *lanes), last.t.dtype),
        pending_saves=None if saves is None else _num_saved(problem, last),
        counted=counted,
        spoiled=_is_spoiled(pullback, last),
    )


def _num_saved(problem: Problem, last: State) -> Array:
    assert problem.save_times is not None
    reached = problem.direction * (last.t_saved - problem.save_times.ts) >= 0
    return jnp.sum(reached & last.started, axis=0, dtype=jnp.int32)


def _is_spoiled(pullback: Pullback, last: State) -> Array:
    """Lanes whose gradient is NaN, because it involves a result that was not reached."""
    problem, given = pullback.problem, pullback.given
    assert problem.primal is not None
    used = _used(given.y)
    if problem.save_times is not None and given.ys is not None:
        rows = jnp.arange(len(given.ys))[:, None]
        in_order = jnp.take_along_axis(
            given.ys, problem.save_times.rows[:, None], axis=0, mode="clip"
        )
        used |= _used(in_order, (rows >= _num_saved(problem, last))[:, None])
    # This run may fail where the solve did not, and then has no derivative to offer at all.
    fell_short = problem.primal.status <= Status.EVENT
    return (last.status > Status.EVENT) & (used | fell_short)


def gathered(pullback: Pullback, found: Cotangents, positions: tuple[int, ...]) -> list[Array]:
    """The cotangents of the problem's leaves at `positions`, once the start is reached."""
    places: PyTree = numbered(pullback.problem)
    by_position = dict(zip(pullback.positions, found.params, strict=True))
    by_position |= {places.t0: found.t, places.y0: found.y, places.stop_times: found.stop_times}
    if found.save_times is not None:
        by_position[places.save_times.ts] = found.save_times
    leaves = jax.tree.leaves(pullback.problem)
    return [_spoil(by_position.get(p, jnp.zeros_like(leaves[p])), found.spoiled) for p in positions]


def _spoil(cotangent: Array, spoiled: Array) -> Array:
    is_shared = cotangent.shape[-1] < len(spoiled)
    factor = jnp.where(jnp.any(spoiled) if is_shared else spoiled, jnp.nan, 1)
    return cotangent * factor.astype(cotangent.dtype)


def masked(mask: Array, tree: Tree) -> Tree:
    return select(mask, tree, jax.tree.map(jnp.zeros_like, tree))


def accumulate(mask: Array, totals: Tree, terms: Tree) -> Tree:
    def add(total: Array, term: Array) -> Array:
        return total + (jnp.where(mask, term, 0) if term.shape[-1] == len(mask) else term)

    return jax.tree.map(add, totals, terms)


def is_in_step(problem: Problem, state: State, pending: Array) -> Array:
    """Whether the latest of the pending save times belongs to the step from `state`."""
    assert problem.save_times is not None
    ahead = problem.direction * (read_rows(problem.save_times.ts, pending - 1) - state.t_saved) > 0
    return (pending > 0) & (ahead | ~state.started)


def stand_in(pullback: Pullback, live: Mask, values: Tree) -> tuple[Problem, Tree]:
    """Let a live lane stand in for the others, where their NaN would reach a shared parameter."""
    problem = pullback.problem
    if all(x.shape[-1] == len(live) for x in leaves_at(problem, pullback.positions)):
        return problem, values
    donor = jnp.max(jnp.where(live, jnp.arange(len(live)), 0))

    def replaced(x: Array) -> Array:
        if x.shape[-1] < len(live):
            return x
        return jnp.where(live, x, lax.dynamic_slice_in_dim(x, donor, 1, axis=-1))

    functions, values = jax.tree.map(replaced, (_functions(problem), values))
    names = ("field", "switches", "method", "events", "observe")
    return problem.replace(**dict(zip(names, functions, strict=True))), values
