"""`stepper`: single steps, for a loop of your own."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._backends.calls.compiled import compiled
from .._backends.calls.modes import wants_alarms, without_debug_modes
from .._methods.method import Method
from .._tracing.field import Field
from .._tracing.function import numpy_promotion
from .._tracing.layout import Layout
from .code.functions import Code, split_method
from .code.traced import Traced, TracedCode
from .inputs.arrays import as_scalar, as_state, working_dtype
from .inputs.request import check_field, checked_method
from .inputs.tables import in_first_form_that_works, in_form
from .system import System, precision_of


class StepState(NamedTuple):
    t: Array
    y: Any
    error: Any  # the last step's estimate, shaped like y; NaN if the method has none


def stepper(
    f: Callable[..., Any], method: Method | None = None, args: Any = None
) -> tuple[Callable[[Any, Any], StepState], Callable[[StepState, Any], StepState]]:
    """The pure functions `init(t0, y0)` and `step(state, tau)`.

    A state has `t`, `y` and `error`. A step is taken as asked: nothing is rejected, and no switch
    is landed on. If an implicit method does not converge, `y` is NaN.
    """
    check_field(f)
    bare, flow = split_method(checked_method(method))

    def init(t0: Any, y0: Any) -> StepState:
        y = jax.tree.map(jnp.asarray, as_state(y0))
        layout = Layout.of(y, working_dtype(y))
        no_error = layout.restore_magnitudes(jnp.zeros(layout.size, layout.dtype))
        return StepState(jnp.asarray(as_scalar(t0, "t0"), layout.dtype), y, no_error)

    def step(state: StepState, tau: Any) -> StepState:
        y = as_state(state.y, "state.y")
        point = state.t, y, as_scalar(tau, "tau")

        def run(code: TracedCode) -> StepState:
            program, leaves = compiled(_step, (code, bare, *point), code.variant.is_shared)
            return program(leaves)

        with without_debug_modes():
            after = in_first_form_that_works(
                args, lambda form: Traced(Code(in_form(args, form), {("f", 0): f}, flow), y)
            ).use(run)
        # JAX's own alarm, for the state alone: an error that is NaN only means that there is none.
        return after._replace(y=jax.tree.map(_same, after.y)) if wants_alarms() else after

    return init, step


def _same(x: Array) -> Array:
    return x * 1


def _step(given: tuple[TracedCode, Method, Array, Any, Array]) -> StepState:
    with precision_of(given[0]):
        return _step_of(System(given[0], find_switches=False), *given[1:])


def _step_of(system: System, method: Method, t: Array, y: Any, tau: Array) -> StepState:
    layout, method = system.layout, system.method(method)
    t, tau = jnp.asarray(t, layout.dtype), jnp.asarray(tau, layout.dtype)
    one_lane = jax.tree.map(
        lambda x: jnp.expand_dims(x, -1),
        (system.field.for_derivatives(), method, t, layout.flatten(y), tau),
    )
    field, method, *point = one_lane
    with numpy_promotion():
        result = method.step(Field(field, jnp.zeros((0, 1), layout.dtype)), *point)
        y_next = jnp.where(result.diverged, jnp.nan, result.y)[:, 0]
        error = method.error(result.estimates)[:, 0] if result.estimates else y_next * jnp.nan
    return StepState(t + tau, layout.restore(y_next), layout.restore_magnitudes(error))
