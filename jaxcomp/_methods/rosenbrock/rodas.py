"""The step of Rodas5P. With J and f_t taken at its start (t, y), the stages are

    (M - γhJ) k_i = γh f(t + c_i h, y + Σ a_ij k_j) + γ M Σ C_ij k_j + γh² d_i f_t.

The eighth is the usual error estimate. It fades as stiffness grows, and is then blind to the error
of the interpolant u. So a ninth solves (M - γhJ) k = γh (f(u) - Mu') inside the step, which has the
same form. It is one step of Newton's method, and in a stiff component finds the error of u itself.
A tenth takes a second such step, which shows whether J still holds there. A start on the stiff side
of a kink, or beside a root, would otherwise damp every stage and both estimates.
"""

from __future__ import annotations

import functools

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import Polynomial, chebyshev

from ..._linalg.jacobian import Stability
from ..._linalg.numbers import mix
from ..._tracing.lanes import largest
from ..._tracing.rows import with_row_at
from ..._types import FlatState, Mask, PyTree, Time
from ..explicit import weighted
from ..field import Field
from ..interpolant import Interpolant, through_values
from ..method import Memory, Method, Start, Step, Taken
from .coefficients import GAMMA, NODES, A, C, D, H
from .linearisation import linearised

_RESULT = np.array([*A[-1], 1])
_STAGES = len(_RESULT) + 2
_STALLED = 1e-4  # corrections that shrink by less than this share do not converge
_INSIDE = 0.45  # the fraction of a step at which the defect shows most of the interpolant's error
# From the stages to the Chebyshev terms of an `Interpolant`.
_POINTS = chebyshev.chebpts1(3)
_TO_TERMS = np.linalg.solve(
    chebyshev.chebvander(_POINTS, 2), np.vander((_POINTS + 1) / 2, 3, True) @ H
)


class Rodas5P(Method):
    """Steinebach's Rosenbrock method of order 5, which is L-stable and quick to compile.

    Examples:
        >>> sol = jc.solve(lambda t, y, args: -y, (0, 1), 1.0, method=jc.Rodas5P())
        >>> print(f"{sol.y:.3f}")
        0.368
    """

    order: int = eqx.field(static=True, default=5, init=False)

    @property
    def estimate_order(self) -> int:
        return 5

    @property
    def is_implicit(self) -> bool:
        return True

    @property
    def remembers_for_derivatives(self) -> bool:
        return True

    def start(self, field: Field, t: Time, y: FlatState) -> Memory:
        """Return a blank. The memory holds the terms of the interpolant, and no step reads it."""
        return jnp.zeros((len(H), *y.shape), y.dtype)

    def remember(self, accepted: Mask, new: Memory, old: Memory) -> Memory:
        return old

    def to_repeat(self, memory: Memory) -> Memory:
        return memory

    def step(self, field: Field, start: Start, tau: Time) -> Step:
        t, y, memory, _ = start
        in_time, factors, solve = linearised(field, t, y, tau, GAMMA)
        mass, lengths = field.mass, field.mass.lengths(tau)

        def add_stage(stages: Array, row: PyTree) -> tuple[Array, Array]:
            index, a, c, node, d = row
            slope = field(t + node * tau, y + weighted(list(a), stages)) + d * tau * in_time
            known = GAMMA * (lengths * slope + mass.times(weighted(list(c), stages)))
            return with_row_at(stages, index, solve(known)), known

        rows = np.arange(_STAGES, dtype=np.uint32), *(x.astype(y.dtype) for x in _rows())
        stages, knowns = lax.scan(add_stage, jnp.zeros((_STAGES, *y.shape), y.dtype), rows)
        y_next, (*_, usual, inside, again) = y + weighted(_RESULT.tolist(), stages), stages
        doubt = _doubt(*lax.stop_gradient((y_next, knowns[-2], inside, again)))
        terms = None if memory is None else mix(_TO_TERMS, stages)
        step = Step(y_next, (usual, doubt * inside), terms)
        if not field.stepping.watches_growth:
            return step
        stability = Stability.of(GAMMA * tau, factors, knowns[0], stages[0], mass)
        return step._replace(stability=stability)

    def interpolant(self, field: Field, step: Taken, order: int) -> Interpolant:
        """Return the step's own polynomial, or for a composed step one through further steps."""
        if order == self.order:
            return Interpolant(step.t, step.tau, step.y, step.y_next, step.memory)
        advance = functools.partial(self.advance, field, step.scale)
        return through_values(advance, self.order, *step[:4], self.interpolant_terms(order))

    def interpolant_terms(self, order: int) -> int:
        return len(H) if order == self.order else order


def _doubt(y: FlatState, defect: FlatState, first: FlatState, second: FlatState) -> Array:
    """Return the factor by which the first of two Newton corrections understates the error.

    Corrections that shrink at a rate ρ add up to 1 / (1 - ρ) times the first. If they hardly shrink
    at all, J says nothing about the field here, and the whole defect counts.
    """
    size, shrinking = jnp.abs(first), jnp.abs(first - second)
    is_resolved = size > 16 * jnp.finfo(y.dtype).eps * largest(jnp.abs(y))
    total = jnp.where(shrinking > _STALLED * size, size / shrinking, jnp.inf)
    factor = jnp.minimum(total, jnp.abs(defect) / size)
    return jnp.where(is_resolved & (factor > 1), factor, 1)


@functools.cache
def _rows() -> list[np.ndarray]:
    """Tabulate a, C, c and d for all stages."""
    s = Polynomial([0, 1])
    u = [s * b + s * (1 - s) * Polynomial(h) for b, h in zip(_RESULT, np.transpose(H), strict=True)]
    value, slope = [p(_INSIDE) for p in u], [-p.deriv()(_INSIDE) for p in u]
    a, c = [*A, value, [*value, 1]], [*C, slope, [*slope, -1 / GAMMA]]
    square = (np.array([row + [0] * (_STAGES - 1 - len(row)) for row in x]) for x in (a, c))
    return [*square, np.array([*NODES, _INSIDE, _INSIDE]), np.array([*D, 0, 0])]
