"""Losses to differentiate. Each is `loss(solve, x, tol)`, and comes with its x."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from examples import pelts

from .problems import lorenz


def small():
    def of_lorenz(solve, x, tol):
        return jnp.sum(solve(lorenz, 5.0, x[:3], x[3], tol) ** 2)

    def of_pelts(solve, p, tol):
        ys = solve(pelts.lotka_volterra, 20.0, p[4:], p[:4], tol, pelts.TIMES)
        return jnp.sum(jnp.log(ys / pelts.PELTS) ** 2)

    def of_pendulum(solve, x, tol):
        def field(t, y, p):
            return jnp.array([y[1], p[2] * jnp.cos(t) - p[0] * jnp.sin(y[0]) - p[1] * y[1]])

        return jnp.sum(solve(field, 20.0, x[:2], x[2:], tol) ** 2)

    return {
        "Lorenz": (of_lorenz, jnp.array([1, 1, 1, 28.0])),
        "pelts": (of_pelts, jnp.array(pelts.GUESS)),
        "pendulum": (of_pendulum, jnp.array([1, 0, 2, 0.2, 0.5])),
    }


def _network(inputs, outputs):
    """Width 64, two hidden layers. Livelier than a fresh network, like a trained one."""
    network = eqx.nn.MLP(inputs, outputs, 64, 2, jnp.tanh, key=jax.random.key(0))
    weights, rest = eqx.partition(network, eqx.is_array)
    return lambda weights: eqx.combine(weights, rest), jax.tree.map(lambda w: 2 * w, weights)


def neural():
    """A batch of 256: as one state, and as members with their own steps."""
    (network, weights), y0 = _network(8, 8), jax.random.normal(jax.random.key(1), (256, 8))

    def field(t, y, weights):
        return network(weights)(y)

    def one_state(solve, weights, tol):
        return jnp.mean(solve(jax.vmap(field, (None, 0, None)), 2.0, y0, weights, tol) ** 2)

    def members(solve, weights, tol):
        return jnp.mean(jax.vmap(lambda y: solve(field, 2.0, y, weights, tol))(y0) ** 2)

    return {"batch as one state": (one_state, weights), "batch under vmap": (members, weights)}


def neural_series():
    """A batch of 256 as one state, fitted to 11 times."""
    (network, weights), y0 = _network(4, 4), jax.random.normal(jax.random.key(1), (256, 4))
    times, data = np.linspace(0, 2, 11), jax.random.normal(jax.random.key(2), (11, 256, 4))

    def loss(solve, weights, tol):
        field = jax.vmap(lambda t, y, w: network(w)(y), (None, 0, None))
        return jnp.mean((solve(field, 2.0, y0, weights, tol, times) - data) ** 2)

    return {"time series": (loss, weights)}


def neural_by_start():
    """The same members, by their first states and not by the weights."""
    (network, weights), y0 = _network(8, 8), jax.random.normal(jax.random.key(1), (256, 8))

    def loss(solve, y0, tol):
        ends = jax.vmap(lambda y: solve(lambda t, y, w: network(w)(y), 2.0, y, weights, tol))(y0)
        return jnp.mean(ends**2)

    return {"network by its start": (loss, y0)}


def normalising_flow():
    """The likelihood of 256 points in the plane, with the exact divergence."""
    (network, weights), points = _network(3, 2), jax.random.normal(jax.random.key(1), (256, 2))

    def field(t, y, weights):
        velocity, pull = jax.vjp(lambda x: network(weights)(jnp.append(x, t)), y[:2])
        return jnp.append(velocity, jnp.trace(jax.vmap(pull)(jnp.eye(2))[0]))

    def loss(solve, weights, tol):
        y0 = jnp.pad(points, ((0, 0), (0, 1)))
        y = solve(jax.vmap(field, (None, 0, None)), 2.0, y0, weights, tol)
        return jnp.mean(jnp.sum(y[:, :2] ** 2, axis=1) / 2 - y[:, 2])

    return {"normalising flow": (loss, weights)}


def table_driven():
    """A pendulum whose torque is interpolated in 500 noisy rows."""
    times = np.linspace(0, 20, 500)
    torques = np.sin(times) + 0.3 * np.random.default_rng(0).normal(size=500)

    def field(t, y, p):
        torque = p[2] * jnp.interp(t, times, torques)
        return jnp.array([y[1], torque - p[0] * jnp.sin(y[0]) - p[1] * y[1]])

    def loss(solve, p, tol):
        return jnp.sum(solve(field, 20.0, jnp.array([1.0, 0]), p, tol, knots=times) ** 2)

    return {"table": (loss, jnp.array([2, 0.2, 0.5]))}
