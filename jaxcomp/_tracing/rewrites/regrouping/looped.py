"""Work through a table in a loop, so that the code is as short for any depth of formula.

The loop is never differentiated. Slopes are further entries of the table, and tangents follow from
them as one triangular system, which JAX can differentiate and transpose like any linear solve.
"""

from __future__ import annotations

import collections
import functools
import itertools
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from ...._types import PyTree
from ...custom import Linearisation, with_jvp
from ...rows import row_at, take_known, with_row_at
from .tables import ARITY, CONSTANTS, ZERO, Entry, Formula, Link, Table

_WIDTH = 8  # entries in a row, which are computed together


def run_table(table: Table, wanted: Sequence[int], inputs: Sequence[Array]) -> Array:
    """Return the scalars with the `wanted` numbers."""

    def value(*inputs: Array) -> list[Array]:
        return [_batched_last(functools.partial(_computed, table, wanted))(jnp.concatenate(inputs))]

    def rule(
        moving: Sequence[bool], inputs: Sequence[Array], tangents: Sequence[Array]
    ) -> Linearisation[Array]:
        moved = (len(CONSTANTS) + np.flatnonzero(np.repeat(moving, table.sizes))).tolist()
        links = table.links(wanted, moved)
        found = run_table(
            table, [*wanted, *(x.slope for x in links if x.slope is not None)], inputs
        )
        changes = _carried(links, found[len(wanted) :], moved, jnp.concatenate(tangents), wanted)
        return [found[: len(wanted)]], [changes]

    return with_jvp(value, rule, inputs)[0]


def _in_rows(entries: dict[int, Entry]) -> list[list[int]]:
    """Sort entries into rows, which read only earlier rows. A costly formula has its own."""
    depths: collections.Counter[int] = collections.Counter()
    alike: dict[tuple[int, Formula | None], list[int]] = collections.defaultdict(list)
    for number, (formula, operands, _) in entries.items():
        depths[number] = 1 + max(depths[x] for x in operands)
        alike[depths[number], formula if formula.is_costly else None].append(number)
    groups = (alike[key] for key in sorted(alike, key=lambda key: key[0]))
    return [(x + x[-1:] * _WIDTH)[i : i + _WIDTH] for x in groups for i in range(0, len(x), _WIDTH)]


def _computed(table: Table, wanted: Sequence[int], inputs: Array) -> Array:
    """Fill a pool of scalars, row by row. All cheap formulas are computed, and one is kept."""
    entries, batch = table.behind(wanted), (1,) * (inputs.ndim - 1)
    rows, formulas = _in_rows(entries), list(dict.fromkeys(x.formula for x in entries.values()))
    places = np.arange(table.first + len(table.entries), dtype=np.uint32)
    places[[*itertools.chain(*rows)]] = table.first + np.arange(len(rows) * _WIDTH)
    cheap = [x for x in formulas if not x.is_costly]
    branches = [cheap] * bool(cheap) + [[x] for x in formulas if x.is_costly]
    found = {x: (i, k) for i, branch in enumerate(branches) for k, x in enumerate(branch)}

    def column(of_entry: Callable[[Entry], Sequence[float]], dtype: np.dtype | type) -> np.ndarray:
        return np.array([[of_entry(entries[i]) for i in row] for row in rows], dtype).swapaxes(1, 2)

    def by_kind(among: list[Formula], kinds: Array, xs: Array, weights: Array) -> Array:
        result, *others = (x.compute(list(xs), list(weights)) for x in among)
        for k, other in enumerate(others, 1):
            result = jnp.where(kinds == k, other, result)
        return result

    def fill(pool: Array, row: PyTree) -> tuple[Array, None]:
        start, operands, (branch, kinds), weights = row
        xs = pool.at[operands].get(mode="promise_in_bounds", wrap_negative_indices=False)
        given = kinds.reshape(_WIDTH, *batch), xs, weights.reshape(ARITY, _WIDTH, *batch)
        ways = [functools.partial(by_kind, x) for x in branches]
        # Without barriers XLA computes one entry at a time, and copies the pool for each row.
        new = lax.switch(branch[0], ways, given[0], lax.optimization_barrier(xs), given[2])
        return lax.dynamic_update_slice_in_dim(pool, lax.optimization_barrier(new), start, 0), None

    constants = np.array(CONSTANTS, inputs.dtype).reshape(-1, *batch)
    blank = jnp.zeros((len(rows) * _WIDTH, *inputs.shape[1:]), inputs.dtype)
    pool = jnp.concatenate([jnp.broadcast_to(constants, (3, *inputs.shape[1:])), inputs, blank])
    if rows:
        starts = table.first + _WIDTH * np.arange(len(rows), dtype=np.uint32)
        operands, kinds = (
            column(lambda x: x.operands, int),
            column(lambda x: found[x.formula], np.int32),
        )
        weights = column(lambda x: x.weights, inputs.dtype)
        pool = lax.scan(fill, pool, (starts, places[operands], kinds, weights))[0]
    return take_known(pool, places[list(wanted)])


def _carried(
    links: list[Link], slopes: Array, moved: list[int], tangents: Array, wanted: Sequence[int]
) -> Array:
    """Return the tangents of the `wanted` scalars, given those of the inputs that are `moved`."""
    numbers = dict.fromkeys([*moved, ZERO, *(x.target for x in links)])
    places = {number: i for i, number in enumerate(numbers)}
    pairs = np.array([(places[x.source], places[x.target]) for x in links], np.uint32)
    varies = np.array([x.slope is not None for x in links], bool)
    weights, is_choice = (
        np.array(x) for x in ([x.weight for x in links], [x.is_choice for x in links])
    )
    weights = weights[~varies].astype(slopes.dtype)

    def unexplained(pool: Array) -> Array:
        def less(pool: Array, part: np.ndarray, terms: Array) -> Array:
            return pool.at[pairs[part, 1]].add(-terms, mode="promise_in_bounds")

        terms = slopes * take_known(pool, pairs[varies, 0])
        terms = jnp.where(is_choice[varies] & (slopes == 0), 0, terms) if is_choice.any() else terms
        return less(
            less(pool, ~varies, weights * take_known(pool, pairs[~varies, 0])), varies, terms
        )

    def solve(is_transposed: bool, _: object, pool: Array) -> Array:
        order = np.argsort(np.argsort(~varies, kind="stable"))
        joined = take_known(jnp.concatenate([slopes, weights]), order)
        return _batched_last(functools.partial(_substituted, pairs, is_transposed))(joined, pool)

    pool = jnp.pad(tangents, (0, len(places) - len(moved)))
    if links:
        solves = (functools.partial(solve, x) for x in (False, True))
        pool = lax.custom_linear_solve(unexplained, pool, *solves)
    return take_known(pool, np.array([places.get(x, places[ZERO]) for x in wanted]))


def _substituted(pairs: np.ndarray, is_transposed: bool, slopes: Array, pool: Array) -> Array:
    """Add a multiple of each pair's source to its target. A slope of zero discards a NaN."""

    def add(pool: Array, link: tuple[Array, Array]) -> tuple[Array, None]:
        (source, target), slope = link
        total = row_at(pool, target) + jnp.where(slope == 0, 0, slope * row_at(pool, source))
        return with_row_at(pool, target, lax.optimization_barrier(total)), None

    pool = jnp.broadcast_to(
        pool, (len(pool), *jnp.broadcast_shapes(pool.shape[1:], slopes.shape[1:]))
    )
    links = jnp.asarray(pairs[:, ::-1] if is_transposed else pairs), slopes
    return lax.scan(add, pool, links, reverse=is_transposed)[0]


def _batched_last(fn: Callable[..., Array]) -> Callable[..., Array]:
    """Let `vmap` add a last axis to every array, of length 1 where it is shared.

    `vmap` itself would turn each row that a loop writes into a scatter.
    """

    def rule(_: int, is_mapped: Sequence[bool], *args: Array) -> tuple[Array, bool]:
        pairs = zip(args, is_mapped, strict=True)
        found = batched(*(jnp.moveaxis(x, 0, -1) if m else x[..., None] for x, m in pairs))
        return jnp.moveaxis(found, -1, 0), True

    batched = custom_vmap(fn)
    batched.def_vmap(rule)
    return batched
