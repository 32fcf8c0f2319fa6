"""The guard of a composed `Flow`, and the solution inside its steps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcomp as jc


def euler(f, t, y, tau):
    return y + tau * f(t, y)


def heun(f, t, y, tau):
    return (y + euler(f, t + tau, euler(f, t, y, tau), tau)) / 2


def rk4(f, t, y, tau):
    a = f(t, y)
    b = f(t + tau / 2, y + tau / 2 * a)
    c = f(t + tau / 2, y + tau / 2 * b)
    return y + tau / 6 * (a + 2 * b + 2 * c + f(t + tau, y + tau * c))


def verlet(f, t, y, tau):
    y = y.at[1].add(tau / 2 * f(t, y)[1])
    y = y.at[0].add(tau * y[1])
    return y.at[1].add(tau / 2 * f(t + tau, y)[1])


FLOWS = {
    "Euler": jc.Flow(euler, 1),
    "Heun": jc.Flow(heun, 2),
    "RK4": jc.Flow(rk4, 4),
    "Verlet": jc.Flow(verlet, 2, symmetric=True),
}
STARTS = np.array([[[2, 1], [0, 0]], [[0.5, 0], [0, 3**0.5]], [[0.1, 0.2], [0.3, 0.3]]])


def particle(t, y, which):
    """Pendulums, Kepler's problem, or that of Hénon and Heiles."""
    (a, b), softening = y[0], 1 - which[1]
    kepler, galaxy = -y[0] / (a * a + b * b + softening) ** 1.5, [-2 * a * b, b * b - a * a]
    return jnp.stack([y[1], which @ jnp.stack([-jnp.sin(y[0]), kepler, jnp.array(galaxy) - y[0]])])


@pytest.mark.parametrize("name", FLOWS)
def test_the_guard_costs_few_steps_on_nonlinear_problems(name):
    def steps(guard):
        options = {"method": jc.compose(FLOWS[name], guard=guard), "in_axes": (0, 0), "throw": True}
        runs = (
            jc.ensemble(particle, (0, 10), STARTS, np.eye(3), rtol=tol, atol=tol, **options)
            for tol in (1e-4, 1e-6, 1e-9)
        )
        return np.array([sol.num_steps for sol in runs])

    assert np.max(steps(True) / steps(False)) < 4 / 3


@pytest.mark.parametrize("name", ["Euler", "Heun", "RK4"])
def test_the_estimate_covers_linear_errors_at_any_length(name):
    def error_and_estimate(rate):
        init, step = jc.stepper(lambda t, y, rate: rate * y, jc.compose(FLOWS[name]), rate)
        state = step(init(0.0, 1 + 0j), 1.0)
        return abs(state.y - jnp.exp(rate)), state.error

    rates = np.outer(np.geomspace(0.05, 40, 200), np.exp(1j * np.linspace(np.pi / 2, np.pi, 19)))
    error, estimate = jax.jit(jax.vmap(error_and_estimate))(rates.ravel())
    assert np.max(error / estimate) < 5
    assert np.max((error / estimate)[error < 1e-3]) < 1


def test_an_error_of_second_order_is_seen():
    """A splitting has one where a part is stiff, as has a method whose order is overstated."""
    method = jc.compose(jc.Flow(euler, order=2))
    sol = jc.solve(lambda t, y, _: t, (0, 10), 0.0, method=method, rtol=0, atol=1e-6)
    assert abs(sol.y - 50) < 1e-6 * sol.num_steps < 0.02


@pytest.mark.parametrize("dense", [False, True])
def test_an_exact_flow_does_not_outrun_what_is_saved(dense):
    exact = jc.compose(jc.Flow(lambda f, t, y, tau: y * jnp.exp(5j * tau), order=2))
    ts = np.linspace(0, 10, 23)
    sol = jc.solve(lambda t, y, _: 5j * y, (0, 10), 1 + 0j, method=exact, saveat=ts, dense=dense)
    np.testing.assert_allclose(sol(ts) if dense else sol.ys, np.exp(5j * ts), atol=2e-8)


def test_a_flow_has_the_derivatives_that_its_field_would():
    def end(y0):  # the norm has no slope at the origin, where this starts
        method = jc.Flow(lambda f, t, y, tau: y + tau * f(t, y), 1)
        return jc.solve(falling, (0, 0.2), y0, method=method, dt=0.1).y.sum()

    def falling(t, y, _):
        return jnp.array([0, -1]) - jnp.linalg.norm(y) * y

    # The second step starts at (0, -0.1), where the field's Jacobian is diag(-0.1, -0.2).
    np.testing.assert_allclose(jax.grad(end)(np.zeros(2)), [0.99, 0.98])
