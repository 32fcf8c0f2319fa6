"""A free error estimate from the stage values of a composed implicit Runge-Kutta step.

It is a null rule, as in `null_rule.py`, but on values, since the slopes of a stiff field are
unbounded. The stage values of a very stiff component lie on its smooth solution, so the rule must
also vanish on polynomials. It then measures how well the step resolves that solution.

Such a rule has a lower order than the error. Each pass through the filter I - (I - γτλJ)⁻¹, whose
factors the Newton iteration has already, gains an order and leaves stiff components as they are.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from .._methods.tableau import Tableau
from .._methods.trees import stage_weights, trees

_HIGHEST_ORDER = 10  # beyond this, round-off hides the null space
_MAX_PASSES = 3
_MAX_WEIGHT = 30.0  # the sum of the weights multiplies what error the Newton iteration leaves
_MATCHED_ERROR = 1e-6  # the rule is scaled at steps whose error is about this
# On longer steps, as over a faint fast mode, the error may be this many times the estimate.
_MAX_SHORTFALL = 10.0


class ValueRule(NamedTuple):
    weights: np.ndarray  # complex, (2, stages): the rule is Re Σ weight * (stage value - y)
    passes: int  # through the filter


@functools.cache
def value_rule(tableau: Tableau, order: int, gamma: complex, shift: complex) -> ValueRule:
    """Find the rule of highest order whose weights are small enough to use.

    `order` is that of the base method. `shift` is the eigenvalue λ of its matrix that the filter
    uses.
    """
    stages, lengths = len(tableau.b), np.array([gamma, gamma.conjugate()])
    a, b = np.kron(np.diag(lengths), tableau.a), np.kron(lengths, tableau.b)
    a[stages:, :stages] = b[:stages]
    composed_order = order + (2 if tableau.is_symmetric else 1)
    for exact_to in range(min(composed_order, _HIGHEST_ORDER), -1, -1):
        weights = _smallest_rule(a, exact_to)
        if weights is None:
            continue
        passes = min(composed_order - exact_to, _MAX_PASSES) if abs(shift) > 0.01 else 0
        weights = weights * _scale_to_linear_error(a, b, ValueRule(weights, passes), gamma * shift)
        if abs(weights).sum() <= _MAX_WEIGHT:
            return ValueRule(weights.reshape(2, -1), passes)
    raise ValueError("This tableau's stages give no error estimate. Use guard=False.")


def _smallest_rule(a: np.ndarray, exact_to: int) -> np.ndarray | None:
    """Return the smallest weights that vanish up to `exact_to` but not on the next linear term.

    Return None if there are none.
    """
    on_tree, orders = stage_weights(a), range(1, exact_to + 1)
    smooth = [a @ on_tree(tree) for n in orders for tree in trees(n)]
    stiff = [a.sum(axis=1) ** n for n in orders]
    linear = np.linalg.matrix_power(a, exact_to + 1).sum(axis=1)
    rows = np.array([row / (np.linalg.norm(row) or 1) for row in (*smooth, *stiff, linear)])
    rows, wanted = np.hstack([rows.real, -rows.imag]), np.arange(len(rows)) == len(rows) - 1
    weights = np.linalg.lstsq(rows, wanted, rcond=1e-12)[0]
    if abs(rows @ weights - wanted).max() > 1e-6:
        return None
    return weights[: len(a)] + 1j * weights[len(a) :]


def _scale_to_linear_error(a: np.ndarray, b: np.ndarray, rule: ValueRule, pole: complex) -> float:
    """Return the factor that makes the rule cover the error on y' = z y, for Re z ≤ 0."""
    z = np.geomspace(0.05, 1e3, 120)[:, None] * np.exp(1j * np.linspace(np.pi / 2, np.pi, 9))
    error = abs(z * ((_increments(a, z) + 1) @ b) - np.expm1(z)).max(axis=1)
    # A complex z stands for a real system, on which "Re" conjugates the coefficients and not z.
    both = _increments(a, z) @ rule.weights + _increments(a.conj(), z) @ rule.weights.conj()
    estimate = abs(both / 2) * abs(pole * z / (1 + abs(pole * z))) ** rule.passes
    shortfall = (error / estimate.max(axis=1))[np.argmax(error > _MATCHED_ERROR) :]
    return float(max(shortfall[0], shortfall.max() / _MAX_SHORTFALL))


def _increments(a: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Return the stage values on y' = z y, less the initial value 1, for each z."""
    return np.linalg.inv(np.eye(len(a)) - z[..., None, None] * a).sum(axis=-1) - 1
