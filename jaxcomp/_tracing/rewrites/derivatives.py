"""Make a field safe to differentiate in every mode."""

from __future__ import annotations

import functools
import math
import weakref
from collections.abc import Callable, Sequence
from typing import cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..afresh import afresh
from ..custom import JvpRule, Linearisation, Operation, chosen, pushforward, restricted, with_jvp
from ..interpreter import CONTROL_FLOW, Interpreter, Results, Rule, evaluate
from ..jaxprs import Op, Program, trace
from ..layout import Layout
from .branches import with_masked_branches
from .limits import is_x_log_y, with_limits

# A while loop is reversed through its whole Jacobian, which takes one tangent for each input.
_MAX_LOOP_INPUTS = 256
_NOT_TRANSPOSABLE = ("while", "custom_vjp_call", "pure_callback", "ffi_call")


_ARC_ENDS = {"acos": (0, math.pi), "acosh": (0, math.nan), "asin": (math.pi / 2, -math.pi / 2)}
# Each program that has been prepared, and whether it stopped any gradient before that.
_PREPARED: weakref.WeakKeyDictionary[Program, bool] = weakref.WeakKeyDictionary()


def prepare_for_derivatives(program: Program) -> Program:
    """Rewrite a program so that its derivatives are finite wherever they have a limit.

    Its values stay the same, and both forward and reverse mode work on it.
    """
    if program in _PREPARED:
        return program
    stops = any(op.name == "stop_gradient" for op in program.walk())
    program = with_masked_branches(with_limits(program))
    if any(op.name in _RULES for op in program.walk()):
        program = Interpreter(_RULES).rewrite(program)
    _PREPARED[program] = stops
    return program


def with_true_derivatives(program: Program) -> Program:
    """Prepare a program so that its derivatives are those of its values, past `stop_gradient`."""
    if not _PREPARED[prepared := prepare_for_derivatives(program)]:
        return prepared
    freed = Interpreter[Array]({"stop_gradient": lambda op, x: x}).rewrite(program)
    return prepare_for_derivatives(freed)


def _root(op: Op, x: Array) -> Array:
    """Take a root, with a slope of zero at zero.

    Otherwise a norm at the origin would multiply an infinite slope by zero.
    """
    at_zero = x == 0
    return jnp.where(at_zero, 0, op.bind(jnp.where(at_zero, 1, x))[0])


def _arc(op: Op, x: Array) -> Results[Array]:
    """Apply acos, acosh or asin, with zero for the infinite slope at the ends of the domain."""
    if not jnp.issubdtype(x.dtype, jnp.floating):
        return op.bind(x)
    at_end, inside = (x == 1) | (x == -1), 2 if op.name == "acosh" else 0
    at_one, at_minus_one = _ARC_ENDS[op.name]
    value = jnp.where(x == 1, at_one, at_minus_one).astype(x.dtype)
    return jnp.where(at_end, value, op.bind(jnp.where(at_end, inside, x))[0])


def _power(op: Op, x: Array, exponent: Array) -> Results[Array]:
    """Raise to a power, with a slope of zero where the base is zero and the exponent a fraction."""
    if not jnp.issubdtype(exponent.dtype, jnp.floating):
        return op.bind(x, exponent)
    singular = (x == 0) & (exponent > 0) & (exponent != lax.round(exponent))
    # Higher derivatives of a whole power would multiply zero by a negative power of zero.
    is_low = (x == 0) & ((exponent == 1) | (exponent == 2))
    at_zero = jnp.where(is_low, x * jnp.where(exponent == 1, 1, x), 0)
    special = singular | is_low
    return jnp.where(special, at_zero, op.bind(jnp.where(special, 1, x), exponent)[0])


def _with_prepared_rule(
    value: Operation, rule: JvpRule[Array], args: Sequence[Array]
) -> list[Array]:
    """Attach a derivative rule that is rewritten too, since higher derivatives differentiate it."""

    def prepared(
        moving: Sequence[bool], xs: Sequence[Array], dxs: Sequence[Array]
    ) -> Linearisation[Array]:
        counts = []

        def flat_rule(*flat: Array) -> list[Array]:
            results, changes = rule(moving, flat[: len(xs)], flat[len(xs) :])
            counts.append(len(results))
            return [*results, *changes]

        flat = Interpreter(_RULES).run(trace(flat_rule, *xs, *dxs), [*xs, *dxs])
        return flat[: counts[0]], flat[counts[0] :]

    return with_jvp(value, prepared, args)


def _body_of(op: Op) -> Operation:
    return lambda *args: evaluate(op.bodies[0], args)


def _custom_jvp(op: Op, *args: Array) -> list[Array]:
    rule = functools.partial(pushforward, op.bind_afresh)
    if not is_x_log_y(op):
        return _with_prepared_rule(_body_of(op), rule, args)
    # Like a root, c log c has an infinite slope at zero.
    frozen = lax.stop_gradient(list(args))
    _, (slope,) = rule([True] * len(args), frozen, [jnp.ones_like(x) for x in frozen])
    singular = (args[0] == 0) & ~jnp.isfinite(slope)
    safe = [jnp.where(singular, 0.5, x) for x in args]
    return [jnp.where(singular, 0, _with_prepared_rule(_body_of(op), rule, safe)[0])]


def with_forward_mode(op: Op, *args: Array) -> list[Array]:
    """Call a `custom_vjp` function, with the transpose of its backward rule for forward mode."""

    @afresh()  # the backward rule runs only here, and may call helpers that were edited
    def rule(
        moving: Sequence[bool], xs: Sequence[Array], dxs: Sequence[Array]
    ) -> Linearisation[Array]:
        function = restricted(op.bind, xs, moving)
        floats, pullback, results = jax.vjp(function, *chosen(xs, moving), has_aux=True)
        backward = trace(lambda *cotangents: pullback(list(cotangents)), *floats)
        if any(inner.name in _NOT_TRANSPOSABLE for inner in backward.walk()):
            return results, _row_by_row(pullback, floats, dxs)
        _, transpose = jax.vjp(pullback, [jnp.zeros_like(x) for x in floats])
        return results, transpose(tuple(dxs))[0]

    return _with_prepared_rule(_body_of(op), rule, args)


def _row_by_row(
    pullback: Callable[[list[Array]], Sequence[Array]], floats: list[Array], dxs: Sequence[Array]
) -> list[Array]:
    """Compute a forward derivative from the backward ones of each result in turn."""
    layout = Layout.of(floats, jnp.result_type(float))

    def entry(unit: Array) -> Array:
        rows = zip(pullback(layout.restore(unit)), dxs, strict=True)
        return cast(Array, sum(jnp.sum(row * dx).real for row, dx in rows))

    entries = jax.vmap(entry)(jnp.eye(layout.size, dtype=layout.dtype))
    return [jnp.conj(x) for x in layout.restore(entries)]  # as JAX pairs complex cotangents


def _while(op: Op, *args: Array) -> list[Array]:
    """Run a while loop whose derivative is a product with its whole Jacobian.

    JAX cannot run the loop backwards, but it can transpose that product.
    """

    def loop(*xs: Array) -> list[Array]:
        return CONTROL_FLOW["while"](Interpreter(_INSIDE_LOOPS), op, list(xs))

    def rule(
        moving: Sequence[bool], xs: Sequence[Array], dxs: Sequence[Array]
    ) -> Linearisation[Array]:
        dtype = jnp.result_type(float)
        layout = Layout.of(list(dxs), dtype)
        if layout.size > _MAX_LOOP_INPUTS:
            return pushforward(loop, moving, xs, dxs)
        results, columns = jax.vmap(
            lambda unit: pushforward(loop, moving, xs, layout.restore(unit)), out_axes=(None, -1)
        )(jnp.eye(layout.size, dtype=dtype))
        weights = layout.flatten(list(dxs))
        return results, [
            jnp.sum(c * jnp.broadcast_to(weights.astype(c.dtype), c.shape), -1) for c in columns
        ]

    return _with_prepared_rule(op.bind, rule, args)


_INSIDE_LOOPS: dict[str, Rule[Array]] = {
    "sqrt": _root,
    "cbrt": _root,
    "pow": _power,
    **dict.fromkeys(_ARC_ENDS, _arc),
    "custom_jvp_call": _custom_jvp,
    "custom_vjp_call": with_forward_mode,
}
_RULES = {**_INSIDE_LOOPS, "while": _while}
