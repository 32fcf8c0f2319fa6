"""The result of a solve."""

from __future__ import annotations

import collections
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import Array

from ..._backends.calls.modes import without_debug_modes
from ..._methods.method import Method
from ..._system.status import Status
from ..._tracing.jaxprs import is_traced
from ..._types import PyTree, TimesLike, Y
from ..inputs.arrays import as_real, known
from ..inputs.resolution import within_span
from .dense import Dense, evaluate_dense
from .messages import Report, describe
from .method_numbers import method_numbered


class EventRecord(NamedTuple):
    """The times at which one event fired, and the states before its jumps. Unused rows are NaN."""

    ts: Array
    ys: Y
    num_fired: Array


class Solution(eqx.Module):
    """A pytree of results. For an ensemble, every array has a leading axis of members.

    Attributes:
        t: The time at which the solve ended.
        y: The state at `t`, or NaN after a failure.
        ts: The times that `saveat` asked for. Padding, as from `each`, is NaN.
        ys: What was saved at `ts`. Rows that were not reached are NaN, and padding is 1.
        errors: With `saveat="steps"`, the estimate of each step's error, shaped like the state.
        events: For each event, its times `ts`, states `ys` and `num_fired`.
        status: A value of `Status`.
        num_steps: The steps that were accepted.
        num_rejected: The attempts that were not.
        last_y: The state at `t` even after a failure, from which a new solve can go on.
        global_error: With `global_error=True`, an estimate of how far `y` is from the truth.
        global_errors: The same for `ys`.

    Examples:
        >>> sol = jc.solve(lambda t, y, args: -y, (0, 1), 1.0, dense=True)
        >>> print(sol.message, f"{sol(0.5):.3f}")
        Reached t = 1. 0.607
    """

    t: Array
    y: Y
    ts: Array | Any  # or None, which a type checker need not make every reader rule out
    ys: PyTree
    errors: Y
    events: tuple[EventRecord, ...]
    status: Array
    num_steps: Array
    num_rejected: Array
    last_y: Y
    _dense: Dense | None
    _setting: Array  # an array, so that solutions by different options have one structure
    _fault: Array  # the number of the invalid input, or of the component at fault
    _method: Array
    global_error: Y = None
    global_errors: PyTree = None

    @property
    def success(self) -> Array:
        """True if the solve reached t1 or a terminal event."""
        return self.status <= Status.EVENT.value

    @property
    def message(self) -> str:
        """A report of how the solve ended, with advice on a failure. Not available under `jit`."""
        return describe(self._report())

    def _report(self) -> Report:
        return Report(self.status, self.t, self.last_y, self._setting, self._fault)

    @property
    def method(self) -> Method | None:
        """The method that ran, or None if there are no members. Not available under `jit`."""
        numbers = self._method
        if isinstance(numbers, Array) and not is_traced(numbers):
            numbers = numbers.addressable_data(0)  # other hosts ran the same
        return method_numbered(int(np.asarray(numbers).flat[0])) if numbers.size else None

    def __call__(self, t: TimesLike) -> Y:
        """Evaluate the solution at a time, or an array of times. This needs `dense=True`."""
        if self._dense is None:
            raise ValueError("To evaluate a solution at any time, solve with dense=True.")
        ts = as_real(t, "t")
        _check_within(known(ts), known(self._dense.t0), known(self.t))
        with without_debug_modes():
            return evaluate_dense(self._dense, self.t, self.num_steps, ts)

    def __repr__(self) -> str:
        leaves = jax.tree.leaves(self)
        if not all(isinstance(x, jax.Array | np.ndarray) and not is_traced(x) for x in leaves):
            return eqx.tree_pformat(self)
        if not getattr(self.status, "is_fully_addressable", True):
            return f"Solution of {self.status.size} members on several hosts"
        lines = self._members_summary() if self.status.ndim else self._single_summary()
        if self.ts is not None:
            lines.append(f"ys: {_shapes(self.ys)}")
        lines += [f"event {i}: fired {np.sum(e.num_fired)}" for i, e in enumerate(self.events)]
        return "\n  ".join(lines + ["dense"] * (self._dense is not None))

    def _single_summary(self) -> list[str]:
        with np.printoptions(precision=6, threshold=8, edgeitems=2):
            leaves = jax.tree.map(lambda x: _Text(np.array2string(np.asarray(x))), self.y)
        steps = f"steps: {self.num_steps} accepted, {self.num_rejected} rejected, by {self.method}"
        return [f"Solution: {self.message}", f"y: {leaves}", steps]

    def _members_summary(self) -> list[str]:
        counts = collections.Counter(np.asarray(self.status).ravel().tolist())
        statuses = ", ".join(f"{n} {Status(code).name}" for code, n in sorted(counts.items()))
        steps = np.asarray(self.num_steps)
        lines = [f"Solution of {steps.size} members: {statuses}", f"y: {_shapes(self.y)}"]
        if steps.size:
            lines.append(f"steps: {steps.min()} to {steps.max()}, by {self.method}")
        return lines


def _check_within(ts: np.ndarray | None, t0: np.ndarray | None, t_last: np.ndarray | None) -> None:
    if ts is None or t0 is None or t_last is None or t0.ndim:
        return
    if not within_span(ts, t0, t_last, t_last.dtype, np).all():
        raise ValueError(f"t is outside the span that was solved, ({t0}, {t_last}).")


class _Text(str):
    """A string that prints without quotes inside a container."""

    __repr__ = str.__str__


def _shapes(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: _Text(f"{x.dtype}{list(x.shape)}"), tree)
