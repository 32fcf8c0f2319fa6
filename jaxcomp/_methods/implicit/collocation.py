"""Polynomials through the stages of a step. Here x is the fraction of the step."""

from __future__ import annotations

import functools

import numpy as np
from numpy.polynomial import Legendre, legendre

from ..tableau import Tableau

_MAX_PREDICTOR_DEGREE = 4  # a higher one magnifies errors more than it gains


def gauss_nodes(stages: int) -> np.ndarray:
    return (legendre.leggauss(stages)[0] + 1) / 2


def radau_nodes(stages: int) -> np.ndarray:
    p = Legendre.basis(stages) - Legendre.basis(stages - 1)
    roots = np.sort(p.roots().real)[:-1]
    return np.append((roots - p(roots) / p.deriv()(roots) + 1) / 2, 1)


def lagrange(nodes: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return the weights `(len(x), len(nodes))` that interpolate from the nodes to x."""
    others = [np.delete(nodes, j) for j in range(len(nodes))]
    columns = [((x[:, None] - o) / (c - o)).prod(1) for c, o in zip(nodes, others, strict=True)]
    return np.stack(columns, axis=1)


def collocation_tableau(nodes: np.ndarray) -> Tableau:
    """Return the tableau whose polynomial has the slope of the field at the nodes."""
    x, weights = legendre.leggauss(len(nodes))
    *a, b = (end / 2 * weights @ lagrange(nodes, end * (x + 1) / 2) for end in (*nodes, 1.0))
    return Tableau.of(a, b)


def values_at(tableau: Tableau, x: np.ndarray) -> np.ndarray:
    """Return the weights on the increments that give the collocation polynomial, less y, at x."""
    return lagrange(np.append(0, tableau.c), x)[:, 1:]


@functools.cache
def predictor(tableau: Tableau) -> np.ndarray:
    """Return the weights on the increments that give their polynomial in powers of x - 1."""
    a, c = np.array(tableau.a), tableau.c
    limit = min(_MAX_PREDICTOR_DEGREE, len(set(np.round(c, 8)) - {0}))
    degree = 1
    # Stage values are no better than the stage order.
    while degree < limit and np.allclose(a @ c**degree, c ** (degree + 1) / (degree + 1)):
        degree += 1
    powers = np.arange(1, degree + 1)
    return np.linalg.pinv((c[:, None] - 1) ** powers - (-1.0) ** powers)
