"""ETDRK4, alone and composed, against closed forms and SciPy."""

import math
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.numpy.fft import fft, ifft, irfft, rfft
from scipy.integrate import solve_ivp

import jaxcomp as jc
from jaxcomp._methods.exponential.phi import phis
from jaxcomp._tracing.continuation import Pair

SLOW = pytest.mark.slow
RATES = np.array([0, -1e-9, -0.5, -3, -40, -1e3, -1e8])
WAVES = 1j * np.array([0, 0.3, -7, 90, -2e3, 1e6])


def composed(linear):
    return jc.compose(jc.ETDRK4(linear))


def linear_field(t, y, rates):
    return rates * y


def exact_phi(z, k):
    """By the series in rational numbers, or where nothing cancels by the recurrence."""
    if abs(z) > 30:
        return np.exp(z) if k == 0 else (exact_phi(z, k - 1) - 1 / math.factorial(k - 1)) / z
    x, y, re, im = Fraction(z.real), Fraction(z.imag), 0, 0
    for j in reversed(range(150)):
        re, im = re * x - im * y + Fraction(1, math.factorial(j + k)), re * y + im * x
    return complex(re, im)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_phi_functions_from_zero_to_huge_arguments(dtype):
    sizes = [0, 2.0**-60, 2.0**-10, 0.5, 1.4375, 1.5, 2.125, 5, 29, 2.0**20, 2.0**40]
    z = np.append(np.outer(sizes, [-1, 1j, -1 + 1j, -0.25 - 1j]), [0.5, 1.5, 1.25 + 1.25j, 20])
    pair = Pair(z.real.astype(dtype), z.imag.astype(dtype))
    found = jax.jit(lambda z: phis(z, z, 5))(pair)
    on_axis = jax.jit(lambda x: phis(x, x, 5))(pair.re)
    for k, (phi, real) in enumerate(zip(found, on_axis, strict=True)):
        expected = np.array([exact_phi(x, k) for x in z])
        close = {"rtol": (20 if k < 4 else 200) * np.finfo(dtype).eps, "atol": 1e-37}
        np.testing.assert_allclose(phi.re + 1j * phi.im, expected, **close)
        np.testing.assert_allclose(real[z.imag == 0], expected[z.imag == 0].real, **close)


@pytest.mark.parametrize(("build", "order"), [(jc.ETDRK4, 4), (composed, 5)])
def test_order(build, order):
    rate = -1 + 2j

    @jax.jit
    def end(dt):  # of Bernoulli's equation
        return jc.solve(lambda t, y, _: rate * y + y**2, (0, 1), 0.5j, method=build(rate), dt=dt).y

    exact = 1 / ((1 / 0.5j + 1 / rate) * np.exp(-rate) - 1 / rate)
    coarse, fine = (abs(end(dt) - exact) for dt in (1 / 20, 1 / 40))
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.2)


@pytest.mark.parametrize(
    "rates", [RATES, WAVES, -(1 + 2j) * WAVES.imag**2], ids=["real", "imaginary", "complex"]
)
def test_the_linear_part_is_exact_at_save_times_too(rates):
    ts, y0 = np.array([0, 1e-4, 0.013, 0.4, 0.77, 1]), np.ones_like(rates)
    sol = jc.solve(linear_field, (0, 1), y0, rates, method=composed(rates), saveat=ts)
    np.testing.assert_allclose(sol.ys, np.exp(np.outer(ts, rates)), atol=1e-9)
    assert sol.num_steps < 30


def test_fixed_steps_save_between_them_as_accurately():
    ts, y0 = np.array([0.03, 0.61]), np.ones_like(WAVES)
    sol = jc.solve(linear_field, (0, 1), y0, WAVES, method=jc.ETDRK4(WAVES), dt=0.5, saveat=ts)
    np.testing.assert_allclose(sol.ys, np.exp(np.outer(ts, WAVES)), atol=1e-9)


def test_events_and_dense_output_follow_an_exact_oscillation():
    crossing = jc.Event(lambda t, y, _: y.real, terminal=False)
    options = {"method": composed(30j), "events": crossing, "dense": True}
    sol = jc.solve(linear_field, (0, 3), 1 + 0j, 30j, **options)
    roots, ts = np.arange(np.pi / 60, 3, np.pi / 30), np.linspace(0, 3, 97)
    np.testing.assert_allclose(sol.events[0].ts[: sol.events[0].num_fired], roots, atol=1e-8)
    np.testing.assert_allclose(sol(ts), np.exp(30j * ts), atol=2e-8)


def test_the_guard_sees_what_is_linear_in_the_rest():
    rng = np.random.default_rng(0)
    rates = np.repeat([0, -2, -50, -1e4, 5j, 60j, -3 + 20j], 6)
    rest = rng.choice([0.01, 1, 30], 42) * np.exp(1j * rng.uniform(np.pi / 2, 3 * np.pi / 2, 42))

    def solve(rate, rest):
        options = {"method": composed(rate), "rtol": 1e-6, "atol": 1e-6}
        return jc.solve(linear_field, (0, 2), 1 + 0j, rate + rest, **options)

    sol = jax.jit(jax.vmap(solve))(rates, rest)
    assert np.max(abs(sol.y - np.exp(2 * (rates + rest))) / sol.num_steps) < 2e-6


def test_the_estimate_sees_a_resonant_drift():
    def error_and_estimate(turn):
        init, step = jc.stepper(linear_field, composed(1j * turn), 1j * (turn + 1e-3))
        state = step(init(0.0, 1 + 0j), 1.0)
        return abs(state.y - jnp.exp(1j * (turn + 1e-3))), state.error

    error, estimate = jax.jit(jax.vmap(error_and_estimate))(np.geomspace(3, 1e5, 200))
    assert np.max(error / estimate) < 3


@pytest.mark.parametrize("kind", ["overstated", "fading", "only the diagonal"])
def test_a_linear_part_that_the_rest_undoes_does_not_freeze_the_solution(kind):
    def field(t, y, which):
        fading, exchange = -1e4 * jnp.exp(-1e3 * t) * y - y, 1e4 * (y[::-1] - y) - y
        return jnp.stack([-y, fading, exchange])[which]

    which, lost = {"overstated": (0, 0), "fading": (1, 10), "only the diagonal": (2, 0)}[kind]
    y0, options = np.exp([lost, lost]), {"rtol": 1e-4, "atol": 1e-4, "method": composed(-1e4)}
    sol = jc.solve(field, (0, 1), y0, np.array(which), **options)
    np.testing.assert_allclose(sol.y, np.exp(-1), rtol=0.02)


def test_kuramoto_sivashinsky_against_scipy():
    x, k = np.arange(64) * np.pi / 4, np.arange(33) / 8

    def field(t, v, _=None, lib=jnp):
        return (k**2 - k**4) * v - 0.5j * k * lib.fft.rfft(lib.fft.irfft(v) ** 2)

    v0, ts = np.fft.rfft(np.cos(x / 8) * (1 + np.sin(x / 8))), np.linspace(0, 10, 7)
    truth = solve_ivp(field, (0, 10), v0, "DOP853", ts, args=(None, np), rtol=1e-11, atol=1e-11)
    sol = jc.solve(field, (0, 10), v0, method=composed(k**2 - k**4), saveat=ts, rtol=0, atol=1e-6)
    np.testing.assert_allclose(sol.ys, truth.y.T, atol=1e-5)
    assert sol.num_steps < 400


def test_a_soliton_of_kdv_takes_steps_far_beyond_its_fastest_mode():
    x, k = np.arange(512) * 80 / 512 - 40, np.arange(257) * np.pi / 40

    def field(t, v, _):
        return 1j * k**3 * v - 3j * k * rfft(irfft(v) ** 2)

    v0 = rfft(0.5 / np.cosh(x / 2) ** 2)
    sol = jc.solve(field, (0, 5), v0, method=composed(1j * k**3), rtol=1e-6, atol=1e-6)
    np.testing.assert_allclose(irfft(sol.y), 0.5 / np.cosh((x - 5) / 2) ** 2, atol=1e-6)
    assert k[-1] ** 3 * 5 / sol.num_steps > 100


@SLOW
def test_a_soliton_of_schroedinger():
    x, k = np.arange(256) * 50 / 256 - 25, 2 * np.pi * np.fft.fftfreq(256, 50 / 256)

    def field(t, v, _):
        return -0.5j * k**2 * v + 1j * fft(abs(ifft(v)) ** 2 * ifft(v))

    sol = jc.solve(field, (0, 4), fft(1 / np.cosh(x)), method=composed(-0.5j * k**2))
    np.testing.assert_allclose(ifft(sol.y), np.exp(2j) / np.cosh(x), atol=1e-7)


def test_a_pytree_in_float32_backwards_and_in_an_ensemble():
    def field(t, y, push):
        return {"real": 50 * y["real"] - push, "wave": 3j * y["wave"]}

    y0, pushes = {"real": np.ones((2, 2), "f"), "wave": np.ones(3, "F")}, np.array([1, 2], "f")
    method = composed({"real": 50, "wave": [3j, 2j, 0]})
    sol = jc.ensemble(field, (1, 0), y0, pushes, in_axes=(None, 0), method=method)
    assert sol.y["wave"].dtype == np.complex64
    np.testing.assert_allclose(sol.y["wave"], np.exp(-3j), atol=1e-4)
    np.testing.assert_allclose(sol.y["real"][:, 0, 0], pushes / 50, atol=1e-5)
    assert str(sol.method) == "compose(ETDRK4())"


@pytest.mark.parametrize("mode", [jax.jacrev, pytest.param(jax.jacfwd, marks=SLOW)])
def test_derivatives_of_saved_values_by_a_rate_and_by_modes_at_rest(mode):
    squares, ts = np.array([1.0, 30, 900]), np.array([0.002, 0.1, 1])

    def loss(point):
        rates = -point[0] * squares
        sol = jc.solve(linear_field, (0, 1), point[1:], rates, method=composed(rates), saveat=ts)
        return sol.ys.sum()

    def exact(point):
        return jnp.sum(point[None, 1:] * jnp.exp(-point[0] * np.outer(ts, squares)))

    point = np.array([0.7, 1, 0.5, 0])
    np.testing.assert_allclose(mode(loss)(point), jax.grad(exact)(point), atol=1e-6)


def test_fixed_steps_are_differentiated_through_the_linear_part():
    @jax.jit
    def end(rate):
        return jc.solve(lambda t, y, _: y - y**3, (0, 1), 0.3, method=jc.ETDRK4(rate), dt=0.5).y

    for rate in (0.0, -8.0):
        assert jax.grad(end)(rate) == pytest.approx((end(rate + 1e-4) - end(rate - 1e-4)) / 2e-4)


@pytest.mark.parametrize(
    ("linear", "error", "cause"),
    [
        (np.eye(3), ValueError, "diagonal"),
        ({"a": 1.0}, ValueError, "shaped like y0"),
        (1j, TypeError, "y0 is real"),
        ([0, np.inf, 1], ValueError, "finite"),
        (np.sin, TypeError, "numbers"),
        (None, TypeError, "diagonal"),
    ],
)
def test_a_bad_linear_part_is_named(linear, error, cause):
    with pytest.raises(error, match=cause):
        jc.solve(linear_field, (0, 1), np.ones(3), -1.0, method=composed(linear))


def test_an_empty_list_is_the_linear_part_of_an_empty_state():
    sol = jc.solve(lambda t, y, _: -y, (0, 1), np.zeros(0), method=jc.ETDRK4([]), dt=0.5)
    assert sol.success and sol.y.shape == (0,)
