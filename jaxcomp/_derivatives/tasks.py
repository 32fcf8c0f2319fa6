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

from .._composition.auto import Alternating
from .._composition.stability import stability_limit
from .._control.adaptive import Adaptive
from .._control.prescribed import Replay
from .._loop.loop import integrate
from .._loop.problem import HandOver, Primal, Problem, leaves_at, numbered, with_leaves
from .._loop.saving import FlatSolution, Trajectory
from .._loop.status import Status
from .._methods.method import Method
from .._tracing.dataflow import reads, sliced
from .._tracing.function import Function
from .._tracing.rewrites.domains import with_tolerant_edges
from .._tracing.rewrites.switches import has_kinks
from .._types import PyTree
from .adjoint import has_adjoint, pull_back_adjoint
from .reverse import pull_back
from .survey import may_be_vertical, survey

# Derivatives may need more steps than the solution, and an equilibrium needs next to none.
_EXTRA_STEPS = 1_000_000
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


def run_task(task: Task, lanes: int) -> PyTree:
    """A `FlatSolution`, the derivative of its trajectory, or the cotangents of `pulled`."""
    problem, directions = task.problem, task.directions
    problem = problem.replace(follows_timetable=_may_follow_timetable(task))
    if task.probed is None:
        return integrate(_with_tolerant_edges(_in_all_lanes(problem, lanes)))
    order = max(1, len(directions) + bool(task.pulled))

    def prepared(given: Problem) -> Problem:
        problem = _with_tolerant_edges(_in_all_lanes(given, lanes))
        return _for_derivatives(problem, order, _needs_slopes(task))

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


def _may_follow_timetable(task: Task) -> bool:
    """A knot has no derivative, and stored steps are replayed for derivatives of any kind."""
    problem, switches = task.problem, task.problem.switches
    if switches is None or not switches.has_timetable or problem.roots:
        return False
    if not isinstance(problem.control, Adaptive):
        return False
    if task.probed is None:
        return True
    places: PyTree = numbered(problem)
    checks, positions = switches.checks.program, places.switches.checks.params
    params = checks.inputs[len(checks.inputs) - len(positions) :]
    moved = {x for x, position in zip(params, positions, strict=True) if position in task.probed}
    is_moved = any(reads(op.inputs, moved) for op in sliced(checks, checks.outputs).ops)
    return not (is_moved or problem.stores_steps)


def _needs_slopes(task: Task) -> bool:
    """Whether a time at which the interpolant is read has a derivative."""
    places: PyTree = numbered(task.problem)
    has_moving_saves = places.save_times is not None and places.save_times.ts in (task.probed or ())
    follows_timetable = _may_follow_timetable(task)
    return has_moving_saves or (task.problem.has_roots and not follows_timetable)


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


def _for_derivatives(problem: Problem, order: int, needs_slopes: bool) -> Problem:
    def is_function(x: object) -> bool:
        return isinstance(x, Function)

    problem = jax.tree.map(
        lambda x: x.for_derivatives() if is_function(x) else x, problem, is_leaf=is_function
    )
    problem = problem.replace(derivative_order=order)
    if isinstance(problem.control, Adaptive):
        is_rough = has_kinks(problem.field_in(problem.free_modes())) or may_be_vertical(problem)
        control = dataclasses.replace(
            problem.control, has_rough_tangent=is_rough or problem.has_roots
        )
        problem = problem.replace(control=control)
    if problem.primal is None:
        return problem
    problem = problem.replace(max_steps=jnp.minimum(problem.max_steps, 2**27) * 4 + _EXTRA_STEPS)
    assert problem.primal is not None
    if problem.primal.step_ends is not None:
        return problem.replace(control=Replay(problem.primal.step_ends, problem.control))
    return _with_method(problem, problem.method.for_derivatives(needs_slopes))


def _with_method(problem: Problem, method: Method) -> Problem:
    """Only adaptive steps leave a choice. Others must give the derivative of the steps taken."""
    control, hand_over = problem.control, problem.hand_over
    if not isinstance(control, Adaptive) or method.estimate_order is None:
        return problem
    if hand_over is not None and isinstance(method, Alternating):
        hand_over = HandOver(hand_over.least_steps, stability_limit(method.explicit))
    control = dataclasses.replace(control, estimate_order=method.estimate_order)
    return problem.replace(method=method, control=control, hand_over=hand_over)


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
