"""Butcher's rooted trees, which index the terms of a Runge-Kutta step's Taylor series."""

from __future__ import annotations

import collections
import functools
import math
from collections.abc import Callable

import numpy as np

Tree = tuple["Tree", ...]  # the sorted subtrees of the root


@functools.cache
def trees(order: int) -> tuple[Tree, ...]:
    """Return all rooted trees with `order` vertices."""
    if order == 1:
        return ((),)
    grafts = (
        tuple(sorted((*stock, branch)))
        for size in range(1, order)
        for branch in trees(size)
        for stock in trees(order - size)
    )
    return tuple(sorted(set(grafts)))


@functools.cache
def vertices(tree: Tree) -> int:
    return 1 + sum(map(vertices, tree))


@functools.cache
def density(tree: Tree) -> int:
    """Return the density γ of a tree. The exact solution has the weight 1 / γ on it."""
    return vertices(tree) * math.prod(map(density, tree))


@functools.cache
def symmetry(tree: Tree) -> int:
    """Return the symmetry σ of a tree, which is the number of its automorphisms."""
    repeats = collections.Counter(tree).items()
    return math.prod(math.factorial(count) * symmetry(branch) ** count for branch, count in repeats)


def stage_weights(a: np.ndarray) -> Callable[[Tree], np.ndarray]:
    """Return a function that gives the elementary weight Φ of each stage on a tree."""

    @functools.cache
    def weights(tree: Tree) -> np.ndarray:
        return math.prod((a @ weights(branch) for branch in tree), start=np.ones(len(a)))

    return weights


def attained_order(a: np.ndarray, b: np.ndarray, at_most: int) -> int:
    """Return the highest order, up to `at_most`, whose order conditions hold.

    They need only hold to the digits that tableaux are printed with.
    """
    weights = stage_weights(a)
    for order in range(1, at_most + 1):
        if any(abs(density(tree) * (b @ weights(tree)) - 1) > 1e-6 for tree in trees(order)):
            return order - 1
    return at_most
