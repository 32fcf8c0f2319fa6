"""The paper's measures of accuracy, on a grid of equal steps."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal

import numpy as np

from .._front.results.solution import Solution
from .._methods.method import Method, positive_integer
from ..problems import Problem
from ._steps import estimated_errors, integral, step_times, true_errors


def global_error(problem: Problem, method: Method, steps: int, *, norm: Literal[1, 2] = 1) -> float:
    """Return ∫ ‖e‖ dt, where e is the error of a solve in `steps` equal steps.

    The integral is by the trapezoidal rule. With `norm=2` the result is the square root of ∫ ‖e‖²
    dt.

    Examples:
        >>> print(f"{jc.analysis.global_error(jc.problems.cubic(), jc.Euler(), 100):.4f}")
        0.0059
    """
    if norm not in (1, 2):
        raise ValueError(f"norm must be 1 or 2, not {norm!r}.")
    solution = _on_grid(problem, method, steps)
    errors = true_errors(solution, problem.exact)
    return integral(errors**norm, step_times(solution)) ** (1 / norm)


def observed_order(problem: Problem, method: Method, steps: Sequence[int]) -> np.ndarray:
    """Return the rate at which `global_error` falls from each number of steps to the next.

    A rate means nothing once the error is down to round-off, or to that of a reference solution.

    Examples:
        >>> print(jc.analysis.observed_order(jc.problems.cubic(), jc.RK2(), [80, 160]).round(1))
        [2.]
    """
    if np.ndim(steps) != 1 or len(steps) < 2 or not np.diff(steps).all():
        raise ValueError(f"steps must list two or more different numbers of steps, not {steps!r}.")
    errors = [global_error(problem, method, n) for n in steps]
    if not all(errors):
        raise ValueError("The method solves this problem exactly, so it shows no order.")
    return -np.diff(np.log(errors)) / np.diff(np.log(steps))


def global_ratio(problem: Problem, method: Method, steps: int) -> float:
    """Return the ratio of the true error to the method's estimate, averaged in time.

    Above 1, the estimate is too low. As in the paper, the error is the accumulated one while the
    estimate is of a single step, and the integral starts after the first step but is divided by the
    whole span. The ratio is `inf` if an estimate is zero where the error is not.

    Examples:
        >>> ratio = jc.analysis.global_ratio(jc.problems.cubic(), jc.compose(jc.Euler()), 20)
        >>> print(f"{ratio:.1f}")
        13.3
    """
    solution = _on_grid(problem, method, positive_integer(steps, "steps", least=2))
    errors, estimates = true_errors(solution, problem.exact), estimated_errors(solution)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = np.where(errors == estimates, 1, errors / estimates)
    ts = step_times(solution)
    return integral(ratios[1:], ts[1:]) / float(abs(ts[-1] - ts[0]))


def step_length(problem: Problem, steps: int) -> float:
    t0, t1 = problem.span
    return abs(float(t1) - float(t0)) / positive_integer(steps, "steps")


def room_for(steps: int) -> int:
    """Round `steps` up to one of a few values of `max_steps`, since each needs a compilation."""
    room = 1024
    while room <= steps:
        room *= 4
    return room


def _on_grid(problem: Problem, method: Method, steps: int) -> Solution:
    dt = step_length(problem, steps)
    return problem.solve(method=method, dt=dt, saveat="steps", max_steps=room_for(steps))
