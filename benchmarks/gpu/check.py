"""Compare both back ends with the CPU's answers, and time them beside diffrax.

Usage: python -m benchmarks.gpu.check [members]. The exit status is 1 if any answer differs.
"""

import functools
import sys

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import jaxcomp as jc

from .. import solvers
from ..measure import error_against, sample, sweep
from ..problems import SMALL
from ..report import comparison, describe_machine, table

BACKENDS = "fused", "xla"
TARGET = 1e-8
LORENZ = SMALL["Lorenz"]


def _lorenz(backend, rho, **options):
    y0 = LORENZ.y0.astype(rho.dtype)
    return jc.ensemble(LORENZ.field, (0, 1), y0, rho, in_axes=(None, 0), backend=backend, **options)


def _ends(backend, rho, **options):
    sol = _lorenz(backend, rho, **options)
    return sol.y, sol.t, sol.status, sol.ys


def _blowing_up(backend, rho):
    def field(t, y, rho):
        return jnp.where(y > 1.2, 2, 1) * y**2 * rho / 20

    sol = jc.ensemble(field, (0, 1), 1.0, rho, in_axes=(None, 0), backend=backend)
    return sol.success, sol.t, jnp.where(sol.success, 1 / sol.y, 0)


CASES = {
    "no method named": _ends,
    "composed": functools.partial(_ends, method=jc.compose(jc.Tsit5())),
    "Taylor, float32": lambda x, rho: _ends(x, rho.astype(np.float32), method=jc.Taylor(8)),
    "implicit": functools.partial(_ends, method=jc.RadauIIA(3)),
    "saved, with an event": functools.partial(
        _ends, saveat=np.linspace(0, 1, 20), events=jc.Event(lambda t, y, rho: y[2] - 20)
    ),
    "a switch, and members that fail": _blowing_up,
    "gradient": lambda x, rho: jax.grad(lambda rho: _lorenz(x, rho).y.sum())(rho),
}


def _difference(found, expected):
    """The largest one, relative to 1 + |y|. NaN must stand in the same places."""
    ours, theirs = (
        np.concatenate([np.ravel(x).astype(float) for x in jax.tree.leaves(tree)])
        for tree in (found, expected)
    )
    if not np.array_equal(np.isnan(ours), np.isnan(theirs)):
        return np.inf
    return np.nanmax(abs(ours - theirs) / (1 + abs(theirs)))


def answers():
    """A table of differences from the CPU's loop, and whether all are small."""
    rows, rho = [], LORENZ.parameters(200)
    for name, case in CASES.items():
        with jax.default_device(jax.devices("cpu")[0]):
            expected = jax.jit(functools.partial(case, "xla"))(rho)
        found = [_difference(case(backend, rho), expected) for backend in BACKENDS]
        agrees = max(found) < (1e-3 if "float32" in name else 1e-5)
        rows.append([name, *(f"{x:.0e}" for x in found), "yes" if agrees else "NO"])
        print(*rows[-1], flush=True)
    return table(["case", *BACKENDS, "agrees"], rows), all(row[-1] == "yes" for row in rows)


def times(members):
    sweeps = {}
    for title in ("Lorenz", "Hodgkin-Huxley"):
        problem, chosen = SMALL[title], sample(members, 64)
        parameters = problem.parameters(members)
        with jax.default_device(jax.devices("cpu")[0]):
            truth = solvers.with_diffrax(problem, parameters[chosen], diffrax.Dopri8())(1e-14)
        error = error_against(np.asarray(truth))
        runs = {
            f"jaxcomp {x}": solvers.with_jaxcomp(problem, parameters, None, backend=x)
            for x in BACKENDS
        }
        for solver in (diffrax.Tsit5(), diffrax.Dopri8()):
            runs[f"diffrax {type(solver).__name__}"] = solvers.with_diffrax(
                problem, parameters, solver
            )
        print(title)
        sweeps[title] = {
            name: sweep(name, run, lambda y, e=error, at=chosen: e(y[at]), TARGET, loosest=1e2)
            for name, run in runs.items()
        }
    return comparison(sweeps, TARGET)


def main(members=None):
    has_gpu = jax.default_backend() == "gpu"
    members = members or (100_000 if has_gpu else 1024)
    differences, all_agree = answers()
    speeds = times(members)
    where = "On a GPU." if has_gpu else "JAX found no GPU, so all of this ran on the CPU."
    print("", where, describe_machine(("jax", "warp-lang", "diffrax")), sep="\n")
    print("\nDifferences from the CPU's answers:", differences, sep="\n\n")
    print(f"\n{members:,} members in float64, at an error of {TARGET:.0e}:", speeds, sep="\n\n")
    return 0 if all_agree else 1


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    sys.exit(main(*map(int, sys.argv[1:])))
