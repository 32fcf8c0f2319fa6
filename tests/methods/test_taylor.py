"""Taylor's method, against closed forms and scipy."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import jaxcomp as jc
from jaxcomp import problems
from tests.helpers.fields import decay, lorenz, oscillator, pendulum, scipy_solution

TAYLOR = jc.Taylor(8)
TIGHT = {"rtol": 1e-9, "atol": 1e-9}


@pytest.mark.parametrize("order", [0, -1, 2.5, True, "4"])
def test_the_order_must_be_a_positive_integer(order):
    with pytest.raises(ValueError, match="order must be an integer"):
        jc.Taylor(order)


@pytest.mark.parametrize("order", [1, 2, 7])
def test_a_step_is_the_taylor_polynomial(order):
    init, step = jc.stepper(lambda t, y, _: y**2, jc.Taylor(order))
    for tau in (0.3, -0.4, 0.0):
        polynomial = sum(tau**k for k in range(order + 1))
        assert step(init(0.0, 1.0), tau).y == pytest.approx(polynomial, rel=1e-15)


def test_composition_gains_an_order():
    problem, method = problems.cubic(), jc.compose(jc.Taylor(4))
    errors = [abs(problem.solve(method=method, dt=dt).y - problem.exact(2)) for dt in (0.04, 0.02)]
    assert math.log2(errors[0] / errors[1]) == pytest.approx(5, abs=0.1)


@pytest.mark.parametrize("method", [jc.Taylor(1), jc.Taylor(3), jc.compose(jc.Taylor(3))])
def test_low_orders_adapt_on_a_linear_problem(method):
    sol = jc.solve(oscillator, (0, 1), jnp.array([0.0, 1]), method=method, rtol=1e-6, atol=1e-6)
    error = abs(sol.y - np.array([np.sin(1), np.cos(1)])).max()
    assert error < 2e-6 * sol.num_steps < 5e-3


@pytest.mark.parametrize(
    "f, y0, t1, expected",
    [
        (lambda t, y, _: t**20, 0.0, 1.5, 1.5**21 / 21),
        (lambda t, y, _: 5 * t**4 * y, 1.0, 1.2, np.exp(1.2**5)),
        (lambda t, y, _: 1 + y**2, 0.0, 1.2, np.tan(1.2)),
        (lambda t, y, _: 3 * t**2, 0.0, 5, 125),
        (lambda t, y, _: 2.0, 0.0, 5, 10),
    ],
)
def test_vanishing_terms(f, y0, t1, expected):
    sol = jc.solve(f, (0, t1), y0, method=TAYLOR, dt0=t1, **TIGHT)
    assert sol.y == pytest.approx(expected, rel=1e-8)


def clocked(slope):
    """Reads the time from the state, where the driver does not watch for kinks."""
    return lambda t, y, _: jnp.array([1, slope(y[0])])


@pytest.mark.parametrize(
    "slope, integral",
    [
        (lambda x: jnp.abs(x - 1), 41),
        (lambda x: jax.nn.relu(0.25 - (x - 5) ** 2), 1 / 6),
        (lambda x: jnp.exp(-100 * (x - 5) ** 2), np.sqrt(np.pi) / 10),
    ],
)
def test_no_blind_step_over_a_kink_or_a_pulse(slope, integral):
    sol = jc.solve(clocked(slope), (0, 10), jnp.zeros(2), method=TAYLOR, **TIGHT)
    assert sol.y[1] == pytest.approx(integral, rel=1e-8, abs=1e-8)


def test_a_root_that_reaches_zero_stays_there():
    def leak(t, y, _):
        return -jnp.sqrt(jnp.maximum(y, 0))

    sol = jc.solve(leak, (0, 3), 1.0, method=TAYLOR, max_steps=200, **TIGHT)
    assert sol.y == pytest.approx(0, abs=1e-8)


def test_drag_from_rest_and_its_gradient():
    def fall(t, v, k):
        return jnp.array([0, -1.0]) - k * jnp.linalg.norm(v) * v

    def speed(k):
        return jc.solve(fall, (0, 1), jnp.zeros(2), k, method=jc.Taylor(5), **TIGHT).y[1]

    assert jax.jvp(speed, (1.0,), (1.0,)) == pytest.approx((-np.tanh(1), 0.1708099072), abs=1e-8)


def test_a_traced_exponent_of_zero_and_its_derivative():
    def area(n):
        f = lambda t, y, n: jnp.array([1, y[0] ** n])  # noqa: E731
        return jc.solve(f, (0, 1), jnp.zeros(2), n, method=jc.Taylor(4), **TIGHT).y[1]

    assert jax.jvp(area, (1.5,), (1.0,)) == pytest.approx((0.4, -0.16), abs=1e-7)


def test_a_pole_is_a_failure():
    sol = jc.solve(lambda t, y, _: y**2, (0, 1), 2.0, method=TAYLOR, throw=False)
    assert not sol.success
    assert sol.t == pytest.approx(0.5, abs=1e-4)


def test_high_orders_do_not_overflow_on_a_short_time_scale():
    y0, k = np.float32(1), np.float32(1e12)
    sol = jc.solve(decay, (0, 1e-12), y0, k, method=jc.Taylor(20), rtol=1e-6, atol=1e-6)
    assert sol.y.dtype == np.float32
    assert sol.y == pytest.approx(np.exp(-1), rel=1e-5)


def test_saved_times_backwards_and_an_event():
    y0, p, ts = np.array([1.0, 0]), (1.0, 0.3), np.linspace(0, -6, 13)
    truth = scipy_solution(pendulum, (0, -6), y0, p)
    event = jc.Event(lambda t, y, p: t + y[0] + 5)
    sol = jc.solve(pendulum, (0, -6), y0, p, method=TAYLOR, saveat=ts, events=[event], **TIGHT)
    reached = ts > sol.t
    np.testing.assert_allclose(sol.ys[reached], truth(ts[reached]), atol=1e-8)
    assert sol.t + truth(sol.t)[0] == pytest.approx(-5, abs=1e-8)


def test_an_ensemble_with_shared_and_own_values():
    y0, rhos = np.array([1.0, 0, 0]), np.linspace(1, 28, 5)
    many = jc.ensemble(lorenz, (0, 2), y0, rhos, in_axes=(None, 0), method=TAYLOR, **TIGHT)
    truth = [scipy_solution(lorenz, (0, 2), y0, rho)(2) for rho in rhos[::4]]
    np.testing.assert_allclose(many.y[::4], truth, atol=1e-6)


@pytest.mark.parametrize("order", [8, 50])
@pytest.mark.slow
def test_an_ensemble_of_array_states(order):
    rng = np.random.default_rng(0)
    a, y0 = rng.normal(size=(40, 40)) / 6, rng.uniform(1, 2, (3, 40))

    def squares(t, u, a):  # u = y², where y' = a y
        return 2 * jnp.sqrt(u) * (a @ jnp.sqrt(u))

    many = jc.ensemble(squares, (0, 0.1), y0**2, a, in_axes=(0, None), method=jc.Taylor(order))
    np.testing.assert_allclose(many.y, (y0 @ expm(0.1 * a).T) ** 2, rtol=1e-6)


def test_second_derivative_by_reverse_mode():
    def end(k):
        return jc.solve(decay, (0, 2), 1.0, k, method=jc.Taylor(6), **TIGHT).y

    assert jax.jacfwd(jax.grad(end))(1.0) == pytest.approx(4 * np.exp(-2), rel=1e-7)


@pytest.mark.slow
def test_gradient_through_the_loop_over_orders():
    def end(k):
        f = lambda t, y, k: -k * y**3  # noqa: E731
        return jc.solve(f, (0, 2), 1.0, k, method=jc.Taylor(24), **TIGHT).y

    assert jax.grad(end)(1.0) == pytest.approx(-2 * 5**-1.5, rel=1e-8)


def test_an_unsupported_operation_is_named():
    with pytest.raises(jc.UnsupportedOperationError, match="bessel_i0e.*test_taylor.py"):
        jc.solve(lambda t, y, _: jax.scipy.special.i0e(y), (0, 1), 1.0, method=TAYLOR)
