"""The wait for explicit solves and their gradients, with switches, events and doses."""

import functools
import time

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix

import jaxcomp as jc

from . import losses
from .gradients import SOLVERS
from .report import number, table

TOLERANCE, DOSES = 1e-6, np.arange(0.0, 48, 12)


def _ours(f, t1, y0, p, **options):
    return jc.solve(f, (0, t1), y0, p, rtol=TOLERANCE, atol=TOLERANCE, throw=False, **options)


def _theirs(f, t0, t1, y0, p, jumps=None, **options):
    control = diffrax.PIDController(TOLERANCE, TOLERANCE)
    control = control if jumps is None else diffrax.ClipStepSizeController(control, jump_ts=jumps)
    problem = diffrax.ODETerm(f), diffrax.Tsit5(), t0, t1, None, y0, p
    return diffrax.diffeqsolve(*problem, stepsize_controller=control, throw=False, **options)


def _absorption(t, y, p):
    return jnp.array([-p[0] * y[0], p[0] * y[0] - p[1] * y[1]])


def _infusion(t, y, p):
    return _absorption(t, y, p) + jnp.array([jnp.where(t < 2, p[2], 0), 0])


def _fall(t, y, p):
    return jnp.array([y[1], -p[0] - p[1] * y[1]])


def _their_doses(p):
    def interval(y, t):
        return _theirs(_absorption, t, t + 12, y.at[0].add(p[2]), p).ys[0], None

    return jax.lax.scan(interval, jnp.zeros(2), DOSES)[0][1]


def _their_landing(p):
    event = diffrax.Event(lambda t, y, args, **_: y[0], optimistix.Newton(1e-8, 1e-8))
    return _theirs(_fall, 0, 99, jnp.array([5.0, 0]), p, event=event).ts[0]


def _jobs():
    """Pairs of functions of the parameters, ours and diffrax's, with those parameters."""
    dose = jc.Event(at=DOSES, jump=lambda t, y, p: y.at[0].add(p[2]))
    ground, p = jc.Event(lambda t, y, p: y[0], terminal=True), jnp.array([1.0, 0.2, 5])
    jobs = {
        "a switch in time": (
            lambda p: _ours(_infusion, 10, jnp.zeros(2), p).y[1],
            lambda p: _theirs(_infusion, 0, 10, jnp.zeros(2), p, jnp.array([2.0])).ys[0, 1],
            p,
        ),
        "doses": (
            lambda p: _ours(_absorption, 48, jnp.zeros(2), p, events=dose).y[1],
            _their_doses,
            p,
        ),
        "an event": (lambda p: _ours(_fall, 99, [5, 0], p, events=ground).t, _their_landing, p),
    }
    cases = losses.small() | losses.table_driven() | losses.neural() | losses.neural_series()
    for name, (loss, x) in (cases | losses.normalising_flow()).items():
        solvers = SOLVERS["jaxcomp"], SOLVERS["diffrax Tsit5"]
        jobs[name] = *(functools.partial(loss, s, tol=TOLERANCE) for s in solvers), x
    return jobs


def _cell(fn, x):
    jax.clear_caches()
    start = time.process_time()
    program = jax.jit(fn).lower(x).compile()
    jax.block_until_ready(program(x))
    return f"{number(time.process_time() - start)} ({program.as_text().count(' fusion(')})"


def run():
    jc.solve(lambda t, y, p: -y, (0, 1), 1.0, method=jc.Tsit5())  # what any first call pays
    rows = [
        [name, *(_cell(mode(fn), x) for mode in (lambda fn: fn, jax.value_and_grad) for fn in pair)]
        for name, (*pair, x) in _jobs().items()
    ]
    header = [f"{job}, {who}" for job in ("value", "gradient") for who in ("jaxcomp", "diffrax")]
    return table(["job", *header], rows)
