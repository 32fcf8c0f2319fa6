"""Jobs that take the kernel down each of its paths. Each is a function of (backend, rho)."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxcomp as jc

from ..problems import SMALL

LORENZ, TIMES = SMALL["Lorenz"], np.linspace(0, 1, 1000)


def _lorenz(backend, rho, field=LORENZ.field, **options):
    y0 = LORENZ.y0.astype(rho.dtype)
    return jc.ensemble(field, (0, 1), y0, rho, in_axes=(None, 0), backend=backend, **options)


def ends(backend, rho, **options):
    sol = _lorenz(backend, rho, **options)
    return sol.y, sol.t, sol.status, sol.ys


def _blowing_up(backend, rho):
    def field(t, y, rho):
        return jnp.where(y > 1.2, 2, 1) * y**2 * rho / 20

    sol = jc.ensemble(field, (0, 1), 1.0, rho, in_axes=(None, 0), backend=backend)
    return sol.success, sol.t, jnp.where(sol.success, 1 / sol.y, 0)


def _robertson(t, y, k):
    lost, made = k[0] * y[0] - k[2] * y[1] * y[2], k[1] * y[1] ** 2
    return jnp.stack([-lost, lost - made, made])


def _constrained(t, y, k):
    return _robertson(t, y, k).at[2].set(y.sum() - 1)


def _stiff(backend, rho, logs=(0.0, 0.0, 0.0), field=_robertson, **options):
    rates = jnp.outer(rho / 28, np.array([0.04, 3e7, 1e4]) * jnp.exp(jnp.asarray(logs)))
    options |= {"method": jc.Rodas5P(), "in_axes": (None, 0), "backend": backend}
    sol = jc.ensemble(field, (0, 1e5), np.array([1.0, 0, 0]), rates, **options)
    return sol.y, sol.ys


def _dosed(backend, rho):
    times = jc.each(jnp.outer(rho, np.arange(10.0)))
    amounts = jc.each(jnp.outer(rho, np.full(10, 0.01)))
    doses = jc.Event(at=times, data=amounts, jump=lambda t, y, k, x: y.at[0].multiply(1 - x))
    return _stiff(backend, rho, field=_constrained, mass=[1.0, 1, 0], events=doses, saveat=times)


def _saved_tangents(backend, rho):
    return jax.jvp(lambda x: _lorenz(backend, x, saveat=TIMES).ys, (rho,), (jnp.ones_like(rho),))[1]


def _by_table(backend, rho):
    def total(table):
        def field(t, y, rho):
            return LORENZ.field(t, y, rho + jnp.interp(t, TIMES, table))

        return _lorenz(backend, rho, field).y.sum()

    return jax.grad(total)(np.sin(TIMES))


# Those of the table in the benchmarks.
LISTED = {
    "Robertson, stiff": _stiff,
    "Robertson with a constraint, own doses and own times": _dosed,
    "Robertson, Jacobian by 3 rates": lambda x, rho: jax.jacfwd(_stiff, 2)(x, rho, np.zeros(3)),
    "Lorenz, 1,000 saves": functools.partial(ends, saveat=TIMES),
    "Lorenz, tangents of 1,000 saves": _saved_tangents,
    "Lorenz, gradient": lambda x, rho: jax.grad(lambda rho: _lorenz(x, rho).y.sum())(rho),
    "Lorenz, gradient by a table of 1,000": _by_table,
}
ALL = {
    "no method named": ends,
    "composed": functools.partial(ends, method=jc.compose(jc.Tsit5())),
    "Taylor, float32": lambda x, rho: ends(x, rho.astype(np.float32), method=jc.Taylor(8)),
    "Radau": functools.partial(ends, method=jc.RadauIIA(3)),
    "an event": functools.partial(ends, events=jc.Event(lambda t, y, rho: y[2] - 20)),
    "a switch, and members that fail": _blowing_up,
    **LISTED,
}
