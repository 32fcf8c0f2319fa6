"""Save times, stored steps and dense output."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcomp as jc
from tests.helpers.fields import decay, oscillator, pendulum, scipy_solution

P = np.array([1.0, 0.5])


def test_reversed_span_sees_the_true_time():
    sol = jc.solve(lambda t, y, args: t * y, (2, 0), 1, saveat=[2, 1, 0])
    np.testing.assert_allclose(sol.ys, np.exp([0, -1.5, -2]), rtol=1e-7)


def test_save_times_come_back_in_the_order_given():
    ts = np.array([1, 0.2, 0.2, 0.6])
    sol = jc.solve(decay, (0, 1), 1, 1, saveat=ts)
    np.testing.assert_array_equal(sol.ts, ts)
    np.testing.assert_allclose(sol.ys, np.exp(-ts), rtol=1e-8)
    assert sol.ys[0] == sol.y


def test_a_save_time_may_miss_the_span_by_round_off():
    assert jc.solve(decay, (0, 0.3), 1, 1, saveat=[0.1 + 0.2]).ys[0] == pytest.approx(np.exp(-0.3))


def test_no_save_times():
    assert jc.solve(decay, (0, 1), [1, 2], 1, saveat=[]).ys.shape == (0, 2)


@pytest.mark.parametrize("tol", [1e-5, 1e-11])
def test_many_save_times_take_no_more_steps_and_lose_no_accuracy(tol):
    ts = np.linspace(0, 10, 5000)
    plain = jc.solve(pendulum, (0, 10), [2, 0], P, rtol=tol, atol=tol)
    sol = jc.solve(pendulum, (0, 10), [2, 0], P, rtol=tol, atol=tol, saveat=ts)
    assert sol.num_steps == plain.num_steps
    assert abs(sol.ys - scipy_solution(pendulum, (0, 10), [2, 0], P)(ts)).max() < 50 * tol


def test_steps_with_their_estimates():
    sol = jc.solve(oscillator, (0, 5), [1, 0], saveat="steps", method=jc.compose(jc.RK4()))
    count = sol.num_steps + 1
    ts, errors = sol.ts[:count], sol.errors[1:count]
    assert (ts[0], ts[-1]) == (0, 5) and np.isnan(sol.ts[count:]).all()
    np.testing.assert_allclose(sol.ys[:count, 0], np.cos(ts), atol=1e-6)
    assert np.median(errors.max(axis=1)) > 1e-9 and errors.max() <= 2e-8


def test_a_function_of_the_state_is_saved():
    def summary(t, y, args):
        return {"energy": jnp.sum(y**2), "t": t, "positive": y[0] > 0}

    for saveat in ([0.0, 1.0, 2.0], "steps"):
        sol = jc.solve(oscillator, (0, 2), [1, 0], saveat=saveat, save=summary)
        np.testing.assert_allclose(sol.ys["energy"][:3], 1, rtol=1e-7)
        np.testing.assert_array_equal(sol.ys["t"], sol.ts)
        np.testing.assert_array_equal(sol.ys["positive"][:3], sol.ts[:3] < np.pi / 2)


@pytest.mark.parametrize("span", [(0, 4), (4, 0), (1, 1)])
def test_dense_output(span):
    ts = np.linspace(*span, 6).reshape(2, 3)
    sol = jc.solve(decay, span, 1.0, 0.5, dense=True)
    np.testing.assert_allclose(sol(ts), np.exp(-0.5 * (ts - span[0])), rtol=1e-7)
    assert np.isnan(jax.jit(lambda sol, t: sol(t))(sol, 5.0))
    with pytest.raises(ValueError, match="outside the span"):
        sol(5.0)


def test_stops_are_landed_on_and_dt_max_holds():
    sol = jc.solve(decay, (0, 1), 1, 1, stops=[0.7, 0.25, 0.25, 3], dt_max=0.2, saveat="steps")
    ts = np.asarray(sol.ts[: sol.num_steps + 1])
    assert {0.25, 0.7} < set(ts) and (np.diff(ts) > 0).all() and np.diff(ts).max() <= 0.2 + 1e-15


def test_a_fixed_grid_goes_on_after_a_stop():
    sol = jc.solve(decay, (0, 1), 1, 1, method=jc.RK4(), dt=0.3, stops=[0.4], saveat="steps")
    np.testing.assert_allclose(sol.ts[: sol.num_steps + 1], [0, 0.3, 0.4, 0.6, 0.9, 1])


def test_more_than_fits_is_refused_with_the_limit():
    with pytest.raises(ValueError, match="limit is 8 GiB"):
        jc.solve(decay, (0, 1), np.ones(1000), 1, saveat="steps", max_steps=10**9)
    with pytest.raises(ValueError, match="limit is 8 GiB"):
        jc.ensemble(decay, (0, 1), np.ones(10**6), 1, dense=True)
