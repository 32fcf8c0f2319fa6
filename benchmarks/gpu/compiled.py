"""What the compilers make of an ensemble for an A100. Nothing here runs on a GPU."""

import functools
import tempfile
import time
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import diffrax
import jax
import numpy as np

import jaxcomp as jc
from tests.helpers.drivers import compile_for, gpu_host, lowered_for

from ..measure import error_against
from ..problems import SMALL, Problem
from ..report import number, table, write_table
from ..scaling import ring
from ..solvers import diffrax_solution
from . import compiler, jobs

MEMBERS, TARGET = 100_000, 1e-8
RESOURCES = "registers", "bytes spilled", "bytes of frame"
BACKENDS = "fused", "xla"
PROBLEMS = {
    "Lorenz": SMALL["Lorenz"],
    "ring of 8": Problem(ring, 2.0, np.random.default_rng(0).normal(2, 3, 8), (2, 8)),
}


class Ours(NamedTuple):
    problem: Problem
    backend: str
    method: object = None
    inner_trips = 1

    def solution(self, tol, parameters):
        options = {"rtol": tol, "atol": tol, "backend": self.backend, "method": self.method}
        field, t1, y0, _ = self.problem
        with mock.patch("jax.default_backend", lambda: "gpu"):  # which decides the default method
            return jc.ensemble(field, (0, t1), y0, parameters, in_axes=(None, 0), **options)

    def ends_and_attempts(self, tol, parameters):
        sol = self.solution(tol, parameters)
        return sol.y, sol.num_steps + sol.num_rejected

    def __str__(self):
        return f"{self.backend}, `{self.solution(1e-6, self.problem.parameters(2)).method}`"


class Theirs(NamedTuple):
    problem: Problem
    solver: diffrax.AbstractRungeKutta
    backend = "diffrax"

    @property
    def inner_trips(self):
        """Of its loop over the stages, whose first is the last of the step before."""
        return self.solver.tableau.num_stages - 1

    def ends_and_attempts(self, tol, parameters):
        sol = jax.vmap(lambda p: diffrax_solution(self.problem, self.solver, tol, p))(parameters)
        return sol.ys[:, 0], sol.stats["num_steps"]

    def __str__(self):
        return f"diffrax {type(self.solver).__name__}"


def steps_to_target(solver):
    """On the CPU: the tolerance for the target error, and the slowest member's attempts."""
    parameters, run = solver.problem.parameters(256), jax.jit(solver.ends_and_attempts)
    truth = Theirs(solver.problem, diffrax.Dopri8()).ends_and_attempts(1e-14, parameters)[0]
    error = error_against(truth)
    for tol in np.geomspace(1e-6, 1e-13, 36):
        ends, attempts = run(tol, parameters)
        if error(ends) <= TARGET:
            return tol, int(attempts.max())
    raise RuntimeError("The target error was not reached.")


def _loop_figures(fn, parameters, trips, folder):
    start = time.perf_counter()
    compiler.compile_with_xla(fn, parameters, folder)
    seconds, program = time.perf_counter() - start, compiler.computations(folder)
    kernels, moved = compiler.work(*program, trips)
    each_step = compiler.work(*program, [trips[0] + 1, *trips[1:]])[0] - kernels
    return each_step, moved, seconds


def _last_kernel(fn, parameters, folder):
    """Compile each kernel of a job. Return the last one's source, and the seconds for them all."""
    start = time.perf_counter()
    with gpu_host() as sources:
        lowered_for("cuda", fn, parameters)
    for i, source in enumerate(sources):
        compile_for([80], source, folder / str(i), use_ptx=True)
    return sources[-1], time.perf_counter() - start


def _kernel_figures(fn, parameters, folder):
    """The kernel reads its inputs and writes its results. XLA lays out both around it."""
    source, seconds = _last_kernel(fn, parameters, folder)
    numbers = sum(x.size for x in (*source.inputs, *source.results) if "shared" not in x.table)
    return 0, 3 * 8 * numbers * len(parameters), seconds


def row(solver):
    tol, steps = steps_to_target(solver)
    parameters, trips = solver.problem.parameters(MEMBERS), [steps, solver.inner_trips]

    def fn(parameters):
        return solver.ends_and_attempts(tol, parameters)[0]

    with tempfile.TemporaryDirectory() as path:
        if solver.backend == "fused":
            kernels, moved, seconds = _kernel_figures(fn, parameters, Path(path))
        else:
            kernels, moved, seconds = _loop_figures(fn, parameters, trips, Path(path))
        used = compiler.resources(Path(path))
    return [solver, steps, kernels or "1 in all", number(moved / 1e9), *used, number(seconds)]


def job_row(name, job):
    with tempfile.TemporaryDirectory() as path:
        fn, parameters = functools.partial(job, "auto"), jobs.LORENZ.parameters(MEMBERS)
        source, seconds = _last_kernel(fn, parameters, Path(path))
        used = compiler.resources(Path(path))
    return [name, *used, number(source.member_bytes / 1e3), number(seconds)]


def run_jobs():
    rows = [job_row(*item) for item in jobs.LISTED.items()]
    return table(["job", *RESOURCES, "JAX's memory for a member, kB", "compile, s"], rows)


def run():
    rows = []
    for title, problem in PROBLEMS.items():
        solvers = [Ours(problem, x) for x in BACKENDS]
        solvers += [Ours(problem, x, jc.compose(jc.Dop853())) for x in BACKENDS]
        solvers += [Theirs(problem, x) for x in (diffrax.Tsit5(), diffrax.Dopri8())]
        for solver in solvers:
            rows.append([title, *row(solver)])
            print(*rows[-1], flush=True)
    header = "steps", "kernels a step", "GB moved", *RESOURCES, "compile, s"
    return table(["problem", "solver", *header], rows)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    write_table("gpu-jobs", run_jobs())
    write_table("gpu", run())
