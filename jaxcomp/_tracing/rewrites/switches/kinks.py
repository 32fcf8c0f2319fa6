"""Detect that a step has crossed a switch that is not held."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array, lax

from ...field import HeldField
from ...function import Function
from ...jaxprs import Op
from .finding import Switch, switches_on_state
from .holding import outcomes


def has_kinks(function: Function) -> bool:
    return bool(_kinks_of(function))


def crosses_kink(field: HeldField, t: Array, y: Array, tau: Array, y_next: Array) -> Array:
    """Return, for each lane, whether a switch on the state differs between the step's ends."""
    field, t, y, tau, y_next = lax.stop_gradient((field, t, y, tau, y_next))
    function, kinks = field.function, _kinks_of(field.function)

    def outcomes_at(point: tuple[Array, Array]) -> Array:
        return function.map(lambda *xs: outcomes(function.program, kinks, xs), *point, field.modes)

    before, after = lax.map(outcomes_at, (jnp.stack([t, t + tau]), jnp.stack([y, y_next])))
    return jnp.any((before != after) & ~jnp.isnan(before), axis=0)


def _kinks_of(function: Function) -> dict[Op, Switch]:
    program = function.program
    return switches_on_state(program, program.inputs[1 : 1 + len(program.outputs)])
