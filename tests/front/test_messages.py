"""Spans without an end, and advice that fits the options of the solve that failed."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcomp as jc
from jaxcomp._front.results.components import NOT_FOUND
from jaxcomp._front.results.messages import Report, Setting, describe
from tests.helpers.fields import decay, oscillator, square

FALLS_TO_A_QUARTER = jc.Event(lambda t, y, k: y - 0.25)


def test_an_endless_span_ends_at_its_event(capfd):
    def slowing(t, y, k):
        return -k * y / (1 + jnp.abs(t))

    options = {"saveat": [1, 5, np.inf], "stops": [2, 1e9], "dense": True, "progress": True}
    sol = jc.solve(slowing, (0, np.inf), 1, 1.0, events=FALLS_TO_A_QUARTER, **options)
    assert sol.status == jc.Status.EVENT and sol.t == pytest.approx(3)
    np.testing.assert_allclose([*sol.ys, sol(2.5)], [0.5, np.nan, np.nan, 1 / 3.5], rtol=1e-7)
    jax.effects_barrier()
    assert "100%" in capfd.readouterr().err
    with pytest.raises(ValueError, match="outside the span"):
        jc.solve(slowing, (0, np.inf), 1, 1.0, events=FALLS_TO_A_QUARTER, saveat=[-1])


def test_a_fixed_step_goes_on_until_the_event():
    sol = jc.solve(decay, (0, np.inf), 1, 1.0, events=FALLS_TO_A_QUARTER, method=jc.BS3(), dt=0.01)
    assert sol.t == pytest.approx(np.log(4), rel=1e-6)


@pytest.mark.slow
def test_a_traced_end_may_be_infinite_either_way():
    def arrival(k, t1):
        return jc.solve(decay, (0, t1), 1, k, events=FALLS_TO_A_QUARTER, method=jc.BS3()).t

    k, t1 = np.array([2.0, -1, 1]), np.array([np.inf, -np.inf, 1])
    t, slope = jax.vmap(jax.value_and_grad(arrival))(k, t1)
    np.testing.assert_allclose(t, [np.log(2), -np.log(4), 1], rtol=1e-5)
    np.testing.assert_allclose(slope, [-np.log(2) / 2, -np.log(4), 0], rtol=1e-4)


def test_an_endless_solve_whose_event_never_fires_fails():
    options = {"in_axes": (None, 0), "events": FALLS_TO_A_QUARTER, "method": jc.BS3()}
    sol = jc.ensemble(decay, (0, np.inf), 1, np.array([1.0, 0]), **options)
    assert list(sol.success) == [True, False] and np.isnan(sol.y[1])
    assert re.search("Member 1.*t1 is infinite, and no terminal event fired", sol.message)


EULER = {"method": jc.Euler(), "dt": 0.1}
IMPLICIT = jc.compose(jc.RadauIIA(1))
NEVER = jc.Event(lambda t, y, args: y[0] - 2)


@pytest.mark.parametrize(
    ("changes", "wanted", "unwanted"),
    [
        (EULER | {"max_steps": 5}, "larger dt", "implicit|toleranc"),
        ({"method": IMPLICIT, "max_steps": 5}, "Raise max_steps", r"implicit|\bdt"),
        ({"max_steps": 5, "dt_max": 1e-4}, "dt_max", "implicit|toleranc"),
        ({"max_steps": 5}, "stiff.*RadauIIA", r"\bdt|infinite"),
        ({"span": (0, np.inf)}, "no terminal event to end", r"\bdt|y0"),
        ({"span": (np.nan, 1)}, "span is not finite", r"\bdt|y0"),
        ({"y0": [np.nan, 0]}, "Check y0", r"\bdt|event"),
        ({"y0": [np.nan, 0], "events": NEVER}, "event's g may also be NaN", r"\bdt"),
        ({"span": (0, np.inf), "events": NEVER, "max_steps": 5}, "no terminal event fired", "dt"),
        (EULER | {"f": square, "args": 1e3}, "smaller dt", "event"),
        ({"max_steps": 5, "saveat": "steps"}, "every step is stored", "switch"),
        ({"f": lambda t, y, _: jnp.sign(t - 8) * y, "max_steps": 2}, "Each switch", "stored"),
        (EULER | {"span": (1e20, 2e20)}, "dt is too small", "toleranc"),
        ({"events": jc.Event(at=[1], jump=lambda t, y, _: y * np.nan)}, "jump returns", r"\bdt"),
        ({"f": square, "args": 1.0, "method": jc.RadauIIA(1), "dt": 1}, "Newton.*dt", "however"),
        ({"y0": [np.nan, 0], "method": None, "controller": "paper"}, "never retries", r"\bdt"),
        ({"events": jc.Event(lambda t, y, _: y[0])}, "^Stopped by an event at t = 1.57", "Failed"),
    ],
)
def test_advice_fits_the_options(changes, wanted, unwanted):
    given = {"f": oscillator, "span": (0, 9), "y0": [1, 0], "method": jc.BS3()} | changes
    message = jc.solve(**given, throw=False).message
    assert re.search(wanted, message) and not re.search(unwanted, message), message


def test_advice_fits_under_jit_too():
    run = jax.jit(lambda dt: jc.solve(decay, (0, 1), 1, 1, method=jc.Euler(), dt=dt, max_steps=5).y)
    with pytest.raises(Exception, match="MAX_STEPS.*larger dt"):
        run(0.01).block_until_ready()


def test_an_underflow_in_float32_names_switches_and_float64():
    sol = jc.solve(square, (0, 1), np.float32(2), 1.0, method=jc.BS3(), throw=False)
    assert re.search("STEP_UNDERFLOW.*switches.*closer together.*float64", sol.message)


def test_solutions_by_different_options_have_one_structure():
    fixed = jc.solve(oscillator, (0, 9), [1, 0], **EULER)
    adaptive = jc.solve(oscillator, (0, 9), [1, 0], method=jc.BS3())
    assert jax.tree.structure(fixed) == jax.tree.structure(adaptive)


def test_an_ensemble_that_succeeds_says_so():
    sol = jc.ensemble(decay, (0, 1), np.ones(3), 1.0, **EULER)
    assert sol.message == "All 3 members succeeded."


@pytest.mark.parametrize(
    ("status", "setting", "phrase"),
    [
        (jc.Status.NEWTON_DIVERGED, Setting.IMPLICIT, "however short the step"),
        (jc.Status.CHATTERING, Setting.HAS_ROOT_EVENT, "or an event, fires again and again"),
    ],
)
def test_the_cause_fits_the_setting(status, setting, phrase):
    assert phrase in describe(Report(status.value, 1.0, 0.0, setting.value, NOT_FOUND))
