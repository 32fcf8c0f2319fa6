"""Stiff problems, alone and over many members."""

import functools

import diffrax
import numpy as np

import jaxcomp as jc

from . import solvers
from .measure import error_against, sample, sweep
from .report import comparison
from .stiff_problems import STIFF_PROBLEMS

MEMBERS, TARGET, ATOL = 1024, 1e-6, 1e-4  # atol is this fraction of rtol
CHECKED = 3  # members whose error is measured, since scipy provides the truth
_ours = functools.partial(solvers.with_jaxcomp, atol=ATOL)
_kvaerno = functools.partial(solvers.with_diffrax, solver=diffrax.Kvaerno5(), atol=ATOL)
SOLVERS = {
    "jaxcomp compose(RadauIIA(3))": functools.partial(_ours, method=jc.compose(jc.RadauIIA(3))),
    "jaxcomp RadauIIA(3)": functools.partial(_ours, method=jc.RadauIIA(3)),
    "jaxcomp Rodas5P": functools.partial(_ours, method=jc.Rodas5P()),
    "diffrax Kvaerno5": _kvaerno,
    "diffrax Kvaerno5, PI control": functools.partial(_kvaerno, pcoeff=0.3, icoeff=0.4),
    "scipy Radau": functools.partial(
        solvers.with_scipy, method="Radau", atol=ATOL, members=CHECKED
    ),
}


def run():
    sweeps = {}
    for name, problem in STIFF_PROBLEMS.items():
        sweeps[name] = alone = _sweeps(name, problem, 1, dict.fromkeys(SOLVERS, 1e3))
        # Many members take minutes, so only diffrax's better setting runs, near the target.
        reached = {n: s for n, s in alone.items() if s.time_at(TARGET)}
        peers = sorted(
            (n for n in reached if "diffrax" in n), key=lambda n: alone[n].time_at(TARGET)
        )
        starts = {
            n: 10 * s.tolerances[-1] / TARGET for n, s in reached.items() if n not in peers[1:]
        }
        sweeps[f"{name} × {MEMBERS}"] = _sweeps(f"{name} × {MEMBERS}", problem, MEMBERS, starts)
    return comparison(sweeps, TARGET)


def _sweeps(label, problem, members, loosest):
    parameters = problem.parameters(members)
    error = error_against(SOLVERS["scipy Radau"](problem, parameters)(1e-9), floor=ATOL)
    checked = sample(members, min(CHECKED, members))

    def error_of(result):
        return error(np.asarray(result)[checked] if len(result) == members else result)

    return {
        n: sweep(f"{label}, {n}", SOLVERS[n](problem, parameters), error_of, TARGET, start, 1e-3)
        for n, start in loosest.items()
    }
