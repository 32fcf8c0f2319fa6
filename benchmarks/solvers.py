"""Each solver as a function from a tolerance to the end states `(members, size)`."""

import types

import diffrax
import jax
import numpy as np
from jax.experimental.ode import odeint
from scipy.integrate import solve_ivp

import jaxcomp as jc

from .measure import sample

try:
    import heyoka
except ModuleNotFoundError:
    heyoka = None

MAX_STEPS = 100_000


def _compiled(solve_one, parameters):
    """Under jit, and under vmap if there are several members. The tolerance is traced."""
    if len(parameters) == 1:
        run = jax.jit(lambda tol, p: solve_one(tol, p[0])[None])
    else:
        run = jax.jit(jax.vmap(solve_one, (None, 0)))
    parameters = jax.device_put(parameters)
    return lambda tol: run(tol, parameters)


def with_jaxcomp(problem, parameters, method, atol=1, backend="auto"):
    """`atol` is relative to the tolerance, here and below."""

    def solve_one(tol, p):
        options = {"method": method, "rtol": tol, "atol": atol * tol, "throw": False}
        return jc.solve(problem.field, (0, problem.t1), problem.y0, p, backend=backend, **options).y

    return _compiled(solve_one, parameters)


def with_ensemble(problem, parameters, method):
    def run(tol):
        options = {"method": method, "rtol": tol, "atol": tol, "in_axes": (None, 0)}
        return jc.ensemble(problem.field, (0, problem.t1), problem.y0, parameters, **options).y

    return run


def diffrax_solution(problem, solver, tol, p, atol=1, **gains):
    return diffrax.diffeqsolve(
        diffrax.ODETerm(problem.field),
        solver,
        t0=0.0,
        t1=problem.t1,
        dt0=None,
        y0=jax.numpy.asarray(problem.y0),
        args=p,
        stepsize_controller=diffrax.PIDController(tol, atol * tol, **gains),
        adjoint=diffrax.ForwardMode(),  # its plain while loop, the fastest without gradients
        max_steps=MAX_STEPS,
        throw=False,
    )


def with_diffrax(problem, parameters, solver, atol=1, **gains):
    def solve_one(tol, p):
        sol = diffrax_solution(problem, solver, tol, p, atol, **gains)
        return jax.numpy.where(sol.result == diffrax.RESULTS.successful, sol.ys[0], np.nan)

    return _compiled(solve_one, parameters)


def with_odeint(problem, parameters):
    """Its tolerances must be static."""
    ts = np.array([0, problem.t1], problem.y0.dtype)

    def solve_all(tol, parameters):
        def solve_one(p):
            return odeint(lambda y, t: problem.field(t, y, p), problem.y0, ts, rtol=tol, atol=tol)[
                1
            ]

        return (
            jax.vmap(solve_one)(parameters)
            if len(parameters) > 1
            else solve_one(parameters[0])[None]
        )

    compiled = jax.jit(solve_all, static_argnums=0)

    def run(tol):
        return compiled(tol, parameters)

    run.compiles_per_tolerance = True
    return run


def with_scipy(problem, parameters, method="DOP853", atol=1, members=8):
    """On a sample of the members, with the time scaled up to all of them."""
    chosen = parameters[sample(len(parameters), min(members, len(parameters)))]

    def solve_one(tol, p):
        options = {"method": method, "rtol": max(tol, 3e-14), "atol": atol * tol, "args": (p, np)}
        return solve_ivp(problem.field, (0, problem.t1), problem.y0, **options).y[:, -1]

    def run(tol):
        return np.array([solve_one(tol, p) for p in chosen])

    run.time_factor = len(parameters) / len(chosen)
    return run


def with_heyoka(problem, parameters, lanes=16):
    """Batch mode on one thread. The order, and so the compiled code, follows the tolerance."""
    lib = types.SimpleNamespace(array=list, cos=heyoka.cos, exp=heyoka.exp)
    y = heyoka.make_vars(*(f"y{i}" for i in range(len(problem.y0))))
    system = list(zip(y, problem.field(heyoka.time, y, heyoka.par[0], lib), strict=True))
    lanes, integrators = min(lanes, len(parameters)), {}
    y0 = np.repeat(problem.y0[:, None], lanes, axis=1)
    heyoka.llvm_state.set_diskcache_enabled(False)

    def run(tol):
        if tol not in integrators:
            integrators[tol] = heyoka.taylor_adaptive_batch(system, y0, tol=tol, fast_math=True)
        integrator, ends = integrators[tol], []
        state, pars = integrator.state, integrator.pars
        for batch in parameters.reshape(-1, lanes):
            integrator.set_time(0.0)
            state[:], pars[0] = y0, batch
            integrator.propagate_until(problem.t1)
            ends.append(state.T.copy())
        return np.concatenate(ends)

    run.compiles_per_tolerance = True
    return run
