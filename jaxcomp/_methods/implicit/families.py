"""The named implicit methods. All are collocation methods, and so follow from their nodes."""

from __future__ import annotations

import equinox as eqx
import numpy as np
from jax import Array

from ..method import positive_integer
from .collocation import collocation_tableau, gauss_nodes, lagrange, radau_nodes, values_at
from .method import ImplicitRungeKutta
from .newton_matrix import NewtonMatrix
from .numbers import complex_constant, stage_sum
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
