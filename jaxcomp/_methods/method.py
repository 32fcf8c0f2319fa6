"""What every method provides. States have shape `(size, lanes)`, and times `(lanes,)`."""

import abc
import functools
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._tracing.field import Field
from .._tracing.function import Function
from .._tracing.lanes import select
from .interpolant import Interpolant, sampled_terms, through_samples


class Step(NamedTuple):
    y: Any
    # Signed error estimates, each shaped like y. They are smooth in the inputs, so that their
    # derivatives estimate the error of the step's derivative. `Method.error` gives their size.
    estimates: tuple[Any, ...] = ()
    memory: Any = None
    diverged: Any = False  # per lane: an inner iteration did not converge


class Method(eqx.Module):
    """A one-step method: a small immutable value that knows its `order`."""

    order: eqx.AbstractVar[int]

    @property
    def estimate_order(self) -> int | None:
        """The error estimate shrinks like `tau**estimate_order`. None if there is no estimate."""
        return None

    @property
    def symmetric(self) -> bool:
        """Whether a step of `-tau` undoes a step of `tau`."""
        return False

    def prepare(self, trace_step: Callable[[Callable[..., Any]], Function]) -> "Method":
        """Trace any user code that the method holds."""
        return self

    def start(self, field: Field, t: Array, y: Array) -> Any:
        """The first `memory`: work that one step can save the next, with lanes last."""
        return None

    @abc.abstractmethod
    def step(
        self, field: Field, t: Array, y: Array, tau: Array, memory: Any = None, scale: Any = None
    ) -> Step:
        """Advance by `tau`, which may be negative or zero.

        Without `memory` everything is computed afresh, and JAX can differentiate the step in every
        mode. `scale` is the size of a negligible change in each component; without it, inner
        iterations run to round-off.
        """

    def remember(self, accepted: Array, new: Any, old: Any) -> Any:
        """The memory to go on with once a step has been judged."""
        return select(accepted, new, old)

    def error(self, estimates: tuple[Array, ...]) -> Array:
        """The size of the error in each component."""
        return functools.reduce(jnp.maximum, map(jnp.abs, estimates))

    def advance(self, field: Field, scale: Any, t: Array, y: Array, tau: Array) -> Array:
        """Only the state after a step, which is all that an interpolant samples."""
        return self.step(field, t, y, tau, None, scale).y

    def interpolant(
        self, field: Field, t: Array, y: Array, tau: Array, y_next: Array, scale: Any, order: int
    ) -> Interpolant:
        """The solution across a step of any method of the given order, from y to y_next."""
        advance = functools.partial(self.advance, field, scale)
        return through_samples(advance, field, t, y, tau, y_next, order)

    def interpolant_terms(self, order: int) -> int:
        """The length of that interpolant's `bulge`."""
        return sampled_terms(order)


def positive_integer(value: Any, name: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}, not {value!r}.")
    return int(value)
