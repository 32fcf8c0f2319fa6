"""The plain call that turns out stiff."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxcomp as jc
from tests.helpers.fields import circle, tracking
from tests.helpers.networks import network
from tests.helpers.reference import END_VALUES, PROBLEMS

TIMES = np.linspace(0, 10, 21)


@pytest.mark.parametrize("name", ["ROBER", "VDPOL"])
def test_a_plain_call_needs_no_method(name):
    field, _, t1, y0 = PROBLEMS[name]
    sol = jc.solve(field, (0, t1), np.array(y0), atol=1e-12)
    np.testing.assert_allclose(sol.y, END_VALUES[name], rtol=1e-6)
    assert sol.num_steps < 1000


def test_stiffness_that_comes_late_or_to_some_members():
    def field(t, y, peak):
        return tracking(t, y, peak * jnp.exp(-((t - 200) ** 2)))

    options = {"saveat": 30 * TIMES, "rtol": 1e-10, "atol": 1e-10}
    one = jc.solve(field, (0, 300), np.array([1.0, 0]), 1e9, **options)
    many = jc.ensemble(
        field, (0, 300), np.array([1.0, 0]), np.array([1, 1e9]), in_axes=(None, 0), **options
    )
    np.testing.assert_allclose([one.ys, *many.ys], [circle(30 * TIMES)] * 3, atol=1e-7)


@pytest.mark.parametrize(("offset", "tolerance"), [(0, 1e-3), (300, 1e-6), (0, 1e-10)])
def test_a_long_oscillation_is_not_taken_for_stiffness(offset, tolerance):
    def field(t, y, offset):
        return jnp.array([y[1], offset - y[0]])

    problem = field, (0, 1e4), np.array([offset + 1.0, 0]), float(offset)
    sol = jc.solve(*problem, rtol=tolerance, atol=tolerance)
    assert not sol.method.is_implicit


def test_a_jacobian_too_large_to_factorise_stays_explicit():
    y0 = np.linspace(0, 1, 10_001)
    sol = jc.solve(lambda t, y, k: k * (y.mean() - y), (0, 1), y0, 4000.0, rtol=1e-4, atol=1e-4)
    np.testing.assert_allclose(sol.y, 0.5, atol=1e-3)


def test_under_a_transformation_the_failure_names_auto():
    run = jax.jit(lambda k: jc.solve(tracking, (0, 9), np.ones(2), k, max_steps=99, throw=False))
    assert "jc.Auto()" in run(1e9).message


@pytest.mark.slow
def test_a_generated_network_needs_no_method():
    model, ts = network(60, seed=1), np.geomspace(1e-3, 10, 5)
    sol = jc.solve(model.field, (0, 10), model.y0, model.rates, saveat=ts)
    truth = solve_ivp(
        model.field, (0, 10), model.y0, "LSODA", ts, args=(model.rates, np), rtol=1e-10, atol=1e-12
    )
    np.testing.assert_allclose(sol.ys, truth.y.T, atol=1e-6)
    assert sol.num_steps < 300
