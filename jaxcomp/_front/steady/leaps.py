"""Predict where many periods lead, from the change in one and its Jacobian A."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._tracing.lanes import select
from .matrices import product

_SLIGHT = 1e-3  # a share of a leap that is next to nothing
_GROWTH = 3  # the change in one period may grow by this factor during a leap


class Leap(NamedTuple):
    change: Array
    following: Array  # the change in the period after it
    gain: Array  # the sum of the powers of A
    doublings: Array  # 2 to this power periods make nearly all of it
    is_whole: Array  # more periods would add nothing, whatever the state

    @classmethod
    def single(cls, matrix: Array, change: Array) -> Leap:
        eye = jnp.eye(len(change), dtype=change.dtype)
        return cls(change, product(matrix, change), eye, jnp.int32(0), jnp.bool_(False))


def chosen_leap(y: Array, first: Array, matrix: Array, scale: Array, limit: Array) -> Leap:
    """Double the periods of a leap from y for as long as the prediction is plausible.

    Doublings that add next to nothing go on past the limit, since a seed may yet grow.
    """
    most = most_doublings(scale)

    def double(carry: tuple[Leap, Array, Array, Array]) -> tuple[Leap, Array, Array, Array]:
        old, power, count, _ = carry
        gain, squared = old.gain + product(power, old.gain), product(power, power)
        change, following = product(gain, first), product(squared, first)
        adds = size(change - old.change, scale) > _SLIGHT * size(change, scale)
        # The field may be quite different beyond zero, as past the pole of y / (K + y).
        passes_zero = (y * (y + first) > 0) & (jnp.sign(y) * (y + change) < -scale)
        is_sound = (size(following, scale) <= _GROWTH * size(first, scale)) & ~jnp.any(passes_zero)
        is_sound &= ~adds | (count < limit)
        is_whole = (count + 1 == most) & _is_slight(squared, scale)
        new = Leap(change, following, gain, jnp.where(adds, count + 1, old.doublings), is_whole)
        return select(is_sound, new, old), squared, count + 1, is_sound & (count + 1 < most)

    start = Leap.single(matrix, first), matrix, jnp.int32(0), limit > 0
    return lax.while_loop(lambda carry: carry[3], double, start)[0]


def forgets(matrix: Array, scale: Array) -> Array:
    """Tell whether the longest leap would end at the same state, from any state nearby."""
    power = lax.fori_loop(0, most_doublings(scale), lambda _, x: product(x, x), matrix)
    return _is_slight(power, scale)


def most_doublings(like: Array) -> int:
    return jnp.finfo(like.dtype).nmant * 3 // 4


def size(x: Array, scale: Array) -> Array:
    return jnp.max(jnp.abs(x) / scale)


def _is_slight(matrix: Array, scale: Array) -> Array:
    return size(product(jnp.abs(matrix), scale), scale) < _SLIGHT
