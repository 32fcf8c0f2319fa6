"""Run a request. If the user named no method, try those that the plan chooses."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

from .._backends.calls.modes import is_plain_call
from .._backends.fused import Untranslatable
from .._methods.method import Method
from .._plan.hand_over import handing_over
from .._plan.methods import explicit_method
from .._system.status import TURNED_STIFF, Status
from .._tracing.interpreter import UnsupportedOperationError
from .code.traced import TracedCode
from .inputs.arrays import known
from .inputs.request import Request
from .results.solution import Solution


def by_chosen_method(
    run: Callable[[Request], Solution], request: Request, code: TracedCode
) -> Solution:
    if not request.is_method_open:
        return run(request)
    field = code.variant.programs["f", 0]
    explicit = explicit_method(field, known(request.rtol), request.overrides.backend)
    if not is_plain_call():
        return run(dataclasses.replace(request, method=explicit))
    refusals = []

    def run_by(method: Method, least_steps: float) -> Solution:
        steps = np.array(least_steps, np.float32)
        return run(dataclasses.replace(request, method=method, hand_over_steps=steps))

    def run_if_supported(method: Method, least_steps: float) -> Solution | None:
        try:
            return run_by(method, least_steps)
        except UnsupportedOperationError as refusal:
            refusals.append(refusal)
            if isinstance(refusal, Untranslatable):
                note = f"The problem is stiff, but {explicit} goes on with it."
                warnings.warn(f"{note} For the stiff method, {refusal}", stacklevel=2)
            return None

    solution = handing_over(run_by, run_if_supported, explicit, field, request.overrides)
    if not refusals:
        return solution
    # With no method to take over, a member that turned out stiff would have run out of steps.
    status = jnp.where(solution.status == TURNED_STIFF, Status.MAX_STEPS.value, solution.status)
    return dataclasses.replace(solution, status=status)
