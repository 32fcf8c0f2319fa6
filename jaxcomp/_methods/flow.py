"""A one-step method that the user writes as a function."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import equinox as eqx
from jax import Array

from .._types import RealLike, Time, Y
from .field import Field
from .method import Method, Start, Step, TraceStep, positive_integer
from .outrunning import Outrunning

# (f, t, y, tau) -> y_next
UserStep: TypeAlias = Callable[[Callable[[RealLike, Y], Y], Array, Y, Array], Y]


class Flow(Outrunning):
    """A method made from a step `fn(f, t, y, tau) -> y_next`.

    Write `fn` for real numbers and your own pytree `y`. In it, `f(t, y)` has `args` bound.
    Composition needs the true `order`. Pass `symmetric=True` if a step of `-tau` undoes a step of
    `tau`: the composition then reports two more orders, not one.

    Examples:
        >>> euler = jc.Flow(lambda f, t, y, tau: y + tau * f(t, y), order=1)
        >>> sol = jc.solve(lambda t, y, args: -y, (0, 1), 1.0, method=jc.compose(euler))
        >>> print(f"{sol.y:.3f}")
        0.368
    """

    fn: Callable[..., Y]  # a `UserStep`, until `prepare` traces it
    order: int = eqx.field(static=True)
    is_symmetric: bool = eqx.field(static=True)

    def __init__(self, fn: UserStep, order: int, *, symmetric: bool = False) -> None:
        if not callable(fn):
            raise TypeError(f"Flow needs a function fn(f, t, y, tau), not {fn!r}.")
        self.fn, self.order, self.is_symmetric = fn, positive_integer(order, "order"), symmetric

    @property
    def symmetric(self) -> bool:
        return self.is_symmetric

    def prepare(self, trace_step: TraceStep) -> Method:
        return Flow(trace_step(self.fn), self.order, symmetric=self.symmetric)

    def step(self, field: Field, start: Start, tau: Time) -> Step:
        return Step(self.fn(start.t, start.y, tau, field.modes))  # as traced by `prepare`
