"""The Borel-Padé-Laplace integrator, as in Deeb and Dutykh, *Error estimation for numerical
approximations of ODEs via composition techniques. Part I: One-step methods*.

With c_k the terms of the solution's series, and s the fraction of the step:

    Borel     B(ξ) = Σ c_(k+1) ξ^k / k!, for k < p
    Padé      P = N / Q = B + O(ξ^p), with degrees that add up to p - 1
    Laplace   y(s) = y + s Σ ω_i P(s ξ_i), by Gauss-Laguerre quadrature

The quadrature is exact on B, where it gives back the Taylor polynomial. So only P - B is summed,
which is -E / Q for E the part of Q B from ξ^p on. The order is then p whatever round-off does to Q.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._types import Time
from . import pade
from .field import Field
from .method import Method, Start, Step, positive_integer
from .taylor import end_and_defects, joined_terms, polynomial_and_rate


class BPL(Method):
    """Borel-Padé-Laplace summation of the solution's series, truncated at the given order.

    Examples:
        >>> sol = jc.solve(lambda t, y, args: -y, (0, 1), 1.0, method=jc.BPL(5))
        >>> print(f"{sol.y:.3f}")
        0.368
    """

    order: int = eqx.field(static=True)

    def __init__(self, order: int) -> None:
        self.order = positive_integer(order, "order")

    @property
    def estimate_order(self) -> int:
        return self.order + 1

    def step(self, field: Field, start: Start, tau: Time) -> Step:
        t, y, *_ = start
        terms = joined_terms(field, t, y, tau, self.order)
        correction = _Correction(terms) if self.order > 2 else None

        def path(s: float | Array) -> tuple[Array, Array]:
            change, rate = polynomial_and_rate(terms, s)
            more_change, more_rate = correction(s) if correction else (0, 0)
            return y + (change + more_change), rate + more_rate

        # The defect is the paper's residual times tau, which gives it the units of y.
        return Step(*end_and_defects(path, field, t, tau, self.order))


class _Correction:
    """The difference between BPL's sum and the Taylor polynomial."""

    def __init__(self, terms: Sequence[Array]) -> None:
        self.order, degree = len(terms), (len(terms) - 1) // 2
        self.nodes, self.weights = np.polynomial.laguerre.laggauss(self.order + 1)
        # In the variable ξ / unit, neither factorials nor powers of the nodes overflow.
        unit = max(1.0, self.order / math.e)
        self.nodes = self.nodes / unit
        borel = [term * (unit**k / math.factorial(k)) for k, term in enumerate(terms)]
        self.q = pade.denominator(borel, degree, self.nodes)
        self.excess: list[Any] = [
            sum(self.q[j - 1] * borel[k - j] for j in range(k - self.order + 1, degree + 1))
            for k in range(self.order, self.order + degree)
        ]

    def __call__(self, s: float | Array) -> tuple[Array, Array]:
        """Return the correction at the fraction s of the step, and its derivative by s."""
        dtype, p = self.q[0].dtype, self.order
        nodes = self.nodes[:, None, None]
        weights = (-self.weights[:, None, None] * nodes ** (p - 1)).astype(dtype)
        x = s * nodes.astype(dtype)
        # With E = x**(p - 1) e(x), the correction is s**p Σ weights e / Q.
        e, e_slope = polynomial_and_rate([c[None] for c in self.excess], x)
        q, q_slope = polynomial_and_rate([c[None] for c in self.q], x)
        ratio = e / (1 + q)
        ratio_slope = (e_slope - ratio * q_slope) / (1 + q)
        change = jnp.sum(weights * ratio, axis=0)
        rate = jnp.sum(weights * (p * ratio + x * ratio_slope), axis=0)
        return s**p * change, s ** (p - 1) * rate
