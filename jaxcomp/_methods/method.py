"""What every method provides."""

import abc
import functools
import inspect
import numbers
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._tracing.field import Field
from .._tracing.lanes import select
from .._tracing.layout import Layout
from .._types import FlatState, Mask, PyTree, Time, Y
from .interpolant import Interpolant, sampled_terms, through_samples

Memory: TypeAlias = PyTree  # work that one step can save the next, with lanes last
# Turns a user's step into a function of `(t, y, tau, modes)` for a block of members.
TraceStep: TypeAlias = Callable[[Callable[..., Y]], Callable[..., FlatState]]


class Step(NamedTuple):
    y: FlatState
    # Signed error estimates, each shaped like y. They are smooth in the inputs, so that their
    # derivatives estimate the error of the step's derivative. `Method.error` gives their size.
    estimates: tuple[FlatState, ...] = ()
    memory: Memory = None
    diverged: Mask | bool = False  # an inner iteration did not converge
    estimate_order: Array | None = None  # by lane, where it is not the method's own


class Method(eqx.Module):
    """A one-step method: a small immutable value that knows its `order`."""

    order: eqx.AbstractVar[int]

    def __repr__(self) -> str:
        """As it is constructed, less any function or coefficients."""
        parameters = inspect.signature(type(self).__init__).parameters
        shown = (getattr(self, name, None) for name in parameters)
        numbers_only = (str(x) for x in shown if type(x) in (int, float))
        return f"{type(self).__name__}({', '.join(numbers_only)})"

    @property
    def estimate_order(self) -> int | None:
        """The error estimate shrinks like `tau**estimate_order`. None if there is no estimate."""
        return None

    @property
    def symmetric(self) -> bool:
        """Whether a step of `-tau` undoes a step of `tau`."""
        return False

    @property
    def is_implicit(self) -> bool:
        return False

    @property
    def is_one_formula(self) -> bool:
        """Whether a step needs no verdict on the steps before it."""
        return True

    @property
    def may_outrun_polynomials(self) -> bool:
        """Whether a step can be accurate although no polynomial follows the solution across it."""
        return False

    def in_regime(self, is_stiff: Mask) -> "Method":
        """The method for a step in which those lanes are stiff."""
        return self

    def for_derivatives(self, needs_slopes: bool) -> "Method":
        """The method for an adaptive derivative, which need only meet the same tolerance.

        If it `needs_slopes`, those of the interpolant must be as accurate as its values.
        """
        return self

    @property
    def remembers_for_derivatives(self) -> bool:
        """Whether memory only saves work, so that a step still depends on `(t, y)` alone."""
        return False

    def to_repeat(self, memory: Memory) -> Memory:
        """Of such a method: from the memory that a step left, that with which to take it again."""
        return None

    def prepare(self, trace_step: TraceStep) -> "Method":
        """Trace any user code that the method holds."""
        return self

    def laid_out(self, layout: Layout) -> "Method":
        """Flatten whatever the method holds that is shaped like the state."""
        return self

    def for_error_control(self) -> "Method":
        """The method for adaptive steps, whose derivatives are those of the true solution."""
        return self

    def start(self, field: Field, t: Time, y: FlatState) -> Memory:
        """The memory for the first step."""
        return None

    @abc.abstractmethod
    def step(
        self,
        field: Field,
        t: Time,
        y: FlatState,
        tau: Time,
        memory: Memory = None,
        scale: FlatState | None = None,
    ) -> Step:
        """Advance by `tau`, which may be negative or zero.

        Without `memory` everything is computed afresh, and JAX can differentiate the step in every
        mode. `scale` is the size of a negligible change in each component; without it, inner
        iterations run to round-off.
        """

    def remember(self, accepted: Mask, new: Memory, old: Memory) -> Memory:
        """The memory to go on with once a step has been judged."""
        return select(accepted, new, old)

    def error(self, estimates: tuple[FlatState, ...]) -> FlatState:
        """The size of the error in each component."""
        return functools.reduce(jnp.maximum, map(jnp.abs, estimates))

    def advance(
        self, field: Field, scale: FlatState | None, t: Time, y: FlatState, tau: Time
    ) -> FlatState:
        """Only the state after a step, which is all that an interpolant samples."""
        return self.step(field, t, y, tau, None, scale).y

    def interpolant(
        self,
        field: Field,
        t: Time,
        y: FlatState,
        tau: Time,
        y_next: FlatState,
        scale: FlatState | None,
        order: int,
        memory: Memory = None,
    ) -> Interpolant:
        """The solution across a step of any method of the given order, which left that memory."""
        advance = functools.partial(self.advance, field, scale)
        return through_samples(advance, field, t, y, tau, y_next, order)

    def interpolant_terms(self, order: int) -> int:
        """Return the number of Chebyshev terms in the interpolant."""
        return sampled_terms(order)


def positive_integer(value: object, name: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}, not {value!r}.")
    return int(value)
