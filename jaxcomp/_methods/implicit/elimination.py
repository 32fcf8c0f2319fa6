"""Plan the LU factorisation of I - hλJ from the pattern of J, before any number is known.

The pivots are the diagonal, as in the chemistry solver KPP. Short steps make it dominant, and poor
factors only slow Newton's iteration, which then shortens the step.
"""

from __future__ import annotations

import dataclasses
import functools
import heapq
from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from ..._tracing.sparsity import Pattern


@dataclasses.dataclass(frozen=True, eq=False)
class Plan:
    """The factors are stored by rows, in the new order. A *slot* is a place in that storage."""

    order: np.ndarray  # the component that each row stands for
    rows: np.ndarray  # of each slot
    columns: np.ndarray
    num_updates: int  # multiplications in one factorisation

    @property
    def size(self) -> int:
        return len(self.order)

    @property
    def diagonal(self) -> np.ndarray:
        return np.flatnonzero(self.rows == self.columns)

    def slots(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.rows * self.size + self.columns, rows * self.size + columns)

    @functools.cached_property
    def substitutions(self) -> np.ndarray:
        """The slots off the diagonal, in the order in which a solve uses them."""
        (lower,), (upper,) = (
            np.nonzero(self.rows > self.columns),
            np.nonzero(self.rows < self.columns),
        )
        return np.r_[lower, upper[::-1]]

    @functools.cached_property
    def updates(self) -> tuple[np.ndarray, np.ndarray]:
        """Each entry of L multiplies the part of a row of U that follows its pivot.

        Returns for each such entry its slot, its pivot's slot and where its products start and end;
        and for each product the slot that it is taken from.
        """
        (lower,) = np.nonzero(self.rows > self.columns)
        pivots = self.diagonal[self.columns[lower]]
        counts = np.searchsorted(self.rows, self.columns[lower], "right") - pivots - 1
        ends = np.cumsum(counts)
        sources = np.repeat(pivots + 1 - (ends - counts), counts) + np.arange(counts.sum())
        targets = self.slots(np.repeat(self.rows[lower], counts), self.columns[sources])
        return np.stack([lower, pivots, ends - counts, ends], axis=1), targets


def plan_for(pattern: Pattern, max_updates: int) -> Plan | None:
    """By whichever order needs less work: a narrow band, or minimum degree."""
    best = None
    for order in _orders(pattern):
        plan = _with_fill(pattern, order, max_updates if best is None else best.num_updates - 1)
        best = plan or best
    return best


def _orders(pattern: Pattern) -> Iterator[np.ndarray]:
    graph = (pattern + pattern.T).astype(float)
    dominant = sparse.diags_array(2 + graph.sum(axis=0)) - graph
    # SciPy gives out its minimum-degree order only with a factorisation.
    options = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    yield np.argsort(splu(dominant.tocsc(), "MMD_AT_PLUS_A", **options).perm_c)
    yield reverse_cuthill_mckee(graph, symmetric_mode=True)


def _with_fill(pattern: Pattern, order: np.ndarray, max_updates: int) -> Plan | None:
    ordered, num_updates = pattern[order][:, order], 0
    rows: list[list[int]] = []
    uppers: list[set[int]] = []
    for i, given in enumerate(np.split(ordered.indices, ordered.indptr[1:-1])):
        row = {i, *given.tolist()}
        pending = sorted(k for k in row if k < i)
        while pending:
            upper = uppers[heapq.heappop(pending)]
            num_updates += len(upper)
            for k in upper - row:
                row.add(k)
                if k < i:
                    heapq.heappush(pending, k)
        if num_updates > max_updates:
            return None
        rows.append(sorted(row))
        uppers.append({k for k in row if k > i})
    row_numbers = np.repeat(np.arange(len(rows)), list(map(len, rows)))
    return Plan(order, row_numbers, np.concatenate(rows), num_updates)


def colours_of(pattern: Pattern) -> np.ndarray:
    """Columns of one colour share no row, so that one derivative gives them all.

    By the greedy method of Curtis, Powell and Reid (1974), fullest columns first.
    """
    by_column = pattern.tocsc()
    taken = [0] * pattern.shape[0]  # in each row, as bits
    colours = np.zeros(pattern.shape[1], int)
    for column in np.argsort(-np.diff(by_column.indptr), kind="stable"):
        rows = by_column.indices[by_column.indptr[column] : by_column.indptr[column + 1]].tolist()
        used = 0
        for row in rows:
            used |= taken[row]
        lowest_free = ~used & (used + 1)
        colours[column] = lowest_free.bit_length() - 1
        for row in rows:
            taken[row] |= lowest_free
    return colours
