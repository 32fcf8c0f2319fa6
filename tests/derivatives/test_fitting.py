"""Other libraries' optimisers and samplers, through `solve`."""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix
import pytest

import jaxcomp as jc
from tests.helpers.fields import decay

TS = np.linspace(0.1, 2, 20)
TRUTH = np.array([2.0, 1.3])  # y0 and k
NOISE = 0.02
DATA = TRUTH[0] * np.exp(-TRUTH[1] * TS)
START = np.array([1.0, 0.5])


def residuals(p, _=None):
    return jc.solve(decay, (0, 2), p[0], p[1], saveat=TS, method=jc.Tsit5(), throw=False).ys - DATA


@jax.jit
def loss(p):
    return jnp.sum(residuals(p) ** 2)


@pytest.mark.parametrize(
    ("optimiser", "steps"), [(optax.adam(0.05), 600), (optax.lbfgs(), 20)], ids=["Adam", "L-BFGS"]
)
@pytest.mark.slow
def test_optax(optimiser, steps):
    @jax.jit
    def update(p, state):
        value, grad = jax.value_and_grad(loss)(p)
        change, state = optimiser.update(grad, state, p, value=value, grad=grad, value_fn=loss)
        return optax.apply_updates(p, change), jax.tree.map(lambda x: x.astype(x.dtype), state)

    p, state = jnp.array(START), jax.tree.map(np.asarray, optimiser.init(START))
    for _ in range(steps):
        p, state = update(p, state)
    np.testing.assert_allclose(p, TRUTH, rtol=1e-5)


def test_levenberg_marquardt():
    solver = optimistix.LevenbergMarquardt(rtol=1e-8, atol=1e-8)
    fit = optimistix.least_squares(residuals, solver, jnp.array(START))
    np.testing.assert_allclose(fit.value, TRUTH, rtol=1e-6)


@pytest.mark.slow
def test_nuts_finds_the_posterior():
    nuts = blackjax.nuts(lambda p: -loss(p) / (2 * NOISE**2), 0.005, jnp.ones(2))

    def draw(state, key):
        state, _ = nuts.step(key, state)
        return state, state.position

    keys = jax.random.split(jax.random.key(0), 600)
    _, draws = jax.lax.scan(draw, nuts.init(jnp.array(TRUTH)), keys)
    jacobian = np.c_[DATA / TRUTH[0], -TS * DATA]
    spread = NOISE * np.sqrt(np.diag(np.linalg.inv(jacobian.T @ jacobian)))
    assert (abs(draws.mean(axis=0) - TRUTH) < spread / 2).all()
    np.testing.assert_allclose(draws.std(axis=0), spread, rtol=0.3)
