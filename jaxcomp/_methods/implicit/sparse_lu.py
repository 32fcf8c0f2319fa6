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
from ..._tracing.continuation.pair import reciprocal
from ..._tracing.rows import take_known
from ..._types import AnyArray
from .elimination import Plan


class SparseLU(eqx.Module):
    """L U D, where both triangles have a unit diagonal."""

    plan: Plan = eqx.field(static=True)
    triangles: Pair  # in the order of `plan.substitutions`
    inverse_diagonal: Pair  # by component


def factorise(plan: Plan, matrix: Pair) -> SparseLU:
    """`matrix` has a value for each slot."""
    values = _eliminated(plan, _packed(matrix))
    slots, by_component = plan.substitutions, plan.diagonal[np.argsort(plan.order)]
    inverses = reciprocal(_pair(take_known(values, by_component)))
    lower, upper = np.split(slots, [np.count_nonzero(plan.rows > plan.columns)])
    divisors = take_known(_joined(inverses), plan.order[plan.columns[upper]])
    scaled = _times(take_known(values, upper), divisors)
    triangles = jnp.concatenate([take_known(values, lower), scaled])
    return SparseLU(plan, *(_unpacked(x, len(matrix.re)) for x in (triangles, _joined(inverses))))


def _eliminated(plan: Plan, values: Array) -> Array:
    entries, targets = (x.astype(np.uint32) for x in plan.updates)

    def eliminate(values: Array, entry: Array) -> tuple[Array, None]:
        slot, pivot, start, end = entry
        factor = _joined(_pair(_read(values, slot)) / _pair(_read(values, pivot)))
        factor, offset = lax.optimization_barrier((factor, pivot + 1 - start))

        def update(k: Array, values: Array) -> Array:
            return _subtract(values, _read(targets, k)[0], factor, k + offset)

        values = _write(values, slot, factor)
        return lax.fori_loop(start, end, update, values) if len(targets) else values, None

    return lax.scan(eliminate, values, jnp.asarray(entries))[0]


def solve(factors: SparseLU, b: Pair) -> Pair:
    plan, triangles, inverses = factors.plan, factors.triangles, factors.inverse_diagonal
    slots = plan.substitutions
    pairs = plan.order[np.stack([plan.rows[slots], plan.columns[slots]], 1)].astype(np.uint32)

    def forward(_: object, b: Array) -> Array:
        return _times(_packed(inverses), _substituted(b, _packed(triangles), pairs, reverse=False))

    def backward(_: object, b: Array) -> Array:
        scaled = _times(_packed(inverses.conjugate()), b)
        return _substituted(scaled, _packed(triangles.conjugate()), pairs[:, ::-1], reverse=True)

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
        return _subtract(x, target, entry[None], source), None

    return lax.scan(substitute, b, (jnp.asarray(pairs), entries), reverse=reverse)[0]


def _subtract(values: Array, target: Array, factor: Array, source: Array) -> Array:
    rest = _read(values, target) - _times(factor, _read(values, source))
    # Without the barrier XLA would copy all values, to be safe from overwriting what it reads.
    return _write(values, target, lax.optimization_barrier(rest))


def _times(a: Array, b: Array) -> Array:
    """A complex product as whole-array arithmetic, which XLA makes one vector loop of."""
    return a[:, :1] * b + np.array([[[-1], [1]]], b.dtype) * a[:, 1:] * lax.rev(b, [1])


def _read(table: AnyArray, index: Array) -> Array:
    return lax.dynamic_slice_in_dim(table, index, 1, allow_negative_indices=False)


def _write(table: Array, index: Array, row: Array) -> Array:
    return lax.dynamic_update_slice_in_dim(table, row, index, 0, allow_negative_indices=False)


def _pair(packed: Array) -> Pair:
    return Pair(packed[:, 0], packed[:, 1])


def _joined(z: Pair) -> Array:
    return jnp.stack([z.re, z.im], axis=1)


def _packed(z: Pair) -> Array:
    count, entries, lanes = z.re.shape
    return jnp.stack([z.re, z.im]).transpose(2, 0, 1, 3).reshape(entries, 2, count * lanes)


def _unpacked(packed: Array, count: int) -> Pair:
    entries, _, width = packed.shape
    return Pair(*packed.reshape(entries, 2, count, width // count).transpose(1, 2, 0, 3))
