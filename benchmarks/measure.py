"""Time a solver over a range of tolerances, to compare solvers at equal achieved error."""

import time
from typing import NamedTuple

import jax
import numpy as np


def timed(run):
    start = time.perf_counter()
    result = jax.block_until_ready(run())
    return result, time.perf_counter() - start


def best_time(run, budget=0.5):
    """The result and the fastest of several runs. `run` must already be compiled."""
    result, best = timed(run)
    for _ in range(int(np.clip(budget / best, 0 if best > 2 else 2, 300))):
        best = min(best, timed(run)[1])
    return result, best


class Sweep(NamedTuple):
    tolerances: np.ndarray
    errors: np.ndarray
    times: np.ndarray
    compile_time: float

    def time_at(self, target):
        """The least time to reach the target, by interpolation between neighbouring tolerances."""
        reached = list(self.times[self.errors <= target])
        logs = np.log(np.maximum([self.errors, self.times], 1e-300))
        for i in np.flatnonzero((self.errors[:-1] > target) & (self.errors[1:] <= target)):
            errors, times = logs[:, [i + 1, i]]
            reached.append(np.exp(np.interp(np.log(target), errors, times)))
        return min(reached, default=None)


def sweep(label, solver, error_of, target, loosest=1e4, tightest=1e-6):
    """Tighten `solver(tol)` tenfold at a time until its error is below the target."""
    tolerances, errors, times, compile_time = [], [], [], None
    tol = min(target * loosest, 1e-2)
    while tol >= target * tightest * 0.99 and not (errors and errors[-1] <= target):
        if compile_time is None or getattr(solver, "compiles_per_tolerance", False):
            first = timed(lambda tol=tol: solver(tol))[1]
        result, seconds = best_time(lambda tol=tol: solver(tol))
        compile_time = max(first - seconds, 0) if compile_time is None else compile_time
        tolerances.append(tol)
        errors.append(np.nan_to_num(error_of(result), nan=np.inf))
        times.append(seconds * getattr(solver, "time_factor", 1))
        print(
            f"{label:55} tol {tol:.0e}  error {errors[-1]:.1e}  {1e3 * times[-1]:9.3f} ms",
            flush=True,
        )
        # Far from the target, skip a tolerance.
        tol /= 100 if 1e3 * target < errors[-1] < np.inf else 10
    return Sweep(*map(np.array, (tolerances, errors, times)), compile_time)


def error_against(truth, floor=1.0):
    """The 90th percentile, over members, of the worst component's error relative to its size."""

    def error(result):
        if len(result) < len(truth):  # a solver that was given only evenly spaced members
            return error_against(truth[sample(len(truth), len(result))], floor)(result)
        relative = abs(np.asarray(result) - truth) / (floor + abs(truth))
        return np.quantile(relative.reshape(len(truth), -1).max(axis=1), 0.9)

    return error


def sample(count, size):
    return np.linspace(0, count - 1, size).astype(int)
