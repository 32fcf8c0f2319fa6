"""An explicit and an implicit method, of which each member uses one at a time."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array

from .._methods.field import Field
from .._methods.interpolant import Interpolant
from .._methods.method import Memory, Method, Start, Step, Taken
from .._tracing.lanes import where_needed
from .._types import FlatState, Mask, Time


class Alternating(Method):
    """Two methods, of which the stiff one takes the steps that stability would limit."""

    explicit: Method
    stiff: Method
    is_stiff: Mask | None = None  # `_loop/stiffness.py` decides this, for each step

    def __repr__(self) -> str:
        return f"{self.explicit}, and {self.stiff} where stiff"

    @property  # type: ignore[misc]
    def order(self) -> int:  # type: ignore[override]
        return min(self.explicit.order, self.stiff.order)

    @property
    def estimate_order(self) -> int | None:
        return self.explicit.estimate_order

    @property
    def is_implicit(self) -> bool:
        return True

    @property
    def is_one_formula(self) -> bool:
        return False

    def in_regime(self, is_stiff: Mask) -> Method:
        return alternating(self.explicit, self.stiff, is_stiff)

    @property
    def remembers_for_derivatives(self) -> bool:
        return self.stiff.remembers_for_derivatives

    def to_repeat(self, memory: Memory) -> Memory:
        return self.stiff.to_repeat(memory)

    def start(self, field: Field, t: Time, y: FlatState) -> Memory:
        return self.stiff.start(field, t, y)

    def step(self, field: Field, start: Start, tau: Time) -> Step:
        """Step by each method in its own lanes.

        In the other lanes it takes a step of no length, which sends no NaN to a gradient.
        """
        t, y, memory, scale = start

        def by(method: Method, lanes: Mask, memory: Memory, otherwise: FlatState) -> Step:
            @jax.jit  # so that it is traced once, for its shapes and for itself
            def taken() -> Step:
                step = method.step(field, Start(t, y, memory, scale), jnp.where(lanes, tau, 0))
                return step._replace(diverged=jnp.broadcast_to(step.diverged, t.shape))

            blank = jax.tree.map(jnp.zeros_like, taken.eval_shape())
            return where_needed(lanes, taken, blank._replace(y=otherwise, memory=memory))

        is_stiff = self._stiff_lanes(t)
        explicit = by(self.explicit, ~is_stiff, None, y)
        implicit = by(self.stiff, is_stiff, memory, explicit.y)
        if_stiff, if_not = (jnp.float32(x.estimate_order) for x in (self.stiff, self.explicit))
        estimates = explicit.estimates + implicit.estimates
        order = jnp.where(is_stiff, if_stiff, if_not)
        return implicit._replace(estimates=estimates, estimate_order=order)

    def error(self, estimates: tuple[FlatState, ...]) -> FlatState:
        """Size the estimates as the explicit method does, whose own come first and may blend."""
        return self.explicit.error(estimates)

    def interpolant(self, field: Field, step: Taken, order: int) -> Interpolant:
        t, y, tau, y_next, *_ = step
        zeros = jnp.zeros((self.interpolant_terms(order), *y.shape), y.dtype)

        def by(method: Method, lanes: Mask, otherwise: Array) -> Array:
            def found() -> Array:
                length, end = jnp.where(lanes, tau, 0), jnp.where(lanes, y_next, y)
                own = step._replace(tau=length, y_next=end)
                terms = method.interpolant(field, own, method.order).terms
                return jnp.concatenate([terms, zeros[len(terms) :]])

            return where_needed(lanes, found, otherwise)

        is_stiff = self._stiff_lanes(t)
        both = by(self.stiff, is_stiff, by(self.explicit, ~is_stiff, zeros))
        return Interpolant(t, tau, y, y_next, both)

    def interpolant_terms(self, order: int) -> int:
        return max(x.interpolant_terms(x.order) for x in (self.explicit, self.stiff))

    def _stiff_lanes(self, t: Time) -> Mask:
        return jnp.zeros(t.shape, bool) if self.is_stiff is None else self.is_stiff


def alternating(explicit: Method, stiff: Method, is_stiff: Mask | None = None) -> Method:
    return Alternating(explicit=explicit, stiff=stiff, is_stiff=is_stiff)  # type: ignore[call-arg]
