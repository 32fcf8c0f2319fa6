"""The error of a backward step, in a measure that has no units.

Each entry is judged by its own size so far. That may be zero or mere round-off, so a *sample* gives
a floor: what the step would add with generic signs in λ, a little beside the solution.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._control.tolerances import Tolerances
from ..._methods.runge_kutta import ExplicitRungeKutta
from ..._system.system import Parameters
from ..._tracing.generic import beside, generic, magnitude_if_finite
from ..._tracing.lanes import largest
from ..._types import FlatState, Mask
from .step import BackStep, Change

_SLACK, _LOOSEST = 2.0, 0.005  # the error allowed: in tolerances, and at most
_SLACK_IF_MOVING = 8.0  # more, for an entry that may be small only by chance
_RESTING = 10.0  # tolerances; the solution's own steps know nothing of a component that moves less
_TRACE = 1e-6  # of the whole; an entry that has never been more need not be followed closely
_HOPELESS = 100.0  # times what is allowed
_FEW = 64  # entries are judged by the worst, and more by their root mean square


class Sizes(NamedTuple):
    """What the reverse pass has seen so far."""

    peaks: FlatState  # of each |λ|
    params: Parameters  # the peaks of their cotangents


class Judge(NamedTuple):
    """The judge of one backward step from `(y, cotangent)`."""

    method: ExplicitRungeKutta
    tolerances: Tolerances
    y: FlatState
    cotangent: FlatState
    sizes: Sizes
    motion: FlatState  # of y, across the forward step

    @property
    def _is_resting(self) -> Array:
        return jnp.abs(self.motion) <= _RESTING * self.tolerances.scale(self.y)

    @property
    def _weights(self) -> FlatState:
        """Return the size by which each entry of λ is judged.

        That of a resting component may fade and then grow again, so it is followed further down.
        """
        depth = float(jnp.finfo(self.y.dtype).tiny) ** 0.5
        floor = self.sizes.peaks * jnp.where(self._is_resting, depth, 1).astype(self.y.dtype)
        return jnp.maximum(jnp.abs(self.cotangent), floor)

    def sample(self) -> Array:
        y = beside(self.y, self.tolerances.typical(self.y), self.tolerances.precision(self.y))
        return jnp.vstack([y, generic(y, 0) * self._weights])

    def verdict(self, step: BackStep, crosses_kink: Mask | None) -> tuple[Array, Mask]:
        """Return the error, where 1 is just acceptable, and whether all of λ is far beyond that.

        Where λ is no number to begin with, nothing is wrong.
        """

        def size(change: Change) -> Array:
            extra = () if crosses_kink is None else self.method.unblended(change.estimates)
            masked = (jnp.where(in_any_lane(crosses_kink, x), x, 0) for x in extra)
            return self.method.error((*change.estimates, *masked))

        allowed = jnp.minimum(_SLACK * self.tolerances.precision(self.y), _LOOSEST)
        of_y = self.tolerances.measure(size(step.y), self.y, self.y + step.y.total) / _SLACK
        relative = self._of_cotangent(size(step.cotangent), step.cotangent)
        of_params = (
            size(x) / (self.sizes.params[name] + jnp.abs(x.total) + magnitude_if_finite(x.sample))
            for name, x in step.params.items()
        )
        relative.append(_overall(*map(magnitude_if_finite, of_params)))
        error = jnp.maximum(of_y, functools.reduce(jnp.maximum, relative) / allowed)
        is_judged = jnp.all(jnp.isfinite(self.cotangent), axis=0)
        error = jnp.where(is_judged, jnp.where(jnp.isnan(error), jnp.inf, error), 0)
        return error, relative[0] > _HOPELESS * allowed

    def _of_cotangent(self, error: FlatState, change: Change) -> list[Array]:
        """Return λ's relative error: as a whole in the units of the state, and entry by entry."""
        info, peaks = jnp.finfo(error.dtype), self.sizes.peaks
        typical = self.tolerances.typical(self.y)
        units = jnp.maximum(typical / largest(typical), info.tiny**0.3)
        faded = info.eps**2 * largest(peaks * units) + info.tiny**0.9
        whole = largest(jnp.abs(self.cotangent) * units) + faded
        # The first traces of λ down a long chain have large relative errors, at any step.
        floor = _TRACE * whole * jnp.where(peaks > 0, self._weights / peaks, 1 / units)
        own = self._weights + jnp.abs(change.total) + magnitude_if_finite(change.sample) + floor
        own = jnp.where(self._is_resting, own, _SLACK_IF_MOVING * own) + info.tiny  # λ may be zero
        return [largest(error * units) / whole, _overall(error / own)]


def in_any_lane(mask: Mask | None, x: Array) -> Array:
    """Fit the mask to an array that has a value for each lane, or one that they share."""
    assert mask is not None
    return mask if x.shape[-1] == len(mask) else jnp.any(mask, keepdims=True)


def _overall(*ratios: Array) -> Array:
    rows = [lax.collapse(x[None], 0, -1) for x in ratios]
    if (count := sum(map(len, rows))) <= _FEW:
        return functools.reduce(jnp.maximum, map(largest, rows), jnp.zeros(1, bool))
    return jnp.sqrt(sum(jnp.sum(x**2, axis=0) for x in rows) / count)
