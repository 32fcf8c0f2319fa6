"""Infinities that the real field absorbs, in complex and in series arithmetic."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import nn
from jax.scipy import special

import jaxcomp as jc
from jaxcomp._tracing.continuation import Pair, continued
from jaxcomp._tracing.jaxprs import trace
from jaxcomp._tracing.series.evaluate import on_series
from jaxcomp._tracing.series.tape import Series
from jaxcomp._tracing.series.written import write_out

MASK = np.array([0, 0, -np.inf])
KEPT = MASK == 0
FORMULAS = [
    lambda y, m: nn.softmax((y + m) / y[0]),
    lambda y, m: nn.softmax(jnp.where(KEPT, y, -jnp.inf) * y[0] * y[1]),
    lambda y, m: y * special.logsumexp((y + m) * y[1]),
    lambda y, m: jnp.exp(m * y) + jnp.expm1((y + m) * y) + 2.0 ** ((y + m) * y),
    lambda y, m: y / (y - m * y) ** 7 + (y - m * y) ** -1.5 + (y - m * y) ** -y,
    lambda y, m: (y / 3) ** (y - m) + 1 / jnp.sqrt(y - m * y),
    lambda y, m: jnp.tanh((y + m) * y) + nn.sigmoid((y + m) * y) + jnp.arctan((y + m) * y),
    lambda y, m: special.erf((y + m) * y) + jnp.logaddexp(y, (y + m) * y),
    lambda y, m: jnp.maximum((y + m) * y * y, y / 9) + jnp.max((y + m) * y * y),
    lambda y, m: 1 / (1 + jnp.exp(y * y * jnp.where(KEPT, 1, 2000))),
    lambda y, m: jnp.exp(y * jnp.log(y * KEPT)) + 1 / (1 + (y / (y * KEPT)) ** 2.5),
]
Y, DIRECTION = np.array([1.1, 0.7, 0.9]), np.array([0.3, -0.2, 0.5])


def formulas(y, mask):
    return jnp.stack([formula(y, mask) for formula in FORMULAS])


@pytest.fixture(scope="module")
def value_and_slope():
    before, at, after = map(
        jax.jit(formulas), [Y + h * DIRECTION for h in (-1e-6, 0, 1e-6)], [MASK] * 3
    )
    return at, (after - before) / 2e-6


def test_pairs_follow_the_real_formula(value_and_slope):
    z = jax.jit(continued(formulas))(Pair(Y, 1e-7 * DIRECTION), MASK)
    np.testing.assert_allclose([z.re, z.im * 1e7], value_and_slope, atol=1e-7, equal_nan=False)


def test_series_follow_the_real_formula(value_and_slope):
    def terms(y, mask):
        tape = []
        line = Series(tape, y, lambda at: jnp.asarray(DIRECTION) if at.k == 1 else None)
        (result,) = on_series(trace(lambda *xs: [formulas(*xs)], y, mask), [line, mask])
        write_out(tape, 1), write_out(tape, 2)
        return result.terms

    *first_two, third = jax.jit(terms)(Y, MASK)
    np.testing.assert_allclose(first_two, value_and_slope, atol=1e-7, equal_nan=False)
    assert np.isfinite(third).all()


@pytest.mark.parametrize(
    "method", [None, jc.compose(jc.RadauIIA(2)), jc.Taylor(6)], ids=["composed", "stiff", "series"]
)
def test_a_masked_softmax(method):
    def f(t, y, mask):
        return nn.softmax((y + mask) / y[0]) - y

    sol = jc.solve(f, (0, 1), np.ones(3), MASK, method=method)
    np.testing.assert_allclose(sol.y, [(1 + 1 / np.e) / 2] * 2 + [1 / np.e], atol=1e-7)
