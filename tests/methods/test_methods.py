"""Orders of accuracy, and the contract that every method keeps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcomp as jc
from tests.helpers.fields import decay, oscillator, pendulum, scipy_solution
from tests.helpers.steps import heun

KUTTA3 = jc.RungeKutta([[0, 0, 0], [0.5, 0, 0], [-1, 2, 0]], [1 / 6, 2 / 3, 1 / 6], order=3)
BASES = {
    "Euler": (jc.Euler(), 1),
    "RK2": (jc.RK2(2 / 3), 2),
    "Flow": (jc.Flow(heun, order=2), 2),
    "BS3": (jc.BS3(), 3),
    "RungeKutta": (KUTTA3, 3),
    "RK4": (jc.RK4(), 4),
    "Dopri5": (jc.Dopri5(), 5),
    "Tsit5": (jc.Tsit5(), 5),
    "Dop853": (jc.Dop853(), 8),
}


def two_problems(t, y, args):
    """The logistic equation, which is autonomous, beside one that depends on time."""
    return jnp.array([4 * y[0] * (1 - y[0]), 2 * jnp.exp(2 * t - y[1])])


def exact(t):
    return np.array([1 / (1 + np.exp(-4 * t)), np.log(np.exp(2 * t) + 1)]).T


@pytest.mark.parametrize("composed", [False, True])
@pytest.mark.parametrize("name", BASES)
def test_order_of_the_local_error(name, composed):
    base, order = BASES[name]
    method = jc.compose(base) if composed else base
    assert method.order == order + composed
    init, step = jc.stepper(two_problems, method)
    starts, taus = np.linspace(-1, 1, 32), 0.9 * 0.8 ** np.arange(30)
    states, step_all = jax.vmap(init)(starts, exact(starts)), jax.jit(jax.vmap(step, (0, None)))
    errors = [[step_all(states, s).y - exact(starts + s) for s in (tau, -tau)] for tau in taus]
    for sizes in np.sqrt(np.mean(np.square(errors), axis=(1, 2))).T:
        coarse, fine = np.diff(np.log(sizes[sizes > 5e-15][-3:])) / np.log(0.8) - 1
        # With both directions averaged, the slope's own error is O(τ²), and can be extrapolated.
        assert (fine - 0.64 * coarse) / 0.36 == pytest.approx(method.order, abs=0.2)


ADAPTIVE = {name: jc.compose(base) for name, (base, _) in BASES.items()} | {
    f"plain {name}": BASES[name][0] for name in ("BS3", "Dopri5", "Tsit5", "Dop853")
}


def linear_beside_nonlinear(t, y, args):
    return jnp.array([5 * y[1], -5 * y[0], -0.1 * y[2] ** 2])


@pytest.mark.parametrize("name", ADAPTIVE)
def test_adapts_and_interpolates_with_a_linear_block(name):
    ts, tol = np.linspace(0, 3, 200), 1e-7
    options = {"method": ADAPTIVE[name], "rtol": tol, "atol": tol, "saveat": ts}
    sol = jc.solve(linear_beside_nonlinear, (0, 3), [1, 0, 1], **options)
    truth = np.c_[np.cos(5 * ts), -np.sin(5 * ts), 1 / (1 + 0.1 * ts)]
    # Errors add up over the steps, of which a low order takes many.
    assert abs(sol.ys - truth).max() < 2 * tol * max(10, sol.num_steps)


@pytest.mark.parametrize("method", [None, jc.Tsit5(), jc.compose(jc.Flow(heun, order=2))], ids=str)
def test_keeps_float32_and_the_structure(method):
    y0 = np.ones((2, 3), np.float32)
    sol = jc.solve(decay, (0, 1), y0, np.float64(1), method=method, saveat=[0.5])
    assert (sol.y.dtype, sol.t.dtype, sol.ys.shape) == (np.float32, np.float32, (1, 2, 3))
    np.testing.assert_allclose(sol.y, np.exp(-1), rtol=1e-3)


def test_the_bare_estimate_is_blind_on_a_linear_problem_and_the_guard_is_not():
    def estimate(method):
        init, step = jc.stepper(oscillator, method)
        state = step(init(0, [1, 0]), 1)
        return abs(state.y - np.array([np.cos(1), -np.sin(1)])).max(), state.error.max()

    error, bare = estimate(jc.compose(jc.RK4(), guard=False))
    assert error == pytest.approx(7.6e-5, rel=0.02) and bare < 1e-15
    assert 0.5 < estimate(jc.compose(jc.RK4()))[1] / error < 5


def test_the_bare_estimate_is_the_papers():
    def rk4(y, h):
        k1 = -(y**3)
        k2 = -((y + h * k1 / 2) ** 3)
        k3 = -((y + h * k2 / 2) ** 3)
        return y + h * (k1 + 2 * k2 + 2 * k3 - (y + h * k3) ** 3) / 6

    gamma = (1 + 1j * np.tan(np.pi / 10)) / 2
    psi = rk4(rk4(1.0, gamma * 0.3), gamma.conjugate() * 0.3)
    init, step = jc.stepper(lambda t, y, args: -(y**3), jc.compose(jc.RK4(), guard=False))
    state = step(init(0, 1), 0.3)
    assert state.y == pytest.approx(psi.real, rel=1e-14)
    assert state.error == pytest.approx(3.574 * abs(psi.imag), rel=1e-4)


def test_algorithm_1_never_rejects():
    method, p = jc.compose(jc.RK4(), guard=False), np.array([1, 0.5])
    sol = jc.solve(pendulum, (0, 5), [1, 0], p, method=method, controller="paper", atol=1e-9)
    assert sol.num_rejected == 0 and sol.t == 5
    np.testing.assert_allclose(sol.y, scipy_solution(pendulum, (0, 5), [1, 0], p)(5), atol=1e-5)


def test_fixed_steps_match_the_stepper_under_scan_and_grad():
    method = jc.compose(jc.RK4())

    def by_hand(k):
        init, step = jc.stepper(decay, method, k)
        return jax.lax.scan(lambda s, _: (step(s, 0.1), None), init(0, 1), length=10)[0].y

    sol = jc.solve(decay, (0, 1), 1, 2.0, method=method, dt=0.1)
    value, slope = jax.value_and_grad(by_hand)(2.0)
    assert sol.num_steps == 10 and sol.y == pytest.approx(float(value), rel=1e-13)
    assert slope == pytest.approx(-np.exp(-2), rel=1e-5)


def test_a_users_embedded_pair_adapts():
    pair = jc.RungeKutta([[0, 0], [1, 0]], [0.5, 0.5], order=2, b_embedded=[1, 0])
    sol = jc.solve(decay, (0, 1), 1, 1.0, method=pair, rtol=1e-5, atol=1e-5)
    assert sol.y == pytest.approx(np.exp(-1), abs=1e-4) and sol.num_steps < 1000


def test_methods_are_values():
    assert jc.compose(jc.RK2(0.5)) == jc.compose(jc.RK2()) != jc.compose(jc.RK2(1))
    assert len({jc.RK4(), jc.RK4(), jc.Tsit5()}) == 2
    with pytest.raises(AttributeError):
        jc.RK4().order = 5


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jc.RungeKutta([[0, 0], [1, 0]], [0.5, 0.5], order=3), "has order 2"),
        (lambda: jc.RungeKutta([[0]], [0.5, 0.25, 0.25], order=1), "3 by 3"),
        (lambda: jc.RK2(0), "alpha"),
        (lambda: jc.Flow(heun, order=0), "order"),
        (lambda: jc.compose(jc.RK4), "needs a method"),
        (lambda: jc.solve(decay, (0, 1), 1, 1, method=jc.RK4()), "no error estimate"),
    ],
)
def test_bad_methods_are_refused(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()
