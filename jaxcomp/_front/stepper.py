"""`stepper`: single steps, for a loop of your own."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._backends.calls.compiled import compiled
from .._backends.calls.modes import wants_alarms, without_debug_modes
from .._methods.field import Field
from .._methods.method import Method, Start
from .._plan.steps import stepping_alone
from .._tracing.function import numpy_promotion
from .._tracing.layout import Layout
from .._types import AnyArray, Args, RealLike, VectorField, Y
from .code.flat import flat_field, precision_of
from .code.functions import Code, split_method
from .code.traced import TracedCode, run_code
from .inputs.arrays import as_scalar, as_state, working_dtype
from .inputs.request import check_field, checked_method


class StepState(NamedTuple):
    t: Array
    y: Y
    error: Y  # the last step's estimate, shaped like y; NaN if the method has none


def stepper(
    f: VectorField, method: Method | None = None, args: Args = None
) -> tuple[Callable[[RealLike, Y], StepState], Callable[[StepState, RealLike], StepState]]:
    """Return the pure functions `init(t0, y0)` and `step(state, tau)`.

    A state has `t`, `y` and `error`. A step is taken as asked: nothing is rejected, and no switch
    is landed on. If an implicit method does not converge, `y` is NaN.

    Examples:
        >>> init, step = jc.stepper(lambda t, y, args: -y, jc.RK4())
        >>> print(f"{step(init(0.0, 1.0), 0.1).y:.4f}")
        0.9048
    """
    check_field(f)
    bare, flow = split_method(checked_method(method))
    if not bare.is_one_formula:
        raise ValueError(
            f"{bare} chooses by a solve's adaptive steps. Name a method for single steps."
        )

    def init(t0: RealLike, y0: Y) -> StepState:
        y = jax.tree.map(jnp.asarray, as_state(y0))
        layout = Layout.of(y, working_dtype(y))
        no_error = layout.restore_magnitudes(jnp.zeros(layout.size, layout.dtype))
        return StepState(jnp.asarray(as_scalar(t0, "t0"), layout.dtype), y, no_error)

    def step(state: StepState, tau: RealLike) -> StepState:
        y = as_state(state.y, "state.y")
        point = state.t, y, as_scalar(tau, "tau")

        def run(code: TracedCode) -> StepState:
            function, leaves = compiled(_step, (code, bare, *point), code.variant.is_cached)
            return function(leaves)

        with without_debug_modes():
            after = run_code(run, Code(args, {("f", 0): f}, flow, {}), y)
        # JAX's own alarm, for the state alone: an error that is NaN only means that there is none.
        return after._replace(y=jax.tree.map(_same, after.y)) if wants_alarms() else after

    return init, step


def _same(x: Array) -> Array:
    return x * 1


def _step(given: tuple[TracedCode, Method, Array, Y, AnyArray]) -> StepState:
    with precision_of(given[0]):
        return _step_of(*given)


def _step_of(code: TracedCode, method: Method, t: Array, y: Y, tau: AnyArray) -> StepState:
    layout, (field, _, method) = code.variant.layout, flat_field(code, method, find_switches=False)
    t, tau = jnp.asarray(t, layout.dtype), jnp.asarray(tau, layout.dtype)
    given = field.for_derivatives(), method, t, layout.flatten(y), tau
    field, method, *start, length = jax.tree.map(lambda x: jnp.expand_dims(x, -1), given)
    with numpy_promotion():
        no_modes, stepping = jnp.zeros((0, 1), layout.dtype), stepping_alone(field, method)
        result = method.step(Field(field, no_modes, None, stepping), Start(*start), length)
        y_next = jnp.where(result.diverged, jnp.nan, result.y)[:, 0]
        error = method.error(result.estimates)[:, 0] if result.estimates else y_next * jnp.nan
    return StepState(t + tau, layout.restore(y_next), layout.restore_magnitudes(error))
