"""The solve of one initial value problem."""

from __future__ import annotations

import functools
from typing import Unpack

from .._backends.calls.call import run
from .._backends.calls.modes import calling_with
from .._types import Args, SpanLike, VectorField, Y
from .attempts import by_chosen_method
from .code.traced import TracedCode, run_code
from .diagnosis import diagnosed
from .inputs.arrays import as_state
from .inputs.checks import check_request
from .inputs.each import refuse_each
from .inputs.options import Options, listing_options
from .inputs.request import Request, make_request
from .inputs.schedule import refuse_members
from .results.failure import checked
from .results.solution import Solution


@listing_options
def solve(
    f: VectorField,
    span: SpanLike,
    y0: Y,
    args: Args = None,
    *,
    throw: bool = True,
    **options: Unpack[Options],
) -> Solution:
    """Solve `y' = f(t, y, args)` from `y0` over `span = (t0, t1)`, forwards or backwards.

    Works under `jit`, `vmap` and every mode of differentiation. `y0` and `args` are any pytrees.
    With a terminal event, `t1` may be infinite.

    Args:
        method: By default `compose(Dop853())` for a small field and an embedded pair for a costly
            one, then a stiff method if the problem turns out stiff. Under `jit`, `vmap` or `grad`
            nothing changes by itself, so name `Auto()` or a stiff method if you need one.
        mass: A constant M, to solve `M y' = f`. It is a dense or sparse matrix for a vector state,
            or a diagonal shaped like `y0`. It may be singular, for a problem of index 1; `y0` then
            holds only a guess for the algebraic part.
        rtol: Each step's error in each component stays below `atol + rtol * abs(y)`. Both
            tolerances default to 1e-8 in float64 and 1e-5 in float32.
        atol: A number, or a pytree like `y0`.
        dt: A fixed step, in place of error control.
        dt0: The first step, which is otherwise automatic.
        dt_max: The longest step.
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
        backend: `"fused"` runs each member's whole solve as one thread of one kernel, and needs the
            `gpu` extra. `"xla"` runs XLA's loop. `"auto"` is fused on a GPU where that fits.
        global_error: Also estimates how far the answer is from the true solution, by a second and
            finer solve. See `Solution`.

    Examples:
        >>> sol = jc.solve(lambda t, y, k: -k * y, (0, 1), 1.0, 2.0, saveat=[0, 0.5])
        >>> print([f"{y:.3f}" for y in sol.ys], f"{sol.y:.3f}")
        ['1.000', '0.368'] 0.135
    """
    refuse_each((y0, args), "y0 or args")
    with calling_with((y0, args, span, options)):
        request, code = make_request(f, span, as_state(y0), args, options)
        refuse_members(request)
        check_request(request)
        solution = run_code(functools.partial(_solve, request, throw), code, request.y0)
    return checked(solution, throw)


def _solve(request: Request, throw: bool, code: TracedCode) -> Solution:
    return diagnosed(by_chosen_method(run, request, code, {}), request, code, {}, throw)
