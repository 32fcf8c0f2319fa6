"""Fourth-order PDEs in Fourier space. The first is as in Kassam and Trefethen (2005)."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax.numpy.fft import irfft, rfft

import jaxcomp as jc

from . import solvers
from .measure import error_against, sweep
from .problems import Problem
from .report import comparison

TARGET, END, POINTS = 1e-6, 30.0, 256
X, K = np.arange(POINTS) * 32 * np.pi / POINTS, np.arange(POINTS // 2 + 1) / 16
BUMP = 0.1 * np.cos(X / 16) + 0.2 * np.exp(-((X - 50) ** 2) / 4)

# The linear part, the rest as a function of u, and u at the start.
EQUATIONS = {
    "Kuramoto–Sivashinsky": (
        K**2 - K**4,
        lambda u: -0.5j * K * rfft(u**2),
        np.cos(X / 16) * (1 + np.sin(X / 16)),
    ),
    "Swift–Hohenberg": (0.5 - (1 - K**2) ** 2, lambda u: -rfft(u**3), BUMP),
    "Cahn–Hilliard": (K**2 - K**4, lambda u: -(K**2) * rfft(u**3), BUMP),
}


def _by_jaxcomp(field, u0, method, options):
    def solve(tol):
        sol = jc.solve(field, (0, END), rfft(u0), method=method, throw=False, **options(tol))
        return irfft(sol.y)[None]

    return jax.jit(solve)


def _by_diffrax(field, u0, solver, **gains):
    """On real and imaginary parts, since it warns against complex states."""

    def parts(v):
        return jnp.stack([v.real, v.imag])

    def real_field(t, y, _):
        return parts(field(t, jax.lax.complex(*y), None))

    problem = Problem(real_field, END, parts(rfft(u0)), (0, 0))
    solve = solvers.with_diffrax(problem, np.zeros(1), solver, **gains)
    return lambda tol: irfft(jax.lax.complex(*solve(tol)[0]))[None]


def _adaptive(tol):
    return {"rtol": tol, "atol": tol}


def _fixed(tol):
    """Steps that stand in for a tolerance, so that the sweep finds the longest that will do."""
    return {"dt": END / jnp.ceil(30 * tol**-0.2)}


def _sweeps(title, linear, rest, u0):
    def field(t, v, _):
        return linear * v + rest(irfft(v))

    base = jc.ETDRK4(linear)
    runs = {
        "jaxcomp compose(ETDRK4)": _by_jaxcomp(field, u0, jc.compose(base), _adaptive),
        "jaxcomp compose(ETDRK4), fixed steps": _by_jaxcomp(field, u0, jc.compose(base), _fixed),
        "jaxcomp ETDRK4, fixed steps": _by_jaxcomp(field, u0, base, _fixed),
        "diffrax Tsit5": _by_diffrax(field, u0, diffrax.Tsit5()),
        "diffrax Tsit5, PI control": _by_diffrax(
            field, u0, diffrax.Tsit5(), pcoeff=0.4, icoeff=0.3
        ),
    }
    error = error_against(np.asarray(_by_diffrax(field, u0, diffrax.Tsit5())(1e-12)))
    return {name: sweep(f"{title}, {name}", run, error, TARGET) for name, run in runs.items()}


def run():
    return comparison({title: _sweeps(title, *x) for title, x in EQUATIONS.items()}, TARGET)
