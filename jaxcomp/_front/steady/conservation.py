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
import numpy as np
from jax import Array, lax

from ..._loop.crossings.events import jumped
from ..._system.system import Y0, Parameters, System, of_functions
from ..._tracing.function import Function, map_functions
from ..._tracing.generic import change_in, generic
from ..._tracing.interpreter import evaluate, is_inexact
from .matrices import inverse_of, least_singular_value, product

_BREACH = 0.6  # a derivative of what a law conserves counts as zero below this power of eps
_BESIDE, _NEAR = 32, 1e-3  # points that look for a leak, and their relative distance
_STEADY = 8  # a leak is so many times its spread among them

T = TypeVar("T")


class Region(NamedTuple):
    """The points at which a system is sampled, one in each lane."""

    ts: Array
    ys: Array
    is_absent: Array  # components that stay at zero, and so are held there in the samples

    @classmethod
    def between(
        cls, y0: Array, y: Array, typical: Array, horizon: Array, is_absent: Array
    ) -> Region:
        count = 2 * len(y) + 8
        along, less, more = 2 * jnp.abs(_generic(jnp.zeros((3, len(y), count), y.dtype), 0)) - 1
        moves = along * (y0 - y)[:, None] - less * y[:, None] / 2 + 0.01 * more * typical[:, None]
        # Far from y, one exponential may hide all other terms. Very near, round-off does.
        radii = np.resize(np.array([1, 0.3, 0.1, 0.03, 0.03], y.dtype), count)
        points = jnp.where(is_absent[:, None], 0, y[:, None] + radii * moves)
        spread = np.r_[np.linspace(0.01, 0.99, count // 2), np.geomspace(1e-12, 0.5, count // 2)]
        return cls(horizon * spread.astype(y.dtype), points, is_absent)


class Laws(NamedTuple):
    """Each law stands in for one equation, which the others then imply."""

    is_implied: Array  # (size,)
    rows: Array  # (size, size): w in the row of each such equation, and otherwise zero
    weights: Array  # the same for w M
    beside: Array  # the right side at one state, and at others next to it
    # What was held fixed to find them, so that they can be differentiated.
    by_row: Array
    by_column: Array
    right: Array  # combines the samples into an orthonormal basis of their span, and zeros
    ones: Array  # which take the place of those zeros
    inverse: Array  # of the square matrix that results

    @classmethod
    def of(cls, system: System, region: Region, t: Array, y: Array) -> Laws:
        """Find the laws of a region, and what `leaks` needs to test them at the point (t, y)."""
        samples, beside = _samples_and_beside(*lax.stop_gradient((system, region, t, y)))
        by_row = _reciprocal(_median_size(samples))
        by_column = _reciprocal(jnp.max(jnp.abs(by_row * samples), axis=0))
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
        found = jnp.any(ones, axis=1), rows, product(rows, mass_of(system)), beside
        return cls(*found, by_row, by_column, right, ones, inverse)

    def fail(self, change: Array, allowed: Array) -> Array:
        """Tell which laws leak, or are refuted by a change of the solution."""
        holds = jnp.abs(product(self.weights, change)) <= product(jnp.abs(self.weights), allowed)
        return ~holds | self.leaks(self.rows)

    def leaks(self, rows: Array) -> Array:
        """Tell which sums of the equations are not zero, but alike all around, unlike round-off.

        Fast terms hide a slow one from the samples, but cancel where the solution has settled.
        """
        rates, flows = (
            product(rows, self.beside),
            product(jnp.abs(rows), jnp.abs(self.beside[:, 0])),
        )
        spread = jnp.max(jnp.abs(rates - rates[:, :1]), axis=1)
        # A weight is itself inexact, so a leak must also be a fair share of the net flows.
        return jnp.abs(rates[:, 0]) > jnp.maximum(_STEADY * spread, _NEAR * flows)

    def that_hold(self, change: Array, allowed: Array) -> Laws:
        fails = self.fail(change, allowed)
        rows, weights = (jnp.where(fails[:, None], 0, x) for x in (self.rows, self.weights))
        return self._replace(is_implied=self.is_implied & ~fails, rows=rows, weights=weights)

    def differentiable(self, system: System, region: Region) -> Array:
        """Return the weights with their derivatives, as where a law holds ratios of volumes."""
        moved = product(self.by_row * change_in(_samples(system, region)), self.right, self.inverse)
        scaled, eye = (
            self.rows * self.by_row / self.by_row.T,
            jnp.eye(len(moved), dtype=moved.dtype),
        )
        # Where the square matrix S moves by dS, the laws w become w (1 + dS S⁻¹)⁻¹.
        turned = lax.custom_linear_solve(lambda x: product(x, eye + moved), scaled, _same, _same)
        rows = self.rows + change_in(turned) * self.by_row.T / self.by_row
        return product(rows, mass_of(system))

    def with_breaches(self, system: System, region: Region) -> Array:
        """Return 0, with a derivative of NaN by each entry whose change would break a law.

        A rate that is zero may be such an entry, or a catalyst that is absent.
        """
        inputs = system.parameters([Y0, *of_functions(system.parameters())])
        inputs = {name: x for name, x in inputs.items() if is_inexact(x)}
        masks = self._breaches(*lax.stop_gradient((system, region, inputs)))
        zeros = [_nan_by(masks[name], x).sum() for name, x in inputs.items()]
        return jnp.sum(jnp.stack(zeros)).astype(system.y0.dtype)

    def _breaches(self, system: System, region: Region, inputs: Parameters) -> Parameters:
        def sampled(values: Parameters) -> Array:
            ys = jnp.where(region.is_absent[:, None], values[Y0][:, None], region.ys)
            return _samples(system.with_parameters(values), region._replace(ys=ys))

        samples, pull = jax.vjp(sampled, inputs)
        law = product(_generic(self.by_row.T, 1), self.ones.astype(samples.dtype), self.inverse)
        # A change within the span of the samples only turns the laws.
        scaled, outside = self.by_row * samples, (_generic(samples[:1], 2) * self.by_column).T
        outside -= product(self.right, product(scaled, self.right).T, scaled, outside)
        anything = _generic(samples, 3)
        weights = [self.by_row * x * outside.T for x in (law.T, anything)]
        found = jax.vmap(pull)(jnp.stack([*weights, region.is_absent[:, None] * anything]))[0]
        least = jnp.finfo(samples.dtype).eps ** _BREACH
        leaks = {name: jnp.abs(x[0]) > least * jnp.abs(x[1]) for name, x in found.items()}
        # Whatever makes one absent component appear may make that one appear which breaks a law.
        feeds = {name: x[2] != 0 for name, x in found.items()} | {Y0: region.is_absent}
        return {name: x | (feeds[name] & jnp.any(leaks[Y0])) for name, x in leaks.items()}


def by_fewest_laws(
    judge: Callable[[Array], T], suffice: Callable[[T, T], Array], is_absent: Array
) -> T:
    """Judge by the laws that always hold, or else by those that need components to be absent.

    `judge` is given the components to hold at zero, and `suffice` both of its results.
    """
    both = jax.vmap(judge)(jnp.stack([jnp.zeros_like(is_absent), is_absent]))
    first, second = (jax.tree.map(lambda x, i=i: x[i], both) for i in (0, 1))
    return jax.tree.map(functools.partial(jnp.where, suffice(first, second)), first, second)


def slopes(system: System, ts: Array, ys: Array) -> Array:
    """Return the right side at a point in each lane, for a system that has no lanes."""
    system = _in_lanes(system)
    modes = system.free_modes()[: system.switches.num_modes if system.switches else 0]
    field = system.field.with_open_floors().for_derivatives()
    if not field.is_scalar:
        return jnp.broadcast_to(system.mass.combined(field(ts, ys, modes)), ys.shape)
    # XLA compiles each piece of a stack apart, but a choice between them as one loop.
    pieces = field.map(lambda *args: evaluate(field.program, args), ts, ys, modes)
    rows, found = np.arange(len(ys))[:, None], jnp.zeros_like(ys)
    for k, piece in enumerate(pieces):
        found = jnp.where(rows == k, piece, found)
    return system.mass.combined(found)


def mass_of(system: System) -> Array:
    return _in_lanes(system).mass.times(jnp.eye(len(system.y0), dtype=system.y0.dtype))


def _samples_and_beside(system: System, region: Region, t: Array, y: Array) -> tuple[Array, Array]:
    """Return the samples, and the right side at y and beside it, from one copy of the field."""
    factors = 1 + _NEAR * np.random.default_rng(0).uniform(-1, 1, (len(y), _BESIDE))
    factors[:, 0] = 1
    ts = jnp.concatenate([jnp.full(_BESIDE, t), region.ts])
    found = slopes(system, ts, jnp.hstack([y[:, None] * factors.astype(y.dtype), region.ys]))
    return _with_jumps(system, region, found[:, _BESIDE:]), found[:, :_BESIDE]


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


def _samples(system: System, region: Region) -> Array:
    return _with_jumps(system, region, slopes(system, region.ts, region.ys))


def _with_jumps(system: System, region: Region, of_field: Array) -> Array:
    ts, ys, _ = region
    found, in_lanes = [of_field], _in_lanes(system)
    for event in map_functions(Function.for_derivatives, in_lanes.events):
        if event.jump is not None:
            rows = max((len(event.jump.params[i]) for i in event.columns), default=1)
            counts = np.arange(max(rows, len(ts)), dtype=np.int32)
            points = ts[counts % len(ts)], ys[:, counts % len(ts)]
            after = jumped(event, jnp.asarray(counts >= 0), jnp.asarray(counts % rows), *points)
            found.append(in_lanes.mass.times(after - points[1]))
    samples = jnp.concatenate(found, axis=1)
    return jnp.where(jnp.all(jnp.isfinite(samples), axis=0), samples, 0)


def _in_lanes(system: System) -> System:
    return jax.tree.map(lambda x: x[..., None], system)


def _reciprocal(sizes: Array) -> Array:
    return 1 / jnp.where(sizes > 0, sizes, 1)


def _generic(like: Array, seed: int) -> Array:
    return generic(like[..., None], seed)[..., 0]


def _nan_by(mask: Array, x: Array) -> Array:
    """Return zeros whose derivative is NaN by the entries in the mask, in either mode.

    A product with NaN would also spoil the directions that leave those entries alone. So a
    change overflows, and then meets a zero, from whichever end it comes.
    """
    huge = jnp.where(mask, float(jnp.finfo(x.dtype).max) ** 0.95, 0).astype(x.dtype)
    return change_in(x) * huge * huge * (0 * huge) * huge * huge
