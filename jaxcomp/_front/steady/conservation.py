"""Find the linear conservation laws of a system, from samples of its field and its jumps.

A law is a row w with w f = 0 everywhere, so that w M y keeps its value. The Jacobian at one state
would not do: it also has the null vectors of a line of steady states, as after an epidemic.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._linalg.reduction import unit_factors
from ..._system.system import System
from ..._tracing.generic import change_in
from .matrices import inverse_of, least_singular_value, product
from .samples import NEAR, Region, mass_of, samples_and_tests, samples_of

_STEADY = 8  # a leak is so many times its spread among the points beside a state
_CLEAR = 0.1  # or this share of the flows at a point on an axis
_MARGIN = 30  # a sample near a steady state can magnify a leak so much

T = TypeVar("T")


class Laws(NamedTuple):
    """Each law stands in for one equation, which the others then imply."""

    is_implied: Array  # (size,)
    rows: Array  # (size, size): w in the row of each such equation, and otherwise zero
    weights: Array  # the same for w M
    beside: Array  # the right side at one state, and at others next to it
    on_axes: Array  # and at states that have at most one component
    samples: Array
    # What was held fixed to find them, so that they can be differentiated.
    by_row: Array
    by_column: Array
    right: Array  # combines the samples into an orthonormal basis of their span, and zeros
    ones: Array  # which take the place of those zeros
    inverse: Array  # of the square matrix that results

    @classmethod
    def of(cls, system: System, region: Region, t: Array, y: Array) -> Laws:
        """Find the laws of a region, and what `leaks` needs to test them at the point (t, y)."""
        samples, beside, on_axes = samples_and_tests(*lax.stop_gradient((system, region, t, y)))
        by_row = unit_factors(jnp, _median_size(samples))
        by_column = unit_factors(jnp, jnp.max(jnp.abs(by_row * samples), axis=0))
        left, values, right = jnp.linalg.svd(by_row * samples * by_column, full_matrices=False)
        is_null = ~(values > least_singular_value(values) * values[0])
        # The pivots of the null vectors pick the equations, among those that are no constraints.
        preferred = system.mass.unconstrained(jnp.ones_like(values), 1e-6)[:, None]
        chosen = lax.linalg.lu((preferred * left * is_null)[:, ::-1])[2][::-1]
        ones = (jnp.arange(len(chosen))[:, None] == chosen) & is_null
        right = jnp.where(is_null, 0, by_column[:, None] * right.T / values)
        inverse = inverse_of(jnp.where(is_null, ones, product(by_row * samples, right)))
        condition = values[0] / jnp.min(jnp.where(is_null, jnp.inf, values))
        rows = _rounded(product(ones.astype(y.dtype), inverse), by_row.T / by_row, condition)
        found = jnp.any(ones, axis=1), rows, product(rows, mass_of(system))
        return cls(*found, beside, on_axes, samples, by_row, by_column, right, ones, inverse)

    def fail(self, change: Array, allowed: Array) -> Array:
        """Tell which laws leak, or are refuted by a change of the solution."""
        holds = jnp.abs(product(self.weights, change)) <= product(jnp.abs(self.weights), allowed)
        return ~holds | self.leaks(self.rows) | self._leak_on_axes()

    def leaks(self, rows: Array) -> Array:
        """Tell which sums of the equations are not zero, but alike all around, unlike round-off.

        Fast terms hide a slow one from the samples, but cancel where the solution has settled.
        """
        rates = product(rows, self.beside)
        flows = _flows(rows, self.beside[:, 0])
        spread = jnp.max(jnp.abs(rates - rates[:, :1]), axis=1)
        # A weight is itself inexact, so a leak must also be a fair share of the net flows.
        return jnp.abs(rates[:, 0]) > jnp.maximum(_STEADY * spread, NEAR * flows)

    def nearly_hold(self, rows: Array) -> Array:
        """Tell which sums of the equations, though no laws, are near round-off in most samples."""
        rates, flows = jnp.abs(product(rows, self.samples)), _flows(rows, self.samples)
        is_slight = rates < _MARGIN * least_singular_value(rows) * flows
        return 2 * jnp.sum(is_slight, axis=1) > jnp.sum(flows > 0, axis=1)

    def _leak_on_axes(self) -> Array:
        """Tell which laws fail where most fast terms are zero, and so have no round-off."""
        scaled = jnp.abs(self.rows) / self.by_row.T
        # A slight weight may be round-off or real, so the leak must show with it and without.
        firm = jnp.where(scaled > NEAR * jnp.max(scaled, axis=1, keepdims=True), self.rows, 0)
        rows, floats = jnp.stack([self.rows, firm]), jnp.finfo(firm.dtype)
        flows = _flows(rows, self.on_axes) + floats.tiny / floats.eps
        rates = jnp.abs(product(rows, self.on_axes))
        # The samples would show a fast leak, so that one is switched off where the solution goes.
        most = jnp.max(_flows(self.rows, self.samples), axis=1, keepdims=True)
        leaks = jnp.all(rates > _CLEAR * flows, axis=0) & (rates[0] < NEAR * most)
        return jnp.any(leaks, axis=1)

    def that_hold(self, change: Array, allowed: Array) -> Laws:
        fails = self.fail(change, allowed)
        rows, weights = (jnp.where(fails[:, None], 0, x) for x in (self.rows, self.weights))
        return self._replace(is_implied=self.is_implied & ~fails, rows=rows, weights=weights)

    def differentiable(self, system: System, region: Region) -> Array:
        """Return the weights with their derivatives, as where a law holds ratios of volumes."""
        moved = product(
            self.by_row * change_in(samples_of(system, region)), self.right, self.inverse
        )
        scaled = self.rows * self.by_row / self.by_row.T
        # Where the square matrix S moves by dS, the laws w become w (1 + dS S⁻¹)⁻¹.
        turned = lax.custom_linear_solve(lambda x: x + product(x, moved), scaled, _same, _same)
        rows = self.rows + change_in(turned) * self.by_row.T / self.by_row
        return product(rows, mass_of(system))


def by_fewest_laws(
    judge: Callable[[Array], T], suffice: Callable[[T, T], Array], is_absent: Array
) -> T:
    """Judge by the laws that always hold, or else by those that need components to be absent.

    `judge` is given the components to hold at zero, and `suffice` both of its results.
    """
    both = jax.vmap(judge)(jnp.stack([jnp.zeros_like(is_absent), is_absent]))
    first, second = (jax.tree.map(lambda x, i=i: x[i], both) for i in (0, 1))
    return jax.tree.map(functools.partial(jnp.where, suffice(first, second)), first, second)


def _flows(rows: Array, slopes: Array) -> Array:
    """Return the size that each sum of the equations would have if nothing in it cancelled."""
    return product(jnp.abs(rows), jnp.abs(slopes))


def _rounded(scaled: Array, factors: Array, condition: Array) -> Array:
    """Undo the scaling of laws, and take the weights that are whole numbers to be exact.

    Round-off in a weight would let a large component spoil a small total.
    """
    rows, doubt = scaled * factors, least_singular_value(scaled) * factors
    whole = jnp.round(rows)
    is_whole = jnp.abs(rows - whole) < jnp.minimum(3 * doubt * condition, 0.02)
    rest = jnp.where(jnp.abs(rows) < 100 * doubt, 0, rows)
    return jnp.where(is_whole & (whole != 0) & (doubt < 1), whole, rest)


def _median_size(samples: Array) -> Array:
    """Return a column with the median of each row's sizes, zeros aside."""
    count = jnp.sum(samples != 0, axis=1, keepdims=True)
    is_middle = jnp.arange(samples.shape[1])[::-1] == count // 2
    return jnp.sum(jnp.where(is_middle, jnp.sort(jnp.abs(samples)), 0), axis=1, keepdims=True)


def _same(_: object, b: Array) -> Array:
    return b
