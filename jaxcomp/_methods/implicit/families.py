"""The named implicit methods. All are collocation methods, and so follow from their nodes."""

from __future__ import annotations

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._linalg.numbers import complex_constant, mix, stage_sum
from ..._types import FlatState, Time
from ..field import Field
from ..interpolant import Interpolant
from ..method import Memory, Start, Step, Taken, positive_integer
from .collocation import collocation_tableau, gauss_nodes, lagrange, radau_nodes, values_at
from .history import History, Stages
from .method import ImplicitRungeKutta, interpolant_rule
from .newton_matrix import NewtonMatrix
from .stages import StageEquations


class Gauss(ImplicitRungeKutta):
    """Gauss-Legendre collocation, of order `2 * stages`: symmetric, symplectic and A-stable.

    Examples:
        >>> sol = jc.solve(lambda t, y, args: -y, (0, 1), 1.0, method=jc.Gauss(2), dt=0.1)
        >>> print(f"{sol.y:.3f}")
        0.368
    """

    stages: int = eqx.field(static=True)

    def __init__(self, stages: int = 2) -> None:
        self.stages = positive_integer(stages, "stages")
        tableau = collocation_tableau(gauss_nodes(self.stages))
        super().__init__(tableau=tableau, order=2 * self.stages)


class LobattoIIIA(ImplicitRungeKutta):
    """Collocation at both ends and the middle, of order 4: symmetric and A-stable.

    Examples:
        >>> sol = jc.solve(lambda t, y, args: -y, (0, 1), 1.0, method=jc.LobattoIIIA(), dt=0.1)
        >>> print(f"{sol.y:.3f}")
        0.368
    """

    def __init__(self) -> None:
        super().__init__(tableau=collocation_tableau(np.array([0, 0.5, 1])), order=4)


class RadauIIA(ImplicitRungeKutta):
    """Radau collocation, of order `2 * stages - 1`: L-stable, and the choice for stiff problems.

    Examples:
        >>> sol = jc.solve(lambda t, y, args: -y, (0, 1), 1.0, method=jc.RadauIIA(3))
        >>> print(f"{sol.y:.3f}")
        0.368
    """

    stages: int = eqx.field(static=True)

    def __init__(self, stages: int = 3) -> None:
        self.stages = positive_integer(stages, "stages")
        tableau = collocation_tableau(radau_nodes(self.stages))
        super().__init__(tableau=tableau, order=2 * self.stages - 1)

    @property
    def estimate_order(self) -> int:
        return self.stages + 1

    def estimates(
        self, equations: StageEquations[Array], matrix: NewtonMatrix, z: Array
    ) -> tuple[Array, ...]:
        """Estimate the error of the collocation polynomial where it is worst, by its defect there.

        The usual estimate takes the defect at the start. That one vanishes with growing stiffness,
        and lets steps pass over changes that saved values and events would need.
        """
        nodes, grid = self.tableau.c, np.linspace(0, 1, 201)
        x = grid[[np.argmax(abs(grid * np.prod(grid[:, None] - nodes, axis=1)))]]
        value = equations.y + stage_sum(values_at(self.tableau, x)[0], z)
        rise = stage_sum(lagrange(nodes, x)[0] @ np.linalg.inv(self.tableau.a), z)
        slope = equations.field(equations.t + float(x[0]) * equations.h, value)
        return (
            (matrix.damped(equations.defect(slope, rise)) * complex_constant(matrix.shift, z)).re,
        )


class RadauForDerivatives(RadauIIA):
    """The Radau method of a run for derivatives, which can replay a step from its stages.

    It remembers no factors, since reverse mode keeps the memory of many steps.
    """

    needs_slopes: bool = eqx.field(static=True)  # from the interpolant, as accurate as its values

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

    def step(self, field: Field, start: Start, tau: Time) -> Step:
        t, y, memory, scale = start
        if memory is None or not memory.is_solved:
            return super().step(field, start, tau)
        z = jnp.where(tau == 0, 0, memory.last.z)
        middle = y + stage_sum(values_at(self.tableau, np.array([0.5]))[0], z)
        jacobian = Field.jacobian(*lax.stop_gradient((field, t + tau / 2, middle)))
        matrix = NewtonMatrix.of(self.tableau, jacobian, lax.stop_gradient(tau), field.mass)
        z = StageEquations(self.tableau, field, t, y, tau).with_derivatives(matrix, z, scale)
        stages = Stages(z, tau, memory.last.rate)
        return Step(y + z[-1], (), History(stages, None, is_solved=True))

    def interpolant(self, field: Field, step: Taken, order: int) -> Interpolant:
        """Return the step's own polynomial, whose error is what the estimate measures."""
        if self.needs_slopes or self.stages == 1:
            return super().interpolant(field, step, order)
        terms = mix(interpolant_rule(self.stages)[1], step.memory.last.z)
        return Interpolant(step.t, step.tau, step.y, step.y_next, terms)

    def interpolant_terms(self, order: int) -> int:
        return self.stages + 1 if self.needs_slopes else max(self.stages - 1, 1)
