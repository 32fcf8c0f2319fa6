"""Reverse mode by the adjoint equation, where the solution's own steps would not do."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.linalg import expm
from scipy.integrate import solve_ivp

import jaxcomp as jc
from tests.helpers.fields import response


@pytest.mark.parametrize("direction", [1, -1])
def test_every_input_of_a_linear_system(direction):
    def parts(x):
        matrix, y0, scale, (t0, t1), ts = x[:4].reshape(2, 2), x[4:6], x[6], x[7:9], x[9:]
        return matrix, y0, scale, direction * t0, direction * t1, direction * ts

    def solved(x):
        matrix, y0, scale, t0, t1, ts = parts(x)
        options = {"saveat": ts, "save": lambda t, y, _: scale * t * y[0] ** 2, "stops": [1, -1]}
        sol = jc.solve(lambda t, y, matrix: matrix @ y, (t0, t1), y0, matrix, **options)
        return jnp.sum(sol.ys * np.arange(1, 6)) + sol.y[1] + sol.t

    def exact(x):
        matrix, y0, scale, t0, t1, ts = parts(x)
        ys = jax.vmap(lambda t: expm((t - t0) * matrix) @ y0)(jnp.append(ts, t1))
        return jnp.sum(scale * ts * ys[:-1, 0] ** 2 * np.arange(1, 6)) + ys[-1, 1] + t1

    points = np.random.default_rng(0).normal(size=(6, 14))
    points[:, 7:] = [0.5, 2, 2, 0.5, 1.3, 1, 1.3]  # at both ends, at a stop, and twice
    points[0, 4:6] = 0
    found, truth = (jax.jit(jax.vmap(jax.grad(fn)))(points) for fn in (solved, exact))
    np.testing.assert_allclose(found, truth, rtol=1e-6, atol=1e-6)


def test_a_small_component_beside_a_huge_one():
    def total(amplitude, y0, huge):
        def f(t, y, amplitude):
            return jnp.array([-0.1 * y[0], -y[1] + amplitude * jnp.sin(20 * t)])

        return jc.solve(f, (0, 5), jnp.array([huge, y0]), amplitude).y.sum()

    gradient = jax.jit(jax.grad(total, (0, 1)))
    for huge in (1.0, 1e6, 1e14):
        np.testing.assert_allclose(gradient(0.0, 0.0, huge), [response(1, 5), np.exp(-5)], 1e-6)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_a_sensitivity_that_fades_and_returns(mode):
    def total(y0, rate):
        def f(t, y, _):
            return jnp.array([y[0] * (1 - y[0]), rate * jnp.sin(t) * y[1]])

        return jc.solve(f, (0, 2 * np.pi), [0.5, y0]).y.sum()

    slopes = jax.vmap(mode(total), (None, 0))(0.0, np.array([-40, -6, 6, 40.0]))
    np.testing.assert_allclose(slopes, 1, rtol=1e-5)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_at_rest_far_from_time_zero(mode):
    """The second oscillation is too fast for the spacing of times."""

    def end(x, w):
        span = 1.7e9, 1.7e9 + 2.0**-7
        return jc.solve(lambda t, y, w: w * jnp.array([y[1], -y[0]]), span, [x, 0], w).y[0]

    slopes = jax.vmap(mode(end), (None, 0))(0.0, np.array([1e4, 1e8]))
    np.testing.assert_allclose(slopes, [np.cos(1e4 / 2**7), np.nan], atol=1e-6)


def test_a_gradient_that_is_only_round_off_costs_no_more():
    """The total is conserved, so the adjoint has nothing to resolve, and must not try to."""

    def total(k):
        def f(t, y, k):
            flux = k[0] * y[0] - k[1] * y[1]
            return jnp.array([-flux / 3, flux / 7])

        return jc.solve(f, (0, 100), [0.1, 0.3], k).y @ np.array([3.0, 7])

    np.testing.assert_allclose(jax.grad(total)(jnp.array([3.0, 1])), 0, atol=1e-12)


def test_a_network_in_few_steps_and_in_many():
    """The solve's tape holds the few, and not the many."""
    rng = np.random.default_rng(0)
    weights, change = rng.normal(size=(2, 2, 60, 60)) / 6
    y0 = rng.normal(size=(3, 60))

    def f(t, y, weights, lib=jnp):
        return weights[1] @ lib.tanh(weights[0] @ y) - y * 0.5

    def one(weights, t1, y0):
        sol = jc.solve(f, (0, t1), y0, weights, method=jc.Tsit5())
        return jnp.sum(sol.y**2), sol.num_steps

    def shared(weights, t1):
        return jax.vmap(one, (None, None, 0))(weights, t1, y0)[0].sum()

    def by_scipy(t1, y0):
        moved = weights + 1e-20j * change, np
        options = {"args": moved, "rtol": 1e-12, "atol": 1e-12}
        end = solve_ivp(f, (0, t1), y0 + 0j, "DOP853", **options).y[:, -1]
        return np.sum(end**2).imag * 1e20

    alone, together = jax.jit(jax.grad(one, has_aux=True)), jax.jit(jax.grad(shared))
    for t1 in (0.3, 6.0):
        (gradient, steps), truths = alone(weights, t1, y0[0]), [by_scipy(t1, y) for y in y0]
        assert (steps > 32) == (t1 > 1)
        assert np.sum(gradient * change) == pytest.approx(truths[0], rel=1e-6)
        assert np.sum(together(weights, t1) * change) == pytest.approx(sum(truths), rel=1e-6)


@pytest.mark.parametrize("method", [jc.Tsit5(), jc.Dop853()], ids=repr)
def test_across_the_kinks_of_a_costly_field(method):
    def f(t, y, k):
        return 1 + k * jnp.maximum(y * np.ones(1024), 0).mean()

    def end(y0, k):
        return jc.solve(f, (0, 2), y0, k, method=method).y

    def exact(y0, k):
        return jnp.expm1(k * (2 + y0)) / k

    points = -np.linspace(0.1, 1.9, 20), np.linspace(2, 0.5, 20)
    found, truth = (jax.jit(jax.vmap(jax.grad(fn, (0, 1))))(*points) for fn in (end, exact))
    np.testing.assert_allclose(found, truth, rtol=3e-6, atol=3e-8)


def test_a_member_that_the_loss_leaves_out_has_a_gradient_of_zero_in_float32():
    def loss(rates):
        options = {"in_axes": (None, 0), "method": jc.Tsit5()}
        return jc.ensemble(lambda t, y, k: -k * y, (0, 1), np.float32(1), rates, **options).y[0]

    np.testing.assert_allclose(jax.grad(loss)(np.ones(2, np.float32)), [-np.exp(-1), 0], rtol=1e-4)
