"""Non-stiff ensembles, single solves and a PDE."""

import diffrax
import jax
import numpy as np

import jaxcomp as jc

from . import solvers
from .measure import error_against, sweep
from .problems import PDE, SMALL
from .report import comparison, plot_work_precision

MEMBERS, TARGET = 4096, 1e-8
METHODS = {
    "compose(Dop853)": jc.compose(jc.Dop853()),
    "compose(Tsit5)": jc.compose(jc.Tsit5()),
    "Dop853": jc.Dop853(),
    "Tsit5": jc.Tsit5(),
    "Taylor(12)": jc.Taylor(12),
    "Taylor(16)": jc.Taylor(16),
}


def _in_jax(problem, parameters, methods=METHODS):
    ours = {
        f"jaxcomp {n}": solvers.with_jaxcomp(problem, parameters, m) for n, m in methods.items()
    }
    return ours | {
        "diffrax Tsit5": solvers.with_diffrax(problem, parameters, diffrax.Tsit5()),
        "diffrax Dopri8": solvers.with_diffrax(problem, parameters, diffrax.Dopri8()),
        "jax odeint": solvers.with_odeint(problem, parameters),
    }


def _sweeps(label, entries, truth, target=TARGET, **range_):
    error = error_against(np.asarray(truth))
    return {n: sweep(f"{label}, {n}", s, error, target, **range_) for n, s in entries.items()}


def _truth(problem, parameters):
    if solvers.heyoka:
        return solvers.with_heyoka(problem, parameters)(1e-16)
    return solvers.with_diffrax(problem, parameters, diffrax.Dopri8())(1e-14)


def _small(members):
    sweeps = {}
    for name, problem in SMALL.items():
        parameters = problem.parameters(members)
        entries = _in_jax(problem, parameters)
        if members > 1:
            for n in ("compose(Dop853)", "Taylor(12)"):
                entries[f"jaxcomp {n}, plain call"] = solvers.with_ensemble(
                    problem, parameters, METHODS[n]
                )
        entries["scipy DOP853"] = solvers.with_scipy(problem, parameters)
        if solvers.heyoka:
            entries["heyoka"] = solvers.with_heyoka(problem, parameters)
        sweeps[name] = _sweeps(name, entries, _truth(problem, parameters), loosest=1e2)
    return sweeps


def ensembles():
    sweeps = _small(MEMBERS)
    plot_work_precision(sweeps, "ensembles")
    return comparison(sweeps, TARGET)


def single():
    return comparison(_small(1), TARGET)


def float32(target=1e-3):
    """Without Hodgkin-Huxley, whose rates are 0/0 at voltages that float32 can hit exactly."""
    methods = {n: METHODS[n] for n in ("compose(Dop853)", "Tsit5")} | {"Taylor(8)": jc.Taylor(8)}
    sweeps = {}
    for name in ("Lorenz", "Duffing", "Kepler"):
        problem = SMALL[name]
        parameters = problem.parameters(MEMBERS)
        truth = _truth(problem, parameters)
        problem = problem._replace(y0=problem.y0.astype(np.float32))
        with jax.enable_x64(False):
            entries = _in_jax(problem, parameters.astype(np.float32), methods)
            sweeps[name] = _sweeps(name, entries, truth, target, loosest=1, tightest=1e-4)
    return comparison(sweeps, target)


def pde():
    parameters = PDE.parameters(1)
    entries = _in_jax(PDE, parameters) | {"scipy DOP853": solvers.with_scipy(PDE, parameters)}
    truth = entries["scipy DOP853"](1e-13)
    sweeps = {"sine-Gordon": _sweeps("PDE", entries, truth, loosest=1e2)}
    return comparison(sweeps, TARGET)
