"""Run a request. If the user named no method, try those that the plan chooses."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backends.calls.call import Call
from .._backends.calls.modes import is_plain_call
from .._backends.fused import Untranslatable
from .._composition.auto import Alternating
from .._linalg.mass import Mass
from .._methods.method import Method
from .._plan.hand_over import handing_over
from .._plan.methods import DEFAULT_METHOD, RADAU, Auto, explicit_method, stiff_method
from .._system.status import TURNED_STIFF, Status
from .._tracing.interpreter import UnsupportedOperationError
from .calling import make_call
from .code.traced import TracedCode
from .inputs.arrays import known
from .inputs.request import Request
from .results.solution import Solution
from .stiff_start import starting_stiffness


def by_chosen_method(
    run: Callable[[Call[Solution]], Solution],
    request: Request,
    code: TracedCode,
    mapped: dict[int, Array],
) -> Solution:
    field, rtol = code.variant.programs["f", 0], known(request.rtol)
    backend = request.overrides.backend
    if isinstance(request.method, Auto):
        request = dataclasses.replace(request, stiff_method=stiff_method(field, rtol))
    if not request.is_method_open:
        return run(make_call(request, code, mapped))
    if isinstance(request.mass, Mass):
        return _with_mass(run, request, code, mapped)
    explicit = explicit_method(field, rtol, backend)
    if not is_plain_call():
        return run(make_call(dataclasses.replace(request, method=explicit), code, mapped))
    attempts = _Attempts(run, dataclasses.replace(request, method=explicit), code, mapped)
    stiff = stiff_method(field, rtol, backend, _finest(request) if attempts.is_single else 0)
    solution = handing_over(attempts, explicit, stiff, field, request.overrides)
    if not attempts.was_refused:
        return solution
    # With no method to take over, a member that turned out stiff would have run out of steps.
    status = jnp.where(solution.status == TURNED_STIFF, Status.MAX_STEPS.value, solution.status)
    return dataclasses.replace(solution, status=status)


def _with_mass(
    run: Callable[[Call[Solution]], Solution],
    request: Request,
    code: TracedCode,
    mapped: dict[int, Array],
) -> Solution:
    """Run a stiff method from the start. A single plain solve then gets a second try, by Radau."""
    field, is_single = code.variant.programs["f", 0], is_plain_call() and not mapped
    finest = _finest(request) if is_single else 0
    first = stiff_method(field, known(request.rtol), request.overrides.backend, finest)
    for method in dict.fromkeys([first, RADAU]):
        found = run(make_call(dataclasses.replace(request, method=method), code, mapped))
        if not is_single or not Status.EVENT < found.status <= Status.NEWTON_DIVERGED:
            break
    return found


def _finest(request: Request) -> float:
    return min(float(np.min(x, initial=1)) for x in jax.tree.leaves((request.rtol, request.atol)))


@dataclasses.dataclass
class _Attempts:
    run_call: Callable[[Call[Solution]], Solution]
    request: Request
    code: TracedCode
    mapped: dict[int, Array]
    was_refused: bool = False

    @property
    def is_single(self) -> bool:
        return not self.mapped

    def run(self, method: Method, least_steps: float) -> Solution:
        steps = np.array(least_steps, np.float32)
        request = dataclasses.replace(self.request, method=method, hand_over_steps=steps)
        if isinstance(method, Alternating) and method.explicit == DEFAULT_METHOD:
            request = dataclasses.replace(request, method=Auto(), stiff_method=method.stiff)
        return self.run_call(make_call(request, self.code, self.mapped))

    def run_if_supported(self, method: Method, least_steps: float) -> Solution | None:
        try:
            return self.run(method, least_steps)
        except UnsupportedOperationError as refusal:
            if isinstance(refusal, Untranslatable) and not self.was_refused:
                note = f"The problem is stiff, but {self.request.method} goes on with it."
                warnings.warn(f"{note} For the stiff method, {refusal}", stacklevel=2)
            self.was_refused = True
            return None

    def starting_stiffness(self) -> float:
        return starting_stiffness(make_call(self.request, self.code, self.mapped))
