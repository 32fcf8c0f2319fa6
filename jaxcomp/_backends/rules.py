"""The solve as a differentiable function.

The forms of `tasks.py` are closed under differentiation, which adds a direction, and under
transposition, which changes the one that is missing. So two rules give every mode at every order.
"""

from __future__ import annotations

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.interpreters import ad

from .._derivatives.tasks import Operands, Task
from .._derivatives.unheld import warn_of_unheld_jumps
from .._loop.problem import Guide, Problem, leaves_at, with_leaves
from .._loop.saving import Outcome
from .primitive import perform, solve_p


def solve_problem(problem: Problem) -> Outcome:
    """Solve for one member. Use `jax.vmap` for more."""
    outcome = perform(Task(), Operands(jax.tree.map(lambda x: jnp.expand_dims(x, 0), problem)))
    return jax.tree.map(lambda x: jnp.squeeze(x, 0), outcome)


def _jvp(leaves: Any, tangents: Any, *, task: Task, structure: Any) -> tuple[Any, Any]:
    operands = structure.unflatten(leaves)
    changes = structure.unflatten([None if type(x) is ad.Zero else x for x in tangents])
    count = len(jax.tree.leaves(operands.problem))
    direction = {i: x for i, x in enumerate(tangents[:count]) if type(x) is not ad.Zero}
    deeper = dataclasses.replace(task, probed=tuple(sorted({*(task.probed or ()), *direction})))
    if operands.guide is None:
        return _solve_jvp(task, deeper, operands, direction)
    terms = [perform(task, varied) for varied in _with_one_slot_changed(operands, changes)]
    if direction:
        terms.append(
            perform(deeper, operands._replace(directions=(*operands.directions, direction)))
        )
    total = [functools.reduce(jnp.add, x) for x in zip(*map(jax.tree.leaves, terms), strict=True)]
    return jax.tree.leaves(perform(task, operands)), total


def _solve_jvp(task: Task, deeper: Task, operands: Operands, direction: dict[int, Array]) -> Any:
    warn_of_unheld_jumps(operands.problem, tuple(direction))
    # Stored steps are themselves results, so they must already be fit for derivatives.
    refine = operands.problem.stores_steps and task.probed is None
    outcome = perform(deeper if refine else task, operands)
    guide = lax.stop_gradient(Guide(outcome.status, outcome.smooth.t, outcome.step_ends))
    smooth = jax.tree.leaves(perform(deeper, Operands(operands.problem, guide, (direction,))))
    results = jax.tree.leaves(outcome)  # the smooth ones come first
    zeros = [ad.Zero(jax.typeof(x).to_tangent_aval()) for x in results[len(smooth) :]]
    return results, smooth + zeros


def _with_one_slot_changed(operands: Operands, changes: Operands) -> list[Operands]:
    """The form is linear in each slot, so a slot's tangent simply takes its place."""
    varied = []
    for slot, change in enumerate(changes.directions):
        if change := {position: x for position, x in change.items() if x is not None}:
            others = operands.directions[:slot] + operands.directions[slot + 1 :]
            varied.append(operands._replace(directions=(*others, change)))
    if jax.tree.leaves(changes.cotangent):
        cotangent = jax.tree.map(
            lambda x, change: jnp.zeros_like(x) if change is None else change,
            operands.cotangent,
            changes.cotangent,
        )
        varied.append(operands._replace(cotangent=cotangent))
    return varied


def _transpose(cotangents: Any, *leaves: Any, task: Task, structure: Any) -> list[Any]:
    operands = structure.unflatten(leaves)
    given = [ad.instantiate_zeros(x) for x in cotangents]
    blank = structure.unflatten([None] * len(leaves))
    unknown = [any(map(ad.is_undefined_primal, slot.values())) for slot in operands.directions]
    known = tuple(
        slot for slot, hidden in zip(operands.directions, unknown, strict=True) if not hidden
    )
    if task.pulled:
        filled = operands._replace(directions=(*known, dict(zip(task.pulled, given, strict=True))))
    else:
        filled = operands._replace(directions=known, cotangent=_as_smooth(task, operands, given))
    if any(unknown):
        slot = unknown.index(True)
        found = _missing_direction(task, filled, operands.directions[slot])
        answer = blank._replace(
            directions=(*blank.directions[:slot], found, *blank.directions[slot + 1 :])
        )
    else:
        found = perform(Task(task.probed), filled._replace(cotangent=None))
        answer = blank._replace(cotangent=found)
    results = structure.flatten_up_to(answer)
    return [_summed_like(x, leaf.aval) if ad.is_undefined_primal(leaf) else None
            for x, leaf in zip(results, leaves, strict=True)]  # fmt: skip


def _as_smooth(task: Task, operands: Operands, leaves: list[Array]) -> Any:
    blank = jax.eval_shape(lambda problem: perform(Task(), Operands(problem)), operands.problem)
    return jax.tree.unflatten(jax.tree.structure(blank.smooth), leaves)


def _missing_direction(task: Task, operands: Operands, slot: dict[int, Any]) -> dict[int, Any]:
    wanted = {position: x.aval for position, x in slot.items() if ad.is_undefined_primal(x)}
    pulled = tuple(wanted)
    # Members that share a value may still each have their own direction for it.
    values = zip(leaves_at(operands.problem, pulled), wanted.values(), strict=True)
    spread = [jnp.broadcast_to(x, jnp.broadcast_shapes(x.shape, aval.shape)) for x, aval in values]
    operands = operands._replace(problem=with_leaves(operands.problem, pulled, spread))
    found = perform(Task(task.probed, pulled), operands)
    return dict.fromkeys(slot) | dict(zip(pulled, found, strict=True))


def _summed_like(x: Array, aval: Any) -> Array:
    return x if x.shape == aval.shape else x.sum(axis=0, keepdims=True)


ad.primitive_jvps[solve_p] = _jvp
ad.primitive_transposes[solve_p] = _transpose
