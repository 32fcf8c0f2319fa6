"""What one implicit step leaves for the next: stages to extrapolate, and a factorised matrix."""

from __future__ import annotations

from typing import Generic

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._tracing.continuation import Pair
from ..._tracing.continuation.pair import real_part
from ..._tracing.field import Field
from ..._tracing.lanes import select
from ..tableau import Tableau
from .collocation import predictor
from .newton_matrix import NewtonMatrix
from .numbers import RealOrPair, constant, mix, part, zeros_like
from .structure import MAX_SMALL

_MAX_EXTRAPOLATION = 8.0  # in lengths of the last step
# A larger matrix is kept while the step stays this close to its own and Newton converges this fast.
_MAX_STEP_CHANGE = 0.2
_MAX_RATE = 0.2


class Stages(eqx.Module, Generic[RealOrPair]):
    """Of the last step or substep."""

    z: RealOrPair
    h: RealOrPair
    rate: Array  # of its Newton iteration

    @classmethod
    def none(cls, tableau: Tableau, y: Array, h: RealOrPair) -> Stages[RealOrPair]:
        z = jnp.zeros((len(tableau.b), *y.shape), y.dtype)
        return cls(jax.tree.map(lambda _: z, h), zeros_like(h), jnp.ones_like(real_part(h)))

    def extrapolated(self, tableau: Tableau, h: RealOrPair, nodes: np.ndarray) -> RealOrPair:
        """A guess at the increments to the given fractions of the next step."""
        near = jnp.abs(real_part(h)) < _MAX_EXTRAPOLATION * jnp.abs(real_part(self.h))
        x = select(near, h / self.h, zeros_like(h)) * constant(nodes[:, None, None], h)
        terms = mix(predictor(tableau), self.z)
        guess = part(terms, -1) * x
        for k in reversed(range(len(predictor(tableau)) - 1)):
            guess = (guess + part(terms, k)) * x
        return select(near, guess, zeros_like(guess))


class History(eqx.Module, Generic[RealOrPair]):
    last: Stages[RealOrPair]
    matrix: NewtonMatrix | None  # None for a small system, where a new one costs less than it saves

    @classmethod
    def empty(
        cls, tableau: Tableau, field: Field, t: Array, y: Array, h: RealOrPair
    ) -> History[RealOrPair]:
        """`h` only says whether the steps will be real or complex."""
        matrix = None
        if len(y) > MAX_SMALL:
            shapes = jax.eval_shape(lambda: NewtonMatrix.at(tableau, field, t, y, h))
            matrix = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
        return cls(Stages.none(tableau, y, h), matrix)

    def newton_matrix(
        self, tableau: Tableau, field: Field, t: Array, y: Array, h: RealOrPair
    ) -> NewtonMatrix:
        """The matrix for a step h, or for h and then its conjugate."""
        field, t, y, h = lax.stop_gradient((field, t, y, h))

        def renew() -> NewtonMatrix:
            # The Jacobian halfway along is the closest to those at all the stages.
            middle = np.array([1.0 if isinstance(h, Pair) else 0.5])
            ahead = real_part(self.last.extrapolated(tableau, h, middle))[0]
            return NewtonMatrix.at(
                tableau, field, t + float(middle[0]) * real_part(h), y + ahead, h
            )

        if self.matrix is None:
            return renew()
        new, old = real_part(h), real_part(self.matrix.h)
        stale = (jnp.abs(new - old) > _MAX_STEP_CHANGE * jnp.abs(old)) | (
            self.last.rate > _MAX_RATE
        )
        stale &= new != 0
        return lax.cond(
            jnp.any(stale), lambda: select(stale, renew(), self.matrix), lambda: self.matrix
        )

    def followed_by(self, last: Stages[RealOrPair], matrix: NewtonMatrix) -> History[RealOrPair]:
        return History(last, None if self.matrix is None else matrix)
