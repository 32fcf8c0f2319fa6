"""`Auto`, and the plain call that turns out stiff."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxcomp as jc
from tests.helpers.networks import network
from tests.helpers.reference import END_VALUES, PROBLEMS

EXPLICIT, TIMES = jc.compose(jc.Dop853()), np.linspace(0, 10, 21)


def tracking(t, y, stiffness):
    """y[0] is cos t at any stiffness, and y[1] is its integral."""
    return jnp.array([-stiffness * (y[0] - jnp.cos(t)) - jnp.sin(t), y[0]])


def circle(ts):
    return np.stack([np.cos(ts), np.sin(ts)], axis=-1)


def stiff_for_a_while(t, y, peak):
    return tracking(t, y, peak * jnp.exp(-((t - 4) ** 2) * 4))


def test_each_member_has_its_own_method():
    stiffness, options = np.array([1, 1e3, 1e6, 1e12]), {"saveat": TIMES, "in_axes": (None, 0)}
    sol = jc.ensemble(tracking, (0, 10), np.array([1.0, 0]), stiffness, method=jc.Auto(), **options)
    np.testing.assert_allclose(sol.ys, np.stack([circle(TIMES)] * 4), atol=1e-7)
    assert sol.num_steps.max() < 200
    alone = jc.solve(tracking, (0, 10), np.array([1.0, 0]), 1.0, method=EXPLICIT)
    assert sol.num_steps[0] == alone.num_steps


def test_it_hands_back():
    """On the long calm stretch, order 9 takes far fewer steps than order 6."""
    problem = stiff_for_a_while, (0, 300), np.array([1.0, 0]), 1e8
    auto, implicit = (
        jc.solve(*problem, method=method, rtol=1e-11, atol=1e-11)
        for method in (jc.Auto(), jc.compose(jc.RadauIIA(3)))
    )
    np.testing.assert_allclose(auto.y, circle(300), atol=1e-8)
    assert auto.num_steps < 0.6 * implicit.num_steps


@pytest.mark.slow
def test_events_dense_output_and_backward_time():
    events = [jc.Event(lambda t, y, a: y[1] - 0.5, terminal=False, keep=8)]
    sol = jc.solve(tracking, (10, 0), circle(10), -1e7, method=jc.Auto(), events=events, dense=True)
    np.testing.assert_allclose(sol(TIMES), circle(TIMES), atol=1e-7)
    np.testing.assert_allclose(sol.events[0].ts[:4] * 6 / np.pi, [17, 13, 5, 1], atol=1e-6)


def drain(t, y, rates):
    return jnp.array([-rates[0] * y[0], rates[0] * y[0] - rates[1] * y[1]])


def drained(rates):
    fast, slow = rates
    return fast / (fast - slow) * (jnp.exp(-slow * TIMES) - jnp.exp(-fast * TIMES)).sum()


@pytest.mark.slow
@pytest.mark.parametrize(("mode", "dense"), [(jax.grad, False), (jax.jacfwd, True)])
def test_derivatives_of_stiff_and_calm_members_together(mode, dense):
    def total(rates):
        options = {"dense": True, "max_steps": 300} if dense else {"saveat": TIMES}
        sol = jc.solve(drain, (0, 10), np.array([1.0, 0]), rates, method=jc.Auto(), **options)
        return (sol(TIMES) if dense else sol.ys)[:, 1].sum()

    rates = np.array([[2, 0.5], [1e6, 0.3], [0.2, 1e5]])
    found, exact = (jax.jit(jax.vmap(mode(fn)))(rates) for fn in (total, drained))
    np.testing.assert_allclose(found * rates, exact * rates, atol=1e-6)


def test_a_step_too_short_for_the_time_is_handed_over():
    sol = jc.solve(tracking, (1e3, 1e3 + 1), circle(1e3), 1e16, method=jc.Auto())
    np.testing.assert_allclose(sol.y, circle(1e3 + 1), atol=1e-7)


@pytest.mark.parametrize(
    "misuse",
    [
        lambda: jc.solve(tracking, (0, 1), np.ones(2), 1.0, method=jc.Auto(), dt=0.1),
        lambda: jc.stepper(tracking, jc.Auto()),
        lambda: jc.compose(jc.Auto()),
    ],
)
def test_auto_needs_adaptive_steps(misuse):
    with pytest.raises(ValueError, match=r"Auto\(\)"):
        misuse()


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
