"""Carry out a `Plan`, for complex matrices with one pattern.

The loops go entry by entry, and work on all matrices and all lanes at once. Values have the shape
`(count, entries, lanes)` outside, and `(entries, 2, count * lanes)` in the loops.
"""

from __future__ import annotations

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._tracing.continuation import Pair
from ..._tracing.rows import take_known
from ..._types import AnyArray
from .elimination import Plan


class SparseLU(eqx.Module):
    """L U D, where both triangles have a unit diagonal. Arrays are `(entries, 2, count, lanes)`."""

    plan: Plan = eqx.field(static=True)
    triangles: Array  # in the order of `plan.substitutions`
    inverse_diagonal: Array  # by component

    def only(self, k: int) -> SparseLU:
        """The factors of one of the matrices."""
        return jax.tree.map(lambda x: x[:, :, k : k + 1], self)


def factorise(plan: Plan, matrix: Pair) -> SparseLU:
    """`matrix` has a value for each slot."""
    values = _eliminated(plan, _packed(matrix))
    inverses = _inverse(take_known(values, plan.diagonal[np.argsort(plan.order)]))
    lower, upper = np.split(plan.substitutions, [np.count_nonzero(plan.rows > plan.columns)])
    divisors = take_known(inverses, plan.order[plan.columns[upper]])
    scaled = _times(take_known(values, upper), divisors)
    triangles, (count, _, lanes) = (
        jnp.concatenate([take_known(values, lower), scaled]),
        matrix.re.shape,
    )
    return SparseLU(plan, *(x.reshape(len(x), 2, count, lanes) for x in (triangles, inverses)))


def _eliminated(plan: Plan, values: Array) -> Array:
    entries, targets = (x.astype(np.uint32) for x in plan.updates)

    def eliminate(values: Array, entry: Array) -> tuple[Array, None]:
        slot, pivot, start, end = entry
        factor = _times(_read(values, slot), _inverse(_read(values, pivot)))
        turned = _conjugate(-lax.rev(factor, [1]))  # i times it
        factor, turned, offset = lax.optimization_barrier((factor, turned, pivot + 1 - start))

        def update(k: Array, values: Array) -> Array:
            x = _read(values, k + offset)
            return _subtract(values, _read(targets, k)[0], factor * x[:, :1] + turned * x[:, 1:])

        values = _write(values, slot, factor)
        return lax.fori_loop(start, end, update, values) if len(targets) else values, None

    return lax.scan(eliminate, values, jnp.asarray(entries))[0]


def solve(factors: SparseLU, b: Pair) -> Pair:
    plan, slots = factors.plan, factors.plan.substitutions
    triangles, inverses = (lax.collapse(x, 2) for x in jax.tree.leaves(factors))
    pairs = plan.order[np.stack([plan.rows[slots], plan.columns[slots]], 1)].astype(np.uint32)

    def forward(_: object, b: Array) -> Array:
        return _times(inverses, _substituted(b, triangles, pairs, reverse=False))

    def backward(_: object, b: Array) -> Array:
        scaled = _times(_conjugate(inverses), b)
        return _substituted(scaled, _conjugate(triangles), pairs[:, ::-1], reverse=True)

    # JAX needs the matrix itself only to differentiate by it, and the factors are constant.
    x = lax.custom_linear_solve(lambda x: x, _packed(b), forward, backward)
    return _unpacked(x, len(b.re))


def times(plan: Plan, matrix: Array, x: Pair) -> Pair:
    """For a real matrix `(slots, lanes)`."""
    rows, columns = plan.order[plan.rows], plan.order[plan.columns]
    return jax.tree.map(lambda v: jnp.zeros_like(v).at[:, rows].add(matrix * v[:, columns]), x)


def _substituted(b: Array, entries: Array, pairs: np.ndarray, reverse: bool) -> Array:
    """For each pair in turn, take a multiple of the second component from the first."""

    def substitute(x: Array, row: tuple[Array, Array]) -> tuple[Array, None]:
        (target, source), entry = row
        return _subtract(x, target, _times(entry[None], _read(x, source))), None

    return lax.scan(substitute, b, (jnp.asarray(pairs), entries), reverse=reverse)[0]


def _subtract(values: Array, target: Array, amount: Array) -> Array:
    rest = _read(values, target) - amount
    # Without the barrier XLA would copy all values, to be safe from overwriting what it reads.
    return _write(values, target, lax.optimization_barrier(rest))


def _times(a: Array, b: Array) -> Array:
    """A complex product as whole-array arithmetic, which XLA makes one vector loop of."""
    return a[:, :1] * b + np.array([[[-1], [1]]], b.dtype) * a[:, 1:] * lax.rev(b, [1])


def _read(table: AnyArray, index: Array) -> Array:
    return lax.dynamic_slice_in_dim(table, index, 1, allow_negative_indices=False)


def _write(table: Array, index: Array, row: Array) -> Array:
    return lax.dynamic_update_slice_in_dim(table, row, index, 0, allow_negative_indices=False)


def _conjugate(z: Array) -> Array:
    return z * np.array([[[1], [-1]]], z.dtype)


def _inverse(z: Array) -> Array:
    size = jnp.abs(z) + jnp.abs(lax.rev(z, [1]))  # scaled by it, the squares cannot overflow
    squares = jnp.square(z / size)
    return _conjugate(z / size) / ((squares + lax.rev(squares, [1])) * size)


def _packed(z: Pair) -> Array:
    count, entries, lanes = z.re.shape
    return jnp.stack([z.re, z.im]).transpose(2, 0, 1, 3).reshape(entries, 2, count * lanes)


def _unpacked(packed: Array, count: int) -> Pair:
    entries, _, width = packed.shape
    return Pair(*packed.reshape(entries, 2, count, width // count).transpose(1, 2, 0, 3))
