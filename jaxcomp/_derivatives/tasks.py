"""The computations on a block of members: a solve, and its derivatives of any order.

With F the solve, the derivative of order k is the scalar form `c · DᵏF(x)[v₁, ..., vₖ]`, linear in
the cotangent c and in each direction v. A task is given all but one of these, and computes the
missing one: c by forward mode alone, a direction by forward mode over one reverse pass.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from .._control.adaptive import Adaptive
from .._loop.loop import integrate
from .._loop.problem import Primal, Problem, Target, leaves_at, numbered, with_leaves
from .._loop.saving import FlatSolution, Trajectory
from .._loop.status import Status
from .._tracing.rewrites.domains import with_tolerant_edges
from .._types import PyTree
from .adjoint import has_adjoint, pull_back_adjoint
from .preparation import for_derivatives, may_follow_timetable
from .reverse import pull_back
from .survey import survey

# Shared parameters up to this size get a cotangent in each lane, to be summed once at the end.
_MAX_SPREAD = 64


Direction: TypeAlias = dict[int, Array]  # a change of some of a problem's leaves, by position


class Task(eqx.Module):
    problem: Problem
    directions: tuple[Direction, ...] = ()
    cotangent: Trajectory | None = None
    stop_flag: Array | None = None  # see `_loop/interrupt.py`
    # The leaves that are being differentiated, and those among them whose cotangents are wanted.
    probed: tuple[int, ...] | None = eqx.field(static=True, default=None)
    pulled: tuple[int, ...] = eqx.field(static=True, default=())

    def replace(self, **changes: PyTree) -> Task:
        return dataclasses.replace(self, **changes)

    def on(self, target: Target) -> Task:
        return self.replace(problem=self.problem.replace(target=target))


def run_task(task: Task, lanes: int) -> PyTree:
    """A `FlatSolution`, the derivative of its trajectory, or the cotangents of `pulled`."""
    problem, directions = task.problem, task.directions
    problem = problem.replace(follows_timetable=may_follow_timetable(problem, task.probed))
    if task.probed is None:
        return integrate(_with_tolerant_edges(_in_all_lanes(problem, lanes)))
    order = max(1, len(directions) + bool(task.pulled))

    places: PyTree = numbered(problem)
    has_moving_saves = places.save_times is not None and places.save_times.ts in task.probed

    def prepared(given: Problem) -> Problem:
        problem = _with_tolerant_edges(_in_all_lanes(given, lanes))
        return for_derivatives(problem, order, has_moving_saves)

    # Positions are those among the leaves of the problem as it was given, unless moved.
    frozen = prepared(lax.stop_gradient(problem))
    move = functools.partial(_moved, problem, frozen)
    if task.cotangent is not None and not directions and has_adjoint(frozen):
        return _pulled(pull_back_adjoint, frozen, tuple(map(move, task.pulled)), task.cotangent)
    probe, singular = None, dict[int, Array]()
    if isinstance(frozen.control, Adaptive):
        probe, singular = survey(frozen, tuple(map(move, task.probed)))

    def compute(given: Problem, /) -> PyTree:
        if task.cotangent is not None:
            pulled = tuple(map(move, task.pulled))
            found = _pulled(
                functools.partial(pull_back, probe), prepared(given), pulled, task.cotangent
            )
            return [_void(x, singular.get(p)) for p, x in zip(pulled, found, strict=True)]
        solution = integrate(prepared(given), probe)
        return solution if problem.primal is None else _vouched(solution, problem.primal)

    results = functools.reduce(_differentiated, directions, compute)(problem)
    for position, change in (item for direction in directions for item in direction.items()):
        if (entries := singular.get(move(position))) is not None:
            asked = jnp.any(entries & (change != 0), axis=tuple(range(change.ndim - 1)))
            results = jax.tree.map(functools.partial(_void, mask=asked), results)
    return results


def _void(x: Array, mask: Array | None) -> Array:
    """NaN for a derivative that is infinite. A sum over lanes is so if any of them is."""
    if mask is None:
        return x
    mask = jnp.any(mask, axis=-1, keepdims=True) if x.shape[-1] < mask.shape[-1] else mask
    return x * jnp.where(mask, jnp.nan, 1).astype(x.dtype)


def _in_all_lanes(problem: Problem, lanes: int) -> Problem:
    names = ("y0", "t0", "status")
    return problem.replace(**{name: _spread(getattr(problem, name), lanes) for name in names})


def _spread(x: Array, lanes: int) -> Array:
    return jnp.broadcast_to(x, (*x.shape[:-1], lanes))


def _with_tolerant_edges(problem: Problem) -> Problem:
    if not isinstance(problem.control, Adaptive):
        return problem
    tolerances = lax.stop_gradient(problem.control.tolerances)
    return problem.replace(
        field=with_tolerant_edges(problem.field, tolerances.atol, tolerances.rtol)
    )


def _moved(old: Problem, new: Problem, position: int) -> int:
    """Where a leaf stands once the field, which comes first, has gained parameters."""
    before, after = len(old.field.params), len(new.field.params)
    return position if position < before else position + after - before


def _vouched(solution: FlatSolution, primal: Primal) -> Trajectory:
    """NaN where this run failed although the solve did not."""
    fell_short = (solution.status > Status.EVENT) & (primal.status <= Status.EVENT)
    factor = jnp.where(fell_short, jnp.nan, jnp.ones_like(solution.trajectory.t))
    return jax.tree.map(lambda x: x * factor, solution.trajectory)


def _pulled(
    pull: Callable[[Problem, tuple[int, ...], Trajectory], list[Array]],
    problem: Problem,
    positions: tuple[int, ...],
    cotangent: Trajectory,
) -> list[Array]:
    lanes = len(problem.t0)
    values = leaves_at(problem, positions)
    of_field = leaves_at(problem, [p for p in positions if p < len(problem.field.params)])
    are_small = all(x.size <= _MAX_SPREAD for x in of_field if x.shape[-1] < lanes)
    spread = [_spread(x, lanes) if are_small and x.size <= _MAX_SPREAD else x for x in values]
    cotangent = jax.tree.map(lambda x: _spread(x, lanes), cotangent)
    problem = with_leaves(problem, positions, spread)
    return pull(problem, positions, cotangent)


def _differentiated(
    compute: Callable[[Problem], PyTree], direction: Direction
) -> Callable[[Problem], PyTree]:
    positions = tuple(direction)

    def derivative(problem: Problem) -> PyTree:
        pairs = zip(leaves_at(problem, positions), direction.values(), strict=True)
        primals, tangents = zip(*(jnp.broadcast_arrays(x, v) for x, v in pairs), strict=True)
        _, change = jax.jvp(
            lambda *xs: compute(with_leaves(problem, positions, xs)), primals, tangents
        )
        return change

    return derivative
