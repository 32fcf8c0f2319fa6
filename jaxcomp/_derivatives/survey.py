"""A rough solve that measures the effect of y0 and of each parameter on the solution.

Neither a parameter's value, which may be zero, nor its effect at the start tells how large a change
of it is an ordinary one. One pullback of a rough step gives the effects of all of them at once.
"""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._composition.composed import Composed
from .._control.adaptive import Adaptive
from .._control.tolerances import Tolerances
from .._loop import interrupt
from .._loop.loop import iterate
from .._loop.probe import Probe, generic
from .._loop.problem import Problem, leaves_at, numbered, with_leaves
from .._loop.state import State
from .._loop.status import RUNNING
from .._loop.update import first_state
from .._methods.implicit import RadauIIA
from .._methods.implicit.history import History
from .._methods.implicit.newton_matrix import NewtonMatrix
from .._methods.method import Memory, Method
from .._methods.runge_kutta import BS3
from .._tracing.field import Field
from .._tracing.lanes import select
from .._tracing.primitives import names
from .._types import FlatState, PyTree, Time

_RTOL = 3e-2
_MAX_LOOSENING = 2e3  # of atol, since small components may matter to the others
_MAX_ATTEMPTS = 4096
_SMALL = 64  # a shared parameter up to this size is measured in each lane by itself
# At rest the rough solve would take a few steps only, and pass over what a parameter does between.
_LEAST_STEPS, _LEAST_STEPS_IF_LARGE = 32, 3
_INSIDE = (math.sqrt(5) - 1) / 2  # the fraction of a step at which effects are measured
_VERTICAL_AT_ZERO = names("cbrt log log2 pow sqrt")

Inputs = tuple[Array, list[Array]]  # something for the state, and for each parameter


class Findings(NamedTuple):
    size: Array  # of an ordinary change of y0
    effects: list[Array]  # of a unit change of each parameter, over the typical size of the state
    singular: Inputs  # by which the derivative is infinite
    vertical: Array  # the components that rested, in the last step, where a slope is infinite


def survey(problem: Problem, probed: tuple[int, ...]) -> tuple[Probe, dict[int, Array]]:
    """The probe, and by position the entries of leaves by which the solution has no derivative."""
    places: PyTree = numbered(problem)
    stepping = jax.tree.leaves((places.field, places.method))
    positions = tuple(p for p in probed if p in stepping)
    lanes = len(problem.t0)
    values = [
        jnp.broadcast_to(x, (*x.shape[:-1], lanes)) if x.size <= _SMALL else x
        for x in leaves_at(problem, positions)
    ]
    found = _explore(with_leaves(problem, positions, values), positions)
    # Long rough steps overstate effects, and those of many parameters add up like a random walk.
    share = 4 / math.sqrt(max(1, _count(values)))
    directions = [
        generic(x, seed) * _ordinary_change(x, effect, share)
        for seed, (x, effect) in enumerate(zip(values, found.effects, strict=True), 1)
    ]
    probe = Probe(positions, directions, generic(problem.y0, 0) * found.size)
    if not may_be_vertical(problem):
        return probe, {}
    return probe, dict(zip((places.y0, *positions), jax.tree.leaves(found.singular), strict=True))


def _ordinary_change(value: Array, effect: Array, share: float) -> Array:
    """A parameter that showed no effect falls back on its value."""
    guess = jnp.where(value == 0, 1, jnp.where(jnp.isfinite(value), jnp.abs(value), 0))
    return jnp.where(effect > jnp.finfo(effect.dtype).tiny ** 0.9, share / effect, guess)


def _count(values: list[Array]) -> int:
    return sum(math.prod(x.shape[:-1]) for x in values)


def may_be_vertical(problem: Problem) -> bool:
    return any(op.name in _VERTICAL_AT_ZERO for op in problem.field.program.walk())


def _explore(problem: Problem, positions: tuple[int, ...]) -> Findings:
    assert isinstance(problem.control, Adaptive)
    values = leaves_at(problem, positions)
    rough = _roughened(problem, is_large=_count(values) > _SMALL)

    def is_running(state: State) -> Array:
        running = (state.status == RUNNING) & (state.num_steps + state.num_rejected < _MAX_ATTEMPTS)
        if problem.primal is None:
            return running
        return running & (problem.direction * (problem.primal.t - state.t) > 0)

    def advance(carry: tuple[State, Findings]) -> tuple[State, Findings]:
        state, found = carry
        after, decision, *_ = iterate(rough, state, None)
        after = select(is_running(state), after, state)
        return after, _noted(problem, positions, state, after, decision.memory, found)

    resting, nowhere = jnp.zeros(problem.y0.shape, bool), [jnp.zeros(x.shape, bool) for x in values]
    effects = [jnp.zeros_like(jnp.abs(x)) for x in values]
    size = problem.control.tolerances.typical(problem.y0)
    blank = Findings(size, effects, (resting, nowhere), resting)
    start = first_state(rough, None), blank
    return interrupt.while_loop(lambda carry: jnp.any(is_running(carry[0])), advance, start)[1]


def _roughened(problem: Problem, is_large: bool) -> Problem:
    """The same problem, with a cheap method and loose tolerances, and nothing to save."""
    control, base, method = problem.control, _base(problem.method), problem.method
    assert isinstance(control, Adaptive)
    if not base.may_outrun_polynomials:
        method = RadauIIA(2) if base.is_implicit else BS3()
    precision = control.tolerances.precision(problem.y0)
    rtol = jnp.maximum(precision, _RTOL)
    loosening = jnp.minimum(rtol / precision, _MAX_LOOSENING)
    least_steps = _LEAST_STEPS_IF_LARGE if is_large else _LEAST_STEPS
    longest = jnp.minimum(control.dt_max, _duration(problem) / least_steps)
    control = dataclasses.replace(
        control,
        tolerances=Tolerances(rtol, control.tolerances.atol * loosening),
        dt0=longest if is_large else None,
        dt_max=longest,
        estimate_order=method.estimate_order or control.estimate_order,
    )
    unsaved = {"save_times": None, "dense": False, "saves_steps": False, "hand_over": None}
    return problem.replace(method=method, control=control, derivative_order=0, **unsaved)


def _noted(
    problem: Problem,
    positions: tuple[int, ...],
    before: State,
    after: State,
    memory: Memory,
    found: Findings,
) -> Findings:
    """Add what one step shows."""
    assert isinstance(problem.control, Adaptive)
    tolerances, tau = problem.control.tolerances, after.t - before.t
    y = before.y + _INSIDE * (after.y - before.y)
    y = jnp.where(jnp.isfinite(y), y, 1)  # a failed lane must not spoil a shared parameter
    size = tolerances.typical(jnp.maximum(jnp.abs(before.y), jnp.abs(after.y)))
    is_measured = (tau != 0) & (size > jnp.finfo(y.dtype).tiny ** 0.6)
    weights = jnp.where(is_measured, generic(y, before.num_steps) / size, 0)
    step = _Sample(problem, positions, before.events.held_modes, before.t + _INSIDE * tau, tau)
    near = beside(tolerances, y, size)
    point = near, step.values, _damped(problem.field_in(step.modes), memory, tau, weights)
    if may_be_vertical(problem):
        (of_y, of_values), found = _pull_and_find_singularities(step, point, y, found)
    else:
        of_y, of_values = step.pull(*point)[1]
    effects = [_magnitude(x) * (x.shape[-1] / len(tau)) for x in of_values]
    is_early = (tau != 0) & (jnp.abs(before.t - problem.t0) <= _duration(problem) / _LEAST_STEPS)
    return found._replace(
        size=jnp.where(is_early, size / jnp.maximum(1, size * _magnitude(of_y)), found.size),
        effects=list(map(_together, found.effects, effects)),
    )


def beside(tolerances: Tolerances, y: FlatState, size: FlatState) -> FlatState:
    """Near y, so that an effect that is only round-off at rest is not taken for real."""
    offset = jnp.clip(100 * jnp.finfo(y.dtype).eps / tolerances.precision(y), 1e-3, 0.1)
    return y + jnp.where(y < 0, -offset, offset) * jnp.abs(generic(y, 1)) * size


class _Sample(NamedTuple):
    """A point in a rough step."""

    problem: Problem
    positions: tuple[int, ...]
    modes: Array
    t: Time
    tau: Time

    @property
    def values(self) -> list[Array]:
        return leaves_at(self.problem, self.positions)

    def increment(self, y: FlatState, values: list[Array]) -> Array:
        varied = with_leaves(self.problem, self.positions, values)
        base, field = _base(varied.method), varied.field_in(self.modes)
        if base.may_outrun_polynomials:
            return base.step(field, self.t - _INSIDE * self.tau, y, self.tau).y - y
        return self.tau * field(self.t, y)

    def pull(self, y: FlatState, values: list[Array], weights: Array) -> tuple[Array, Inputs]:
        """The increment, and the weighted sum of its derivatives."""
        try:
            increment, pullback = jax.vjp(self.increment, y, values)
            return increment, pullback(weights)
        except (NotImplementedError, ValueError):  # some fields have forward derivatives only
            return self.increment(y, values), jax.tree.map(jnp.zeros_like, (y, values))


def _damped(field: Field, memory: Memory, tau: Time, weights: Array) -> Array:
    """The weights for an implicit step, in which stiff components respond little."""
    if not isinstance(memory, History):
        return weights
    matrix = memory.kept
    if not isinstance(matrix, NewtonMatrix):
        assert matrix is not None
        matrix = NewtonMatrix.of(RadauIIA(1).tableau, field, matrix, tau)
    damped = jax.vjp(lambda x: matrix.damped(x).re, weights)[1](weights)[0]
    return jnp.where(jnp.isfinite(damped), damped, 0)


def _pull_and_find_singularities(
    step: _Sample, point: tuple[Array, list[Array], Array], y: FlatState, found: Findings
) -> tuple[Inputs, Findings]:
    """Also note the zeros at which a slope is infinite for a whole step, and what could move them.

    The steps take such a slope as zero, which is right only if the solution passes the point. It
    shows as a slope that goes on growing towards the zero. One batch compiles the pullback once.
    """

    def from_zero(power: float) -> tuple[Array, list[Array], Array]:
        def nudged(x: Array) -> Array:
            return jnp.where(x == 0, float(jnp.finfo(x.dtype).tiny) ** power, x)

        return nudged(y), [nudged(x) for x in step.values], point[2]

    exact = y, step.values, point[2] * found.vertical
    batch = jax.tree.map(lambda *xs: jnp.stack(xs), point, from_zero(0.8), from_zero(0.6), exact)
    increments, pulled = jax.vmap(step.pull)(*batch)
    steep_y, steep_values = jax.tree.map(lambda x: jnp.abs(x[1]) > 1.01 * jnp.abs(x[2]), pulled)
    feeding_y, feeding_values = jax.tree.map(lambda x: jnp.abs(x[3]) > 0, pulled)
    vertical = steep_y & (y == 0) & (increments[3] == 0)
    stays = jnp.all(vertical | ~found.vertical, axis=0)
    of_y0 = (vertical | (stays & feeding_y)) & (y == step.problem.y0)
    of_values = [
        (steep & (x == 0)) | (feeding & (stays if x.shape[-1] == len(stays) else jnp.all(stays)))
        for x, steep, feeding in zip(step.values, steep_values, feeding_values, strict=True)
    ]
    singular = jax.tree.map(jnp.logical_or, found.singular, (of_y0, of_values))
    vertical = jnp.where(step.tau != 0, vertical, found.vertical)
    return jax.tree.map(lambda x: x[0], pulled), found._replace(
        singular=singular, vertical=vertical
    )


def _duration(problem: Problem) -> Array:
    """An event may end the solve long before t1."""
    assert isinstance(problem.control, Adaptive)
    return (
        problem.control.span if problem.primal is None else jnp.abs(problem.primal.t - problem.t0)
    )


def _together(a: Array, b: Array) -> Array:
    """Effects add up between steps, or cancel. For many at once, the larger is cheaper to find."""
    return jnp.hypot(a, b) if _count([a]) <= _SMALL else jnp.maximum(a, b)


def _magnitude(x: Array) -> Array:
    return jnp.where(jnp.isfinite(x), jnp.abs(x), 0)


def _base(method: Method) -> Method:
    return _base(method.base) if isinstance(method, Composed) else method
