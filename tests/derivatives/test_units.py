"""Derivatives are as accurate in any units of the parameters and of the state."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad

import jaxcomp as jc
from tests.helpers.fields import response

UNITS = [(1, 1, 1), (1e-14, 1, 1), (1e14, 1e-14, 1), (1, 1e14, 1e-14), (1e-14, 1e14, 1e14)]


@pytest.mark.parametrize(
    ("method", "mode", "rate"),
    [(None, jax.grad, 1), (jc.RadauIIA(3), jax.jacfwd, 1e6)],
    ids=["composed", "stiff"],
)
def test_a_forcing_of_no_amplitude(method, mode, rate):
    def end(x, units):
        def f(t, y, x):
            return -rate * x[0] / units[0] * y + units[2] * x[1] / units[1] * jnp.sin(20 * t)

        return jc.solve(f, (0, 5), x[2], x, method=method, atol=1e-8 * units[2]).y / units[2]

    gradient, decay = jax.jit(mode(end)), np.exp(-5.0 * rate)
    for units in np.array(UNITS, float):
        for amplitude, y0 in [(0, 1), (0, 0), (1e-13, 1)]:
            found = gradient(np.array([1, amplitude, y0]) * units, units) * units
            assert found[1] == pytest.approx(response(rate, 5), rel=3e-7)
            np.testing.assert_allclose(found[::2], [-5 * y0 * decay, decay], atol=1e-8)


def test_a_parameter_whose_effect_comes_late_hides_no_other():
    """At first the capacity has next to no effect on logistic growth."""

    def end(x):
        def f(t, y, x):
            return y * (1 + x[1] * jnp.sin(20 * t) - y / x[0])

        return jc.solve(f, (0, 40), 1.0, x, method=jc.Tsit5()).y

    by_capacity, by_forcing = jax.grad(end)(np.array([1e9, 0.0]))
    assert by_capacity == pytest.approx(1, rel=1e-6)
    assert by_forcing == pytest.approx(1e9 * response(1, 40), rel=1e-6)


def test_a_large_offset_hides_no_pulse_and_round_off_is_no_effect():
    def pulse(t):
        return jnp.exp(-(((t - 3) / 0.1) ** 2))

    def end(x):
        def f(t, y, x):
            return (x[0] - 1e9) + x[1] * pulse(t) - x[2] * (y - 0.1 - 0.2)

        return jc.solve(f, (0, 5), 0.3, x, method=jc.Dop853()).y

    by_pulse = quad(lambda t: np.exp(t - 5) * float(pulse(t)), 2, 4)[0]
    found = jax.jacfwd(end)(np.array([1e9, 0, 1]))
    np.testing.assert_allclose(found, [1 - np.exp(-5), by_pulse, 0], atol=1e-8)


def test_each_entry_of_a_large_parameter_that_members_share():
    units = 10 ** np.random.default_rng(0).uniform(-14, 14, 80)
    frequencies = np.r_[np.ones(79), 20]

    def total(amplitudes):
        def f(t, y, amplitudes):
            return -y + jnp.sum(amplitudes / units * jnp.sin(frequencies * t))

        return jc.ensemble(f, (0, 5), jnp.ones(3), amplitudes, method=jc.Tsit5()).y.mean()

    found = jax.grad(total)(np.zeros(80)) * units
    np.testing.assert_allclose(found, response(1, 5, frequencies), atol=3e-7)


def test_an_absolute_tolerance_alone():
    def end(y0, unit):
        options = {"method": jc.Tsit5(), "rtol": 0, "atol": 1e-8 * unit}
        return jc.solve(lambda t, y, _: -3 * (y - unit), (0, 2), y0, **options).y

    slope = jax.jit(jax.jacfwd(end))
    for unit in (1e-14, 1.0, 1e14):
        assert slope(unit, unit) == pytest.approx(np.exp(-6), abs=1e-7)
