"""The dense LU factorisation."""

import jax
import numpy as np
import pytest

from jaxcomp._linalg.dense import Dense
from jaxcomp._tracing.continuation import Pair


@pytest.mark.parametrize("size", [1, 5, 30])
def test_linear_systems_need_no_leading_pivot(size):
    rng = np.random.default_rng(size)
    a, b = (rng.normal(size=(*s, 2)) @ [1, 1j] for s in ((2, size, size, 3), (2, size, 3)))
    a[:, 0, 0] *= size == 1
    solve = jax.jit(lambda a, b: Dense(max_inverted_rows=48).factorise(a).solve(b))
    x = solve(Pair(a.real, a.imag), Pair(b.real, b.imag))
    np.testing.assert_allclose(np.einsum("kjil,kjl->kil", a, x.re + 1j * x.im), b, atol=1e-11)
