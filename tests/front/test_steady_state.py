"""Steady and periodic states, against closed forms and long solves."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from scipy.special import i0e

import jaxcomp as jc

slow = functools.partial(pytest.param, marks=pytest.mark.slow)


def exchange(t, c, args):
    """First-order reactions between compartments of different volumes."""
    rates, volumes = args
    return (rates @ c - rates.sum(axis=0) * c) / volumes


def in_balance(rates, volumes, c0):
    """Return the steady state of two separate triangles, by the matrix tree theorem."""

    def of_triangle(k, volumes, c0):
        i, j, m = np.arange(3), np.roll(np.arange(3), 1), np.roll(np.arange(3), 2)
        trees = k[i, j] * k[i, m] + k[i, j] * k[j, m] + k[i, m] * k[m, j]
        return trees * (volumes @ c0) / (volumes @ trees)

    parts = np.s_[:3], np.s_[3:]
    return jnp.concatenate([of_triangle(rates[x, x], volumes[x], c0[x]) for x in parts])


@pytest.mark.parametrize("derivative", [jax.jacfwd, slow(jax.jacrev)])
def test_random_networks_keep_their_totals_and_have_the_derivatives_of_the_closed_form(derivative):
    links = np.kron(np.eye(2), 1 - np.eye(3))

    def logs(find, x, y0):
        y = find(jnp.where(links, jnp.exp(x[:36].reshape(6, 6)), 0), jnp.exp(x[36:]), y0)
        return (jnp.log(y),) * 2

    def ours(rates, volumes, y0):
        return jc.steady_state(exchange, y0, (rates, volumes)).y

    found, truth = (
        jax.jit(derivative(functools.partial(logs, x), (0, 1), has_aux=True))
        for x in (ours, in_balance)
    )
    for seed in range(30):
        rng = np.random.default_rng(seed)
        inputs = (
            np.r_[rng.uniform(-7, 7, 36), rng.normal(size=6)],
            rng.random(6) * [1, 0, 1, 0, 0, 1],
        )
        for x, expected in zip(*(jax.tree.leaves(f(*inputs)) for f in (found, truth)), strict=True):
            np.testing.assert_allclose(x, expected, rtol=1e-6, atol=1e-6, err_msg=str(seed))


def test_it_is_the_state_that_the_solution_reaches_however_slowly():
    def field(t, y, rate):
        return jnp.stack([1e3 * (1 - y[0]), rate * y[1] * (1 - y[1]) * (1 + y[1])])

    starts = np.array([[0, 0.01], [0, -0.01], [5, 9], [1, 1e-20], [1, 0]])
    for rate in [1.0, 1e-9]:
        sol = jax.vmap(jc.steady_state, (None, 0, None))(field, starts, rate)
        np.testing.assert_allclose(sol.y[:, 1], [1, -1, 1, 1, 0], atol=1e-12, err_msg=str(rate))


def test_a_limit_cycle_and_endless_growth_fail_by_name():
    def field(t, y, args):
        damping, source, rate = args
        return jnp.stack([y[1], damping * (1 - y[0] ** 2) * y[1] - y[0], source + rate * y[2]])

    find = functools.partial(jc.steady_state, field, np.array([0.5, 0, 1]), max_steps=5000)
    assert find((-1.0, 2.0, -1.0)).message == "Found the steady state."
    with pytest.raises(jc.SolveError, match="NO_STEADY_STATE.*limit cycle"):
        find((1.0, 0.0, -1.0))
    for args in [(-1.0, 1.0, 0.0), (-1.0, 0.0, 1.0), (-1.0, 1e-20, 0.0)]:
        with pytest.raises(jc.SolveError, match="NO_STEADY_STATE.*grows without bound"):
            find(args)


def binding(t, y, k):
    rate = k[0] * y[0] * y[1] - k[1] * y[2]
    return jnp.stack([-rate, -rate, rate])


def bound(k, a, b):
    middle = (a + b + k[1] / k[0]) / 2
    return middle - jnp.sqrt(middle**2 - a * b)


@pytest.mark.slow
def test_second_derivatives_and_those_by_an_absent_ligand():
    def ours(x):
        return jc.steady_state(binding, [x[2], x[3], 0], x[:2]).y[2]

    def exact(x):
        return bound(x[:2], x[2], x[3])

    x = np.array([3.0, 0.5, 1, 2])
    np.testing.assert_allclose(jax.hessian(ours)(x), jax.hessian(exact)(x), atol=1e-9)
    x[3] = 0
    np.testing.assert_allclose(jax.grad(ours)(x), jax.grad(exact)(x), atol=1e-12)


@pytest.mark.slow
def test_an_absent_component_that_would_change_everything_has_no_derivative():
    def field(t, y, k):
        made, enzyme, invader = y
        return jnp.stack([k[0] * enzyme * (1 - made), 0.0, invader * (k[1] - invader)])

    slopes = jax.jacfwd(lambda y0, k: jc.steady_state(field, y0, k).y)
    found = slopes(np.array([0.3, 0, 1]), np.ones(2))
    np.testing.assert_allclose(found[:, ::2], [[1, 0], [0, 0], [0, 0]], atol=1e-12)
    assert np.isnan(found[0, 1])
    assert np.isnan(slopes(np.array([0.3, 1, 0]), np.ones(2))[2, 2])


@pytest.mark.slow
@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.jacrev])
def test_a_rate_of_zero_that_would_break_a_law_has_no_derivative(derivative):
    def field(t, y, k):
        return jnp.stack([k[1] * y[1] - k[0] * y[0], k[0] * y[0] - k[1] * y[1] - k[2] * y[1]])

    found = derivative(lambda k: jc.steady_state(field, [1, 0], k).y[0])(np.array([1.0, 3, 0]))
    np.testing.assert_allclose(found, [-3 / 16, 1 / 16, np.nan], rtol=1e-9)


@pytest.mark.slow
def test_the_end_of_an_epidemic_is_found_but_no_derivative_is_made_up():
    def field(t, y, contacts):
        return jnp.stack([-contacts * y[0] * y[1], (contacts * y[0] - 1) * y[1], y[1]])

    def spared(contacts):
        return jc.steady_state(field, [0.99, 0.01, 0], contacts).y[0]

    value, slope = jax.value_and_grad(spared)(2.0)
    assert value == pytest.approx(brentq(lambda s: s - 0.99 * np.exp(2 * s - 2), 0, 0.5), rel=1e-6)
    assert np.isnan(slope)


@pytest.mark.slow
def test_with_a_constraint_and_a_law_that_goes_through_it():
    def field(t, y, k):
        return jnp.stack([-y[2], y[2], k[0] * y[0] - k[1] * y[1] - y[2]])

    def first(x):
        return jc.steady_state(field, [x[3], 0, 7], x[:2], mass=jnp.stack([1, x[2], 0])).y[0]

    x = np.array([2.0, 3, 1.5, 4])
    expected = jax.value_and_grad(lambda x: x[3] / (1 + x[2] * x[0] / x[1]))(x)
    np.testing.assert_allclose(
        np.hstack(jax.value_and_grad(first)(x)), np.hstack(expected), rtol=1e-9
    )


@pytest.mark.slow
def test_an_input_that_comes_late_and_a_root_that_is_neared_slowly():
    def field(t, y, _):
        return jnp.stack([1e6 * (jnp.where(t < 50, 1, 2) - y[0]), -(y[1] ** 2)])

    np.testing.assert_allclose(jc.steady_state(field, [0, 1]).y, [2, 0], atol=1e-7)


def trough(x, **options):
    """Return the steady state of a drug that is absorbed and eliminated, and given every period."""

    def field(t, y, _):
        return jnp.stack([-x[0] * y[0], x[0] * y[0] - x[1] * y[1]])

    dose = jc.Event(at=[0], data=x[2:3], jump=lambda t, y, _, amount: y.at[0].add(amount))
    return jc.steady_state(field, np.zeros(2), period=x[3], events=dose, **options)


def level(x, t):
    rates = x[:2]
    left = jnp.exp(-rates * t) / -jnp.expm1(-rates * x[3])
    return x[2] * x[0] / (x[0] - x[1]) * (left[1] - left[0])


@pytest.mark.slow
def test_repeated_doses_take_a_few_periods_however_slow_the_accumulation():
    steps = []
    for elimination in [0.3, 1e-3, 1e-7]:
        x = np.array([1.0, elimination, 100, 12])
        sol = trough(x, saveat=[0, 3])
        np.testing.assert_allclose(sol.ys[:, 1], [level(x, 0), level(x, 3)], rtol=1e-6)
        assert sol.y[0] == pytest.approx(100 / np.expm1(12), abs=1e-7)
        steps.append(int(sol.num_steps))
    assert max(steps) < 2 * min(steps) < 2000


@pytest.mark.slow
@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.jacrev])
def test_the_derivatives_of_a_periodic_state(derivative):
    def values(x):
        sol = trough(x, saveat=[3])
        return jnp.stack([sol.y[1], sol.ys[0, 1]])

    found = jax.jit(derivative(values))
    for seed in range(10):
        x = 10 ** np.random.default_rng(seed).uniform([-1, -4, 0, 0.7], [1, -1, 2, 1.5])
        expected = jax.jacfwd(lambda x: jnp.stack([level(x, 0), level(x, 3)]))(x)
        np.testing.assert_allclose(found(x) * x[None], expected * x[None], atol=1e-5 * level(x, 3))


@pytest.mark.slow
def test_a_saturated_elimination_settles_or_grows_for_ever():
    dose = jc.Event(at=[0], jump=lambda t, y, amount: y + amount)

    def find(amount, y0):
        return jc.steady_state(lambda t, y, _: -y / (0.1 + y), y0, amount, period=1, events=dose)

    for amount, y0 in [(0.5, 0.0), (0.999, 0.0), (0.5, 1e5)]:
        expected = amount / np.expm1((1 - amount) / 0.1)
        assert find(amount, y0).y == pytest.approx(expected, rel=1e-5), (amount, y0)
    with pytest.raises(jc.SolveError, match="grows without bound"):
        find(1.5, 0.0)


@pytest.mark.slow
def test_a_forced_system_keeps_its_total_and_its_side():
    def field(t, y, _):
        flow = (1 + 0.5 * jnp.sin(2 * np.pi * t)) * y[0] - 2 * y[1]
        return jnp.stack([-flow, flow, 0.02 * (y[2] - y[2] ** 3) + 0.1 * jnp.cos(2 * np.pi * t)])

    fast = jax.jit(lambda t, y: field(t, y, None))
    for side in [0.01, -0.01]:
        y0 = np.array([1, 2, side])
        truth = solve_ivp(fast, (0, 700), y0, "DOP853", rtol=1e-9, atol=1e-9).y[:, -1]
        np.testing.assert_allclose(jc.steady_state(field, y0, period=1).y, truth, atol=1e-6)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"saveat": [1]}, "saveat only with a period"),
        ({"events": jc.Event(at=[0])}, "events only with a period"),
        ({"dt": 0.1}, "does not take dt"),
        ({"period": -1}, "period must be a positive time"),
        ({"period": 2, "events": jc.Event(at=[2])}, "within one period"),
        ({"period": 2, "events": jc.Event(lambda t, y, _: y, terminal=True)}, "terminal"),
    ],
)
def test_bad_input_is_named(options, words):
    with pytest.raises(ValueError, match=words):
        jc.steady_state(lambda t, y, _: -y, 1.0, **options)


@pytest.mark.slow
def test_a_slow_average_of_a_fast_forcing_is_as_accurate_as_a_quick_one():
    def field(t, y, rate):
        return rate * (jnp.exp(-20 * jnp.sin(np.pi * (t - 0.3)) ** 2) - y)

    for rate in [1e-6, 1e-8]:
        assert jc.steady_state(field, 0.0, rate, period=1).y == pytest.approx(i0e(10), abs=3e-7)


@pytest.mark.slow
def test_no_leap_lands_in_another_basin():
    def field(t, y, _):
        return -1e-4 * jnp.prod(y - np.arange(5)) + 1e-5 * jnp.sin(2 * np.pi * t)

    starts = np.r_[2.55, np.linspace(-0.5, 4.5, 200)]
    found = jax.vmap(lambda y0: jc.steady_state(field, y0, period=1).y)(starts)
    np.testing.assert_allclose(found, 2 * np.round(starts / 2), atol=1e-4)


@pytest.mark.slow
def test_a_source_or_a_dose_of_zero_has_its_derivative():
    def at_rest(source):
        return jc.steady_state(lambda t, y, _: source - 2 * jnp.maximum(y, 0), 0.0).y

    def in_cycle(amount):
        dose = jc.Event(at=[0], jump=lambda t, y, _: y + amount)
        return jc.steady_state(lambda t, y, _: -0.1 * y, 0.0, period=12, events=dose).y

    assert jax.grad(at_rest)(0.0) == pytest.approx(0.5)
    assert jax.grad(in_cycle)(0.0) == pytest.approx(1 / np.expm1(1.2))


def enzyme_cycle(t, y, slow):
    binding, made, lost = y[0] * y[1] - y[2], slow * y[2], slow * y[3]
    return jnp.stack([lost - binding, made - binding, binding - made, made - lost])


def two_pools(t, y, slow):
    first, between, second = y[0] - 2 * y[1], slow * (y[1] - y[2]), y[2] - 3 * y[3]
    return jnp.stack([-first, first - between, between - second, second])


def degraded_when_bound(t, y, slow):
    on, off, lost = y[0] * y[1], y[2], slow * y[2]
    return jnp.stack([off - on, off - on + lost, on - off - lost, -y[3]])


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "decades"), [(np.float32, (3, 9)), (np.float64, (10, 16))])
@pytest.mark.parametrize(
    ("field", "truth", "further"),
    [
        (enzyme_cycle, [2**0.5 - 1, 0.5**0.5, 1 - 0.5**0.5, 1 - 0.5**0.5], 2),
        (two_pools, np.array([12, 6, 6, 2]) / 13, 2),
        (degraded_when_bound, [0, 1, 0, 0], 0),
    ],
)
def test_rates_far_apart_give_the_true_state_or_a_failure_that_says_so(
    field, truth, further, dtype, decades
):
    for decade in range(decades[0], decades[1] + 1):
        y0, slow = np.array([1, 1, 0, 0], dtype), np.asarray(10.0**-decade, dtype)
        sol = jc.steady_state(field, y0, slow, throw=False)
        if sol.success or decade <= decades[0] + further:
            atol = 2e-3 if dtype == np.float32 else 1e-6
            np.testing.assert_allclose(sol.y, truth, atol=atol, err_msg=str(decade))
        else:
            assert f"too far apart for {np.dtype(dtype)}" in sol.message, decade


def fed_and_drained(t, y, slow):
    a, b = y[0], y[1]
    return jnp.stack([slow - 1.3 * a + 0.9 * b, 1.3 * a - 0.9 * b - slow * b, -y[2]])


def bound_while_it_decays(t, y, slow):
    a, b, both = y
    return jnp.stack([-slow * a - a * b + both, -a * b + both, a * b - both])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("field", "truth"), [(fed_and_drained, [0.9 / 1.3, 1, 0]), (bound_while_it_decays, [0, 0.1, 0])]
)
def test_a_slow_term_that_is_lost_in_the_round_off_of_fast_ones_is_no_conservation(field, truth):
    def find(slow):
        return jc.steady_state(field, np.float32([0.2, 0.1, 0]), slow, throw=False, max_steps=2000)

    sol = jax.vmap(find)(np.geomspace(1e-3, 1e-12, 120, dtype=np.float32))
    assert sol.success[0]
    assert np.abs(np.asarray(sol.y[sol.success]) - truth).max() < 0.01


@pytest.mark.slow
def test_a_source_that_is_off_wherever_the_solution_goes_is_no_leak():
    def field(t, y, _):
        flow = y[0] - 2 * y[1]
        return jnp.stack([jnp.maximum(0.1 - y[0] - y[1], 0) - flow, flow])

    np.testing.assert_allclose(jc.steady_state(field, [1, 2]).y, [2, 1], rtol=1e-7)


@pytest.mark.slow
def test_a_component_that_came_and_went_is_not_taken_for_absent():
    def field(t, y, _):
        infected = 2 * y[0] * y[2]
        return jnp.stack([-infected, infected - 1e3 * y[1], 1e3 * y[1] - y[2], -1e-9 * y[3]])

    spared = brentq(lambda s: s - 0.99 * np.exp(2 * s - 2), 0, 0.5)
    found = jc.steady_state(field, [0.99, 0, 0.01, 1]).y
    np.testing.assert_allclose(found, [spared, 0, 0, 0], atol=1e-6)


@pytest.mark.slow
def test_a_state_that_creeps_on_within_the_tolerance_is_not_steady():
    def find(source):
        return jc.steady_state(lambda t, y, s: s - y / (1e-12 + y), 0.0, source, throw=False)

    assert find(0.5).y == pytest.approx(1e-12, rel=1e-3)
    assert "grows without bound" in find(1.01).message


@pytest.mark.slow
def test_a_traced_dose_outside_the_period_is_refused():
    def find(at):
        dose = jc.Event(at=at[None], jump=lambda t, y, _: y + 100)
        return jc.steady_state(lambda t, y, _: -0.1 * y, 0.0, period=12, events=dose, throw=False)

    sol = jax.vmap(find)(np.array([0, np.nan, 12, 13, -1]))
    assert sol.status.tolist() == [jc.Status.SUCCESS] * 2 + [jc.Status.INVALID_INPUT] * 3
    np.testing.assert_allclose(sol.y[:2], [100 / np.expm1(1.2), 0], rtol=1e-6)
    assert "up to but not including" in jax.tree.map(lambda x: x[2], sol).message
