"""The named implicit methods. All are collocation methods, and so follow from their nodes."""

from __future__ import annotations

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._tracing.field import Field
from ..._types import FlatState, Time
from ..interpolant import Interpolant
from ..method import Memory, Method, Step, positive_integer
from .collocation import collocation_tableau, gauss_nodes, lagrange, radau_nodes, values_at
from .history import History, Stages
from .method import ImplicitRungeKutta, interpolant_rule
from .newton_matrix import Jacobian, NewtonMatrix
from .numbers import complex_constant, mix, stage_sum
from .stages import StageEquations


class Gauss(ImplicitRungeKutta):
    """Gauss-Legendre collocation, of order `2 * stages`: symmetric, symplectic and A-stable."""

    stages: int = eqx.field(static=True)

    def __init__(self, stages: int = 2) -> None:
        self.stages = positive_integer(stages, "stages")
        tableau = collocation_tableau(gauss_nodes(self.stages))
        super().__init__(tableau=tableau, order=2 * self.stages)


class LobattoIIIA(ImplicitRungeKutta):
    """Collocation at both ends and the middle, of order 4: symmetric and A-stable."""

    def __init__(self) -> None:
        super().__init__(tableau=collocation_tableau(np.array([0, 0.5, 1])), order=4)


class RadauIIA(ImplicitRungeKutta):
    """Radau collocation, of order `2 * stages - 1`: L-stable, and the choice for stiff problems."""

    stages: int = eqx.field(static=True)

    def __init__(self, stages: int = 3) -> None:
        self.stages = positive_integer(stages, "stages")
        tableau = collocation_tableau(radau_nodes(self.stages))
        super().__init__(tableau=tableau, order=2 * self.stages - 1)

    @property
    def estimate_order(self) -> int:
        return self.stages + 1

    def for_derivatives(self, needs_slopes: bool) -> Method:
        return _RadauForDerivatives(self.stages, needs_slopes)

    def estimates(
        self, equations: StageEquations[Array], matrix: NewtonMatrix, z: Array
    ) -> tuple[Array, ...]:
        """The error of the collocation polynomial where it is worst, from its defect there.

        The usual estimate takes the defect at the start. That one vanishes with growing stiffness,
        and lets steps pass over changes that saved values and events would need.
        """
        nodes, grid = self.tableau.c, np.linspace(0, 1, 201)
        x = grid[[np.argmax(abs(grid * np.prod(grid[:, None] - nodes, axis=1)))]]
        value = equations.y + stage_sum(values_at(self.tableau, x)[0], z)
        rise = stage_sum(lagrange(nodes, x)[0] @ np.linalg.inv(self.tableau.a), z)
        slope = equations.field(equations.t + float(x[0]) * equations.h, value)
        return ((matrix.damped(equations.h * slope - rise) * complex_constant(matrix.shift, z)).re,)


class _RadauForDerivatives(RadauIIA):
    """It remembers only its stages, since reverse mode keeps the memory of many steps."""

    needs_slopes: bool = eqx.field(static=True)

    def __init__(self, stages: int, needs_slopes: bool) -> None:
        super().__init__(stages)
        self.needs_slopes = needs_slopes

    @property
    def remembers_for_derivatives(self) -> bool:
        return True

    def start(self, field: Field, t: Time, y: FlatState) -> History[Array]:
        return History(Stages.none(self.tableau, y, t), None)

    def to_repeat(self, memory: Memory) -> Memory:
        return History(memory.last, None, is_solved=True)

    def step(
        self,
        field: Field,
        t: Time,
        y: FlatState,
        tau: Time,
        memory: Memory = None,
        scale: FlatState | None = None,
    ) -> Step:
        if memory is None or not memory.is_solved:
            return super().step(field, t, y, tau, memory, scale)
        z = jnp.where(tau == 0, 0, memory.last.z)
        middle = y + stage_sum(values_at(self.tableau, np.array([0.5]))[0], z)
        jacobian = Jacobian.at(*lax.stop_gradient((field, t + tau / 2, middle)))
        matrix = NewtonMatrix.of(self.tableau, field, jacobian, lax.stop_gradient(tau))
        z = StageEquations(self.tableau, field, t, y, tau).with_derivatives(matrix, z, scale)
        stages = Stages(z, tau, memory.last.rate)
        return Step(y + z[-1], (), History(stages, None, is_solved=True))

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
        """The step's own polynomial, whose error is what the estimate measures."""
        if self.needs_slopes or self.stages == 1:
            return super().interpolant(field, t, y, tau, y_next, scale, order, memory)
        return Interpolant(t, tau, y, y_next, mix(interpolant_rule(self.stages)[1], memory.last.z))

    def interpolant_terms(self, order: int) -> int:
        return self.stages + 1 if self.needs_slopes else max(self.stages - 1, 1)
