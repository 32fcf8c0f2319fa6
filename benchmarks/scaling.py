"""How time and memory grow with the number of members and the size of the state."""

import multiprocessing
import resource
from concurrent.futures import ProcessPoolExecutor

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import jaxcomp as jc

from . import solvers
from .measure import best_time, timed
from .problems import SMALL, Problem
from .report import number, table


def _one_count(count):
    """In a fresh process, since a process knows only its highest memory ever."""
    jax.config.update("jax_enable_x64", True)
    problem = SMALL["Lorenz"]
    run = solvers.with_ensemble(problem, problem.parameters(count), None)
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    run(1e-9)
    seconds = best_time(lambda: run(1e-9))[1]
    return seconds, (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1e3


def members():
    rows = []
    for count in (100_000, 1_000_000):
        # A spawned process would inherit the highest memory of the suites before this one.
        with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
            seconds, megabytes = pool.submit(_one_count, count).result()
        rows.append([f"{count:,}", number(1e6 * seconds / count), number(megabytes)])
    return table(["members", "µs per member", "growth of peak memory, MB"], rows)


def ring(t, y, force):
    """Lorenz's model of 1996."""
    return (jnp.roll(y, -1) - jnp.roll(y, 2)) * jnp.roll(y, 1) - y + force


def sizes():
    methods = {
        "compose(Dop853)": jc.compose(jc.Dop853()),
        "compose(RK4)": jc.compose(jc.RK4()),
        "Dop853": jc.Dop853(),
        "Tsit5": jc.Tsit5(),
        "Taylor(14)": jc.Taylor(14),
        "BPL(8)": jc.BPL(8),
    }
    builders = {n: (solvers.with_jaxcomp, m) for n, m in methods.items()}
    builders["diffrax Tsit5"] = solvers.with_diffrax, diffrax.Tsit5()

    def cell(build, method, size):
        y0 = np.random.default_rng(0).normal(2, 3, size)
        run = build(Problem(ring, 1.0, y0, (8, 8)), np.array([8.0]), method)
        first, seconds = timed(lambda: run(1e-8))[1], best_time(lambda: run(1e-8))[1]
        return f"{number(1e3 * seconds)} / {first - seconds:.1f}"

    counts = (1, 4, 16, 17, 300, 10_000)
    rows = [
        [name, *(cell(*builder, size) for size in counts)] for name, builder in builders.items()
    ]
    return table(["method", *(f"{size:,}" for size in counts)], rows)
