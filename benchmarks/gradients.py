"""Value and gradient, against diffrax's default adjoint."""

import functools

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

import jaxcomp as jc

from . import losses
from .measure import best_time, sweep
from .report import comparison, number, table


def by_jaxcomp(method, f, t1, y0, args, tol, ts=None, knots=None):
    """It is not told the knots."""
    sol = jc.solve(f, (0, t1), y0, args, method=method, rtol=tol, atol=tol, saveat=ts, throw=False)
    return sol.y if ts is None else sol.ys


def by_diffrax(solver, f, t1, y0, args, tol, ts=None, knots=None):
    saveat = diffrax.SaveAt(t1=True) if ts is None else diffrax.SaveAt(ts=ts)
    control = diffrax.PIDController(tol, tol)
    if knots is not None:
        control = diffrax.ClipStepSizeController(control, step_ts=knots)
    options = {"stepsize_controller": control, "saveat": saveat, "throw": False}
    sol = diffrax.diffeqsolve(diffrax.ODETerm(f), solver, 0, t1, None, y0, args, **options)
    return sol.ys[0] if ts is None else sol.ys


SOLVERS = {
    "jaxcomp": functools.partial(by_jaxcomp, None),
    "diffrax Tsit5": functools.partial(by_diffrax, diffrax.Tsit5()),
    "diffrax Dopri8": functools.partial(by_diffrax, diffrax.Dopri8()),
}
# Between close knots a low order does best.
LOW_ORDER = {"diffrax Bosh3": functools.partial(by_diffrax, diffrax.Bosh3())}


def _gradient(loss, solve, x):
    jax.clear_caches()  # or a solver would gain from what an earlier one had traced
    compiled = jax.jit(jax.value_and_grad(functools.partial(loss, solve)))
    return lambda tol: compiled(x, tol)


def _sweeps(label, loss, x, target, solvers=SOLVERS, **range_):
    """The error is the gradient's, relative to its norm."""
    truth = ravel_pytree(_gradient(loss, SOLVERS["diffrax Dopri8"], x)(1e-5 * target)[1])[0]

    def error(result):
        return np.linalg.norm(ravel_pytree(result[1])[0] - truth) / np.linalg.norm(truth)

    return {
        name: sweep(f"{label}, {name}", _gradient(loss, solve, x), error, target, **range_)
        for name, solve in solvers.items()
    }


def small(target=1e-8):
    cases = losses.small().items()
    return comparison({n: _sweeps(n, *case, target, loosest=1e2) for n, case in cases}, target)


def neural(target=1e-5):
    cases = (losses.neural() | losses.neural_series() | losses.normalising_flow()).items()
    return comparison({n: _sweeps(n, *case, target) for n, case in cases}, target)


def driven(target=1e-5):
    cases = losses.table_driven().items()
    sweeps = {n: _sweeps(n, *case, target, SOLVERS | LOW_ORDER) for n, case in cases}
    return comparison(sweeps, target)


def memory(size=1000):
    """The compiler's working memory for a gradient through a fixed number of steps."""
    y0, rates = jnp.linspace(0, 1, size), jnp.ones(size)  # a gradient by few would go forwards

    def field(t, y, k):
        return k * (jnp.roll(y, 1) - y) * y

    def ours(steps, k):
        return jc.solve(field, (0, 1), y0, k, method=jc.Tsit5(), dt=1 / steps, throw=False).y.var()

    def theirs(steps, k):
        problem = diffrax.ODETerm(field), diffrax.Tsit5(), 0, 1, 1 / steps, y0, k
        return diffrax.diffeqsolve(*problem, max_steps=steps + 1, throw=False).ys.var()

    def cell(loss, steps):
        program = jax.jit(jax.value_and_grad(functools.partial(loss, steps))).lower(rates).compile()
        megabytes = program.memory_analysis().temp_size_in_bytes / 1e6
        return f"{number(megabytes)} MB, {number(best_time(lambda: program(rates))[1])} s"

    counts = (1000, 10_000, 100_000)
    rows = [
        [n, *(cell(loss, c) for c in counts)]
        for n, loss in (("jaxcomp", ours), ("diffrax", theirs))
    ]
    return table(["Tsit5 in", *(f"{count:,} steps" for count in counts)], rows)
