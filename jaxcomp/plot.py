"""Plot solutions and methods. This needs matplotlib: `pip install "jaxcomp[plot]"`.

Each function draws on `ax`, or on a new figure, and returns the Axes. Further keywords, such as
`color`, go to matplotlib's `plot`.
"""

from __future__ import annotations

import numbers
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, Literal

import jax
import numpy as np

from . import analysis
from ._front.results.solution import Solution
from ._methods.method import Method
from ._types import Y
from .analysis._steps import check_single, estimated_errors, step_times, true_errors
from .problems import Exact

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["error_estimate", "solution", "stability_region", "step_sizes", "work_precision"]

_MOST_LABELS = 10  # beyond this the colours repeat, and a legend is of no use
_GRID_POINTS = 240


def solution(
    sol: Solution, *, ax: Axes | None = None, band: bool | float | None = None, **style: Any
) -> Axes:
    """Plot each component against time. The solve needs `saveat` or `dense=True`.

    If it also had `global_error=True`, that error is a band about each curve. A number for `band`
    magnifies it, and False leaves it out.

    Examples:
        >>> ax = jc.plot.solution(jc.problems.lotka_volterra().solve(dense=True))
    """
    check_single(sol)
    ts, ys = _samples(sol)
    if not (band is None or (isinstance(band, numbers.Real) and band >= 0)):
        raise ValueError(f"band must be True, False or a positive factor, not {band!r}.")
    if band and sol.global_errors is None:
        raise ValueError("For a band, solve with global_error=True and saveat.")
    order = np.argsort(ts, kind="stable")[: np.count_nonzero(~np.isnan(ts))]
    curves, widths, ax = list(_components(ys)), _widths(sol, band), _axes(ax)
    for number, (name, values) in enumerate(curves):
        label = name if 1 < len(curves) <= _MOST_LABELS else None
        (line,) = ax.plot(ts[order], values[order], **{"label": label, **style})
        if widths:
            edges = (values[order] + side * widths[number][order] for side in (-1, 1))
            ax.fill_between(ts[order], *edges, color=line.get_color(), alpha=0.25, linewidth=0)
    return _finish(ax, "t", "y")


def _widths(sol: Solution, band: bool | float | None) -> list[np.ndarray]:
    """Return the half-width of the band about each of the `_components`, if there are bands.

    Both parts of a complex number get its whole error.
    """
    if sol.global_errors is None or band == 0:
        return []
    both = jax.tree.map(
        lambda error, y: np.asarray(error) * (1 + 1j if np.iscomplexobj(y) else 1),
        sol.global_errors,
        sol.ys,
    )
    return [(band or 1) * width for _, width in _components(both)]


def step_sizes(sol: Solution, *, ax: Axes | None = None, **style: Any) -> Axes:
    """Plot the size of each step over the time it covers. The solve needs `saveat="steps"`.

    Examples:
        >>> ax = jc.plot.step_sizes(jc.problems.lambert().solve(saveat="steps"))
    """
    ts, ax = step_times(sol), _axes(ax)
    lengths = abs(np.diff(ts))
    steps = np.flatnonzero(lengths)  # an event's jump takes no time
    edges = np.column_stack([ts[steps], ts[steps + 1]]).ravel()
    ax.semilogy(edges, np.repeat(lengths[steps], 2), **style)
    return _finish(ax, "t", "step size")


def error_estimate(
    sol: Solution,
    exact: Exact,
    *,
    ax: Axes | None = None,
    label: str | None = None,
    **style: Any,
) -> Axes:
    """Plot the true error and, dashed, each step's estimate. The solve needs `saveat="steps"`.

    `exact` maps an array of times to states, as does an accurate solution with `dense=True`. The
    true error has accumulated over all steps so far, while the estimate is of one step alone.
    With a `label` the two lines share a colour, so that several solutions fit in one picture.

    Examples:
        >>> problem = jc.problems.lambert()
        >>> ax = jc.plot.error_estimate(problem.solve(saveat="steps"), problem.exact)
    """
    ts, errors, estimates = step_times(sol), true_errors(sol, exact), estimated_errors(sol)
    ax, prefix = _axes(ax), f"{label}: " if label else ""
    (line,) = ax.semilogy(ts[1:], _positive(errors[1:]), label=f"{prefix}true error", **style)
    shared = style if label is None else {**style, "color": line.get_color()}
    (dashed,) = ax.semilogy(ts[1:], _positive(estimates[1:]), **shared)
    dashed.set(linestyle="--", label=f"{prefix}estimate")
    ax.update_datalim([(ts[0], 1), (ts[-1], 1)], updatey=False)  # the span, gaps or not
    ax.autoscale_view()
    return _finish(ax, "t", "error")


def stability_region(
    method: Method,
    *,
    real: tuple[float, float] | None = None,
    imag: tuple[float, float] | None = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Shade the region of stability, within the given ranges of Re z and Im z.

    By default they follow the method's limit on the real axis.

    Examples:
        >>> ax = jc.plot.stability_region(jc.compose(jc.RK4()))
    """
    if real is None or imag is None:
        limit = analysis.real_stability_limit(method)
        reach = limit if 1 < limit < np.inf else 6.0
        real = (-1.25 * reach, 0.6 * reach) if real is None else real
        imag = (-1.3 * reach, 1.3 * reach) if imag is None else imag
    x, y = np.meshgrid(np.linspace(*real, _GRID_POINTS), np.linspace(*imag, _GRID_POINTS))
    growth = abs(analysis.stability_function(method, x + 1j * y))
    growth = np.fmin(growth, 2)  # a failed step is unstable
    ax = _axes(ax)
    (key,) = ax.plot([], [], **style)  # takes the next colour, and stands in the legend
    ax.contourf(x, y, growth, levels=[-1, 1], colors=[key.get_color()], alpha=0.2)
    outline: dict[str, Any] = {
        "linestyles": [key.get_linestyle()],
        "linewidths": key.get_linewidth(),
    }
    ax.contour(x, y, growth, levels=[1], colors=[key.get_color()], **outline)
    ax.axhline(0, color="0.6", linewidth=0.5)
    ax.axvline(0, color="0.6", linewidth=0.5)
    ax.set_aspect("equal")
    ax.autoscale(tight=True)  # keeps a larger region that was drawn before in view
    return _finish(ax, "Re z", "Im z")


def work_precision(
    result: analysis.WorkPrecision,
    *,
    work: Literal["seconds", "steps"] = "seconds",
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Plot work against error, from `jaxcomp.analysis.work_precision`. Lower is better.

    Examples:
        >>> runs = jc.analysis.work_precision(jc.problems.cubic(), jc.RK4(), steps=[5, 10])
        >>> ax = jc.plot.work_precision(runs)
    """
    if work not in ("seconds", "steps"):
        raise ValueError(f'work must be "seconds" or "steps", not {work!r}.')
    ax = _axes(ax)
    ax.loglog(_positive(result.errors), getattr(result, work), **{"marker": ".", **style})
    return _finish(ax, "global error", work)


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError('Plots need matplotlib: pip install "jaxcomp[plot]".') from error
    return pyplot.subplots(layout="constrained")[1]


def _finish(ax: Axes, xlabel: str, ylabel: str) -> Axes:
    ax.set(xlabel=xlabel, ylabel=ylabel)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small")
    return ax


def _samples(sol: Solution) -> tuple[np.ndarray, Y]:
    if sol.ts is not None:
        return np.asarray(sol.ts), sol.ys
    if sol._dense is None:
        raise ValueError("Only the final state was kept. Solve with saveat or dense=True.")
    ts = np.linspace(float(sol._dense.t0), float(sol.t), max(500, 8 * int(sol.num_steps)))
    return ts, sol(ts)


def _components(ys: Y) -> Iterator[tuple[str, np.ndarray]]:
    """Yield every real component with its name, such as `y['v'][0]`."""
    for path, leaf in jax.tree.leaves_with_path(ys):
        values = np.moveaxis(np.asarray(leaf), 0, -1)
        for index in np.ndindex(values.shape[:-1]):
            name = f"y{jax.tree_util.keystr(path)}{list(index) or ''}"
            if np.iscomplexobj(values):
                yield f"Re {name}", values[index].real
                yield f"Im {name}", values[index].imag
            else:
                yield name, values[index]


def _positive(values: np.ndarray) -> np.ndarray:
    """Replace zeros by NaN, which leaves a gap on a logarithmic axis."""
    return np.where(values > 0, values, np.nan)
