"""The solve of many members at once."""

from __future__ import annotations

import contextlib
import functools
from typing import Unpack

from jax import Array
from jax.sharding import Mesh

from .._backends.calls.ensembles import run_ensemble
from .._backends.calls.modes import calling_with
from .._types import Args, VectorField, Y
from .attempts import by_chosen_method
from .code.functions import Code
from .code.traced import TracedCode, naming_own_lines, trace_code
from .diagnosis import diagnosed
from .inputs.axes import InAxes, split_members, with_floats
from .inputs.checks import check_request
from .inputs.each import refuse_each
from .inputs.options import Options, listing_options
from .inputs.request import Request, SpanOrEach, make_request
from .inputs.schedule import split_schedule
from .inputs.tables import Form, in_first_form_that_works, in_form
from .results.failure import checked
from .results.solution import Solution


@listing_options
def ensemble(
    f: VectorField,
    span: SpanOrEach,
    y0: Y,
    args: Args = None,
    *,
    in_axes: InAxes = (0, None),
    mesh: Mesh | None = None,
    throw: bool = False,
    **options: Unpack[Options],
) -> Solution:
    """Solve for many members, each with its own steps and its own status.

    With `each`, members also have their own span, `saveat`, `stops`, and times and data of events.

    Args:
        in_axes: The axes of `(y0, args)` along which members lie, as for `jax.vmap`. Lists,
            ranges and pandas objects count as arrays there. With None, only `each` makes members.
        mesh: The devices to divide the members among. By default, those that hold the members.
        throw: Whether to raise `SolveError` if any member fails.
        **options: Those of `solve`.

    Examples:
        >>> many = jc.ensemble(lambda t, y, k: -k * y, (0, 1), 1.0, [1.0, 2.0], in_axes=(None, 0))
        >>> print([f"{y:.3f}" for y in many.y], many.success)
        ['0.368', '0.135'] [ True  True]
    """

    def prepare(args: Args, form: Form) -> tuple[Request, Code, TracedCode, dict[int, Array]]:
        one_y0, one_args, mapped = split_members(y0, args, in_axes, form)
        of_all, code = make_request(f, span, one_y0, in_form(one_args, form), options)
        request, mapped = split_schedule(of_all, mapped)
        check_request(of_all)
        return request, code, trace_code(code, request.y0), mapped

    def prepared(args: Args) -> tuple[Request, Code, TracedCode, dict[int, Array]]:
        return in_first_form_that_works(args, functools.partial(prepare, args))

    def run(traced: TracedCode) -> Solution:
        size = _result_size(request, traced)
        return by_chosen_method(lambda x: run_ensemble(x, mesh, size), request, traced, mapped)

    refuse_each((y0, args), "y0 or args")
    with calling_with((mesh, y0, args, span, options)):
        request, code, traced, mapped = prepared(args)
        if traced.variant.has_integer_power:
            with contextlib.suppress(TypeError, IndexError):  # the integers are needed as such too
                request, code, traced, mapped = prepared(with_floats(args))
        solution = naming_own_lines(run, traced, code, request.y0)
        solution = diagnosed(solution, request, traced, mapped, throw)
    return checked(solution, throw)


def _result_size(request: Request, code: TracedCode) -> int:
    times = 0 if request.save_times is None else len(request.save_times)
    states = 1 + request.capacity + sum(event.keep for event in request.events)
    observed = times + request.capacity * request.saves_steps
    if request.global_error:
        states, observed = states + 1, 2 * observed
    return states * code.variant.layout.size + observed * code.variant.saved.size
