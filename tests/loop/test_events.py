"""Declared events."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcomp as jc
from tests.helpers.fields import decay, oscillator


def falling(t, y, args):
    return jnp.array([y[1], -1.0])


def height(t, y, args):
    return y[0]


def rebound(t, y, restitution):
    return y.at[1].multiply(-restitution)


CHEAP = {"method": jc.BS3()}  # to compile; it is exact for a falling body
BOUNCE = jc.Event(height, direction=-1, jump=rebound)


def test_two_close_roots_in_one_step():
    event = jc.Event(lambda t, y, args: y, terminal=False)
    (record,) = jc.solve(lambda t, y, args: 2 * (t - 5), (0, 10), 24.99, events=[event]).events
    assert record.num_fired == 2
    np.testing.assert_allclose(record.ts[:2], [4.9, 5.1], rtol=1e-12)


@pytest.mark.slow
def test_a_root_at_the_start_does_not_fire_and_the_time_is_differentiable():
    def landing(v):
        return jc.solve(falling, (0, 10), [0, v], events=[jc.Event(height)], saveat=[1, 5], **CHEAP)

    sol = landing(1.0)
    assert sol.success and sol.status == jc.Status.EVENT and sol.t == pytest.approx(2, rel=1e-13)
    assert sol.ys[0, 0] == pytest.approx(0.5) and np.isnan(sol.ys[1]).all()
    assert jax.grad(lambda v: landing(v).t)(1.0) == pytest.approx(2)


@pytest.mark.slow
def test_second_derivative_of_an_event_time():
    def time(k):
        return jc.solve(
            decay, (0, 9), 1, k, events=jc.Event(lambda t, y, k: y - 0.5), method=jc.Tsit5()
        ).t

    assert jax.jacfwd(jax.jacfwd(time))(2.0) == pytest.approx(2 * np.log(2) / 8, rel=1e-6)


def test_direction_and_the_earliest_root():
    events = [
        jc.Event(lambda t, y, args: t - 9.001),
        jc.Event(lambda t, y, args: t - 9),
        *(jc.Event(height, direction=d, terminal=False) for d in (1, -1)),
    ]
    sol = jc.solve(oscillator, (0, 20), [1, 0], events=events)
    assert sol.t == pytest.approx(9) and [e.num_fired for e in sol.events] == [0, 1, 1, 2]
    np.testing.assert_allclose(sol.events[3].ts[:2], [np.pi / 2, 5 * np.pi / 2], rtol=1e-7)


@pytest.mark.slow
def test_bounces_across_members_and_their_gradient():
    def third_bounce(restitution):
        return (
            jc.solve(falling, (0, 4.9), [0, 1], restitution, events=BOUNCE, **CHEAP).events[0].ts[2]
        )

    r = np.array([0.7, 0.75, 0.8])
    times, slopes = jax.jit(jax.vmap(jax.value_and_grad(third_bounce)))(r)
    np.testing.assert_allclose(times, 2 * (1 + r + r**2), rtol=1e-12)
    np.testing.assert_allclose(slopes, 2 + 4 * r, rtol=1e-10)


@pytest.mark.parametrize("restitution", [0.05, 0.5, 0.9])
def test_endless_bounces_fail_by_name(restitution):
    sol = jc.solve(falling, (0, 30), [0, 1], restitution, events=BOUNCE, throw=False)
    assert sol.status == jc.Status.CHATTERING
    assert sol.t == pytest.approx(2 / (1 - restitution), rel=1e-6)


def dosed(times, amount, span=(0, 2), **options):
    dose = jc.Event(at=times, jump=lambda t, y, k: y + amount)
    return jc.solve(decay, span, 1, 1, events=[dose], **options)


def test_a_dose_and_its_derivatives():
    value, slopes = jax.value_and_grad(lambda t, amount: dosed([t], amount).y, (0, 1))(1.0, 5.0)
    assert value == pytest.approx(np.exp(-2) + 5 / np.e)
    np.testing.assert_allclose(slopes, [5 / np.e, 1 / np.e], rtol=1e-7)


def test_doses_count_from_t0_up_to_but_not_at_t1():
    sol = dosed([1, 0, 1, 2, 7], 5, saveat=[0, 1])
    assert sol.events[0].num_fired == 3
    np.testing.assert_allclose(sol.ys, [1, 6 / np.e], rtol=1e-7)
    assert sol.y == pytest.approx(6 / np.e**2 + 10 / np.e)


def test_a_root_is_not_lost_on_a_plateau_of_round_off():
    gaps = np.geomspace(1e-6, 1e-4, 320)
    event = jc.Event(lambda t, y, gap: y - (293 + gap))
    sol = jc.ensemble(
        lambda t, y, gap: 293 - y, (0, 40), 350, gaps, in_axes=(None, 0), events=event
    )
    assert (sol.status == jc.Status.EVENT).all()


def test_a_root_at_the_instant_of_a_dose():
    events = [jc.Event(at=[1], jump=lambda t, y, k: y + 1), jc.Event(lambda t, y, k: t - 1)]
    assert jc.solve(decay, (0, 2), 1, 1, events=events).t == pytest.approx(1)


def test_endless_bounces_on_a_raised_floor_fail_by_name():
    event = jc.Event(lambda t, y, args: y[0] - 0.1, direction=-1, jump=rebound)
    sol = jc.solve(falling, (0, 30), [0.1, 1], 0.8, events=event, throw=False, max_steps=5000)
    assert sol.status == jc.Status.CHATTERING and sol.t == pytest.approx(10, rel=1e-5)


def test_a_solve_can_go_on_from_a_terminal_event():
    t, y = 0, [0.0, 1.0]
    for landing in (2, 3, 3.5):
        sol = jc.solve(falling, (t, 10), y, events=jc.Event(height))
        assert sol.t == pytest.approx(landing)
        t, y = sol.t, rebound(t, sol.y, 0.5)


def test_the_derivative_by_a_dose_of_zero():
    def saved(amount):
        dose = jc.Event(at=[20], jump=lambda t, y, k: y + amount)
        return jc.solve(decay, (0, 30), 0, 3, events=dose, saveat=[21], method=jc.Tsit5()).ys[0]

    assert jax.jacfwd(saved)(0.0) == pytest.approx(np.exp(-3), rel=1e-5)


def test_events_that_coincide_have_their_own_derivatives():
    def reset(i):
        return jc.Event(lambda t, y, a: y[i] - 1, jump=lambda t, y, a: y.at[i].set(0))

    def ends(rates):
        events = [reset(0), reset(1)]
        return jc.solve(
            lambda t, y, a: a, (0, 1.5), [0, 0], rates, events=events, method=jc.BS3()
        ).y

    np.testing.assert_allclose(jax.jacfwd(ends)(jnp.ones(2)), 1.5 * np.eye(2), atol=1e-12)


def test_a_full_record_is_a_failure():
    event = jc.Event(height, terminal=False, keep=2)
    with pytest.raises(jc.SolveError, match="keep"):
        jc.solve(oscillator, (0, 20), [1, 0], events=event)


def test_backwards_with_a_method_that_remembers():
    event = jc.Event(lambda t, y, k: y - 2, jump=lambda t, y, k: y / 2)
    sol = jc.solve(decay, (0, -2), 1, 1, events=event, method=jc.Tsit5())
    assert sol.y == pytest.approx(np.exp(2) / 4, rel=1e-6)


def kinetics(t, y, supply):
    return jnp.array([supply - y[0] ** 2 / 2, y[0] ** 2 / 2 - 0.3 * y[1]])


@pytest.mark.parametrize("method", [None, jc.Tsit5()], ids=["default", "Tsit5"])
def test_a_steady_state_is_reached_at_any_threshold(method):
    steady = jc.Event(lambda t, y, args: jnp.linalg.norm(kinetics(t, y, args[0])) - args[1])
    supply, options = np.linspace(0.5, 4, 256), {"events": steady, "method": method}
    for t1, threshold in [(1e4, 1e-8), (np.inf, 1e-8), (np.inf, 1e-13), (1e4, 1e-3)]:
        sol = jc.ensemble(
            lambda t, y, args: kinetics(t, y, args[0]),
            (0, t1),
            [0, 0],
            (supply, np.array(threshold)),
            in_axes=(None, (0, None)),
            max_steps=1000,
            **options,
        )
        assert (sol.status == jc.Status.EVENT).all()
        np.testing.assert_allclose(sol.y[:, 0], np.sqrt(2 * supply), atol=1e-14 + 2 * threshold)


def test_g_may_be_nan_at_the_start_but_not_throughout():
    def solve(level):
        event = jc.Event(lambda t, y, level: y[1] / (y[0] + y[1]) - level)
        return jc.solve(lambda t, y, a: [1, t], (0, 5), [0, 0], level, events=event, **CHEAP)

    assert solve(0.5).t == pytest.approx(2, rel=1e-12)
    with pytest.raises(jc.SolveError, match="g may also be NaN"):
        solve(np.nan)


@pytest.mark.parametrize("method", [None, jc.RadauIIA(3)], ids=["default", "Radau"])
def test_the_field_may_end_at_the_root(method):
    sol = jc.solve(
        lambda t, y, a: -1 - jnp.sqrt(y),
        (0, 5),
        1,
        events=jc.Event(lambda t, y, a: y),
        method=method,
    )
    assert sol.status == jc.Status.EVENT and sol.t == pytest.approx(2 - 2 * np.log(2), rel=1e-7)


@pytest.mark.slow
def test_the_gradient_of_a_root_where_the_field_ends():
    def time(y0):
        event = jc.Event(lambda t, y, a: y)
        return jc.solve(lambda t, y, a: -1 - jnp.sqrt(y), (0, 5), y0, events=event, **CHEAP).t

    assert jax.grad(time)(4.0) == pytest.approx(1 / 3, rel=1e-5)


@pytest.mark.parametrize("power", [1 / 2, 2 / 3])
def test_a_tank_empties_with_zero_slope(power):
    def time(k):
        event = jc.Event(lambda t, y, k: y)
        return jc.solve(
            lambda t, y, k: -k * y**power, (0, 5), 1, k, events=event, method=jc.Tsit5()
        ).t

    np.testing.assert_allclose(jax.jvp(time, (1.0,), (1.0,)), np.array([1, -1]) / (1 - power), 1e-3)


# Each fires where y falls through c.
SHAPES_OF_G = {
    "one, then zero": lambda y, c: jnp.where(y >= c, 1.0, 0.0),
    "zero, then one": lambda y, c: 1.0 * (y < c),
    "one, then minus one": lambda y, c: jnp.sign(y - c),
    "comes to rest": lambda y, c: jnp.maximum(y - c, 0),
    "ends": lambda y, c: jnp.sqrt(y - c),
    "ends soon after": lambda y, c: jnp.sqrt(y - c + 1e-4) - 1e-2,
    "narrow window": lambda y, c: jnp.where((y < c) & (y > c - 1e-6), -1.0, 1.0),
}


@pytest.mark.slow
def test_g_need_not_be_smooth():
    def times(c):
        events = [
            jc.Event(lambda t, y, c, g=g, i=i: g(y, c[i]), terminal=False, keep=2)
            for i, g in enumerate(SHAPES_OF_G.values())
        ]
        sol = jc.solve(lambda t, y, c: -y, (0, 3), 1, c, events=events, method=jc.Tsit5())
        return jnp.array([e.ts[0] for e in sol.events]), [e.num_fired for e in sol.events]

    c = np.linspace(0.2, 0.8, len(SHAPES_OF_G))
    value, slopes, counts = jax.jvp(times, (c,), (np.ones_like(c),), has_aux=True)
    np.testing.assert_allclose([value, slopes], [-np.log(c), -1 / c], rtol=1e-6)
    assert counts == [1, 1, 1, 1, 1, 1, 2]


def test_a_root_soon_after_a_long_rest():
    def f(t, y, args):
        return jnp.array([y[1], jnp.where(t > 50, 2 - 6 * (t - 50), 0)])

    assert jc.solve(f, (0, 500), [0, 0], events=jc.Event(height), **CHEAP).t == pytest.approx(51)


def test_a_save_time_that_only_round_off_puts_after_a_dose():
    def saved(amount):
        dose = jc.Event(at=[0.3, 0.5], jump=lambda t, y, k: y + amount)
        ts = np.linspace(0, 1, 11)
        return jc.solve(decay, (0, 1), 0, 0, events=dose, saveat=ts, **CHEAP).ys

    doses_so_far = [0] * 4 + [1] * 2 + [2] * 5
    np.testing.assert_array_equal([saved(1.0), jax.jacrev(saved)(1.0)], [doses_so_far] * 2)


def test_dense_output_at_the_time_of_a_dose_up_to_round_off():
    dose = jc.Event(at=[0.3], jump=lambda t, y, k: y + 1)
    sol = jc.solve(decay, (0, 1), 0, 0, events=dose, dense=True, **CHEAP)
    np.testing.assert_array_equal(sol([0.3, 0.1 * 3, 0.3 + 1e-12]), [0, 0, 1])


def test_terminal_may_count_roots():
    sol = jc.solve(oscillator, (0, 20), [1, 0], events=jc.Event(height, terminal=3))
    np.testing.assert_allclose(sol.events[0].ts, np.pi * np.array([0.5, 1.5, 2.5]), rtol=1e-7)
    assert sol.status == jc.Status.EVENT and sol.t == sol.events[0].ts[2]


@pytest.mark.parametrize(
    ("events", "message"),
    [
        (lambda: [height], "jaxcomp.Event"),
        (lambda: [jc.Event(lambda t, y, args: y[0] > 0)], "changes sign"),
        (lambda: [jc.Event(height, jump=lambda t, y, args: y[0])], "shape"),
        (lambda: [jc.Event(height, direction=2)], "direction"),
        (lambda: [jc.Event()], "either"),
        (lambda: [jc.Event(height, terminal=2.5)], "terminal"),
    ],
)
def test_bad_events_are_refused(events, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jc.solve(falling, (0, 1), [0, 1], events=events())


@pytest.mark.parametrize(
    "method", [jc.Tsit5(), pytest.param(None, marks=pytest.mark.slow)], ids=str
)
def test_an_event_fires_again_after_a_jump_that_comes_one_step_after_its_root(method):
    """From the top of each flight, one step reaches the floor, where the speed changes its sign."""
    floor = jc.Event(lambda t, y, _: y[0], direction=-1, jump=lambda t, y, k: y.at[1].multiply(-k))
    top, kept = jc.Event(lambda t, y, _: y[1], direction=-1, terminal=4), np.linspace(0.3, 1.5, 13)
    options = {"events": [floor, top], "method": method, "in_axes": (None, 0)}
    sol = jc.ensemble(lambda t, y, _: jnp.array([y[1], -9.81]), (0, 99), [1, 0], kept, **options)
    heights = kept[:, None] ** (2 * np.arange(1, 5))[None]
    np.testing.assert_allclose(sol.events[1].ys[..., 0], heights, rtol=1e-6)
