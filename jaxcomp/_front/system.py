"""The user's functions on pytrees, traced as functions on flat vectors."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._driver.problem import Switches
from .._methods.method import Method
from .._tracing.field import Field
from .._tracing.function import Function, capture, numpy_promotion
from .._tracing.interpreter import evaluate
from .._tracing.jaxprs import Var
from .._tracing.layout import Layout, is_complex
from .._tracing.primitives import BILINEAR, LINEAR, names
from .._tracing.sharding import is_varying
from .._tracing.switches import with_switches
from .arrays import is_array, working_dtype

# Every method takes these, so a field made of them need not be tried.
_ALWAYS_FINE = LINEAR | BILINEAR | names("convert_element_type cos div exp integer_pow sin sqrt")


class System:
    """A traced field, and the means to trace other functions of the same state."""

    def __init__(self, f: Callable[..., Any], y: Any, args: Any, find_switches: bool) -> None:
        self.args, self.dtype = args, working_dtype(y)
        self.layout = Layout.of(y, self.dtype)
        self._time, self._state = Var((), self.dtype), Var((self.layout.size,), self.dtype)
        program, self._params = self._capture(f, lambda slope: self._like_state(slope, "f"))
        self._switched = with_switches(program, find_switches)
        self.field = Function.of(self._switched.field, self._params)

    def switches(self) -> Switches | None:
        return Switches.of(self._switched, self._params)

    def method(self, method: Method) -> Method:
        """The method, ready to run. An operation that it cannot handle is refused here."""
        method = method.prepare(self._trace_step)
        holds_user_code = bool(jax.tree.leaves(method, lambda x: isinstance(x, Function)))
        if not holds_user_code and all(op.name in _ALWAYS_FINE for op in self.field.program.walk()):
            return method
        point = self._time, self._state, Var((self._switched.num_modes,), self.dtype)

        def try_step(*given: Any) -> Array:
            field, method, t, y, modes = jax.tree.map(lambda x: x[..., None], given)
            return method.step(Field(field, modes), t, y, t).y

        with numpy_promotion():
            jax.eval_shape(try_step, *jax.tree.map(_blank, (self.field, method, *point)))
        return method

    def jump(self, fn: Callable[..., Any]) -> Function:
        return Function.of(*self._capture(fn, lambda y: self._like_state(y, "An event's jump")))

    def root(self, g: Callable[..., Any]) -> Function:
        def checked(value: Any) -> Array:
            value = jnp.asarray(value)
            if value.size != 1 or value.dtype.kind in "bc":
                raise ValueError(
                    "An event's g must return one real number that changes sign, such as "
                    f"y[0] - 1, but returned {value.dtype}{list(value.shape)}."
                )
            return value.astype(self.dtype).reshape(1)

        return Function.of(*self._capture(g, checked))

    def observer(self, fn: Callable[..., Any]) -> tuple[Function, Layout]:
        layouts = []

        def flattened(value: Any) -> Array:
            layouts.append(Layout.of(jax.tree.map(jnp.asarray, value), self.dtype))
            return layouts[0].flatten(value)

        return Function.of(*self._capture(fn, flattened)), layouts[0]

    def _capture(self, fn: Callable[..., Any], flatten: Callable[[Any], Array]) -> Any:
        # Under `shard_map`, arguments that differ between devices are traced as plain arrays.
        varying, rest = eqx.partition(self.args, is_varying)
        leaves, structure = jax.tree.flatten(varying)

        def flat_fn(t: Array, y: Array, *plain: Array) -> Array:
            args = eqx.combine(jax.tree.unflatten(structure, plain), rest) if plain else self.args
            return flatten(fn(t, self.layout.unflatten(y), args))

        program, closed_over = capture(flat_fn, self._time, self._state, *leaves)
        return program, leaves + closed_over

    def _trace_step(self, fn: Callable[..., Any]) -> Function:
        def flat_step(t: Array, y: Array, tau: Array, modes: Array, *params: Array) -> Array:
            def f(t: Any, y: Any) -> Any:
                point = jnp.asarray(t, self.dtype), self._like_state(y, "A Flow's stage")
                (slope,) = evaluate(self._switched.field, [*point, modes, *params])
                return self.layout.unflatten(jnp.asarray(slope))

            return self._like_state(fn(f, t, self.layout.unflatten(y), tau), "A Flow's step")

        inputs = self._time, self._state, self._time, Var((self._switched.num_modes,), self.dtype)
        program, closed_over = capture(flat_step, *inputs, *self._params)
        return Function.of(program, self._params + closed_over)

    def _like_state(self, value: Any, name: str) -> Array:
        """Flatten `value`, which must have the structure and the shapes of the state."""
        layout = self.layout
        try:
            leaves = [_as_leaf(x) for x in layout.structure.flatten_up_to(value)]
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"{name} must return the structure of y0, {layout.structure}, but returned "
                f"{jax.tree.structure(value)}."
            ) from error
        for leaf, shape, dtype in zip(leaves, layout.shapes, layout.dtypes, strict=True):
            if leaf.shape != shape:
                raise ValueError(f"{name} returned shape {leaf.shape} where y0 has shape {shape}.")
            if is_complex(leaf.dtype) and not is_complex(dtype):
                raise TypeError(
                    f"{name} returned the complex dtype {leaf.dtype} where y0 has the real dtype "
                    f"{dtype}. Make y0 complex, for example with y0 + 0j."
                )
        return layout.flatten(layout.structure.unflatten(leaves))


def _as_leaf(x: Any) -> Any:
    if x is None:
        raise TypeError("None is not an array.")
    return x if is_array(x) else jnp.asarray(x)


def _blank(x: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(x.shape, x.dtype)
