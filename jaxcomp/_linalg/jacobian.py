"""The Jacobian J of a field, dense or sparse, and the factors of I - zJ."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._tracing.continuation import Pair
from .._tracing.continuation.pair import real_part
from .._tracing.lanes import select
from .._types import FlatState, Mask
from .dense import LU, Dense, Inverse
from .mass import Identity, Mass
from .numbers import Pivots, complex_constant, constant, part
from .sparse import Sparse
from .sparse_lu import SparseLU

# Each is a `Storage` of values, for which it has `jacobian`, `times` and `factorise`.
LinearSolver: TypeAlias = Dense | Sparse
# These factorise several matrices together. Each has `solve(b)`, `pivots`, and `only(k)` for one.
Factors: TypeAlias = Inverse | LU | SparseLU


class Stability(NamedTuple):
    """What a matrix I - zJ tells of growth. On a mode of rate λ, each of its numbers is 1 - zλ."""

    z: Array | Pair
    pivots: Pivots
    # Of b and x in a solve (I - zJ) x = b, where b is the motion of the solution.
    quotients: Array | Pair

    @classmethod
    def of(
        cls, z: Array | Pair, factors: Factors, b: Array, x: Array | Pair, mass: Identity
    ) -> Stability:
        """Read the factors of one matrix, and a solve with them."""
        pivots, quotients = part(factors.pivots, 0), b / mass.times(x)
        if not isinstance(mass, Mass):
            return cls(z, pivots, quotients)
        own, one = pivots.own, jax.tree.map(jnp.zeros_like, quotients) + 1
        # The sign of the determinant means something only where TM is the identity.
        is_plain = ~jnp.any(mass.is_algebraic, axis=0) & mass.is_reduced
        if not mass.is_reduced:  # its own pivots are a little below 1
            own = select(real_part(own) < 0.5, own, one)
        elif isinstance(factors, Inverse) and mass.may_be_singular:
            own = select(is_plain, own, factors.last_pivots)  # with loops through constraints
        own, quotients = (select(mass.is_algebraic, one, x) for x in (own, quotients))
        return cls(z, Pivots(own, select(is_plain, pivots.signed, one)), quotients)

    def rate(self, number: Array | Pair) -> Array:
        """Return the real part of λ in one of those numbers, in the direction of the step."""
        return real_part((1 - number) / self.z) * jnp.sign(real_part(self.z))


class Jacobian(eqx.Module):
    solver: LinearSolver = eqx.field(static=True)
    values: Array
    is_true: Mask  # no entry had to be left out

    @classmethod
    def blank(cls, solver: LinearSolver, y: FlatState) -> Jacobian:
        shape, lanes = np.broadcast(*solver.places(len(y))).shape, y.shape[-1]
        return cls(solver, jnp.zeros((*shape, lanes), y.dtype), jnp.zeros(lanes, bool))

    @classmethod
    def of(cls, solver: LinearSolver, fn: Callable[[Array], Array], y: FlatState) -> Jacobian:
        """Differentiate `fn` at y, and leave out the entries that are not finite.

        An infinite slope, as of a root at zero, would make every solution vanish.
        """
        values = solver.jacobian(fn, y)
        is_finite = jnp.isfinite(values)
        is_true = jnp.all(is_finite, range(values.ndim - 1))
        return cls(solver, jnp.where(is_finite, values, 0), is_true)

    def times(self, x: Pair) -> Pair:
        return self.solver.times(self.values, x)

    def factors(self, shifts: np.ndarray, h: Array | Pair, mass: Identity) -> Factors:
        """Factorise M - λhJ for each shift λ, in real arithmetic if those are real."""
        values, solver = self.values, self.solver
        stored = mass.stored(solver, len(values)).astype(values.dtype)
        cast = complex_constant if np.iscomplexobj(shifts) else constant
        lengths = jax.tree.map(solver.by_row, mass.lengths(h))
        shifted = cast(shifts.reshape(-1, *[1] * values.ndim), values) * lengths
        return solver.factorise(stored - shifted * values)
