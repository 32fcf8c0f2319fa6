"""With no method named, a plain call that turns out stiff is solved by a stiff method.

The explicit solve stops as soon as that is clear, and only then is the other compiled. It starts
from t0 again, so that saved values and events need no stitching.
"""

from __future__ import annotations

import dataclasses
import math
import warnings
from collections.abc import Callable

import jax
import numpy as np

from .._backends.calls.modes import is_plain_call
from .._backends.cpu.kernels import ENABLED
from .._backends.fused import Untranslatable
from .._composition.auto import STIFF_METHOD, Auto, alternating
from .._composition.composed import Composed
from .._loop.status import Status
from .._methods.implicit.structure import work_of_matrix
from .._methods.method import Method
from .._tracing.cost import per_program, work_of
from .._tracing.interpreter import UnsupportedOperationError, evaluate
from .._tracing.jaxprs import Program, trace
from .._tracing.rewrites.derivatives import prepare_for_derivatives
from .choosing import chosen_method
from .code.traced import TracedCode
from .inputs.request import Request
from .results.solution import Solution

# The stiff method is worth its compilation for so many explicit steps: fewer for a costly field.
_LEAST_STEPS, _LEAST_WORK = (200, 1000), 3e7
_EARLY = 100  # steps; so short an explicit start is not worth compiling again, as part of `Auto`
_STIFF_STEPS = 50  # in a typical solve


def handing_over(
    run: Callable[[Request], Solution], request: Request, code: TracedCode
) -> Solution:
    """`run(request)`, where the request may leave the method open."""
    if not (request.is_method_open and request.dt is None and request.controller == "adaptive"):
        return run(request)
    field = code.variant.programs["f", 0]
    explicit = chosen_method(request, field)
    if not is_plain_call():
        return run(dataclasses.replace(request, method=explicit))

    def run_by(method: Method, least_steps: float) -> Solution:
        steps = np.array(least_steps, np.float32)
        return run(dataclasses.replace(request, method=method, hand_over_steps=steps))

    work = _work_of_step(explicit, field)
    least_steps = min(max(_LEAST_WORK / work, _LEAST_STEPS[0]), _LEAST_STEPS[1])
    solution = run_by(explicit, least_steps)
    if not _has_stopped(solution, request):
        return solution
    if (break_even := _break_even(field, work)) > 2 * least_steps:
        least_steps = break_even
        solution = run_by(explicit, least_steps)
        if not _has_stopped(solution, request):
            return solution
    is_early = not solution.status.ndim and solution.num_steps < _EARLY
    try:
        solution = run_by(STIFF_METHOD if is_early else _either(explicit), least_steps)
    except UnsupportedOperationError as refusal:
        if isinstance(refusal, Untranslatable):
            note = f"The problem is stiff, but {explicit} goes on with it. For the stiff method,"
            warnings.warn(f"{note} {refusal}", stacklevel=2)
        return run_by(explicit, float(request.max_steps))
    if solution.status.ndim or solution.success:
        return solution
    # The explicit method may yet get there, if max_steps allows it.
    patient = run_by(explicit, float(request.max_steps))
    return patient if patient.success else solution


def _either(explicit: Method) -> Method:
    return Auto() if isinstance(explicit, Composed) else alternating(explicit, STIFF_METHOD)


def _has_stopped(solution: Solution, request: Request) -> bool:
    """Whether some member gave up for stiffness, with steps to spare."""
    status, steps = solution.status, solution.num_steps
    if not status.is_fully_addressable:  # all hosts must come to the same answer
        return bool(((status == Status.MAX_STEPS.value) & (steps < request.max_steps)).any())
    has_run_out = np.asarray(status) == Status.MAX_STEPS
    return bool(has_run_out.any() and (np.asarray(steps)[has_run_out] < request.max_steps).any())


def _work_of_step(method: Method, field: Program) -> float:
    """Its evaluations, of which a complex one counts four times, and the sums of their stages."""
    evaluations = 100 if isinstance(method, Composed) else 1.5 * method.order
    return evaluations * (work_of(field) + 10 * field.outputs[0].size) + 1


def _break_even(field: Program, work_of_step: float) -> float:
    """The explicit steps that cost as much as a stiff solve: infinitely many, if there is none."""
    if not _has_jacobian(field):
        return math.inf
    has_fast_loops = ENABLED and jax.default_backend() == "cpu"
    stiff_step = _work_of_step(STIFF_METHOD, field) + work_of_matrix(field, has_fast_loops)
    return _STIFF_STEPS * stiff_step / work_of_step


@per_program
def _has_jacobian(field: Program) -> bool:
    if not any("callback" in op.name or op.name == "ffi_call" for op in field.walk()):
        return True

    def tangent(t: jax.Array, y: jax.Array, *params: jax.Array) -> list[jax.Array]:
        program = prepare_for_derivatives(field)
        return jax.jvp(lambda y: evaluate(program, [t, y, *params]), (y,), (y,))[1]

    try:
        trace(tangent, *field.inputs)
    except (ValueError, NotImplementedError):
        return False
    return True
