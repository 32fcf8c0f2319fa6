"""The mass matrix of M y' = f, in the form that the loop takes.

The equations have been multiplied by a constant matrix T, which `reduction.py` chooses. Then each
constraint is a row of zeros in TM, and each other row of T f is about its component's slope.
An implicit step solves with TM - hTJ, whose rows of constraints are divided by h. So the matrix
stays regular, and keeps its digits, however short the step.
"""

from __future__ import annotations

import functools
from typing import Any, Protocol, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from .._tracing.continuation import Pair
from .._tracing.continuation.pair import where
from .._tracing.rows import take_known, take_or_zero
from .._types import AnyArray, FlatState

_Number = TypeVar("_Number", bound=Array | Pair)

_MAX_PADDING = 8  # times the entries; rows that are more uneven than that are summed one by one


class Entries:
    """The places of a square matrix that may hold a number, row by row, with all the diagonal."""

    def __init__(self, size: int, rows: np.ndarray, columns: np.ndarray) -> None:
        places = np.r_[rows.astype(np.int64) * size + columns, np.arange(size) * (size + 1)]
        self.size, self._places = size, np.unique(places)
        self.rows, self.columns = np.divmod(self._places, max(1, size))
        self._key = size, self._places.tobytes()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Entries) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __len__(self) -> int:
        return len(self._places)

    def find(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return the number of the entry at each place, or -1 where there is none."""
        places = rows.astype(np.int64) * self.size + columns
        found = np.minimum(np.searchsorted(self._places, places), len(self) - 1)
        return np.where(self._places[found] == places, found, -1)

    @property
    def pattern(self) -> sparse.csr_array:
        ones = np.ones(len(self), bool)
        return sparse.csr_array((ones, (self.rows, self.columns)), (self.size, self.size))

    @functools.cached_property
    def by_row(self) -> np.ndarray | None:
        """Tabulate the entries with a column for each row, padded with -1, if that is compact."""
        rank = np.arange(len(self)) - np.searchsorted(self.rows, self.rows)
        if (rank.max() + 1) * self.size > _MAX_PADDING * len(self):
            return None
        table = np.full((rank.max() + 1, self.size), -1)
        table[rank, self.rows] = np.arange(len(self))
        return table


class Matrix(eqx.Module):
    entries: Entries = eqx.field(static=True)
    values: Array  # (entries, lanes)

    @property
    def is_diagonal(self) -> bool:
        return len(self.entries) == self.entries.size

    def at(self, rows: np.ndarray, columns: np.ndarray) -> Array:
        return take_or_zero(self.values, self.entries.find(rows, columns))

    def times(self, x: Array) -> Array:
        """Multiply a vector `(size, lanes)`, or each of a stack of them."""
        entries = self.entries
        if self.is_diagonal:
            return self.values * x
        if x.ndim > 2:
            return jax.vmap(self.times)(x)
        if (table := entries.by_row) is not None:
            terms = take_or_zero(self.values, table) * take_known(x, entries.columns[table])
            return jnp.where(table[..., None] < 0, 0, terms).sum(axis=0)
        terms = self.values * take_known(x, entries.columns)
        sums = jnp.zeros((entries.size, terms.shape[-1]), terms.dtype)
        return sums.at[entries.rows].add(terms, mode="promise_in_bounds")


class Storage(Protocol):
    def places(self, size: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the row and the column of each stored value."""

    def by_row(self, x: Array) -> Array:
        """Spread a number for each row, or one for all, over the stored values."""


class Identity(eqx.Module):
    """The mass matrix of y' = f, for which nothing is computed."""

    @property
    def may_be_singular(self) -> bool:
        return False

    @property
    def mixes_components(self) -> bool:
        """True if a constraint may be hidden in a combination of components."""
        return False

    @property
    def is_explicit(self) -> bool:
        """True if T f is known to be the slope."""
        return True

    def times(self, x: _Number) -> _Number:
        """Return TM x."""
        return x

    def combined(self, f: FlatState) -> FlatState:
        """Return T f."""
        return f

    def lengths(self, h: _Number) -> _Number:
        """Return the factor on each row of T f, in a step h."""
        return h

    def unconstrained(self, x: Array, otherwise: Array | float = 0) -> Array:
        """Replace the rows of constraints."""
        return x

    def stored(self, solver: Storage, size: int) -> AnyArray:
        """Return TM as that solver stores a matrix."""
        return np.equal(*solver.places(size))[..., None]


class Mass(Identity):
    """TM and T. The component at the row of a constraint is called *algebraic*."""

    matrix: Matrix
    rows: Matrix  # T
    is_algebraic: Array  # (size, lanes)
    # The same as bytes, if it is known before the solve runs.
    known_algebraic: bytes | None = eqx.field(static=True)
    is_reduced: bool = eqx.field(static=True)  # TM is the identity, apart from algebraic columns

    @property
    def mixes_components(self) -> bool:
        return self.may_be_singular and not self.matrix.is_diagonal

    @property
    def may_be_singular(self) -> bool:
        return self.known_algebraic is None or any(self.known_algebraic)

    @property
    def is_explicit(self) -> bool:
        return self.is_reduced and not self.may_be_singular

    def times(self, x: _Number) -> _Number:
        x = jax.tree.map(self.matrix.times, x)
        # The rows of constraints are zero already, but their derivatives must be too.
        return jax.tree.map(self.unconstrained, x) if self.known_algebraic is None else x

    def combined(self, f: FlatState) -> FlatState:
        return self.rows.times(f)

    def lengths(self, h: _Number) -> _Number:
        if not self.may_be_singular:
            return h
        choose: Any = where if isinstance(h, Pair) else jnp.where
        return choose(self.is_algebraic, 1, h)

    def unconstrained(self, x: Array, otherwise: Array | float = 0) -> Array:
        return jnp.where(self.is_algebraic, otherwise, x)

    def stored(self, solver: Storage, size: int) -> AnyArray:
        if self.matrix.is_diagonal:
            return jnp.where(super().stored(solver, size), solver.by_row(self.matrix.values), 0)
        return self.matrix.at(*np.broadcast_arrays(*solver.places(size)))
