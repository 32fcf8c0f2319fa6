"""`solve`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Literal

from .._backends.calls.modes import without_debug_modes
from .._backends.calls.running import run
from .._methods.method import Method
from .build import solve_request
from .code.traced import Traced
from .inputs.arrays import as_state
from .inputs.event import Event
from .inputs.request import make_request
from .inputs.tables import in_first_form_that_works, in_form
from .results.failure import checked
from .results.solution import Solution


def solve(
    f: Callable[..., Any],
    span: Any,
    y0: Any,
    args: Any = None,
    *,
    method: Method | None = None,
    rtol: Any = None,
    atol: Any = None,
    dt: Any = None,
    dt0: Any = None,
    dt_max: Any = None,
    saveat: Any = None,
    save: Callable[..., Any] | None = None,
    dense: bool = False,
    stops: Any = (),
    events: Event | Sequence[Event] = (),
    max_steps: int | None = None,
    controller: Literal["adaptive", "paper"] = "adaptive",
    throw: bool = True,
    progress: bool = False,
) -> Solution:
    """Solve `y' = f(t, y, args)` from `y0` over `span = (t0, t1)`, forwards or backwards.

    Works under `jit`, `vmap` and every mode of differentiation. `y0` and `args` are any pytrees.
    With a terminal event, `t1` may be infinite.

    Args:
        method: By default `compose(Dop853())`.
        rtol, atol: Each step's error in each component stays below `atol + rtol * abs(y)`. Both
            default to 1e-8 in float64 and 1e-5 in float32. `atol` may be a pytree like `y0`.
        dt: A fixed step, in place of error control.
        dt0, dt_max: The first step, which is otherwise automatic, and the longest step.
        saveat: Times in any order, or `"steps"` for t0 and every step, with its error estimate.
        save: A function `save(t, y, args)` to save in place of the state.
        dense: Makes `solution(t)` work anywhere in the span.
        stops: Times to land on.
        events: See `Event`.
        max_steps: By default 1,000,000, or at most 10,000 where steps are stored.
        controller: `"paper"` is the paper's Algorithm 1 with `atol` as its tolerance. It never
            rejects a step, so it can miss the tolerance by far.
        throw: Whether a failure raises `SolveError`, or only shows in the solution's `status`.
        progress: Shows a progress bar.
    """
    options: dict[str, Any] = {
        "method": method,
        "rtol": rtol,
        "atol": atol,
        "dt": dt,
        "dt0": dt0,
        "dt_max": dt_max,
        "saveat": saveat,
        "save": save,
        "dense": dense,
        "stops": stops,
        "events": events,
        "max_steps": max_steps,
        "controller": controller,
        "progress": progress,
    }
    with without_debug_modes():
        request, code = make_request(f, span, as_state(y0), args, **options)
        traced = in_first_form_that_works(
            args, lambda form: Traced(code._replace(args=in_form(args, form)), request.y0)
        )
        solution = traced.use(lambda code: run(solve_request, (request, code), request, code))
    return checked(solution, throw)
