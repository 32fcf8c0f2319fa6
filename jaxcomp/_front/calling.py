"""What `solve` and `ensemble` hand to the back ends, and what those run for each member."""

from __future__ import annotations

import dataclasses

import jax
from jax import Array

from .._backends.calls.call import Call
from .._backends.calls.interrupt import stop_flag
from .._backends.rules import solve_problem
from .._tracing.function import numpy_promotion
from .build import build_problem
from .code.flat import precision_of
from .code.traced import TracedCode
from .inputs.request import Request
from .inputs.span import Span
from .results.assembly import assemble
from .results.solution import Solution


def make_call(request: Request, code: TracedCode, mapped: dict[int, Array]) -> Call[Solution]:
    """`mapped` has the leaves that differ between members, by position in `(y0, args)`."""
    if mapped:  # the code has only their types
        shared = {i: x for i, x in code.given.items() if not isinstance(x, jax.ShapeDtypeStruct)}
        code = dataclasses.replace(code, given=shared)
    variant, flag = code.variant, stop_flag()
    return Call(
        (request, code),
        mapped,
        flag,
        _solve_one,
        request.progress,
        variant.is_cached,
        variant.calls_host,
    )


def _solve_one(call: Call[Solution]) -> Solution:
    request, code = _of_member(call.mapped, *call.shared)
    layout, saved = code.variant.layout, code.variant.saved
    with precision_of(code):
        with numpy_promotion():
            span = Span.of(request, layout.dtype)
        problem = build_problem(request, code, span, call.progress)
        with numpy_promotion():
            flat = solve_problem(problem, call.stop_flag)
            flat = span.judged(flat) if request.has_terminal_event else flat
            return assemble(request, problem, flat, span, layout, saved)


def _of_member(
    own: dict[int, Array], request: Request, code: TracedCode
) -> tuple[Request, TracedCode]:
    states, structure = jax.tree.flatten(request.y0)
    y0 = jax.tree.unflatten(structure, [own.get(i, leaf) for i, leaf in enumerate(states)])
    given = code.given | {i - len(states): x for i, x in own.items() if i >= len(states)}
    code = dataclasses.replace(code, given=dict(sorted(given.items())))
    return dataclasses.replace(request, y0=y0), code
