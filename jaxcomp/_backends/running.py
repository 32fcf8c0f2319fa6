"""Run a task for all its members, by the back end that its plan names.

A back end is a function of the task that returns `result_shapes(task)`. It is traced when a solve
is lowered, is never differentiated, and holds no numerics of its own.
"""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable

from jax import lax

from .._derivatives.tasks import Task
from .._plan.backends import layouts_for, log
from .._plan.derivatives import pulls_forward
from .._plan.devices import KernelError
from .._plan.plan import Backend, BlockLayout
from .._types import PyTree
from .blocks import run_in_blocks, run_rewritten
from .cpu.tuning import tuned_for_cpu
from .directions import Groups, count_directions, in_passes, pull_forward
from .fused import Untranslatable, run_fused
from .shapes import count_members, zero_results
from .unstacking import in_rows

_warned_of: set[str] = set()


def run_on(platform: str, is_exported: bool, task: Task) -> PyTree:
    """Complete the plan for that platform, and run the task."""
    members = count_members(task)
    if task.plan.overrides.backend == "fused" and is_exported:
        raise Untranslatable("a solve under jax.export, since a kernel dies with its process")
    if not members:
        return zero_results(task)
    if task.pulled and pulls_forward(task.system, task.plan, task.asked, Groups.of(task).systems):
        return pull_forward(functools.partial(run_on, platform, is_exported), task)
    counts = members, count_directions(task)
    *preferred, last = layouts_for(task.system, task.plan, *counts, platform, is_exported)
    task = task.rewritten()
    for layout in preferred:
        try:
            return _run_in(layout, task)
        except Untranslatable as refusal:
            log.info("The fused kernel cannot translate %s.", refusal.what)
        except KernelError as error:
            log.info("%s", error)
            _warn_once(error)
    return _run_in(last, task)


def _run_in(layout: BlockLayout, task: Task) -> PyTree:
    def run(task: Task) -> PyTree:
        return BACKENDS[layout.backend](task.planned(layout))

    results = run(task) if layout.directions == 1 else in_passes(run, task, layout.directions)
    log.info("Compiled for %s.", layout.backend.value)
    return results


def _warn_once(error: KernelError) -> None:
    if error.reason not in _warned_of:
        _warned_of.add(error.reason)
        instead = 'XLA\'s loop runs instead, and backend="xla" asks for that without this warning.'
        warnings.warn(f"{error}\n{instead}", stacklevel=1)


def _tuned(task: Task) -> PyTree:
    return run_rewritten(task, functools.partial(tuned_for_cpu, hoists=task.plan.stepping.hoists))


def _unstacked(task: Task) -> PyTree:
    return run_rewritten(_unfolded(task), functools.partial(in_rows, task.plan.layout.lanes))


def _unfolded(task: Task) -> Task:
    """Hide y0 from XLA, which would spend seconds on folding a constant for every lane in turn."""
    return task.replace(system=task.system.replace(y0=lax.optimization_barrier(task.system.y0)))


BACKENDS: dict[Backend, Callable[[Task], PyTree]] = {
    Backend.TUNED_CPU: _tuned,
    Backend.XLA: lambda task: run_in_blocks(_unfolded(task)),
    Backend.UNSTACKED: _unstacked,
    Backend.FUSED: run_fused,
}
