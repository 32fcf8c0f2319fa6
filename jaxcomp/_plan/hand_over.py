"""Choose when a stiff method takes over from an explicit one.

`Auto` changes inside the loop. With no method named, a call outside `jit`, `vmap` and `grad` stops
its explicit solve once that turns out stiff, and only then compiles another. That one starts from
t0 again, so that saved values and events need no stitching. Inside a transformation the explicit
method goes on to the end. `_loop/stiffness.py` notices stiffness within about 14 steps, and
has a test of the start that spares a plainly stiff problem the explicit solve.
"""

from __future__ import annotations

import functools
import math
import weakref
from typing import Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._composition.auto import Alternating, alternating
from .._composition.composed import Composed
from .._composition.stability import stability_limit
from .._methods.method import Method
from .._system.status import TURNED_STIFF, Status
from .._tracing.cost import per_program, work_of
from .._tracing.interpreter import evaluate
from .._tracing.jaxprs import Program, trace
from .._tracing.rewrites.derivatives import prepare_for_derivatives
from .._types import AnyArray
from .devices import default_platform
from .methods import RADAU
from .plan import HandOver, Overrides
from .sparsity import work_of_matrix

# A stiff method is worth its compilation if so much work lies ahead, within these bounds on steps.
_LEAST_WORK, _LEAST_STEPS = 3e7, (200, 1000)
_LEAST_STEPS_OF_AUTO = 30  # which has compiled both, and so only needs to avoid dithering
_EARLY = 1000  # steps; so short an explicit start is not worth compiling again, as part of `Auto`
_PLAINLY = 3  # times the least steps, which a start must foresee for no explicit method to be tried
_STIFF_STEPS = 50  # in a typical solve


class _Outcome(Protocol):
    @property
    def status(self) -> Array: ...
    @property
    def num_steps(self) -> Array: ...


Outcome = TypeVar("Outcome", bound=_Outcome, covariant=True)

# The fields whose explicit solve has been compiled, so that a test of the start would save nothing.
_ran_explicitly: weakref.WeakSet[Program] = weakref.WeakSet()


def hand_over_for(method: Method, least_steps: AnyArray | None) -> HandOver | None:
    """Return the loop's test for stiffness, if it needs one."""
    if isinstance(method, Alternating):
        least = np.float32(_LEAST_STEPS_OF_AUTO) if least_steps is None else least_steps
        return HandOver(jnp.asarray(least), stability_limit(method.explicit))
    if least_steps is None or method.is_implicit:
        return None
    return HandOver(jnp.asarray(least_steps), stability_limit(method))


class Attempts(Protocol[Outcome]):
    """The ways to run a plain call.

    A run takes a method, and the explicit steps that must lie ahead for it to count as stiff.
    """

    @property
    def is_single(self) -> bool: ...
    def run(self, method: Method, least_steps: float) -> Outcome: ...
    def run_if_supported(self, method: Method, least_steps: float) -> Outcome | None: ...
    def starting_stiffness(self) -> float: ...


def handing_over(
    attempts: Attempts[Outcome],
    explicit: Method,
    stiff: Method,
    field: Program,
    overrides: Overrides,
) -> Outcome:
    """Solve by the explicit method and, if that turns out stiff, by a stiff one."""
    work = _work_of_step(explicit, field)
    least_steps = min(max(_LEAST_WORK / work, _LEAST_STEPS[0]), _LEAST_STEPS[1])
    break_even = functools.cache(functools.partial(_break_even, field, work, overrides))
    ahead = 0 if field in _ran_explicitly else attempts.starting_stiffness()
    ahead, steps_so_far = ahead / stability_limit(explicit), 0
    if not (ahead > _PLAINLY * least_steps and ahead > 2 * break_even()):
        _ran_explicitly.add(field)
        first = attempts.run(explicit, least_steps)
        # A large Jacobian may cost more than the many explicit steps.
        if _turned_stiff(first) and break_even() > 2 * least_steps:
            first, least_steps = attempts.run(explicit, break_even()), break_even()
        if not _turned_stiff(first):
            return first
        steps_so_far = int(first.num_steps) if attempts.is_single else 0

    is_alone = attempts.is_single and steps_so_far < _EARLY
    for method in dict.fromkeys([stiff, RADAU]):  # Newton's method gets past more
        found = attempts.run_if_supported(
            method if is_alone else alternating(explicit, method), least_steps
        )
        if found is not None and (not attempts.is_single or found.status <= Status.EVENT):
            return found
    # The explicit method may yet get there. It now stops only if max_steps cannot suffice.
    patient = attempts.run(explicit, float(np.finfo(np.float32).max))
    return patient if found is None or patient.status <= Status.EVENT else found


def _turned_stiff(outcome: _Outcome) -> bool:
    status = outcome.status
    # NumPy is quicker, but all hosts must come to the same answer.
    library = np if status.is_fully_addressable else jnp
    return bool((library.asarray(status) == TURNED_STIFF).any())


def _work_of_step(method: Method, field: Program) -> float:
    """Estimate a step's evaluations, a complex one as four, and the sums of their stages."""
    evaluations = 100 if isinstance(method, Composed) else 1.5 * method.order
    return evaluations * (work_of(field) + 10 * field.outputs[0].size) + 1


def _break_even(field: Program, work_of_step: float, overrides: Overrides) -> float:
    """Count the explicit steps that cost as much as a stiff solve, if there can be one."""
    if not _has_jacobian(field):
        return math.inf
    has_fast_loops = overrides.is_cpu_tuned and default_platform() == "cpu"
    stiff_step = _work_of_step(RADAU, field) + work_of_matrix(field, has_fast_loops)
    return _STIFF_STEPS * stiff_step / work_of_step


@per_program
def _has_jacobian(field: Program) -> bool:
    if not any("callback" in op.name or op.name == "ffi_call" for op in field.walk()):
        return True

    def tangent(t: Array, y: Array, *params: Array) -> list[Array]:
        program = prepare_for_derivatives(field)
        return jax.jvp(lambda y: evaluate(program, [t, y, *params]), (y,), (y,))[1]

    try:
        trace(tangent, *field.inputs)
    except (ValueError, NotImplementedError):
        return False
    return True
