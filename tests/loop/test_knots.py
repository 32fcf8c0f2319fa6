"""Switches in time alone, which steps are aimed at with no search."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcomp as jc
from jaxcomp._tracing.function import trace_function
from jaxcomp._tracing.rewrites.switches import with_switches

TIMES = np.array([-1, 0, 0.5, 0.5, 1.25, 1.25 + 1e-9, 3, 4.75, 6])
VALUES = np.array([3, 1, -2, 4, 0, 7, 2, -1, 5.0])
LINEAR = {
    "table": lambda t, a, b: jnp.interp(a * t + b, TIMES, VALUES),
    "steps": lambda t, a, b: jnp.asarray(VALUES)[jnp.floor(a * t + b).astype(int) % 9],
    "doses": lambda t, a, b: jnp.where((t - b) % a < 0.25, 3.0, -1),
    "nested": lambda t, a, b: jnp.round(jnp.abs(t - b) * a) * (jnp.clip(t, b, 3) >= 1),
    "saw": lambda t, a, b: jnp.maximum(jnp.ceil(t / a) - t / a, 0.5) * (t > b),
}
SEARCHED = {
    "curved": lambda t, y: jnp.where(t * t > 2, 1.0, 0) * y,
    "of the state": lambda t, y: jnp.where(t > y, 1.0, 0),
    "through a mode of the state": lambda t, y: jnp.where(t > jnp.floor(y), 1.0, 0),
    "undefined before its knot": lambda t, y: jnp.where(t > 1, jnp.sqrt(t - 1), 0) * y,
    "rounded": lambda t, y: jnp.where(t.astype(jnp.float32) > 1, 1.0, 0) * y,
}


def has_timetable(f):
    return with_switches(trace_function(f, jnp.zeros(()), jnp.ones(1))[0]).has_timetable


@pytest.mark.parametrize("name", LINEAR)
def test_against_the_field_as_written(name):
    """With round numbers all breaks but two lie on a grid, where the midpoint rule is exact."""
    forcing, rng = LINEAR[name], np.random.default_rng(0)
    assert has_timetable(lambda t, y: forcing(t, 2.0, 0.5) + 0 * y)
    a, b = rng.choice([0.5, 1, 2], 40), rng.integers(-4, 8, 40) / 4
    t0, t1 = rng.integers(-8, 24, (2, 40)) / 4

    def solved(a, b, t0, t1):
        return jc.solve(lambda t, y, _: forcing(t, a, b), (t0, t1), 0.0, method=jc.BS3()).y

    grid = np.arange(-2, 6, 1 / 16)[:, None] + 1 / 32
    signs = np.sign(t1 - t0) * ((grid - t0) * (grid - t1) < 0)
    exact = np.sum(forcing(grid, a[None], b[None]) * signs, axis=0) / 16
    np.testing.assert_allclose(jax.vmap(solved)(a, b, t0, t1), exact, atol=2e-8)


@pytest.mark.parametrize("name", SEARCHED)
def test_other_switches_are_searched_for(name):
    assert not has_timetable(SEARCHED[name])


def test_one_step_for_each_row_of_a_table():
    times, values = np.linspace(0, 1, 201), np.random.default_rng(0).normal(size=201)
    sol = jc.solve(lambda t, y, v: jnp.interp(t, times, v), (0, 1), 0.0, values)
    assert sol.y == pytest.approx(np.trapezoid(values, times), abs=1e-13)
    assert sol.num_steps + sol.num_rejected <= 210


def test_round_off_in_a_margin_does_not_stall():
    sol = jc.solve(lambda t, y, _: jnp.where(t + 1e9 > 1e9 + 1, 2.0, 1), (0, 3), 0.0)
    assert sol.y == pytest.approx(5, abs=1e-6) and sol.num_steps < 50


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("moves_knot", [False, True])
def test_derivatives(mode, moves_knot):
    def end(x):
        rate, t0, t1, start = x

        def f(t, y, _):
            return -y + rate * (t >= (start if moves_knot else 1))

        return jc.solve(f, (t0, t1), 1.0, stops=[1], method=jc.Tsit5()).y

    def exact(x):
        rate, t0, t1, start = x
        return jnp.exp(t0 - t1) + rate * (1 - jnp.exp((start if moves_knot else 1) - t1))

    point = jnp.array([2, 0, 3, 1.0])
    np.testing.assert_allclose(jax.jit(mode(end))(point), jax.grad(exact)(point), atol=1e-7)


@pytest.mark.parametrize("spacings", [1, 3, 9])
def test_knots_a_few_spacings_of_time_apart(spacings):
    times = 1.7e9 + spacings * np.spacing(1.7e9) * np.arange(100)
    values = np.random.default_rng(0).uniform(size=100)

    def f(t, y, _):
        return jnp.asarray(values)[jnp.searchsorted(times, t, side="right") - 1]

    for span, sign in ((times[[0, -1]], 1), (times[[-1, 0]], -1)):
        exact = sign * values[:-1] @ np.diff(times)
        assert jc.solve(f, span, 0.0).y == pytest.approx(exact, rel=0.1 if spacings == 1 else 1e-9)


def test_a_kink_in_time_makes_a_jump_of_an_equality():
    def field(t, y, q):
        return 1.0 * (jnp.maximum(t - q, 0) == 0) + 0 * y

    def end(q):
        return jc.solve(field, (0, 2), 0.0, q, method=jc.Tsit5()).y

    np.testing.assert_allclose(jax.jvp(end, (0.7,), (1.0,)), [0.7, 1], rtol=1e-9)
