"""The user's traced code, as the functions that the driver takes."""

from __future__ import annotations

import contextlib
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from .._loop.problem import Switches
from .._methods.method import Method
from .._tracing.field import Field
from .._tracing.function import Function, capture, numpy_promotion, x64_if
from .._tracing.interpreter import evaluate
from .._tracing.jaxprs import Var
from .._tracing.primitives import BILINEAR, LINEAR, names
from .._tracing.rewrites.switches import with_switches
from .code.afresh import in_epoch
from .code.functions import Role, flat_step
from .code.traced import TracedCode

# Every method takes these, so a field made of them need not be tried.
_ALWAYS_FINE = LINEAR | BILINEAR | names("convert_element_type cos div exp integer_pow sin sqrt")


def precision_of(code: TracedCode) -> contextlib.AbstractContextManager[None]:
    """A function may turn `jax.enable_x64` on for itself."""
    return x64_if(any(program.needs_x64 for program in code.variant.programs.values()))


class System:
    """The field with its switches found, and the other functions of the same state."""

    def __init__(self, code: TracedCode, find_switches: bool) -> None:
        self._code, self.layout = code, code.variant.layout
        self.dtype = self.layout.dtype
        self._time, self._state = Var((), self.dtype), Var((self.layout.size,), self.dtype)
        self._params = self._params_of(("f", 0))
        self._switched = with_switches(code.variant.programs["f", 0], find_switches)
        self.field = Function.of(self._switched.field, self._params)

    def switches(self) -> Switches | None:
        return Switches.of(self._switched, self._params)

    def switches_of_g(self, number: int) -> Switches | None:
        """These are only watched. They show the search where g jumps, and how that time moves."""
        program = self._code.variant.programs.get(("g", number))
        if program is None:
            return None
        return Switches.of(with_switches(program), self._params_of(("g", number)))

    def function(self, kind: str, number: int = 0) -> Function | None:
        program = self._code.variant.programs.get((kind, number))
        return None if program is None else Function.of(program, self._params_of((kind, number)))

    def _params_of(self, role: Role) -> list[Array]:
        pairs = zip(
            self._code.params(role), self._code.variant.programs[role].inputs[2:], strict=True
        )
        return [x if x.dtype == var.dtype else x.astype(var.dtype) for x, var in pairs]

    def method(self, method: Method) -> Method:
        """The method, ready to run. An operation that it cannot handle is refused here."""
        method = method.prepare(self._trace_step)
        holds_user_code = bool(jax.tree.leaves(method, lambda x: isinstance(x, Function)))
        if not holds_user_code and all(op.name in _ALWAYS_FINE for op in self.field.program.walk()):
            return method
        point = self._time, self._state, Var((self._switched.num_modes,), self.dtype)

        def try_step(field: Function, method: Method, *point: Array) -> Array:
            field, method, (t, y, modes) = jax.tree.map(
                lambda x: x[..., None], (field, method, point)
            )
            return method.step(Field(field, modes), t, y, t).y

        with numpy_promotion():
            jax.eval_shape(try_step, *jax.tree.map(_blank, (self.field, method, *point)))
        return method

    def _trace_step(self, taken_out: Callable[..., object]) -> Function:
        skeleton = self._code.variant.skeleton
        assert skeleton is not None
        flow = skeleton.filled(self._code.given).flow

        def step(t: Array, y: Array, tau: Array, modes: Array, *params: Array) -> Array:
            def slope(t: Array, y: Array) -> Array:
                return jnp.asarray(evaluate(self._switched.field, [t, y, modes, *params])[0])

            assert flow is not None
            return flat_step(flow, slope, self.layout, t, y, tau)

        inputs = self._time, self._state, self._time, Var((self._switched.num_modes,), self.dtype)
        with in_epoch(self._code.variant.epoch):
            program, closed_over = capture(step, *inputs, *self._params)
        return Function.of(program, self._params + closed_over)


def _blank(x: Array | Var) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(x.shape, x.dtype)
