"""Explicit steps whose length stability limits, and not accuracy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcomp as jc
from tests.helpers.steps import heun


def tolerances_off(ys, truth, tol):
    return np.max(abs(ys - truth) / (tol * (1 + abs(truth))))


def test_the_heat_equation():
    x, ts = np.arange(1, 201) / 201, np.linspace(0, 0.1, 201)
    rate = (402 * np.sin(np.pi / 402)) ** 2
    truth = np.exp(-rate * ts)[:, None] * np.sin(np.pi * x)

    @jax.jit
    def solve(tol):
        def f(t, u, _):
            return 201**2 * jnp.diff(jnp.pad(u, 1), 2)

        return jc.solve(f, (0, 0.1), truth[0], saveat=ts, rtol=tol, atol=tol)

    for tol in (1e-4, 1e-6, 1e-8, 1e-10):
        sol = solve(tol)
        assert tolerances_off(sol.ys, truth, tol) < 2
        assert sol.num_rejected < 0.03 * sol.num_steps


def transport(t, u, rates):
    """Diffusion, advection and relaxation on a ring, about the solution cos t."""
    diffusion, speed, relaxation = rates
    left, right = jnp.roll(u, 1), jnp.roll(u, -1)
    flow = diffusion * (left - 2 * u + right) + speed * (left - right)
    return flow - relaxation * (u - jnp.cos(t)) - jnp.sin(t)


METHODS = {
    **{f"composed {b.__name__}": jc.compose(b()) for b in (jc.RK2, jc.Dopri5, jc.Dop853)},
    "composed Taylor": jc.compose(jc.Taylor(6)),
    "composed Flow": jc.compose(jc.Flow(heun, order=2)),
    "Tsit5": jc.Tsit5(),
    "Dop853": jc.Dop853(),
}


@pytest.mark.parametrize("name", METHODS)
def test_saved_values_and_rejections(name):
    x, ts = np.arange(32) * np.pi / 16, np.linspace(0, 2, 201)[:, None]

    @jax.jit
    def solve(y0, rates, tol):
        options = {"method": METHODS[name], "saveat": ts[:, 0], "rtol": tol, "atol": tol}
        return jc.solve(transport, (0, 2), y0, rates, **options)

    for rates in np.array([[500.0, 0, 0], [200, 600, 0], [0, 0, 1000], [0, 1000, 300]]):
        rate = rates @ [2 * np.cos(x[1]) - 2, -2j * np.sin(x[1]), -1]
        truth = np.cos(ts) + 1e-9 * np.exp(1j * x + rate * ts).imag
        for tol in (1e-4, 1e-6):
            sol = solve(truth[0], rates, tol)
            assert tolerances_off(sol.ys, truth, tol) < 4
            assert sol.num_rejected < 0.08 * sol.num_steps


@pytest.mark.parametrize("base", [jc.Euler(), jc.Tsit5(), jc.Dop853()], ids=["1", "5", "8"])
def test_the_estimate_covers_an_unstable_step(base):
    def error_and_estimate(rate):
        init, step = jc.stepper(lambda t, y, rate: rate * y, jc.compose(base), rate)
        state = step(init(0.0, 1 + 0j), 1.0)
        return abs(state.y - jnp.exp(rate)), abs(state.y), state.error

    rates = np.geomspace(2, 40, 30)[:, None] * np.exp(1j * np.linspace(np.pi / 2, np.pi, 7))
    error, growth, estimate = jax.jit(jax.vmap(error_and_estimate))(rates.ravel())
    assert np.max((error / estimate)[growth > 1]) < 5


def test_saved_values_of_a_composed_series():
    ts, method = np.linspace(0, 20, 201), jc.compose(jc.Taylor(10))
    sol = jc.solve(lambda t, y, _: jnp.cos(t) * y, (0, 20), 1.0, method=method, saveat=ts)
    assert tolerances_off(sol.ys, np.exp(np.sin(ts)), 1e-8) < 1
