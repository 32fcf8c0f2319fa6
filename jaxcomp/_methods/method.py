"""The interface that every one-step method implements."""

import abc
import functools
import inspect
import numbers
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._linalg.jacobian import Stability
from .._tracing.lanes import select
from .._tracing.layout import Layout
from .._types import FlatState, Mask, PyTree, Time, Y
from .field import Field
from .interpolant import Interpolant, sampled_terms, through_samples

Memory: TypeAlias = PyTree  # work that one step can save the next, with lanes last
# A `TraceStep` turns a user's step into a function of `(t, y, tau, modes)` for a block.
TraceStep: TypeAlias = Callable[[Callable[..., Y]], Callable[..., FlatState]]


class Start(NamedTuple):
    """The state from which a step starts."""

    t: Time
    y: FlatState
    # Without memory everything is computed afresh, and JAX can differentiate the step in any mode.
    memory: Memory = None
    # The size of a negligible change in each component. Without it, iterations run to round-off.
    scale: FlatState | None = None


class Taken(NamedTuple):
    """A step from `(t, y)` to `(t + tau, y_next)`, with the memory that it left."""

    t: Time
    y: FlatState
    tau: Time
    y_next: FlatState
    memory: Memory
    scale: FlatState | None


class Step(NamedTuple):
    """The result of one step, before the controller accepts or rejects it."""

    y: FlatState
    # Signed error estimates, each shaped like y. They are smooth in the inputs, so that their
    # derivatives estimate the error of the step's derivative. `Method.error` gives their size.
    estimates: tuple[FlatState, ...] = ()
    memory: Memory = None
    diverged: Mask | bool = False  # an inner iteration did not converge
    estimate_order: Array | None = None  # by lane, where it is not the method's own
    stability: Stability | None = None  # from an implicit method, if growth is watched


class Method(eqx.Module):
    """A one-step method: a small immutable value that knows its `order`."""

    order: eqx.AbstractVar[int]

    def __repr__(self) -> str:
        """Show the call that constructs the method, with only its numeric arguments."""
        parameters = inspect.signature(type(self).__init__).parameters
        shown = (getattr(self, name, None) for name in parameters)
        numbers_only = (str(x) for x in shown if type(x) in (int, float))
        return f"{type(self).__name__}({', '.join(numbers_only)})"

    @property
    def estimate_order(self) -> int | None:
        """The power of `tau` in the error estimate, or None if the method has no estimate."""
        return None

    @property
    def symmetric(self) -> bool:
        """True if a step of `-tau` undoes a step of `tau`."""
        return False

    @property
    def is_implicit(self) -> bool:
        return False

    @property
    def is_one_formula(self) -> bool:
        """False for a method that changes formula on the way, such as `Auto`."""
        return True

    @property
    def may_outrun_polynomials(self) -> bool:
        """True if an accurate step can be too long for a polynomial to interpolate.

        An exponential method, for example, can cross many periods of an oscillation in one step.
        """
        return False

    def in_regime(self, is_stiff: Mask) -> "Method":
        """Return the method for a step in which the lanes marked by `is_stiff` are stiff."""
        return self

    @property
    def remembers_for_derivatives(self) -> bool:
        """True if the method keeps its memory while derivatives are computed.

        The memory must then only save work, so that a step still depends on `(t, y)` alone.
        """
        return False

    def to_repeat(self, memory: Memory) -> Memory:
        """Return the memory needed to replay a step, given the memory that the step left.

        Only a method that `remembers_for_derivatives` needs any.
        """
        return None

    def prepare(self, trace_step: TraceStep) -> "Method":
        """Return the method with any user code that it holds replaced by `trace_step` of it."""
        return self

    def laid_out(self, layout: Layout) -> "Method":
        """Return the method with any data that is shaped like the state flattened like it."""
        return self

    def for_error_control(self) -> "Method":
        """Return the method to use with adaptive steps.

        Derivatives are then those of the true solution, so they ignore the method's parameters.
        """
        return self

    def start(self, field: Field, t: Time, y: FlatState) -> Memory:
        """Return the memory for the first step."""
        return None

    @abc.abstractmethod
    def step(self, field: Field, start: Start, tau: Time) -> Step:
        """Advance by `tau`, which may be negative or zero."""

    def remember(self, accepted: Mask, new: Memory, old: Memory) -> Memory:
        """Return the memory for the next step, by default `new` only where it was accepted."""
        return select(accepted, new, old)

    def error(self, estimates: tuple[FlatState, ...]) -> FlatState:
        """Combine the signed estimates into the size of the error in each component."""
        return functools.reduce(jnp.maximum, map(jnp.abs, estimates))

    def advance(
        self, field: Field, scale: FlatState | None, t: Time, y: FlatState, tau: Time
    ) -> FlatState:
        """Return only the state after a step, which is all that an interpolant samples."""
        return self.step(field, Start(t, y, None, scale), tau).y

    def interpolant(self, field: Field, step: Taken, order: int) -> Interpolant:
        """Return the dense output across a step that a method of that order has taken.

        That may be a composition of this method, and so have a higher order.
        """
        advance = functools.partial(self.advance, field, step.scale)
        return through_samples(advance, field, *step[:4], order)

    def interpolant_terms(self, order: int) -> int:
        """Return the number of Chebyshev terms in the interpolant."""
        return sampled_terms(order)


def positive_integer(value: object, name: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}, not {value!r}.")
    return int(value)
