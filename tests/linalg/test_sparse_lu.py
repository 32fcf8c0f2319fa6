"""The sparse LU factorisation, its order of elimination, and the colouring of columns."""

import jax
import numpy as np
import pytest
from scipy import sparse

from jaxcomp._linalg.elimination import elimination_of
from jaxcomp._linalg.sparse import colours_of
from jaxcomp._linalg.sparse_lu import SparseLU
from jaxcomp._tracing.continuation import Pair


@pytest.mark.parametrize("density", [0, 0.08])
def test_factors_solve_a_system_and_its_transpose(density):
    rng, size = np.random.default_rng(0), 30
    pattern = rng.random((size, size)) < density
    lu = elimination_of(sparse.csr_array(pattern), 10**6)
    values = rng.normal(size=(2, size, size, 3)) + 1j * rng.normal(size=(2, size, size, 3))
    matrices = values * pattern[..., None] + 6 * np.eye(size)[..., None]
    slots, b = matrices[:, lu.order[lu.rows], lu.order[lu.columns]], values[:, 0]

    @jax.jit
    def both(matrix, b):
        factors = SparseLU.of(lu, matrix)
        x, transposed = jax.vjp(factors.solve, b)
        return [z.re + 1j * z.im for z in (x, *transposed(b))]

    x, y = both(Pair(slots.real, slots.imag), Pair(b.real, b.imag))
    np.testing.assert_allclose(np.einsum("cijl,cjl->cil", matrices, x), b, atol=1e-12)
    np.testing.assert_allclose(np.einsum("cjil,cjl->cil", matrices.conj(), y), b, atol=1e-12)
    colours = colours_of(sparse.csr_array(pattern))
    assert all(len(set(colours[row])) == row.sum() for row in pattern)
