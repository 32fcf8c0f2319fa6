"""Test whether a problem is stiff from its start, which compiles far sooner than a solve does."""

from __future__ import annotations

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._backends.calls.call import Call
from .._backends.calls.compiled import compiled
from .._backends.cpu.tuning import tuned_for_cpu
from .._control.tolerances import Tolerances
from .._loop.stiffness import stiffness_of_start
from .._plan.devices import default_platform
from .._tracing.cost import per_program
from .._tracing.function import Function, numpy_promotion
from .._tracing.jaxprs import Program, Var
from .build import flat_atol
from .calling import of_member
from .code.flat import precision_of
from .inputs.span import Span
from .results.solution import Solution

_LEAST_SCALE, _MAX_RATES = 1e4, 64


def starting_stiffness(call: Call[Solution]) -> float:
    """Return `stiffness_of_start` for the first member of a plain call, or zero for no test."""
    is_local = all(getattr(x, "is_fully_addressable", True) for x in jax.tree.leaves(call))
    may_end_early = call.shared[0].has_terminal_event
    if may_end_early or call.calls_host or not is_local or (call.mapped and not call.num_members):
        return 0.0
    first = call.with_members({i: x[:1] for i, x in call.mapped.items()})
    if not _has_extreme_numbers(first):  # even this test takes a tenth as long as a simple solve
        return 0.0
    function, leaves = compiled(_of_first_member, first, call.is_cached)
    return float(function(leaves))


def _has_extreme_numbers(call: Call[Solution]) -> bool:
    """Tell whether the numbers of a problem could make a fast rate, as a product of two of them."""
    request, code = call.shared
    operands = map(_extreme, jax.tree.leaves((code, call.mapped, request.y0)))
    largest = max([_constants(code.variant.programs["f", 0]), *operands])
    return abs(float(request.t1) - float(request.t0)) * largest * largest > _LEAST_SCALE


@per_program
def _constants(field: Program) -> float:
    found = (x for op in field.walk() for x in op.inputs if not isinstance(x, Var))
    return max(map(_extreme, found), default=1.0)


def _extreme(x: ArrayLike) -> float:
    """Return the largest size in x, or its reciprocal if x is few enough to be time constants."""
    is_number = jnp.issubdtype(getattr(x, "dtype", float), jnp.number)
    if not is_number or not (sizes := np.abs(np.asarray(x))).any():
        return 1.0
    least = float(sizes[sizes != 0].min()) if sizes.size <= _MAX_RATES else 1.0
    return max(float(sizes.max()), 1 / least)


def _of_first_member(call: Call[Solution]) -> Array:
    request, code = of_member({i: x[0] for i, x in call.mapped.items()}, *call.shared)
    layout, is_tuned = code.variant.layout, request.overrides.is_cpu_tuned
    is_tuned &= default_platform() == "cpu"
    with precision_of(code), numpy_promotion():
        field = Function(code.variant.programs["f", 0], tuple(code.params(("f", 0))), is_tuned)
        rtol, atol = jnp.asarray(request.rtol, layout.dtype), flat_atol(request.atol, layout)
        span, y0 = Span.of(request, layout.dtype), layout.flatten(request.y0)
        given = field, span.t0, span.end, y0, Tolerances(rtol, atol)
        leaves, structure = jax.tree.flatten(given)

        def test(*leaves: Array) -> list[Array]:
            in_lane = jax.tree.unflatten(structure, [x[..., None] for x in leaves])
            return [stiffness_of_start(*in_lane)[0]]

        run = functools.partial(tuned_for_cpu, test, hoists=False) if is_tuned else test
        return run(*leaves)[0]
