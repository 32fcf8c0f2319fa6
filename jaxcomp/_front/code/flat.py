"""The user's traced code, as the functions that the loop takes."""

from __future__ import annotations

import contextlib
import functools

import jax
import jax.numpy as jnp
from jax import Array

from ..._methods.field import Field
from ..._methods.method import Method, Start
from ..._plan.steps import stepping_alone
from ..._system.system import Switches
from ..._tracing.afresh import afresh
from ..._tracing.function import Function, numpy_promotion, trace_function, x64_if
from ..._tracing.interpreter import evaluate
from ..._tracing.jaxprs import Program, Var
from ..._tracing.primitives import BILINEAR, LINEAR, names
from ..._tracing.rewrites.regrouping import regrouped
from ..._tracing.rewrites.switches import with_switches
from .functions import Role, UserFunction, flat_step
from .traced import TracedCode

# Every method takes these, so a field made of them need not be tried.
_ALWAYS_FINE = LINEAR | BILINEAR | names("convert_element_type cos div exp integer_pow sin sqrt")


def precision_of(code: TracedCode) -> contextlib.AbstractContextManager[None]:
    """Turn `jax.enable_x64` on, if one of the user's functions did so for itself."""
    return x64_if(any(program.needs_x64 for program in code.variant.programs.values()))


def flat_field(
    code: TracedCode, method: Method, find_switches: bool
) -> tuple[Function, Switches | None, Method]:
    """Return the field, its switches, and the method made ready for it."""
    params = code.params(("f", 0))
    switched = with_switches(code.variant.programs["f", 0], find_switches)
    field = Function.of(switched.field, params)
    method = method.laid_out(code.variant.layout)
    method = method.prepare(functools.partial(_traced_flow, code, switched.field, params))
    _refuse_unsupported(method, field, *switched.field.inputs[:3])
    return field, Switches.of(switched, params), method


def flat_function(code: TracedCode, role: Role) -> Function | None:
    program = code.variant.programs.get(role)
    return None if program is None else Function.of(program, code.params(role))


def switches_of_g(code: TracedCode, number: int) -> Switches | None:
    """Find the switches in an event's g, which show where it jumps and how that time moves."""
    role = "g", number
    return Switches.of(with_switches(code.variant.programs[role]), code.params(role))


def _refuse_unsupported(method: Method, field: Function, *point: Var) -> None:
    """Trace one step now, so that an operation that the method cannot handle is refused at once."""
    holds_user_code = bool(jax.tree.leaves(method, lambda x: isinstance(x, Function)))
    if not holds_user_code and all(op.name in _ALWAYS_FINE for op in field.program.walk()):
        return

    def try_step(field: Function, method: Method, *point: Array) -> Array:
        field, method, (t, y, modes) = jax.tree.map(lambda x: x[..., None], (field, method, point))
        held = Field(field, modes, None, stepping_alone(field, method))
        return method.step(held, Start(t, y), t).y

    with numpy_promotion():
        jax.eval_shape(try_step, *jax.tree.map(_blank, (field, method, *point)))


def _traced_flow(
    code: TracedCode, field: Program, params: list[Array], _: UserFunction
) -> Function:
    """Trace the step of a `Flow`, which `split_method` took out of it."""
    assert code.variant.skeleton is not None
    flow = code.variant.skeleton.filled(code.given).flow

    def step(t: Array, y: Array, tau: Array, modes: Array, *params: Array) -> Array:
        def slope(t: Array, y: Array) -> Array:
            return jnp.asarray(evaluate(regrouped(field), [t, y, modes, *params])[0])

        assert flow is not None
        return flat_step(flow, slope, code.variant.layout, t, y, tau)

    t, y, modes = field.inputs[:3]
    with afresh():
        program, closed_over = trace_function(step, t, y, t, modes, *params)
    return Function.of(program, params + closed_over)


def _blank(x: Array | Var) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(x.shape, x.dtype)
