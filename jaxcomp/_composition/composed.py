"""The composition of Deeb and Dutykh, *Error estimation for numerical approximations of ODEs via
composition techniques. Part I: One-step methods*, section 2.

For a base method Φ of order p, and γ with γ + γ̄ = 1 and γ^(p+1) + γ̄^(p+1) = 0,

    Ψ(τ) = Φ(γ̄τ) ∘ Φ(γτ).

The leading errors of the two substeps cancel, so Re Ψ has order p + 1, and 𝒞 Im Ψ estimates what
remains. That estimate vanishes on linear problems, which `guards.py` makes up for.
"""

from __future__ import annotations

import dataclasses
import math
from typing import TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._methods.field import Field
from .._methods.interpolant import Interpolant
from .._methods.method import Memory, Method, Start, Step, Taken, TraceStep
from .._tracing.continuation import Pair
from .._tracing.layout import Layout
from .._types import AnyArray, FlatState, Time
from .guards import Hint, Report, first_memory, substeps_of

_Point: TypeAlias = tuple[Pair, Pair, Hint]  # the time, state and hint that a substep starts from


def compose(method: Method, *, guard: bool = True) -> Method:
    """Run `method` twice with complex conjugate steps, for one more order and an error estimate.

    With `guard=False` the estimate is the paper's bare imaginary part. That is zero on linear
    problems and weak near equilibria, so adaptive steps may then be far too long.

    Examples:
        >>> jc.RK4().order, jc.compose(jc.RK4()).order
        (4, 5)
    """
    if not isinstance(method, Method):
        raise TypeError(f"compose needs a method, such as jaxcomp.RK4(), not {method!r}.")
    if not method.is_one_formula:
        raise ValueError(f"{method} is composed already. Pass it as it is.")
    return Composed(base=method, guard=bool(guard))  # type: ignore[call-arg]


class Composed(Method):
    """The method that `compose` returns, whose step is two complex substeps of `base`."""

    base: Method
    guard: bool = eqx.field(static=True)

    def __repr__(self) -> str:
        return f"compose({self.base}{'' if self.guard else ', guard=False'})"

    @property  # type: ignore[misc]
    def order(self) -> int:  # type: ignore[override]
        return self.base.order + (2 if self.base.symmetric else 1)

    @property
    def estimate_order(self) -> int:
        return self.base.order + 2

    @property
    def is_implicit(self) -> bool:
        return self.base.is_implicit

    @property
    def may_outrun_polynomials(self) -> bool:
        return self.base.may_outrun_polynomials

    @property
    def gamma(self) -> complex:
        """The fraction of the step that the first substep takes.

        It is γ = (1 + i tan θ) / 2 with θ = π / (2 (p + 1)), as in Algorithm 1.
        """
        return complex(1, math.tan(math.pi / (2 * (self.base.order + 1)))) / 2

    @property
    def constant(self) -> float:
        """The factor 𝒞 on Im Ψ in the estimate: max(𝒞₁, 𝒞₂), which reduces to (2p + 3) tan θ."""
        return (2 * self.base.order + 3) * 2 * self.gamma.imag

    def start(self, field: Field, t: Time, y: FlatState) -> Memory:
        return first_memory(self.base, field, t, y)

    def step(self, field: Field, start: Start, tau: Time) -> Step:
        t, y, *_ = start
        phi = substeps_of(self.base, self.gamma, field, start, tau)

        def substep(point: _Point, row: tuple[AnyArray, Pair | None]) -> tuple[_Point, Report]:
            (time, state, hint), (sign, extras) = point, row
            length = Pair(tau / 2, sign * self.gamma.imag * tau)  # γτ, then γ̄τ
            state, hint, report = phi.advance(time, state, length, hint, extras)
            return (time + length, state, hint), report

        first = Pair(t, jnp.zeros_like(t)), Pair(y, jnp.zeros_like(y)), phi.hint
        (_, psi, _), reports = lax.scan(substep, first, (np.array([1, -1], y.dtype), phi.extras))
        guarded = phi.finish(psi, reports)
        guards = guarded.estimates if self.guard else ()
        return guarded._replace(y=psi.re, estimates=(self.constant * psi.im, *guards))

    def prepare(self, trace_step: TraceStep) -> Method:
        return dataclasses.replace(self, base=self.base.prepare(trace_step))

    def laid_out(self, layout: Layout) -> Method:
        return dataclasses.replace(self, base=self.base.laid_out(layout))

    def for_error_control(self) -> Method:
        return dataclasses.replace(self, base=self.base.for_error_control())

    def interpolant(self, field: Field, step: Taken, order: int) -> Interpolant:
        # The base method's real arithmetic is as accurate here, and cheaper.
        return self.base.interpolant(field, step, order)

    def interpolant_terms(self, order: int) -> int:
        return self.base.interpolant_terms(order)
