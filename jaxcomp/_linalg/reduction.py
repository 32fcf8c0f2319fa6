"""Combine the rows of M y' = f, so that each constraint stands by itself.

M falls apart into blocks that share no row or column. Gaussian elimination with complete pivoting
finds the rank of a small block, and T brings it to reduced row echelon form. A large sparse block
is only scaled, so its constraints must be rows of zeros. Known values are worked on by NumPy.

The pivots carry no derivative. So a derivative by M holds its rank fixed.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from .._types import AnyArray
from .mass import Entries, Mass, Matrix

Sizes = TypeVar("Sizes", bound=AnyArray)

_SMALL_BLOCK = 64  # rows
_MAX_SINGULAR_BLOCK = 600  # elimination on the host then takes about a second
_NEGLIGIBLE = 0.8  # a pivot counts as zero below this power of the precision


class _Blocks(NamedTuple):
    members: np.ndarray  # (blocks, width): the components of the small ones, padded with -1
    of_rows: Entries  # those of T
    entries: Entries  # those of TM


def reduced(entries: Entries, values: AnyArray, dtype: np.dtype) -> Mass:
    """Return T and TM in that dtype, for the matrix with those values at its entries."""
    least = float(max(jnp.finfo(dtype).eps, jnp.finfo(values.dtype).eps)) ** _NEGLIGIBLE
    if isinstance(values, np.ndarray):
        return _of_known(entries, values.astype(float).tobytes(), dtype, least)
    return _of_traced(entries, values.astype(dtype), least)


@functools.lru_cache(8)
def _of_known(entries: Entries, data: bytes, dtype: np.dtype, least: float) -> Mass:
    values = np.frombuffer(data)
    blocks = _blocks_of(entries, functools.partial(_has_dependent_rows, entries, values, least))
    with np.errstate(all="ignore"):
        mass = _reduced(np, entries, blocks, values, least)
    full, is_algebraic = blocks.entries, np.asarray(mass.is_algebraic)
    is_kept = (mass.matrix.values != 0) | (is_algebraic[full.columns] & ~is_algebraic[full.rows])
    kept = Entries(full.size, full.rows[is_kept], full.columns[is_kept])
    matrix = Matrix(kept, mass.matrix.values[full.find(kept.rows, kept.columns)])
    mass = dataclasses.replace(mass, matrix=matrix, known_algebraic=is_algebraic.tobytes())
    return jax.tree.map(lambda x: x if x.dtype == bool else x.astype(dtype), mass)


@functools.partial(jax.jit, static_argnums=(0, 2))
@jax.numpy_rank_promotion("allow")
@jax.numpy_dtype_promotion("standard")
def _of_traced(entries: Entries, values: jax.Array, least: float) -> Mass:
    is_full = len(entries) == entries.size**2
    return _reduced(jnp, entries, _blocks_of(entries, lambda _: is_full), values, least)


def _blocks_of(entries: Entries, must_reduce: Callable[[np.ndarray], bool]) -> _Blocks:
    """Find the blocks to reduce: the small ones, and the large ones that pass the test."""
    labels = connected_components(entries.pattern, directed=False)[1]
    sizes, order = np.bincount(labels), np.argsort(labels, kind="stable")
    starts = np.cumsum(sizes) - sizes
    groups = (order[starts[i] : starts[i] + sizes[i]] for i in np.flatnonzero(sizes > 1))
    chosen = [x for x in groups if len(x) <= _SMALL_BLOCK or must_reduce(x)]
    members = np.full((len(chosen), max(map(len, chosen), default=0)), -1)
    for row, group in zip(members, chosen, strict=True):
        row[: len(group)] = group
    rows, columns = np.broadcast_arrays(members[:, :, None], members[:, None])
    inside = (rows >= 0) & (columns >= 0)
    places = np.r_[entries.rows, rows[inside]], np.r_[entries.columns, columns[inside]]
    of_rows = Entries(entries.size, rows[inside], columns[inside])
    return _Blocks(members, of_rows, Entries(entries.size, *places))


def _has_dependent_rows(
    entries: Entries, values: np.ndarray, least: float, block: np.ndarray
) -> bool:
    """Tell whether a block is singular other than by rows of zeros."""
    matrix = sparse.csr_array((values, (entries.rows, entries.columns)))[block][:, block]
    sizes = abs(matrix).sum(axis=1)
    matrix = sparse.diags_array(1 / np.where(sizes == 0, 1, sizes)) @ matrix
    matrix += sparse.diags_array((sizes == 0).astype(float))
    matrix = matrix @ sparse.diags_array(1 / np.maximum(abs(matrix).sum(axis=0), 1e-300))
    try:
        is_singular = abs(splu(matrix.tocsc()).U.diagonal()).min() < least
    except RuntimeError:
        is_singular = True
    if is_singular and len(block) > _MAX_SINGULAR_BLOCK:
        raise ValueError(
            f"mass has a singular block that couples {len(block):,} unknowns, and the limit for "
            f"that is {_MAX_SINGULAR_BLOCK}. Combine the equations so that each constraint is a "
            "row of zeros in mass."
        )
    return bool(is_singular)


def _reduced(
    xp: ModuleType, entries: Entries, blocks: _Blocks, values: AnyArray, least: float
) -> Mass:
    padded, (members, of_rows, of_matrix) = xp.concatenate([values, values[:1] * 0]), blocks
    matrix, rows, is_algebraic = _scaled(xp, entries, blocks, padded)
    if members.size:
        places = np.broadcast_arrays(members[:, :, None], members[:, None])
        inside, is_member = (places[0] >= 0) & (places[1] >= 0), members >= 0
        filler = (~inside & np.eye(members.shape[1], dtype=bool)).astype(values.dtype)
        dense = padded[np.where(inside, entries.find(*places), -1)] + filler
        echelon, inverse, is_free = _echelon_form(xp, dense, least)
        matrix = _put(matrix, of_matrix.find(*places)[inside], echelon[inside])
        rows = _put(rows, of_rows.find(*places)[inside], inverse[inside])
        is_algebraic = _put(is_algebraic, members[is_member], is_free[is_member])
    is_reduced = len(of_rows) == len(of_matrix)
    return Mass(Matrix(of_matrix, matrix), Matrix(of_rows, rows), is_algebraic, None, is_reduced)


def _scaled(xp: ModuleType, entries: Entries, blocks: _Blocks, padded: AnyArray) -> list[Any]:
    """Divide each row by its diagonal entry. Return TM, T and the rows of zeros."""
    (_, of_rows, of_matrix), diagonal = blocks, np.arange(entries.size)
    sizes = xp.abs(padded if xp is np else lax.stop_gradient(padded))[:-1]
    sums = xp.bincount(entries.rows, sizes, **{"minlength" if xp is np else "length": entries.size})
    on_diagonal = padded[entries.find(diagonal, diagonal)]
    divisors = xp.where(on_diagonal != 0, on_diagonal, xp.where(sums != 0, sums, 1))
    matrix = padded[entries.find(of_matrix.rows, of_matrix.columns)] / divisors[of_matrix.rows]
    rows = xp.where(of_rows.rows == of_rows.columns, 1 / divisors[of_rows.rows], 0)
    return [xp.where(sums[of_matrix.rows] == 0, 0, matrix), rows, sums == 0]


def _echelon_form(
    xp: ModuleType, matrix: AnyArray, least: float
) -> tuple[AnyArray, AnyArray, AnyArray]:
    """Return TM, T and the columns without a pivot, for a stack of dense matrices.

    T is the inverse of M, once those columns have been replaced by ones in the dependent rows.
    """
    frozen = matrix if xp is np else lax.stop_gradient(matrix)
    by_row = unit_factors(xp, xp.abs(frozen).max(axis=2, keepdims=True))
    by_column = unit_factors(xp, xp.abs(frozen * by_row).max(axis=1, keepdims=True))
    is_dependent, is_free = _without_pivots(xp, frozen * by_row * by_column, least)
    ranks = xp.cumsum(is_dependent, axis=1)[:, :, None], xp.cumsum(is_free, axis=1)[:, None]
    ones = is_dependent[:, :, None] & (ranks[0] == ranks[1])
    inverse = xp.linalg.inv(xp.where(is_free[:, None], ones, matrix * by_row * by_column))
    rows = xp.swapaxes(by_column, 1, 2) * inverse * xp.swapaxes(by_row, 1, 2)
    product = (rows @ matrix) if xp is np else jnp.matmul(rows, matrix, precision="highest")
    echelon = xp.where(is_free[:, None], product, np.eye(matrix.shape[1], dtype=bool))
    return xp.where(is_free[:, :, None], 0, echelon), rows, is_free


def _without_pivots(xp: ModuleType, matrix: AnyArray, least: float) -> tuple[AnyArray, AnyArray]:
    """Eliminate with complete pivoting, and return the rows and columns that are left over."""
    count, size, _ = matrix.shape
    every, index = np.arange(count), np.arange(size)
    # With pivots on the diagonal, the algebraic component is the one that its row of zeros names.
    merits = (1 + 7 * np.eye(size)).astype(matrix.dtype)

    def eliminate(_: object, carry: tuple[AnyArray, ...]) -> tuple[AnyArray, ...]:
        rest, rows, columns = carry
        rest = xp.where(rows[:, :, None] & columns[:, None], rest, 0)
        i, j = xp.divmod(xp.abs(rest * merits).reshape(count, -1).argmax(axis=1), size)
        pivot = rest[every, i, j][:, None]
        stays = ~(xp.abs(pivot) > least)
        factors = xp.where(stays, 0, rest[every, :, j] / pivot)
        rest = rest - factors[:, :, None] * rest[every, i][:, None]
        return (
            rest,
            rows & (stays | (index != i[:, None])),
            columns & (stays | (index != j[:, None])),
        )

    start: tuple[Any, ...] = matrix, xp.ones((count, size), bool), xp.ones((count, size), bool)
    if xp is np:
        return functools.reduce(lambda carry, k: eliminate(k, carry), index, start)[1:]
    return lax.fori_loop(0, size, eliminate, start)[1:]


def unit_factors(xp: ModuleType, sizes: Sizes) -> Sizes:
    """Return the factors that scale these sizes to 1, and leave zeros alone."""
    return 1 / xp.where(sizes > 0, sizes, 1)


def _put(array: AnyArray, places: np.ndarray, values: AnyArray) -> AnyArray:
    if not isinstance(array, np.ndarray):
        return array.at[places].set(values)
    array[places] = values
    return array
