"""Describe each operation that jumps or kinks by a discrete outcome, its *mode*."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ...jaxprs import Op

# Distances to the ends of a mode's region, below and above. They only guide the search for its end.
Margins = tuple[Array, Array]


def _result_is_mode(op: Op, *args: Array) -> Array:
    return op.bind(*args)[0]


def _mode_is_result(op: Op, mode: Array, *args: Array) -> list[Array]:
    return [mode.astype(op.outputs[0].dtype)]


class Kind(NamedTuple):
    """A kind says how to find the mode of an operation, how to hold it, and where it ends.

    In the mode that `mode` returns, `held` gives exactly what the operation does.
    """

    margins: Callable[..., Margins]  # (op, mode, *args)
    mode: Callable[..., Array] = _result_is_mode  # (op, *args), shaped like the first result
    held: Callable[..., list[Array]] = _mode_is_result  # (op, mode, *args)


def _index(mode: Array) -> Array:
    return mode.astype(jnp.int32)


def _greater(op: Op, mode: Array, a: Array, b: Array | int = 0) -> Margins:
    margin = (2 * mode - 1) * (a - b)
    return margin, margin


def _less(op: Op, mode: Array, a: Array, b: Array | int = 0) -> Margins:
    return _greater(op, 1 - mode, a, b)


def _sign(op: Op, mode: Array, x: Array) -> Margins:
    """Return the margins of `sign`.

    Its mode 0 is a single point, on which no change of x keeps the solution for longer. So the
    margins of that mode have no derivative.
    """
    x = jnp.where(mode == 0, lax.stop_gradient(x), x)
    return jnp.where(mode < 0, -x, x), jnp.where(mode > 0, x, -x)


def _between(low: float, high: float) -> Kind:
    return Kind(lambda op, mode, x: (x - (mode + low), (mode + high) - x))


def _truncated(op: Op, mode: Array, x: Array) -> Margins:
    return x - jnp.where(mode > 0, mode, mode - 1), jnp.where(mode < 0, mode, mode + 1) - x


def _table_interval(op: Op, mode: Array, table: Array, x: Array) -> Margins:
    index = _index(mode)
    below, above = (jnp.take(table, i, mode="clip") for i in (index - 1, index))
    return jnp.where(index > 0, x - below, 1), jnp.where(index < len(table), above - x, 1)


def _smallest(x: Array, mode: Array, axis: int) -> Margins:
    index = jnp.expand_dims(_index(mode), axis)
    is_other = lax.broadcasted_iota(jnp.int32, x.shape, axis) != index
    above = x - jnp.take_along_axis(x, index, axis, mode="clip")
    margin = jnp.min(jnp.where(is_other, above, jnp.inf), axis)
    return margin, margin


def _arg_extreme(sign: int) -> Kind:
    return Kind(lambda op, mode, x: _smallest(sign * x, mode, op.params["axes"][0]))


def _extreme(sign: int) -> Kind:
    """Return the kind of a reduction to the least of `sign * x`."""

    def rows(op: Op, x: Array) -> Array:
        axes = op.params["axes"]
        return jnp.moveaxis(x, axes, range(-len(axes), 0)).reshape(*op.outputs[0].shape, -1)

    def held(op: Op, mode: Array, x: Array) -> list[Array]:
        return [jnp.take_along_axis(rows(op, x), _index(mode)[..., None], -1, mode="clip")[..., 0]]

    return Kind(
        lambda op, mode, x: _smallest(sign * rows(op, x), mode, mode.ndim),
        lambda op, x: jnp.argmin(sign * rows(op, x), -1),
        held,
    )


def _gaps(ordered: Array, beyond: Array, axis: int) -> Margins:
    """Return the distances from each rising value to its neighbours. `beyond` follows the last."""
    above = jnp.diff(ordered, axis=axis, append=beyond)
    return jnp.roll(above, 1, axis), above


def _permutation(op: Op, *operands: Array) -> Array:
    axis, keys = op.params["dimension"], operands[: op.params["num_keys"]]
    places = lax.broadcasted_iota(jnp.int32, keys[0].shape, axis)
    return lax.sort((*lax.stop_gradient(keys), places), axis, num_keys=len(keys))[-1]


def _permuted(op: Op, mode: Array, *operands: Array) -> list[Array]:
    axis = op.params["dimension"]
    return [jnp.take_along_axis(x, _index(mode), axis, mode="clip") for x in operands]


def _sorted_gaps(op: Op, mode: Array, *operands: Array) -> Margins:
    (ordered,), axis = _permuted(op, mode, operands[0]), op.params["dimension"]
    return _gaps(ordered, lax.slice_in_dim(ordered, -1, None, axis=axis) + jnp.inf, axis)


def _top(op: Op, mode: Array, x: Array) -> list[Array]:
    index = _index(mode)
    return [jnp.take_along_axis(x, index, op.params["axis"], mode="clip"), index]


def _top_gaps(op: Op, mode: Array, x: Array) -> Margins:
    axis, (top, index) = op.params["axis"] % x.ndim, _top(op, mode, x)
    places = lax.broadcasted_iota(jnp.int32, x.shape, axis)
    is_top = jnp.any(jnp.expand_dims(places, axis) == jnp.expand_dims(index, axis + 1), axis)
    return _gaps(-top, jnp.min(jnp.where(is_top, jnp.inf, -x), axis, keepdims=True), axis)


def _is_negative(op: Op, x: Array) -> Array:
    """Return the sign bit without a bitcast, which other number systems cannot follow."""
    return jnp.where(x == 0, 1 / lax.stop_gradient(x), x) < 0


def _angle(op: Op, mode: Array, y: Array, x: Array) -> list[Array]:
    """Compute `atan2` with its cut moved to the middle of the half plane opposite the mode's."""
    (angle,) = op.bind(y, x)
    turns = lax.round(((0.5 - mode) * math.pi - angle) / (2 * math.pi))
    return [angle + 2 * math.pi * turns]


def _first_or_second(op: Op, mode: Array, a: Array, b: Array) -> list[Array]:
    return [jnp.where(mode > 0, a, b)]


def _clamp_margins(op: Op, mode: Array, low: Array, x: Array, high: Array) -> Margins:
    return jnp.where(mode < 0, low - x, x - low), jnp.where(mode > 0, x - high, high - x)


JUMPS = {
    "gt": Kind(_greater),
    "ge": Kind(_greater),
    "lt": Kind(_less),
    "le": Kind(_less),
    "sign": Kind(_sign),
    "floor": _between(0, 1),
    "ceil": _between(-1, 0),
    "round": _between(-0.5, 0.5),
    "convert_element_type": Kind(_truncated),  # only casts to an integer are switches
    "bitcast_convert_type": Kind(  # only in `signbit`, which shifts all other bits away
        _less, _is_negative, lambda op, mode, x: _mode_is_result(op, -mode)
    ),
    "rem": Kind(
        lambda op, mode, x, y: _truncated(op, mode, x / y),
        lambda op, x, y: jnp.round((x - op.bind(x, y)[0]) / y),
        lambda op, mode, x, y: [jnp.where(mode == 0, x, x - mode * y)],
    ),
    "atan2": Kind(
        lambda op, mode, y, x: _less(op, mode, y),
        lambda op, y, x: _is_negative(op, op.bind(y, x)[0]),
        _angle,
    ),
    "searchsorted": Kind(_table_interval),
    "argmin": _arg_extreme(1),
    "argmax": _arg_extreme(-1),
}

# The sorted values only kink, but what is sorted along with them, such as their indices, jumps.
SORTS = {
    "sort": Kind(_sorted_gaps, _permutation, _permuted),
    "top_k": Kind(_top_gaps, lambda op, x: op.bind(x)[1], _top),
}

KINKS = {
    "abs": Kind(_greater, lambda op, x: x >= 0, lambda op, mode, x: [jnp.where(mode > 0, x, -x)]),
    "max": Kind(_greater, lambda op, a, b: (a >= b) | jnp.isnan(a), _first_or_second),
    "min": Kind(_less, lambda op, a, b: (a <= b) | jnp.isnan(a), _first_or_second),
    "clamp": Kind(
        _clamp_margins,
        lambda op, low, x, high: jnp.where(
            jnp.maximum(x, low) > high, 1, jnp.where(x < low, -1, 0)
        ),
        lambda op, mode, low, x, high: [jnp.where(mode > 0, high, jnp.where(mode < 0, low, x))],
    ),
    "reduce_min": _extreme(1),
    "reduce_max": _extreme(-1),
}

KINDS = JUMPS | SORTS | KINKS
