"""A free error estimate from the stages of a composed explicit Runge-Kutta step.

The two substeps form one method with 2s complex stages. A weighted sum of their real and imaginary
parts is a *null rule* if its Taylor series starts at a high order. Of the rules of highest order
that do not vanish on a linear problem, take the one that responds least to nonlinear terms, which
Im Ψ already measures. Then scale it to the true error on y' = λy.

Such a rule may leave out the last stages, in which an unstable step does most of its growing. It
then underestimates the error near and beyond the stability boundary. A second estimate, which is
the rule times a power of τλ, makes up for that.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

from .._methods.interpolant import sampled_terms
from .._methods.tableau import Tableau
from .._methods.trees import stage_weights, symmetry, trees

_HIGHEST_ORDER = 10  # beyond this, round-off hides the null space
_MAX_WEIGHT = 30.0  # the sum of the weights multiplies round-off in the stages
_MATCHED_ERROR = 1e-7  # the rule is scaled at steps whose error is about this
_HARMLESS_SHORTFALL = 3.0  # the controller aims about this far below the tolerance
_MAX_GROWTH = 1e13  # if a step amplifies more, round-off alone gets it rejected


class NullRule(NamedTuple):
    weights: np.ndarray  # complex, (2, stages): the rule is τ Re Σ weight * stage slope
    # A second estimate is `stiff_weight * (τJ)**stiff_power` times the rule, unless the power is 0.
    stiff_weight: float
    stiff_power: int


@functools.cache
def null_rule(tableau: Tableau, order: int, gamma: complex) -> NullRule:
    """Find the null rule of highest order whose weights are small enough to use."""
    a, b = np.array(tableau.a), np.array(tableau.b)
    lengths = np.repeat([gamma, gamma.conjugate()], len(b))
    both_a = np.block([[a, 0 * a], [np.tile(b, (len(b), 1)), a]]) * lengths
    for exact_to in range(min(order + 1, _HIGHEST_ORDER), 0, -1):
        weights = _least_nonlinear_rule(both_a, lengths, exact_to)
        if weights is None:
            continue
        increment, rule = (_on_linear(both_a, lengths * w) for w in (np.tile(b, 2), weights))
        typical = _typical_steps(increment)
        scale = np.max(abs((increment(typical) - np.expm1(typical)) / rule(typical)))
        if scale * abs(weights).sum() <= _MAX_WEIGHT:
            stiff = _stiff_estimate(increment, scale * rule, order + 1, abs(typical[0]))
            return NullRule((scale * weights * lengths).reshape(2, -1), *stiff)
    raise ValueError("This tableau's stages give no error estimate. Use guard=False, or a Flow.")


def _least_nonlinear_rule(a: np.ndarray, lengths: np.ndarray, exact_to: int) -> np.ndarray | None:
    """Return the null rule that responds least to the nonlinear terms of the next order.

    It vanishes up to the order `exact_to`, and gives 1 on the next linear term. Return None if no
    rule does that.
    """
    on_tree = stage_weights(a)

    def as_reals(rows: list[np.ndarray]) -> np.ndarray:
        return np.hstack([np.real(lengths * rows), -np.imag(lengths * rows)])

    vanishing = as_reals([on_tree(tree) for n in range(1, exact_to + 1) for tree in trees(n)])
    is_wide = len(vanishing) < 2 * len(a)
    _, singular_values, directions = np.linalg.svd(vanishing, full_matrices=is_wide)
    null_space = directions[np.sum(singular_values > 1e-13 * singular_values[0]) :]
    linear = null_space @ as_reals([np.linalg.matrix_power(a, exact_to).sum(axis=1)])[0]
    if np.linalg.norm(linear) < 1e-13:
        return None
    nonlinear = [on_tree(tree) / symmetry(tree) for tree in trees(exact_to + 1)]
    response = as_reals(nonlinear) @ null_space.T
    gram = response.T @ response
    # The ridge keeps the weights small where many rules respond equally little.
    best = np.linalg.solve(gram + 1e-4 * np.trace(gram) * np.eye(len(gram)), linear)
    real, imaginary = np.split(best @ null_space / (best @ linear), 2)
    return real + 1j * imaginary


def _on_linear(a: np.ndarray, weights: np.ndarray) -> Polynomial:
    """Return τ Re Σ weight * stage slope on y' = λy from y = 1, as a polynomial in z = τλ."""
    powers = np.array([np.linalg.matrix_power(a, k).sum(axis=1) for k in range(len(a))])
    return Polynomial(np.r_[0, (powers @ weights).real])


def _typical_steps(increment: Polynomial) -> np.ndarray:
    """Return points z = τλ on the quarter circle where the error is that of an ordinary step."""
    for radius in np.geomspace(0.25, 8, 61):
        z = radius * _directions(9)
        if abs(increment(z) - np.expm1(z)).max() > _MATCHED_ERROR:
            break
    return z


def _stiff_estimate(
    increment: Polynomial, rule: Polynomial, order: int, typical: float
) -> tuple[float, int]:
    """Return the weight and the power of z for the second estimate, or zeros if none is needed.

    That multiple of the rule covers half the error of an unstable step.
    """
    z = np.geomspace(1, 200, 200)[:, None] * _directions(19)
    growth = abs(1 + increment(z))
    z = z[(growth > 1) & (growth < _MAX_GROWTH)]
    # The interpolant follows the slope at the end of the step, and so magnifies the error there.
    inside = np.maximum(1, 0.3 * abs(z) / sampled_terms(order))
    shortfall = inside * abs((increment(z) - np.expm1(z)) / rule(z))

    def weight(power: int) -> float:
        # No factor helps at the isolated zeros of the rule, so they must not decide it.
        return float(np.quantile(shortfall / abs(z) ** power, 0.98)) / 2 if z.size else 0.0

    if 2 * weight(0) <= _HARMLESS_SHORTFALL:
        return 0.0, 0
    power = 1 if weight(1) * typical <= 1 else 2  # ordinary steps are left to the rule itself
    return weight(power), power


def _directions(count: int) -> np.ndarray:
    """Return points of the unit circle, from the imaginary axis to the negative real axis."""
    return np.exp(1j * np.linspace(np.pi / 2, np.pi, count))
