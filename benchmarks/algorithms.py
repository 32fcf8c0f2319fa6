"""What each way of computing a derivative buys, and each special case within them."""

import contextlib
import functools
import time
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

import jaxcomp as jc
from examples import pelts
from jaxcomp._backends import rules
from jaxcomp._derivatives import checkpoints, survey
from jaxcomp._plan import derivatives, making, steps
from jaxcomp._plan.overrides import forcing
from jaxcomp._plan.plan import Algorithm, Crossings
from jaxcomp._plan.survey import roughened

from . import losses
from .gradients import SOLVERS
from .measure import best_time, sweep
from .report import number, table
from .stiff_problems import BOEHM_RATES, BOEHM_START, boehm


def _ends(field, t1, y0, **options):
    def loss(_, args, tol):
        sol = jc.solve(field, (0, t1), y0, args, rtol=tol, atol=tol, throw=False, **options)
        return jnp.sum(sol.y**2)

    return loss


def _many_starts(solve, p, tol):
    starts = abs(np.random.default_rng(0).normal(1, size=(1024, 2))) + 0.1
    return jnp.sum(jax.vmap(lambda y0: solve(pelts.lotka_volterra, 10.0, y0, p, tol))(starts) ** 2)


def _van_der_pol(t, y, mu):
    return jnp.array([y[1], mu * ((1 - y[0] ** 2) * y[1] - y[0])])


def _curvature(solve, mu, tol):
    loss = _ends(_van_der_pol, 3.0, np.array([2.0, 0]), method=jc.RadauIIA(2), dt=0.02)
    return jax.jvp(lambda mu: loss(solve, mu, tol), (mu,), (1.0,))[1]


def _jobs():
    rates, stiff = jnp.ones(4), jc.compose(jc.RadauIIA(3))
    return {
        **losses.small(),
        **losses.neural(),
        **losses.neural_by_start(),
        **losses.table_driven(),
        "1024 members": (_many_starts, rates),
        "a long solve": (_ends(pelts.lotka_volterra, 1e4, [1, 2], method=jc.Tsit5()), rates),
        "Boehm": (_ends(boehm, 240.0, BOEHM_START, method=stiff), jnp.array(BOEHM_RATES)),
        "fixed steps, second order": (_curvature, 10.0),
    }


def _compiled(job, *contexts):
    """The gradient as a function of the tolerance, and the CPU seconds that it took to compile."""
    (loss, x), start = job, time.process_time()
    jax.clear_caches()
    with contextlib.ExitStack() as stack:
        for context in contexts:
            stack.enter_context(context)
        gradient = jax.jit(jax.grad(functools.partial(loss, SOLVERS["jaxcomp"])))
        program = gradient.lower(x, 1.0).compile()
    return lambda tol: ravel_pytree(program(x, tol))[0], time.process_time() - start


def _cell(label, run, wait, truth, target):
    def error(found):
        return np.linalg.norm(found - truth) / np.linalg.norm(truth)

    seconds = sweep(label, run, error, target, loosest=1e2).time_at(target)
    return f"{number(1e3 * seconds)} ms, {number(wait)} s"


def algorithms(target=1e-6):
    jobs, rows = _jobs(), []
    for name in ("Lorenz", "pelts", "table", "1024 members", "batch as one state"):
        loss, x = jobs[name]
        truth = ravel_pytree(jax.grad(functools.partial(loss, SOLVERS["diffrax Dopri8"]))(x, 1e-11))
        cells = []
        for algorithm in Algorithm:
            if algorithm is Algorithm.FORWARD and len(truth[0]) > 100:
                cells.append("not run")
                continue
            found = _compiled(jobs[name], forcing(algorithm=algorithm))
            cells.append(_cell(f"{name}, {algorithm.name}", *found, truth[0], target))
        rows.append([name, len(truth[0]), *cells])
    return table(["gradient of", "entries", *(x.name.lower() for x in Algorithm)], rows)


# What each special case does: the job that it helps most, its algorithm, and how to do without.
SPECIAL_CASES = {
    "the solve keeps its first steps, as a tape": (
        "network by its start",
        Algorithm.ADJOINT,
        (rules, "with_tape", lambda system, plan: plan),
    ),
    "a small shared parameter is summed over lanes once": (
        "1024 members",
        Algorithm.ADJOINT,
        (derivatives, "_per_lane", lambda system, asked: ()),
    ),
    "a small state gets more than 64 checkpoints": (
        "a long solve",
        Algorithm.REVERSE,
        (checkpoints, "_MAX_SLOTS", 64),
    ),
    "many parameters get a shorter survey": (
        "batch as one state",
        Algorithm.REVERSE,
        (survey, "roughened", lambda *given: roughened(*given[:-1], entries=0)),
    ),
    "knots need no search": (
        "table",
        None,
        (making, "_crossings", lambda *_: Crossings.SEARCH),
    ),
    "a derivative takes a method of its own": (
        "Boehm",
        Algorithm.REVERSE,
        (derivatives, "_method", lambda method, *_: method),
    ),
    "a small implicit step is differentiated directly": (
        "fixed steps, second order",
        Algorithm.REVERSE,
        (steps, "_MAX_DIRECT_SIZE", 0),
    ),
}


def special_cases():
    jobs, rows = _jobs(), []
    for case, (job, algorithm, patch) in SPECIAL_CASES.items():
        (run, wait), (run_without, wait_without) = (
            _compiled(jobs[job], forcing(algorithm=algorithm), context)
            for context in (contextlib.nullcontext(), mock.patch.object(*patch))
        )
        tol = 1e-5 if job in ("network by its start", "batch as one state") else 1e-8
        # In turns, since the machine's speed drifts.
        runs = [functools.partial(x, tol) for x in (run, run_without)]
        times = [[best_time(x)[1] for x in runs] for _ in range(3)]
        seconds, seconds_without = np.min(times, axis=0)
        gains = seconds_without / seconds, wait_without / wait
        rows.append([case, job, *(f"{number(gain)}×" for gain in gains)])
    return table(["special case", "on", "gain in run time", "in wait"], rows)
