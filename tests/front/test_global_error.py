"""`global_error=True`, against published values and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcomp as jc
from tests.helpers.fields import oscillator
from tests.helpers.reference import DETEST, END_VALUES, PROBLEMS

LOOSE = {"method": jc.BS3(), "rtol": 1e-4, "atol": 1e-4, "global_error": True}
TIMES = np.array([7.0, 0, 2.5, 10])


def exact(t):
    return np.stack([np.cos(t), -np.sin(t)], -1)


def assert_estimates(estimate, error, within=0.1):
    """Row by row, by the largest component."""
    assert np.shape(estimate) == np.shape(error)
    np.testing.assert_allclose(np.max(estimate, -1), np.max(abs(error), -1), within, 1e-7)


@pytest.mark.parametrize(
    "name",
    [x if i % 5 == 2 else pytest.param(x, marks=pytest.mark.slow) for i, x in enumerate(DETEST)],
)
def test_detest(name):
    f, t0, t1, y0 = PROBLEMS[name]
    for tol in (1e-4, 1e-5, 1e-6, 1e-7, 1e-8):
        sol = jc.solve(f, (t0, t1), y0, rtol=tol, atol=tol, global_error=True)
        error = float(np.max(abs(sol.y - END_VALUES[name])))
        assert float(np.max(sol.global_error)) == pytest.approx(error, rel=0.05, abs=1e-13)


def test_it_changes_nothing_else_and_is_absent_unless_asked():
    def solve(asked):
        return jc.solve(
            oscillator, (0, 10), [1, 0], saveat=TIMES, **LOOSE | {"global_error": asked}
        )

    plain, asked = solve(False), solve(True)
    assert plain.global_error is None and plain.global_errors is None
    assert np.array_equal(plain.ys, asked.ys) and plain.num_steps == asked.num_steps
    assert_estimates(asked.global_errors, asked.ys - exact(TIMES))
    assert str(jax.make_jaxpr(lambda: solve(False))()).count("jaxcomp_solve") == 1


@pytest.mark.parametrize(
    "options",
    [
        {"method": jc.Euler(), "dt": 0.01},
        {"method": jc.RK2(), "dt": 0.1, "stops": np.linspace(-10, 0, 201)},
        {"dt_max": 0.01},
        {"stops": np.linspace(-10, 0, 1001)},
        {"method": jc.compose(jc.RK2(), guard=False)},
        {"method": jc.compose(jc.RK2()), "controller": "paper"},
    ],
    ids=["dt", "dt and stops", "dt_max", "stops", "no guard", "paper"],
)
def test_steps_that_accuracy_did_not_set(options):
    sol = jc.solve(oscillator, (0, -10), [1, 0], **LOOSE | options)
    assert_estimates(sol.global_error, sol.y - exact(-10), within=0.2)


def test_a_saved_function_of_a_complex_state_in_an_ensemble():
    rates = np.array([1j, 2j - 0.1])
    options = {"saveat": TIMES, "save": lambda t, y, _: {"square": y**2}, "in_axes": (None, 0)}
    sol = jc.ensemble(lambda t, y, rate: rate * y, (0, 10), 1 + 0j, rates, **options, **LOOSE)
    error = sol.ys["square"] - np.exp(2 * np.outer(rates, TIMES))
    np.testing.assert_allclose(sol.global_errors["square"], abs(error), rtol=0.1)
    np.testing.assert_allclose(sol.global_error, abs(sol.y - np.exp(10 * rates)), rtol=0.1)


def test_stored_steps_with_jumps_and_a_terminal_event():
    def bounce(t, y, args):
        return y * jnp.array([1, -1])

    wall = jc.Event(lambda t, y, _: y[0], direction=-1, jump=bounce, terminal=3)
    sol = jc.solve(oscillator, (0, np.inf), [1, 0], events=wall, saveat="steps", **LOOSE)
    assert_estimates(sol.global_error, sol.y - sol.y.round())
    rows = slice(sol.num_steps + 1)
    ts = np.asarray(sol.ts[rows])
    truth = exact(ts) * np.sign(np.cos(ts))[:, None]
    truth[np.isin(ts, sol.events[0].ts)] = 0, -1
    assert_estimates(sol.global_errors[rows], sol.ys[rows] - truth)
    assert np.isnan(sol.global_errors[rows.stop :]).all()


def test_a_failed_solve_has_estimates_as_far_as_it_came():
    ts = np.array([0.5, 0.9, 1.5])
    sol = jc.solve(lambda t, y, _: y**2, (0, 2), 1.0, saveat=ts, throw=False, **LOOSE)
    np.testing.assert_allclose(sol.global_errors[:2], abs(sol.ys - 1 / (1 - ts))[:2], rtol=0.1)
    assert np.isnan(sol.global_error) and np.isnan(sol.global_errors[2])


def test_an_answer_past_a_pole_has_an_infinite_error():
    options = {"method": jc.Euler(), "dt": 0.1, "global_error": True}
    sol = jc.solve(lambda t, y, _: y**2, (0, 1.8), 1.0, **options)
    assert sol.success and sol.global_error == np.inf


def test_a_stiff_problem_is_still_handed_over():
    def field(t, y, args):
        return oscillator(t, y, args) - 1e6 * (y @ y - 1) * y

    sol = jc.solve(field, (0, 10), [1, 0], rtol=1e-4, atol=1e-4, global_error=True)
    assert sol.method.is_implicit
    assert_estimates(sol.global_error, sol.y - exact(10), within=0.3)


def test_it_rides_along_with_a_gradient():
    def end(x):
        sol = jc.solve(oscillator, (0, 10), [x, 0], **LOOSE)
        return sol.y[0], (sol.y, sol.global_error)

    slope, (y, estimate) = jax.grad(end, has_aux=True)(1.0)
    assert slope == pytest.approx(np.cos(10), abs=1e-2)
    assert_estimates(estimate, y - exact(10))


def test_the_estimate_ignores_rtol_as_the_controller_of_the_paper_does():
    options = {"method": jc.compose(jc.RK4()), "controller": "paper", "global_error": True}
    sol = jc.solve(lambda t, y, _: y * y, (0, 0.99), 1.0, rtol=1e-2, atol=1e-10, **options)
    assert sol.global_error == pytest.approx(abs(float(sol.y) - 100), rel=0.05)
