"""Measure errors along the saved steps of a solution."""

from __future__ import annotations

import jax
import numpy as np

from .._front.results.solution import Solution
from .._types import PyTree
from ..problems import Exact


def check_single(solution: Solution) -> None:
    if not isinstance(solution, Solution):
        raise TypeError(f"Expected the result of jaxcomp.solve, not {type(solution).__name__}.")
    if solution.status.ndim:
        raise ValueError(
            "This is an ensemble. Pick member i with jax.tree.map(lambda x: x[i], solution)."
        )


def step_times(solution: Solution) -> np.ndarray:
    """Return t0 and the end of every step, without the padding."""
    check_single(solution)
    if solution.errors is None:
        raise ValueError('This needs every step: solve with saveat="steps".')
    ts = np.asarray(solution.ts, float)
    return ts[~np.isnan(ts)]


def true_errors(solution: Solution, exact: Exact | None) -> np.ndarray:
    """Return the Euclidean distance from the exact solution at each of the `step_times`."""
    if exact is None:
        raise ValueError(
            "This needs the exact solution. Give the problem one, or use problem.with_reference()."
        )
    ts = step_times(solution)
    # The padded times always have the same length, so that a reference solution is compiled once.
    padded = np.pad(ts, (0, len(solution.ts) - len(ts)), "edge")
    truth = exact(padded if isinstance(exact, Solution) else ts)
    ys, truth = _first_rows(solution.ys, len(ts)), _first_rows(truth, len(ts))
    shapes, exact_shapes = jax.tree.map(np.shape, (ys, truth))
    if shapes != exact_shapes:
        raise ValueError(f"exact(ts) must have the shapes of ys, {shapes}, not {exact_shapes}.")
    errors = _norms(jax.tree.map(np.subtract, ys, truth))
    if not np.isfinite(errors).all():
        raise ValueError(f"exact is not finite at t = {ts[~np.isfinite(errors)][0]}.")
    if errors[0] > 1e-5 * (1 + _norms(ys)[0]):
        raise ValueError(f"exact does not start at y0, but {errors[0]:.3g} away from it.")
    return errors


def estimated_errors(solution: Solution) -> np.ndarray:
    """Return the Euclidean norm of the estimate at each of the `step_times`. It is zero at t0."""
    estimates = _norms(_first_rows(solution.errors, len(step_times(solution))))
    if np.isnan(estimates).any():
        raise ValueError("This method has no error estimate. Use jaxcomp.compose(method).")
    return estimates


def integral(values: np.ndarray, ts: np.ndarray) -> float:
    """Integrate by the trapezoidal rule, with a positive result in either direction of time."""
    return abs(float(np.trapezoid(values, ts)))


def _first_rows(tree: PyTree, count: int) -> PyTree:
    return jax.tree.map(lambda x: np.atleast_1d(np.asarray(x))[:count], tree)


def _norms(tree: PyTree) -> np.ndarray:
    rows = np.hstack([abs(x).reshape(len(x), -1) for x in jax.tree.leaves(tree)])
    return np.hypot.reduce(rows.astype(float), axis=1)
