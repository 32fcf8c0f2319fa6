"""Fields that several test files use. Sharing a function also shares its compiled programs."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp


def decay(t, y, k):
    return -k * y


def square(t, y, k):
    return k * y**2


def oscillator(t, y, args):
    return jnp.array([y[1], -y[0]])


def lorenz(t, y, rho):
    x, v, z = y
    return jnp.array([10 * (v - x), x * (rho - z) - v, x * v - 8 / 3 * z])


def pendulum(t, y, p):
    return jnp.array([y[1], -p[0] * jnp.sin(y[0]) + p[1] * jnp.cos(2 * t)])


def scipy_solution(f, span, y0, args=None):
    """A function of time, good to about 1e-12."""
    compiled = jax.jit(f)
    options = {"method": "DOP853", "rtol": 1e-13, "atol": 1e-13, "dense_output": True}
    result = solve_ivp(lambda t, y: np.asarray(compiled(t, y, args)), span, y0, **options)
    return lambda t: result.sol(t).T


def response(rate, t, frequency=20):
    """Of y' = -rate y + sin(frequency t), from zero."""
    wave = rate * np.sin(frequency * t) - frequency * (np.cos(frequency * t) - np.exp(-rate * t))
    return wave / (rate**2 + frequency**2)


def tracking(t, y, stiffness):
    """y[0] is cos t at any stiffness, and y[1] is its integral."""
    return jnp.array([-stiffness * (y[0] - jnp.cos(t)) - jnp.sin(t), y[0]])


def circle(ts):
    return np.stack([np.cos(ts), np.sin(ts)], axis=-1)
