"""Runge-Kutta methods: a user's own tableau, and the named ones."""

from __future__ import annotations

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from .._tracing.rewrites.switches import has_kinks
from .._types import FlatState, Time
from . import coefficients, explicit
from .ends import across_kinks
from .field import Field
from .implicit import ImplicitRungeKutta
from .method import Method, Start, Step, positive_integer
from .tableau import MatrixLike, RowLike, Tableau
from .trees import attained_order

_HIGHEST_CHECKED_ORDER = 10  # the number of order conditions triples with each order


class ExplicitRungeKutta(Method):
    """A Runge-Kutta method with any explicit tableau."""

    tableau: Tableau = eqx.field(static=True, repr=False)
    order: int = eqx.field(static=True)

    @property
    def estimate_order(self) -> int | None:
        return self.tableau.estimate_order

    def start(self, field: Field, t: Time, y: FlatState) -> FlatState | None:
        """Return the first slope, if each step can reuse the last stage of the one before."""
        return field(t, y) if self.tableau.ends_at_result else None

    def step(self, field: Field, start: Start, tau: Time) -> Step:
        t, y, slope, _ = start
        step = explicit.step(self.tableau, field, t, y, tau, slope)
        unblended = self.unblended(step.estimates) if has_kinks(field.function) else ()
        at_kinks = across_kinks(unblended, field, t, y, tau, step.y)
        return step._replace(estimates=step.estimates + at_kinks)

    def unblended(self, estimates: tuple[FlatState, ...]) -> tuple[FlatState, ...]:
        """Return further estimates for a step across a kink.

        A method needs them if its `error` blends estimates in a way that assumes a smooth field.
        """
        return ()

    def advance(
        self, field: Field, scale: FlatState | None, t: Time, y: FlatState, tau: Time
    ) -> FlatState:
        tableau = self.tableau.without_estimate()
        stages = explicit.stages_of(tableau, field, t, y, tau)
        return y + tau * explicit.weighted(tableau.b, stages)


def RungeKutta(
    a: MatrixLike, b: RowLike, order: int, *, b_embedded: RowLike | None = None
) -> Method:
    """Make a method from its Butcher tableau, explicit or implicit.

    The nodes are the row sums of `a`. With `b_embedded`, the weights of an embedded solution, the
    method can take adaptive steps without `compose`.

    Examples:
        >>> heun = jc.RungeKutta([[0, 0], [1, 0]], [0.5, 0.5], order=2)
        >>> sol = jc.solve(lambda t, y, args: -y, (0, 1), 1.0, method=jc.compose(heun))
        >>> print(f"{sol.y:.3f}")
        0.368
    """
    tableau, order = Tableau.of(a, b), positive_integer(order, "order")
    matrix, checked = np.array(tableau.a), min(order, _HIGHEST_CHECKED_ORDER)
    attained = attained_order(matrix, np.array(tableau.b), checked)
    if attained < checked:
        raise ValueError(f"This tableau has order {attained}, not {order}. Check its coefficients.")
    if b_embedded is not None:
        second = np.asarray(b_embedded, float)
        if second.shape != (len(matrix),) or np.array_equal(second, tableau.b):
            raise ValueError("b_embedded must have as many weights as b, and differ from it.")
        estimate_order = attained_order(matrix, second, checked) + 1
        tableau = Tableau.of(a, b, [tableau.b - second], estimate_order)
    kind = ExplicitRungeKutta if tableau.is_explicit else ImplicitRungeKutta
    return kind(tableau=tableau, order=order)


class Euler(ExplicitRungeKutta):
    """The forward Euler method, of order 1.

    Examples:
        >>> sol = jc.solve(lambda t, y, args: -y, (0, 1), 1.0, method=jc.Euler(), dt=1e-4)
        >>> print(f"{sol.y:.3f}")
        0.368
    """

    def __init__(self) -> None:
        super().__init__(tableau=coefficients.EULER, order=1)


class RK2(ExplicitRungeKutta):
    """The two-stage method of order 2 whose second node is `alpha`.

    `alpha=0.5` gives the midpoint rule, and `alpha=1` Heun's method.

    Examples:
        >>> sol = jc.solve(lambda t, y, args: -y, (0, 1), 1.0, method=jc.RK2(), dt=0.01)
        >>> print(f"{sol.y:.3f}")
        0.368
    """

    alpha: float = eqx.field(static=True)

    def __init__(self, alpha: float = 0.5) -> None:
        self.alpha = float(alpha)
        if self.alpha == 0 or not math.isfinite(self.alpha):
            raise ValueError(f"alpha must be finite and not zero, not {alpha!r}.")
        super().__init__(tableau=Tableau.of([[alpha]], [1 - 0.5 / alpha, 0.5 / alpha]), order=2)


class RK4(ExplicitRungeKutta):
    """The classical method of order 4.

    Examples:
        >>> sol = jc.solve(lambda t, y, args: -y, (0, 1), 1.0, method=jc.RK4(), dt=0.1)
        >>> print(f"{sol.y:.3f}")
        0.368
    """

    def __init__(self) -> None:
        super().__init__(tableau=coefficients.RK4, order=4)


class BS3(ExplicitRungeKutta):
    """Bogacki and Shampine's pair of order 3.

    Examples:
        >>> sol = jc.solve(lambda t, y, args: -y, (0, 1), 1.0, method=jc.BS3())
        >>> print(f"{sol.y:.3f}")
        0.368
    """

    def __init__(self) -> None:
        super().__init__(tableau=coefficients.BS3, order=3)


class Dopri5(ExplicitRungeKutta):
    """Dormand and Prince's pair of order 5.

    Examples:
        >>> sol = jc.solve(lambda t, y, args: -y, (0, 1), 1.0, method=jc.Dopri5())
        >>> print(f"{sol.y:.3f}")
        0.368
    """

    def __init__(self) -> None:
        super().__init__(tableau=coefficients.DOPRI5, order=5)


class Tsit5(ExplicitRungeKutta):
    """Tsitouras's pair of order 5.

    Examples:
        >>> sol = jc.solve(lambda t, y, args: -y, (0, 1), 1.0, method=jc.Tsit5())
        >>> print(f"{sol.y:.3f}")
        0.368
    """

    def __init__(self) -> None:
        super().__init__(tableau=coefficients.TSIT5, order=5)


class Dop853(ExplicitRungeKutta):
    """Dormand and Prince's method of order 8, with Hairer's blend of two estimates.

    Examples:
        >>> sol = jc.solve(lambda t, y, args: -y, (0, 1), 1.0, method=jc.Dop853())
        >>> print(f"{sol.y:.3f}")
        0.368
    """

    def __init__(self) -> None:
        super().__init__(tableau=coefficients.DOP853, order=8)

    def unblended(self, estimates: tuple[FlatState, ...]) -> tuple[FlatState, ...]:
        fifth, third = estimates  # either may vanish, depending on where the kink lies
        return fifth, 0.1 * third

    def error(self, estimates: tuple[FlatState, ...]) -> FlatState:
        fifth, third = map(jnp.abs, estimates[:2])
        blend = fifth + 0.1 * third
        return super().error((fifth * (fifth / jnp.where(blend == 0, 1, blend)), *estimates[2:]))
