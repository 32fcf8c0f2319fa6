"""The matrix I - h A ⊗ J of the simplified Newton method, split into systems of the size of J.

With A = T Λ T⁻¹ it falls apart into the matrices I - h λ J (Butcher, 1976). Where A has no good
basis of eigenvectors, as in a DIRK method, Λ is triangular and the systems are solved in turn.
"""

from __future__ import annotations

import functools
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._tracing.continuation import Pair
from ..._tracing.continuation.pair import lift
from ..._tracing.field import Field
from ..._types import Mask
from ..tableau import Tableau
from . import linear, sparse_lu
from .numbers import RealOrPair, complex_constant, complex_mix, part
from .structure import structure_of

Factors: TypeAlias = Pair | linear.LU | sparse_lu.SparseLU

_MAX_CONDITION = 1e4  # of the eigenvectors; it multiplies the round-off in each correction


class Splitting(NamedTuple):
    forward: np.ndarray  # T⁻¹
    back: np.ndarray  # T
    shifts: np.ndarray  # the eigenvalues, each of which needs a factorisation
    triangle: np.ndarray | None = None  # a lower triangular Λ, unless it is diagonal


class Jacobian(NamedTuple):
    values: Array  # dense by columns, or by the slots of the field's plan
    is_true: Mask  # no entry had to be left out

    @classmethod
    def blank(cls, field: Field, y: Array) -> Jacobian:
        structure, (size, lanes) = structure_of(field), y.shape
        shape = (size, size) if structure is None else structure.places.shape
        return cls(jnp.zeros((*shape, lanes), y.dtype), jnp.zeros(lanes, bool))

    @classmethod
    def at(cls, field: Field, t: Array, y: Array) -> Jacobian:
        slope, structure = functools.partial(field.for_derivatives(), t), structure_of(field)
        values = linear.jacobian(slope, y)[0] if structure is None else structure.jacobian(slope, y)
        # An infinite slope, as of a root at zero, would make every correction vanish.
        is_finite = jnp.isfinite(values)
        return cls(jnp.where(is_finite, values, 0), jnp.all(is_finite, range(values.ndim - 1)))


class NewtonMatrix(eqx.Module):
    tableau: Tableau = eqx.field(static=True)
    h: Array | Pair
    factors: Factors
    jacobian: Jacobian

    @classmethod
    def of(
        cls, tableau: Tableau, field: Field, jacobian: Jacobian, h: Array | Pair
    ) -> NewtonMatrix:
        """For a real or complex step h. The Jacobian is real in either case."""
        values, structure = jacobian.values, structure_of(field)
        shifts = _split(tableau, not isinstance(h, Pair)).shifts
        change = complex_constant(shifts.reshape(-1, *[1] * values.ndim), values) * h * values
        if structure is None:
            identity = np.eye(len(values), dtype=values.dtype)[..., None]
            return cls(tableau, h, linear.factorise(identity - change), jacobian)
        identity = (structure.plan.rows == structure.plan.columns).astype(values.dtype)[:, None]
        return cls(tableau, h, sparse_lu.factorise(structure.plan, identity - change), jacobian)

    @property
    def is_sparse(self) -> bool:
        return isinstance(self.factors, sparse_lu.SparseLU)

    @property
    def splitting(self) -> Splitting:
        return _split(self.tableau, not isinstance(self.h, Pair))

    def solve(self, h: RealOrPair, residual: RealOrPair) -> RealOrPair:
        """A and J are real, so the same factors serve the conjugate step."""
        if not isinstance(h, Pair):
            return self._solve(residual).re
        assert isinstance(self.h, Pair)
        sign = jnp.where((h.im < 0) == (self.h.im < 0), 1, -1).astype(h.im.dtype)
        x = self._solve(Pair(residual.re, sign * residual.im))
        return Pair(x.re, sign * x.im)

    @property
    def shift(self) -> complex:
        """The eigenvalue λ of A that is largest in size."""
        return complex(max(self.splitting.shifts, key=abs))

    def damped(self, x: Array | Pair) -> Pair:
        """(I - h λ J)⁻¹ x, which is x less its stiff components."""
        return self._solve_one(self.shift, lift(x))

    def _solve(self, residual: Array | Pair) -> Pair:
        forward, back, _, triangle = self.splitting
        b = complex_mix(forward, residual)
        if triangle is None:
            return complex_mix(back, _solved(self.factors, b))
        x = part(self._solve_one(triangle[0, 0], part(b, 0)), None)
        for i, row in enumerate(triangle[1:], 1):
            known = part(b, i)
            if row[:i].any():
                earlier = self._times_jacobian(complex_mix(row[None, :i], x))
                known = known + self.h * part(earlier, 0)
            new = part(self._solve_one(row[i], known), None)
            x = jax.tree.map(lambda *xs: jnp.concatenate(xs), x, new)
        return complex_mix(back, x)

    def _times_jacobian(self, x: Pair) -> Pair:
        if isinstance(self.factors, sparse_lu.SparseLU):
            return sparse_lu.times(self.factors.plan, self.jacobian.values, x)
        return linear.times(self.jacobian.values[None], x)

    def _solve_one(self, shift: complex, b: Pair) -> Pair:
        k = list(self.splitting.shifts).index(shift)
        if isinstance(self.factors, sparse_lu.SparseLU):
            return part(sparse_lu.solve(self.factors.only(k), part(b, None)), 0)
        return part(linear.solve(part(self.factors, np.s_[k : k + 1]), part(b, None)), 0)


def _solved(factors: Factors, b: Pair) -> Pair:
    if isinstance(factors, sparse_lu.SparseLU):
        return sparse_lu.solve(factors, b)
    return linear.solve(factors, b)


@functools.cache
def _split(tableau: Tableau, real_step: bool) -> Splitting:
    a = np.array(tableau.a)
    values, vectors = np.linalg.eig(a)
    values, vectors = values.astype(complex), vectors.astype(complex)
    if np.linalg.cond(vectors, -2) < 1 / _MAX_CONDITION:
        basis = _schur_basis(a)
        triangle = np.tril(basis.conj().T @ a @ basis)
        return Splitting(basis.conj().T, basis, np.unique(triangle.diagonal()), triangle)
    if not real_step:
        return Splitting(np.linalg.inv(vectors), vectors, values)
    # Conjugate eigenvalues then give conjugate solutions, so one of each pair is enough.
    kept, doubled = values.imag >= 0, vectors * np.where(values.imag > 0, 2, 1)
    return Splitting(np.linalg.inv(vectors)[kept], doubled[:, kept], values[kept])


def _schur_basis(a: np.ndarray) -> np.ndarray:
    """A unitary basis in which `a` is lower triangular."""
    basis = np.eye(len(a), dtype=complex)
    for k in range(len(a) if np.triu(a, 1).any() else 0):
        rest = basis[:, k:]
        left_eigenvector = np.linalg.eig(rest.conj().T @ a.T @ rest)[1][:, :1]
        basis[:, k:] = rest @ np.linalg.qr(left_eigenvector, mode="complete")[0]
    return basis
