"""Large stiff systems, whose sparsity is found from the field."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxcomp as jc
from tests.helpers.networks import network


def heat(t, u, diffusivity):
    return diffusivity * (len(u) + 1) ** 2 * jnp.diff(jnp.pad(u, 1), 2)


def lowest_mode(size):
    """And its rate of decay."""
    angle = np.pi / (size + 1)
    return np.sin(angle * np.arange(1, size + 1)), (2 * (size + 1) * np.sin(angle / 2)) ** 2


@pytest.mark.slow
def test_a_generated_network_agrees_with_scipy():
    model, ts = network(40), np.geomspace(1e-3, 10, 5)
    options = {"method": jc.compose(jc.RadauIIA(3)), "rtol": 1e-7, "atol": 1e-9, "saveat": ts}
    sol = jc.solve(model.field, (0, 10), model.y0, model.rates, **options)
    truth = solve_ivp(
        model.field, (0, 10), model.y0, "LSODA", ts, args=(model.rates, np), rtol=1e-10, atol=1e-12
    )
    np.testing.assert_allclose(sol.ys, truth.y.T, atol=1e-6)


def test_more_unknowns_than_a_dense_matrix_could_hold():
    u0, rate = lowest_mode(30_000)
    sol = jc.solve(heat, (0, 0.1), u0, 1.0, method=jc.RadauIIA(3), rtol=1e-6, atol=1e-6)
    np.testing.assert_allclose(sol.y, u0 * np.exp(-0.1 * rate), atol=1e-6)


@pytest.mark.slow
def test_gradients_of_an_ensemble():
    (u0, rate), diffusivities = lowest_mode(25), np.array([0.5, 1, 2])

    def total(diffusivity):
        options = {"method": jc.RadauIIA(2), "rtol": 1e-6, "atol": 1e-6}
        return jc.solve(heat, (0, 0.1), u0, diffusivity, **options).y.sum()

    expected = -0.1 * rate * u0.sum() * np.exp(-0.1 * rate * diffusivities)
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(total)))(diffusivities), expected, 1e-5)


def test_a_diagonally_implicit_tableau():
    (u0, rate), gamma = lowest_mode(40), 1 - 0.5**0.5
    method = jc.RungeKutta([[gamma, 0], [1 - gamma, gamma]], [1 - gamma, gamma], 2)
    sol = jc.solve(heat, (0, 0.1), u0, 1.0, method=method, dt=1e-3)
    np.testing.assert_allclose(sol.y, u0 * np.exp(-0.1 * rate), atol=1e-5)


def test_a_dense_jacobian_that_is_too_large_is_refused():
    with pytest.raises(ValueError, match="60,000 unknowns.*dense.*Tsit5"):
        jc.solve(lambda t, y, a: y.mean() - y, (0, 1), np.ones(60_000), method=jc.RadauIIA(3))


@pytest.mark.slow
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_derivatives_of_a_generated_model_with_save_times(mode):
    model, ts = network(40), np.geomspace(1e-3, 5, 7)
    change = model.rates * np.random.default_rng(0).normal(size=len(model.rates))

    def saved(shift):
        options = {"method": jc.compose(jc.RadauIIA(3)), "saveat": ts, "rtol": 1e-7, "atol": 1e-10}
        ys = jc.solve(model.field, (0, 5), model.y0, model.rates + shift * change, **options).ys
        return ys[:, :3]

    def by_scipy(shift):
        options = {"args": (model.rates + shift * change, np), "rtol": 1e-12, "atol": 1e-14}
        return solve_ivp(model.field, (0, 5), model.y0, "LSODA", ts, **options).y[:3].T

    truth = (by_scipy(1e-4) - by_scipy(-1e-4)) / 2e-4
    np.testing.assert_allclose(jax.jit(mode(saved))(0.0), truth, rtol=1e-5, atol=2e-7)
