"""Stiff models of 8 to 500 states, and their gradients.

`python -m benchmarks.models FILE...` prints the same tables for models of your own. Each file
defines `field(t, y, p)` in terms of a global `jnp`, and `SPAN`, `P` and `Y0`.
"""

import functools
import runpy
import sys
import types
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import casadi
import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import jaxcomp as jc
from tests.helpers.networks import network

from .measure import best_time, sweep, timed
from .report import number, table
from .stiff_problems import BOEHM_RATES, BOEHM_START, boehm

TARGET, ATOL, SAVES = 1e-6, 1e-3, 20  # atol is this fraction of rtol
_CASADI = types.SimpleNamespace(
    array=lambda parts: casadi.vertcat(*parts),
    where=casadi.if_else,
    **{name: getattr(casadi, name) for name in ("cos", "exp", "log", "sin", "sqrt")},
)


class Model(NamedTuple):
    field: Callable  # of (t, y, p, lib)
    span: tuple[float, float]
    y0: np.ndarray
    p: np.ndarray
    in_casadi: Callable | None = None  # of (t, y, p), where the field takes no lib

    @property
    def times(self):
        return np.linspace(*self.span, SAVES + 1)[1:]


def own_models():
    models = {"Boehm": Model(boehm, (0.0, 240.0), BOEHM_START, BOEHM_RATES)}
    for size in (25, 75, 500):
        made = network(size)
        models[f"network {size}"] = Model(made.field, (0.0, 10.0), made.y0, made.rates)
    return models


def from_file(path):
    given = runpy.run_path(path)

    in_jax, in_casadi = (
        types.FunctionType(given["field"].__code__, given | {"jnp": lib}) for lib in (jnp, _CASADI)
    )
    return Model(in_jax, given["SPAN"], np.array(given["Y0"]), np.array(given["P"]), in_casadi)


def by_jaxcomp(model, tol, p=None, method=None):
    options = {"method": method, "rtol": tol, "atol": ATOL * tol, "saveat": model.times}
    p = model.p if p is None else p
    return jc.solve(model.field, model.span, model.y0, p, throw=False, **options).ys


def by_kvaerno(model, tol, p, **options):
    problem = diffrax.ODETerm(model.field), diffrax.Kvaerno5(), *model.span, None, model.y0, p
    control, saveat = diffrax.PIDController(tol, ATOL * tol), diffrax.SaveAt(ts=model.times)
    options |= {"saveat": saveat, "stepsize_controller": control, "throw": False}
    return diffrax.diffeqsolve(*problem, **options).ys


def integrator(model, linear_solver, tol):
    t, y, p = map(casadi.SX.sym, "typ", (1, len(model.y0), len(model.p)))
    field = model.in_casadi or functools.partial(model.field, lib=_CASADI)
    system = {"t": t, "x": y, "p": p, "ode": field(t, y, p)}
    options = {"reltol": tol, "abstol": ATOL * tol, "linear_solver": linear_solver}
    options |= {"max_num_steps": 10**6, "disable_internal_warnings": True}
    return casadi.integrator("solve", "cvodes", system, model.span[0], model.times, options)


def cvodes(model, linear_solver):
    built = functools.cache(functools.partial(integrator, model, linear_solver))

    def run(tol):
        return np.array(built(tol)(x0=model.y0, p=model.p)["xf"]).T

    run.compiles_per_tolerance = True
    return run


def error_of_peaks(truth, y0):
    """The worst error at a save time, relative to that state's peak."""
    peaks = np.maximum(abs(truth).max(axis=0), abs(y0)) + ATOL
    return lambda ys: np.max(abs(np.asarray(ys) - truth) / peaks)


def compile_time(fn, *args):
    return timed(lambda: jax.jit(fn).lower(*args).compile())[1]


def _by_stiff_method(model):
    return functools.partial(by_jaxcomp, model, method=jc.compose(jc.RadauIIA(3)))


def _row(name, model):
    error = error_of_peaks(cvodes(model, "qr")(1e-11), model.y0)
    plain = sweep(f"{name}, plain call", functools.partial(by_jaxcomp, model), error, TARGET, 1e3)
    jax.clear_caches()
    stiff = functools.partial(jax.jit(_by_stiff_method(model)), p=model.p)
    named = sweep(f"{name}, stiff method", stiff, error, TARGET, 1e3)
    peers = [
        sweep(f"{name}, CVODES {solver}", cvodes(model, solver), error, TARGET, 1, 1e-4)
        for solver in ("qr", "csparse")
    ]
    best = min(filter(None, (x.time_at(TARGET) for x in peers)))
    figures = [1e3 * x for x in (plain.time_at(TARGET), named.time_at(TARGET), best)]
    figures += [plain.compile_time, named.compile_time]
    if len(model.y0) <= 100:  # beyond that it takes many minutes
        figures.append(compile_time(functools.partial(by_kvaerno, model), TARGET, model.p))
    return [name, len(model.y0), *map(number, figures), *["not run"] * (6 - len(figures))]


def _gradient_row(name, model, target=1e-5):
    """Of a sum of squares by the logarithms of all parameters, at that relative error."""
    x, ours = np.zeros_like(model.p), _by_stiff_method(model)
    solve = jax.jit(lambda tol, x: ours(tol, model.p * jnp.exp(x)))
    peaks = abs(solve(TARGET, x)).max(axis=0) + ATOL

    def gradient_by(solver):
        def loss(tol, x):
            return jnp.sum((solver(tol, model.p * jnp.exp(x)) / peaks - 0.3) ** 2)

        return jax.value_and_grad(loss, 1)

    gradient, compiling = timed(lambda: jax.jit(gradient_by(ours)).lower(TARGET, x).compile())
    truth = gradient(1e-3 * target, x)[1]

    def error(result):
        return np.linalg.norm(result[1] - truth) / np.linalg.norm(truth)

    swept = sweep(f"{name}, gradient", lambda tol: gradient(tol, x), error, target, 1e2, 1e-2)
    tol = float(swept.tolerances[-1])
    runs = [best_time(functools.partial(fn, tol, x), 2)[1] for fn in (gradient, solve)]
    figures = [1e3 * runs[0], runs[0] / runs[1], compiling]
    if len(model.y0) <= 30:  # beyond that it takes many minutes
        figures.append(compile_time(gradient_by(functools.partial(by_kvaerno, model)), TARGET, x))
    return [name, len(x), *map(number, figures), *["not run"] * (4 - len(figures))]


def gradients(models=None):
    rows = [_gradient_row(*item) for item in (models or own_models()).items()]
    header = ["model", "parameters", "ms", "in solves", "compile, s", "compile Kvaerno5, s"]
    return table(header, rows)


def networks(models=None):
    jc.solve(lambda t, y, p: -y, (0, 1), 1.0, method=jc.Tsit5())  # what any first call pays
    times = [f"{x}, ms" for x in ("plain call", "stiff method", "CVODES")]
    compiling = [f"compile {x}, s" for x in ("plain call", "stiff method", "Kvaerno5")]
    rows = [_row(*item) for item in (models or own_models()).items()]
    return table(["model", "states", *times, *compiling], rows)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    given = {Path(path).stem: from_file(path) for path in sys.argv[1:]}
    for suite in (networks, gradients):
        print(suite(given), flush=True)
