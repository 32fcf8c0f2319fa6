"""The solve as a differentiable function.

Tasks are closed under differentiation, which adds a direction, and under transposition, which
changes the one that is missing. So two rules give every mode at every order.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.core import ShapedArray
from jax.interpreters import ad
from jax.tree_util import PyTreeDef

from .._derivatives.adjoint import tape_length
from .._derivatives.tasks import Direction, Task
from .._derivatives.unheld import warn_of_unheld_jumps
from .._loop.problem import Primal, Problem, leaves_at, with_leaves
from .._loop.saving import FlatSolution, Trajectory
from .primitive import perform, solve_p

Change: TypeAlias = Array | ad.Zero  # a tangent or a cotangent


def solve_problem(problem: Problem, stop_flag: Array | None) -> FlatSolution:
    """Solve for one member. Use `jax.vmap` for more."""
    problem = jax.tree.map(lambda x: jnp.expand_dims(x, 0), problem)
    return jax.tree.map(lambda x: jnp.squeeze(x, 0), perform(Task(problem, stop_flag=stop_flag)))


def _jvp(
    leaves: Sequence[Array], tangents: Sequence[Change], *, structure: PyTreeDef
) -> tuple[list[Array], list[Change]]:
    task = structure.unflatten(leaves)
    changes = structure.unflatten([None if isinstance(x, ad.Zero) else x for x in tangents])
    count = len(jax.tree.leaves(task.problem.replace(primal=None)))
    direction = {i: x for i, x in enumerate(tangents[:count]) if not isinstance(x, ad.Zero)}
    deeper = task.replace(probed=tuple(sorted({*(task.probed or ()), *direction})))
    if task.problem.primal is None:
        return _solve_jvp(task, deeper, direction)
    terms = list(map(perform, _with_one_slot_changed(task, changes)))
    if direction:
        terms.append(perform(deeper.replace(directions=(*task.directions, direction))))
    total = [functools.reduce(jnp.add, x) for x in zip(*map(jax.tree.leaves, terms), strict=True)]
    return jax.tree.leaves(perform(task)), total


def _solve_jvp(task: Task, deeper: Task, direction: Direction) -> tuple[list[Array], list[Change]]:
    warn_of_unheld_jumps(task.problem, tuple(direction))
    # Stored steps are themselves results, so they must already be fit for derivatives.
    refine = task.problem.stores_steps and task.probed is None
    taped = task.replace(problem=task.problem.replace(tape_length=tape_length(task.problem)))
    solution: FlatSolution = perform(deeper if refine else taped)
    primal = Primal(solution.status, solution.trajectory.t, solution.step_ends, solution.tape)
    problem = task.problem.replace(primal=lax.stop_gradient(primal), tape_length=0)
    derivative = deeper.replace(problem=problem, directions=(direction,))
    if not task.problem.tape_length:  # nobody asked for it
        solution = solution._replace(tape=None)
    changes = jax.tree.leaves(perform(derivative))
    results = jax.tree.leaves(solution)  # the trajectory comes first
    zeros = [ad.Zero(jax.typeof(x).to_tangent_aval()) for x in results[len(changes) :]]
    return results, changes + zeros


def _with_one_slot_changed(task: Task, changes: Task) -> list[Task]:
    """The form is linear in each slot, so a slot's tangent simply takes its place."""
    varied = []
    for slot, change in enumerate(changes.directions):
        if change := {position: x for position, x in change.items() if x is not None}:
            others = task.directions[:slot] + task.directions[slot + 1 :]
            varied.append(task.replace(directions=(*others, change)))
    if jax.tree.leaves(changes.cotangent):
        cotangent = jax.tree.map(
            lambda x, change: jnp.zeros_like(x) if change is None else change,
            task.cotangent,
            changes.cotangent,
        )
        varied.append(task.replace(cotangent=cotangent))
    return varied


def _transpose(
    cotangents: Sequence[Change], *leaves: Array | ad.UndefinedPrimal, structure: PyTreeDef
) -> list[Array | None]:
    task = structure.unflatten(leaves)
    given = [ad.instantiate_zeros(x) for x in cotangents]
    blank = structure.unflatten([None] * len(leaves))
    unknown = [any(map(ad.is_undefined_primal, slot.values())) for slot in task.directions]
    known = tuple(slot for slot, hidden in zip(task.directions, unknown, strict=True) if not hidden)
    if task.pulled:
        filled = task.replace(directions=(*known, dict(zip(task.pulled, given, strict=True))))
    else:
        filled = task.replace(directions=known, cotangent=_as_trajectory(task.problem, given))
    if any(unknown):
        slot = unknown.index(True)
        found = _missing_direction(filled, task.directions[slot])
        answer = blank.replace(
            directions=(*blank.directions[:slot], found, *blank.directions[slot + 1 :])
        )
    else:
        answer = blank.replace(cotangent=perform(filled.replace(cotangent=None, pulled=())))
    results = zip(structure.flatten_up_to(answer), leaves, strict=True)
    return [
        _summed_like(x, y.aval) if isinstance(y, ad.UndefinedPrimal) else None for x, y in results
    ]


def _as_trajectory(problem: Problem, leaves: list[Array]) -> Trajectory:
    blank = jax.eval_shape(perform, Task(problem))
    return jax.tree.unflatten(jax.tree.structure(blank.trajectory), leaves)


def _missing_direction(
    task: Task, slot: dict[int, Array | ad.UndefinedPrimal]
) -> dict[int, Array | None]:
    wanted = {position: x.aval for position, x in slot.items() if isinstance(x, ad.UndefinedPrimal)}
    pulled = tuple(wanted)
    # Members that share a value may still each have their own direction for it.
    values = zip(leaves_at(task.problem, pulled), wanted.values(), strict=True)
    spread = [jnp.broadcast_to(x, jnp.broadcast_shapes(x.shape, aval.shape)) for x, aval in values]
    found = perform(task.replace(problem=with_leaves(task.problem, pulled, spread), pulled=pulled))
    return dict.fromkeys(slot) | dict(zip(pulled, found, strict=True))


def _summed_like(x: Array, aval: ShapedArray) -> Array:
    return x if x.shape == aval.shape else x.sum(axis=0, keepdims=True)


ad.primitive_jvps[solve_p] = _jvp
ad.primitive_transposes[solve_p] = _transpose
