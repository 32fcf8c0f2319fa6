"""`steady_state`: the state in which a solution comes to rest, or that repeats after a period."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Unpack

import jax
import numpy as np

from ..._backends.calls.call import Call, run
from ..._backends.calls.modes import calling_with
from ..._plan.methods import stiff_method
from ..._tracing.function import numpy_promotion
from ..._types import Args, RealLike, VectorField, Y
from ..calling import make_call
from ..code.flat import precision_of
from ..code.traced import TracedCode, run_code
from ..inputs.arrays import as_scalar, as_state, known
from ..inputs.checks import check_request
from ..inputs.each import refuse_each
from ..inputs.options import Options, listing_options
from ..inputs.request import Request, make_request
from ..inputs.schedule import refuse_members
from ..results.failure import checked
from ..results.solution import Solution
from .periodic import periodic_state
from .resting import resting_state

_MAX_STEPS = 100_000  # a limit cycle uses them all
_MAX_SIZE = 3000  # unknowns; the linear algebra is dense
_ONLY_WITH_PERIOD = "saveat", "save", "dense", "events", "stops"
_NEVER = "dt", "controller", "global_error", "progress"

_Find = Callable[[Request, TracedCode, jax.Array | None], Solution]


@listing_options
def steady_state(
    f: VectorField,
    y0: Y,
    args: Args = None,
    *,
    period: RealLike | None = None,
    throw: bool = True,
    **options: Unpack[Options],
) -> Solution:
    """Find the steady state that the solution of `y' = f(t, y, args)` from `y0` at t = 0 reaches.

    It is the `y` of the result. Conserved totals keep the values that they have in `y0`. Works
    under `jit`, `vmap` and every mode of differentiation.

    Args:
        period: Find the state that repeats after this time, under a periodic forcing or `events`
            that recur. `y` is then the state at the start of a period, before any event there, and
            `saveat` gives the cycle.
        throw: Whether a failure raises `SolveError`. A limit cycle or endless growth is one.
        **options: Those of `solve`, with adaptive steps. `max_steps` is by default 100,000.

    Examples:
        >>> sol = jc.steady_state(lambda t, y, k: k - y**2, 0.0, 2.0)
        >>> print(f"{sol.y:.3f}")
        1.414
    """
    refuse_each((y0, args), "y0 or args")
    _check_options(period, options)
    if options.get("max_steps") is None and period is None:
        options = options | {"max_steps": _MAX_STEPS}
    with calling_with((y0, args, options)):
        span = 0.0, 1.0 if period is None else as_scalar(period, "period")
        request, code = make_request(f, span, as_state(y0), args, options)
        request = dataclasses.replace(request, is_period=period is not None)
        refuse_members(request)
        check_request(request)
        _check_period(request)
        find = functools.partial(_found, _AT_REST if period is None else _IN_CYCLE, request)
        solution = run_code(find, code, request.y0)
    return checked(solution, throw)


def _check_options(period: RealLike | None, options: Options) -> None:
    given = {name for name, x in options.items() if x is not False and jax.tree.leaves(x)}
    for name in given.intersection(_NEVER):
        raise ValueError(f"steady_state does not take {name}.")
    for name in given.intersection(_ONLY_WITH_PERIOD) if period is None else ():
        raise ValueError(f"steady_state takes {name} only with a period.")


def _check_period(request: Request) -> None:
    if (period := known(request.t1)) is not None and not 0 < period < np.inf:
        raise ValueError(f"period must be a positive time, not {period}.")
    if request.has_terminal_event:
        raise ValueError("A terminal event would end the period, so steady_state takes none.")
    for event in request.events:
        times = known(event.at)
        if times is not None and period is not None and ((times < 0) | (times >= period)).any():
            raise ValueError(
                f"An event's times must lie within one period, from 0 and before {period}, but are "
                f"{times}. One at the end of the period belongs at 0."
            )


def _found(
    find: Callable[[Call[Solution]], Solution], request: Request, code: TracedCode
) -> Solution:
    if (size := code.variant.layout.size) > _MAX_SIZE or not size:
        raise ValueError(
            f"steady_state takes 1 to {_MAX_SIZE:,} unknowns, and y0 has {size:,}. For more, solve "
            "to a late time with jaxcomp.Rodas5P()."
        )
    if request.is_method_open:  # for the shortest wait, since the steps are few
        field, backend = code.variant.programs["f", 0], request.overrides.backend
        method = stiff_method(field, known(request.rtol), backend, finest=1)
        request = dataclasses.replace(request, method=method)
    return run(dataclasses.replace(make_call(request, code, {}), solve_one=find))


def _search(call: Call[Solution], find: _Find) -> Solution:
    request, code = call.shared
    with precision_of(code), numpy_promotion():
        return find(request, code, call.stop_flag)


# Compilations are cached by the function, so each is made once.
_AT_REST, _IN_CYCLE = (functools.partial(_search, find=x) for x in (resting_state, periodic_state))
