"""Jumps in the field, with nothing declared."""

import linecache
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy.integrate import solve_ivp

import jaxcomp as jc

KNOTS = np.array([0, 5, 5.01, 5.02, 10])


def window(t):
    return (t >= 5) & (t < 5.01)


def windows_in_a_loop(t):
    starts = jnp.array([2.0, 7.0])
    return lax.fori_loop(0, 2, lambda i, x: x + ((t > starts[i]) & (t < starts[i] + 0.005)), 0.0)


# Each forcing is narrow, and has the integral 0.01 over (0, 10).
PULSES = {
    "comparison": window,
    "abs": lambda t: jnp.abs(t - 5) < 0.005,
    "mod": lambda t: t % 1 > 0.999,
    "floor": lambda t: jnp.floor(100 * t) == 500,
    "cast": lambda t: jnp.zeros(1001).at[500].set(1.0)[(100 * t).astype(int)],
    "heaviside": lambda t: jnp.heaviside(t - 5, 1.0) - jnp.heaviside(t - 5.01, 1.0),
    "interp": lambda t: jnp.interp(t, KNOTS, np.array([0, 0, 1.0, 0, 0])),
    "nearest": lambda t: jnp.argmin(jnp.abs(KNOTS - t)) == 2,
    "ramp": lambda t: jax.nn.relu(1 - 100 * jnp.abs(t - 5)),
    "sine": lambda t: jnp.sin(2 * jnp.pi * t) > np.cos(np.pi / 1000),
    "cond": lambda t: lax.cond(t < 5, lambda: 0.0, lambda: jnp.where(t < 5.01, 1.0, 0.0)),
    "loop": windows_in_a_loop,
}


@pytest.mark.parametrize("name", PULSES)
def test_a_narrow_pulse_is_not_stepped_over(name):
    sol = jc.solve(lambda t, y, args: 1.0 * PULSES[name](t), (0, 10), 0, method=jc.Tsit5())
    assert sol.y == pytest.approx(0.01, rel=1e-8)


def heun(f, t, y, tau):
    return y + tau / 2 * (f(t, y) + f(t + tau, y + tau * f(t, y)))


@pytest.mark.parametrize(
    "method", [None, jc.compose(jc.Flow(heun, order=2))], ids=["default", "Flow"]
)
def test_a_dosing_window(method):
    sol = jc.solve(lambda t, y, args: -y + 100 * window(t), (0, 6), 0, method=method)
    assert sol.y == pytest.approx(0.3697249851, abs=1e-7 if method is None else 1e-5)


@pytest.mark.parametrize("options", [{}, {"dt": 0.25}, {"stops": [1.0]}], ids=str)
def test_derivative_by_the_time_of_a_switch(options):
    def end(s):
        return jc.solve(lambda t, y, s: (t < s) - y, (0, 2), 0, s, **options).y

    assert jax.jacfwd(end)(1.0) == pytest.approx(1 / np.e, rel=1e-7)


def test_a_threshold_in_the_state():
    def end(y0, c):
        return jc.solve(
            lambda t, y, c: jnp.where(y < c, 1.0, 3.0), (0, 2), y0, c, method=jc.BS3()
        ).y

    value, slopes = jax.value_and_grad(end, (0, 1))(0.0, 1.0)
    np.testing.assert_allclose([value, *slopes], [4, 3, -2], rtol=1e-12)


@pytest.mark.slow
def test_switches_that_coincide_have_their_own_derivatives():
    def ends(y0):
        return jc.solve(lambda t, y, a: jnp.where(y < 1, 1.0, 3.0), (0, 2), y0, method=jc.BS3()).y

    np.testing.assert_allclose(jax.jacfwd(ends)(jnp.zeros(20)), 3 * np.eye(20), atol=1e-12)


@pytest.mark.slow
def test_a_switch_behind_a_kink_keeps_its_time_when_another_coincides():
    def ends(c):
        def f(t, y, c):
            return jnp.array([jnp.where(jax.nn.relu(y[0] - c[0]) > 0, -1, 0), y[0] < c[1]], float)

        return jc.solve(f, (0, 2), [1, 0], c, method=jc.BS3()).y[0]

    np.testing.assert_allclose(jax.jacfwd(ends)(np.array([0.3, 0.3])), [1, 0], atol=1e-12)


@pytest.mark.slow
def test_a_dose_lends_its_derivative_to_no_switch_that_coincides():
    def f(t, y, args):
        second = lax.top_k(jnp.array([t, jnp.floor(t), 1.0]) + 8, 2)[1][1]
        return second / (1 + y[1] ** 2) + (t >= 1) + 2.0 * (t + 1 >= 2), 0.0

    def end(at):
        dose = jc.Event(at=at[None], jump=lambda t, y, args: (y[0] + 1, y[1]))
        return jc.solve(f, (0, 2), (0.0, 0.0), method=jc.Tsit5(), events=dose).y[0]

    assert jax.jvp(end, (jnp.array(1.0),), (1.0,)) == pytest.approx((5, 0), abs=1e-9)


@pytest.mark.slow
def test_moving_along_a_threshold_neither_stalls_nor_swamps_the_derivative():
    def f(t, y, args):
        return jnp.array([0.3, jnp.where(y[0] > 0.3 * t + 0.7, 1 + y[0] - 0.3 * t - 0.7, 1)])

    def end(y0):
        sol = jc.solve(f, (0, 9), y0, method=jc.BS3(), dt_max=0.37, max_steps=500)
        return sol.y[0], sol.y[1]

    slopes, total = jax.jacfwd(end, has_aux=True)(jnp.array([0.7, 0]))
    np.testing.assert_allclose([*slopes, total], [1, 0, 9], atol=1e-9)


def test_a_single_point_at_which_the_field_is_zero_is_passed():
    start = np.linspace(4.1, 4.9, 32)
    sol = jc.ensemble(lambda t, y, a: jnp.sign(y - 5) ** 2, (0, 1), start, method=jc.BS3())
    np.testing.assert_allclose(sol.y, start + 1, rtol=1e-12)


def friction(t, v, args):
    return -jnp.sign(v)


@pytest.mark.parametrize("tol", [1e-3, 1e-6, 1e-10])
def test_chattering_fails_promptly_and_names_the_time(tol):
    sol = jc.solve(friction, (0, 3), 1, rtol=tol, atol=tol, throw=False)
    assert sol.status == jc.Status.CHATTERING and sol.num_steps < 2000
    assert sol.t == pytest.approx(1, abs=1e-6) and "t = 1 " in sol.message


def test_a_branch_that_is_undefined_past_its_switch():
    def drain(t, y, args):
        return jnp.where(y > 0, -jnp.sqrt(y), 0.0)

    assert jc.solve(drain, (0, 3), 1).y == pytest.approx(0, abs=1e-7)


def test_a_pulse_is_still_found_after_a_step_that_overflowed():
    def f(t, y, args):
        return jnp.array([-(y[0] ** 9), (t > 0.0011) & (t < 0.0012)])

    sol = jc.solve(f, (0, 1), [1.5, 0], dt0=1, method=jc.Tsit5())
    assert sol.y[1] == pytest.approx(1e-4, rel=1e-6)


def test_resting_on_a_continuous_kink_is_not_chattering():
    def f(t, y, args):
        gap = y - jnp.sin(t)
        return jnp.cos(t) - jnp.where(gap > 0, gap, 2 * gap)

    assert jc.solve(f, (0, 10), 0).y == pytest.approx(np.sin(10), abs=1e-7)


def test_a_relay_oscillator_switches_many_times():
    sol = jc.solve(lambda t, y, a: jnp.array([y[1], -jnp.sign(y[0])]), (0, 400), [0, 1])
    np.testing.assert_allclose(sol.y, [0, 1], atol=1e-8)


def test_the_kinks_of_a_network_are_not_landed_on():
    weights = np.random.default_rng(0).normal(size=(2, 64, 2)) / 4

    def solve(activation):
        def f(t, y, args):
            return jnp.array([y[1], -y[0]]) + activation(weights[0] @ y + 0.1) @ weights[1] / 50

        return jc.solve(f, (0, 10), [1, 0], method=jc.Tsit5(), rtol=1e-3, atol=1e-3)

    for activation in (jax.nn.leaky_relu, lambda x: jnp.where(x > 0, x, 0.01 * x)):
        assert solve(activation).num_steps < 30  # there are about 200 kinks


DAYS = np.array([1.0, 10, 100, 1000])
WEEK = np.array([1.0, 4, 2, 8, 3, 0, 5])
LEVELS = jnp.array([0.5, 0.7])


def infusions(t, i):
    return 2 * ((t >= 24 * i + 8) & (t < 24 * i + 8.5))


def infusions_by_while(t):
    def add(carry):
        return carry[0] + 1, carry[1] + infusions(t, carry[0])

    return lax.while_loop(lambda carry: carry[0] < 90, add, (0, 0.0))[1]


def wandering(t):
    return jnp.asarray(WEEK)[jnp.floor(2 * jnp.sin(t + 0.137)).astype(int) % 7]


def wandering_integral():
    """The index changes where the sine is 0 or ±1/2."""
    breaks = np.r_[0, np.pi / 6 * np.array([1, 5, 6, 7, 11, 12]) - 0.137, 6.3]
    return np.diff(breaks) @ WEEK[[0, 1, 0, -1, -2, -1, 0]]


# name: (field of t and y, t1, y0, y(t1))
RESTING = {
    "daily table": (lambda t, y: jnp.asarray(DAYS)[jnp.floor(t).astype(int)], 4, 0, 1111),
    "parity": (lambda t, y: jnp.floor(t) % 2, 4, 0, 2),
    "tank": (lambda t, y: jnp.where(jnp.maximum(y, 0) > 0, -1.0, 0), 4, 1, 0),
    "wandering index": (lambda t, y: wandering(t), 6.3, 0, wandering_integral()),
    "closed-over levels": (
        lambda t, y: jnp.where(y > LEVELS, -y, -2 * y),
        1,
        [1, 1],
        np.exp(-2) / LEVELS,
    ),
    "long loop": (
        lambda t, y: lax.fori_loop(0, 90, lambda i, x: x + infusions(t, i), 0.0),
        2160,
        0,
        90,
    ),
    "counting while": (lambda t, y: infusions_by_while(t), 2160, 0, 90),
    "table that ends at t1": (lambda t, y: jnp.take(DAYS, t.astype(int)), 4, 0, 1111),
}


@pytest.mark.parametrize("name", RESTING)
def test_switches_whose_margins_rest_or_hide(name):
    f, t1, y0, truth = RESTING[name]
    sol = jc.solve(lambda t, y, args: f(t, y), (0, t1), y0)
    np.testing.assert_allclose(sol.y, truth, rtol=1e-8, atol=1e-12)


# Each is 1 while x < c, and then 3.
STEPS = {
    "signbit": lambda x, c: 3 - 2 * jnp.signbit(x - c),
    "copysign": lambda x, c: 2 + jnp.copysign(1, x - c),
    "argsort": lambda x, c: 1 + 2 * jnp.argsort(jnp.array([x, c]))[0],
    "top_k": lambda x, c: 1 + 2 * lax.top_k(jnp.array([c, x, -5]), 1)[1][0],
    "equality": lambda x, c: jnp.where(jnp.minimum(x, c) == c, 3, 1),
    "quotient": lambda x, c: 2 + (x - c) / jnp.abs(x - c),
    "inverse quotient": lambda x, c: 2 + 0.5 * jnp.abs(x - c) * 2 / (x - c),
    "unit vector": lambda x, c: 2 - ((u := c - x[None]) / jnp.linalg.norm(u))[0],
    "angle": lambda x, c: 2 + jnp.arctan2(x - c, -1e12) / np.pi,
    "resting margin": lambda x, c: jnp.where(jax.nn.relu(c - x) > 0, 1, 3),
    "like an activation": lambda x, c: (
        jnp.where((u := jnp.full(40, c - x)) > 0, u, u + 2).mean() + (1 - c + x)
    ),
}


@pytest.mark.slow
def test_every_kind_of_jump_has_the_derivative_by_its_threshold():
    def ends(c):
        def f(t, y, c):
            return jnp.array([step(y[i], c[i]) for i, step in enumerate(STEPS.values())], float)

        return jc.solve(f, (0, 2), jnp.zeros(len(c)), c, method=jc.BS3()).y

    c = np.linspace(0.5, 1.5, len(STEPS))
    value, slopes = jax.jvp(ends, (c,), (np.ones_like(c),))
    np.testing.assert_allclose(value, 6 - 2 * c, rtol=1e-9)
    np.testing.assert_allclose(slopes, -2, rtol=1e-9)


@pytest.mark.parametrize("spread", [0, 1e-13, 0.5])
@pytest.mark.slow
def test_any_number_of_thresholds(spread):
    value, slope = mean_of_cells(1.0, np.linspace(-spread, spread, 300))
    np.testing.assert_allclose([value, slope], [4, -2], rtol=1e-9)


@jax.jit
@jax.value_and_grad
def mean_of_cells(c, y0):
    sol = jc.solve(lambda t, y, c: jnp.where(y < c, 1.0, 3.0), (0, 2), y0, c, method=jc.BS3())
    return sol.y.mean()


def test_a_limiter_on_a_grid_is_left_to_error_control():
    def advect(lib, u):
        left, right = u - lib.roll(u, 1), lib.roll(u, -1) - u
        limited = lib.where(left * right > 0, lib.where(left**2 < right**2, left, right), 0)
        return (lib.roll(u + limited / 2, 1) - u - limited / 2) * len(u)

    u0 = np.sin(np.pi * np.arange(200) / 100) + np.random.default_rng(0).normal(0, 0.05, 200)
    peer = solve_ivp(lambda t, u: advect(np, u), (0, 0.2), u0, rtol=1e-6, atol=1e-6)
    options = {"method": jc.Tsit5(), "rtol": 1e-5, "atol": 1e-5}
    sol = jc.solve(lambda t, u, args: advect(jnp, u), (0, 0.2), u0, **options)
    np.testing.assert_allclose(sol.y, peer.y[:, -1], atol=1e-3)
    assert sol.num_steps < 3 * len(peer.t)


@pytest.mark.slow
def test_a_held_branch_may_end_at_its_switch():
    def end(y0):
        def f(t, y, args):
            return jnp.array([jnp.where(y[0] > 0, -1 - jnp.sqrt(y[0]), 0), y[0] > 0])

        return jc.solve(f, (0, 2), jnp.array([y0, 0]), method=jc.Tsit5()).y[1]

    value, slope = jax.jvp(end, (1.0,), (1.0,))
    assert value == pytest.approx(2 - 2 * np.log(2), rel=1e-7)
    assert slope == pytest.approx(0.5, rel=1e-4)  # one tolerance in y is so much in the field there


def test_a_pulse_is_found_while_another_switch_rests_on_its_kink():
    def f(t, y, args):
        gap = y[0] - jnp.sin(t)
        return jnp.array([jnp.cos(t) - jnp.where(gap > 0, gap, 2 * gap), window(t)])

    sol = jc.solve(f, (0, 10), [0, 0], method=jc.Tsit5())
    np.testing.assert_allclose(sol.y, [np.sin(10), 0.01], atol=1e-7)


def midpoint(f, t, y, tau):
    return y + tau * f(t + tau / 2, y + tau / 2 * f(t, y))


@pytest.mark.parametrize(
    "method",
    [
        jc.RadauIIA(3),
        *map(jc.compose, [jc.RadauIIA(3), jc.Gauss(2), jc.RK2(), jc.Flow(midpoint, order=2)]),
    ],
    ids=["Radau", "composed Radau", "composed Gauss", "composed midpoint", "composed Flow"],
)
def test_a_kink_between_an_end_of_the_step_and_its_stages(method):
    def f(t, y, c):
        return jnp.array([1, jnp.abs(y[0] - c)])

    c = np.linspace(0.05, 3.95, 32)
    sol = jc.ensemble(f, (0, 4), [0, 0], c, in_axes=(None, 0), method=method, saveat=[2])
    np.testing.assert_allclose(sol.y[:, 1], (c**2 + (4 - c) ** 2) / 2, atol=1e-6)
    np.testing.assert_allclose(sol.ys[:, 0, 1], (c**2 + (2 - c) * abs(2 - c)) / 2, atol=1e-6)


def test_the_gradient_of_a_state_that_rests_on_a_kink():
    def end(k):
        def f(t, y, k):
            return jnp.array([0, jnp.maximum(y[0], 0) - k * y[1]])

        return jc.solve(f, (0, 1), [0, 1], k).y[1]

    assert jax.jacfwd(end)(1.0) == pytest.approx(-1 / np.e, rel=1e-7)


def test_float32_names_a_pulse_that_it_cannot_time():
    def solve(width):
        def f(t, y, width):
            return (t % 86400 < width).astype(t.dtype)

        return jc.solve(f, (0, 365 * 86400), np.float32(0), width, method=jc.BS3())

    assert solve(3600.0).y == pytest.approx(365 * 3600, rel=1e-5)
    with pytest.raises(jc.SolveError, match="switches.*float64"):
        solve(1.0)


@jax.custom_jvp
def spike(x):
    return jnp.where(x > 0, 1.0, 0.0)  # warned of


spike.defjvps(lambda dx, result, x: dx * jnp.exp(-(x**2)))


def wrapped(x):
    return lax.while_loop(lambda x: x > 1, lambda x: x - 1, x)  # warned of


def patched(x):
    return jnp.nan_to_num(1 + jnp.sqrt(x - 2))  # warned of


def newton_root(x):
    return lax.while_loop(lambda r: abs(r * r - x) > 1e-12, lambda r: (r + x / r) / 2, x)


def trace_derivative(term):
    def end(k):
        return jc.solve(lambda t, y, k: k * term(t, y), (0, 1), 1.0, k, method=jc.BS3()).y

    jax.eval_shape(jax.grad(end), 1.0)


@pytest.mark.parametrize("hidden", [spike, wrapped, patched])
def test_a_jump_that_a_derivative_would_miss_is_named_with_its_line(hidden):
    with pytest.warns(RuntimeWarning, match="cannot land") as caught:
        trace_derivative(lambda t, y: hidden(y))
    number = re.search(r"test_switches.py:(\d+)", str(caught[0].message))[1]
    assert "# warned of" in linecache.getline(__file__, int(number))


@pytest.mark.filterwarnings("error")
def test_harmless_tests_in_closed_functions_raise_no_warning():
    def term(t, y):
        library = jax.nn.softplus(y) + jax.nn.relu(y) + jax.scipy.special.log_ndtr(y)
        return newton_root(y) + spike(t - 0.5) + library

    trace_derivative(term)
