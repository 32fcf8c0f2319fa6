"""How a run for derivatives differs from the solve that it differentiates."""

from __future__ import annotations

import dataclasses

import jax
import jax.numpy as jnp

from .._composition.auto import Alternating
from .._composition.stability import stability_limit
from .._control.adaptive import Adaptive
from .._control.prescribed import Replay
from .._loop.problem import HandOver, Problem, numbered
from .._methods.method import Method
from .._tracing.dataflow import reads, sliced
from .._tracing.function import Function
from .._tracing.rewrites.switches import has_kinks
from .._types import PyTree
from .survey import may_be_vertical

# Derivatives may need more steps than the solution, and an equilibrium needs next to none.
_EXTRA_STEPS = 1_000_000


def may_follow_timetable(problem: Problem, probed: tuple[int, ...] | None) -> bool:
    """A knot has no derivative, and stored steps are replayed for derivatives of any kind."""
    switches = problem.switches
    if switches is None or not switches.has_timetable or problem.roots:
        return False
    if not isinstance(problem.control, Adaptive):
        return False
    if probed is None:
        return True
    places: PyTree = numbered(problem)
    checks, positions = switches.checks.program, places.switches.checks.params
    params = checks.inputs[len(checks.inputs) - len(positions) :]
    moved = {x for x, position in zip(params, positions, strict=True) if position in probed}
    is_moved = any(reads(op.inputs, moved) for op in sliced(checks, checks.outputs).ops)
    return not (is_moved or problem.stores_steps)


def for_derivatives(problem: Problem, order: int, has_moving_saves: bool) -> Problem:
    def is_function(x: object) -> bool:
        return isinstance(x, Function)

    problem = jax.tree.map(
        lambda x: x.for_derivatives() if is_function(x) else x, problem, is_leaf=is_function
    )
    problem = problem.replace(derivative_order=order)
    if isinstance(problem.control, Adaptive):
        is_rough = problem.has_roots or has_kinks(problem.free_field) or may_be_vertical(problem)
        control = dataclasses.replace(problem.control, has_rough_tangent=is_rough)
        problem = problem.replace(control=control)
    if (primal := problem.primal) is None:
        return problem
    problem = problem.replace(max_steps=jnp.minimum(problem.max_steps, 2**27) * 4 + _EXTRA_STEPS)
    if primal.step_ends is not None:
        return problem.replace(control=Replay(primal.step_ends, problem.control))
    needs_slopes = has_moving_saves or problem.has_roots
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
