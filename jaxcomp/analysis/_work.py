"""Measure the data for a work-precision diagram."""

from __future__ import annotations

import timeit
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from .._front.inputs.options import Options
from .._front.results.failure import raise_on_failure
from .._front.results.solution import Solution
from .._methods.method import Method
from ..problems import Problem
from ._accuracy import room_for, step_length
from ._steps import integral, step_times, true_errors

_REPEATS = 7


class WorkPrecision(NamedTuple):
    """The result of `work_precision`. Each array has one entry for each run."""

    errors: np.ndarray  # ∫ ‖e‖ dt over the run's own steps, as in `global_error`
    seconds: np.ndarray  # the fastest of several solves, without compilation or saving
    steps: np.ndarray  # accepted and rejected


def work_precision(
    problem: Problem,
    method: Method,
    *,
    tolerances: Sequence[float] | None = None,
    steps: Sequence[int] | None = None,
) -> WorkPrecision:
    """Measure the error and cost of a solve at each tolerance, or each number of equal steps.

    A tolerance serves as both `rtol` and `atol`. The times include some tens of microseconds for
    calling a compiled function.

    Examples:
        >>> runs = jc.analysis.work_precision(jc.problems.cubic(), jc.RK4(), steps=[5, 10])
        >>> print(runs.errors[1] < runs.errors[0] / 8)
        True
    """
    runs = _options(problem, tolerances, steps)
    solve = jax.jit(lambda options: problem.solve(method=method, throw=False, **options))
    solutions = [raise_on_failure(solve(options)) for options in runs]
    attempts = np.array([int(s.num_steps) + int(s.num_rejected) for s in solutions])
    errors = [_global_error(problem, method, options, attempts.max()) for options in runs]
    seconds = [_fastest(solve, options) for options in runs]
    return WorkPrecision(np.array(errors), np.array(seconds), attempts)


def _options(
    problem: Problem, tolerances: Sequence[float] | None, steps: Sequence[int] | None
) -> list[Options]:
    values = steps if tolerances is None else tolerances
    if values is None or (tolerances is not None and steps is not None):
        raise ValueError("Give either tolerances or steps.")
    if np.ndim(values) != 1 or not len(values):
        raise ValueError(f"tolerances or steps must list one value or more, not {values!r}.")
    if steps is not None:
        return [{"dt": step_length(problem, n), "max_steps": int(n) + 1} for n in steps]
    if not all(tol > 0 for tol in values):
        raise ValueError(f"tolerances must be positive, not {tolerances!r}.")
    return [{"rtol": float(tol), "atol": float(tol)} for tol in values]


def _global_error(problem: Problem, method: Method, options: Options, steps: int) -> float:
    saving = options | {"method": method, "saveat": "steps", "max_steps": room_for(steps)}
    solution = problem.solve(**saving)
    return integral(true_errors(solution, problem.exact), step_times(solution))


def _fastest(solve: Callable[[Options], Solution], options: Options) -> float:
    times = timeit.repeat(lambda: solve(options).t.block_until_ready(), number=1, repeat=_REPEATS)
    return min(times)
