"""Trace the user's code into a form by which compiled programs can be looked up."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple, TypeVar

import jax
from jax import Array

from ..._backends.calls.modes import settings
from ..._backends.calls.recent import Recent
from ..._tracing.afresh import afresh
from ..._tracing.interpreter import UnsupportedOperationError
from ..._tracing.layout import Layout
from ..._tracing.rewrites.constants import Constant
from ..._types import PyTree, Y
from ..inputs.arrays import working_dtype
from ..inputs.tables import Form, in_first_form_that_works, in_form
from .capture import as_operand, capture, holes_for
from .functions import ByPosition, Code, Role, Skeleton
from .snapshot import snapshot
from .variants import Variant, owned, variant_for

Result = TypeVar("Result")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class TracedCode:
    """The traced programs, which are static under `jit`, and the values of their operands."""

    given: ByPosition
    closed_over: list[Constant]
    variant: Variant = dataclasses.field(metadata={"static": True})

    def params(self, role: Role) -> list[Array]:
        """Return the operands that the program for `role` takes after `(t, y)`."""
        operands: PyTree = [*self.given.values(), *self.closed_over]
        values = [operands[source] for source in self.variant.sources[role]]
        pairs = zip(values, self.variant.programs[role].inputs[2:], strict=True)
        return [x if x.dtype == var.dtype else x.astype(var.dtype) for x, var in pairs]


class _Remembered(NamedTuple):
    variant: Variant
    constants: list[Constant]


_remembered: Recent[_Remembered] = Recent()


def run_code(run: Callable[[TracedCode], Result], code: Code, y: Y) -> Result:
    """Trace the code for states like `y`, and call `run` on the result."""

    def traced_in(form: Form) -> tuple[TracedCode, Code]:
        formed = code._replace(args=in_form(code.args, form))
        return trace_code(formed, y), formed

    return naming_own_lines(run, *in_first_form_that_works(code.args, traced_in), y)


def naming_own_lines(
    run: Callable[[TracedCode], Result], traced: TracedCode, code: Code, y: Y
) -> Result:
    """Return `run(traced)`, and make sure that any refusal names a line of this code.

    A cached trace may come from other code that computes the same. So after an
    `UnsupportedOperationError`, the code is traced and run again without the caches.
    """
    with contextlib.suppress(UnsupportedOperationError):
        return run(traced)
    return run(trace_code(code, y, is_fresh=True))


def trace_code(code: Code, y: Y, is_fresh: bool = False) -> TracedCode:
    """Trace the code for states like `y`, or reuse a trace if nothing that it reads has changed.

    With `is_fresh`, no cached trace or variant is used.
    """
    leaves, structure = jax.tree.flatten(code)
    layout = _layout(y)
    keys = {}
    for holes in holes_for(leaves):
        state, has_callees = snapshot(layout.structure, *Skeleton.of(structure, leaves, holes))
        if state is None or is_fresh:
            break
        keys[holes] = _key(state, layout, leaves, holes)
        if (known := _remembered.get(keys[holes])) and known.variant.looks_intact():
            return TracedCode(_given(leaves, holes), known.constants, known.variant)
    with afresh(has_callees):
        captured = capture(structure, leaves, layout)
    variant = variant_for(captured, {abs(x) for x in leaves if type(x) is int}, is_fresh)
    constants = [owned(x) for x in variant.operands(captured.fingerprint.constants)]
    # A snapshot does not tell two equal lists apart, but a callback that writes to one does.
    is_plain = variant.is_cached and not variant.has_callbacks and not captured.closed_over
    if is_plain and captured.holes in keys:
        _remembered.put(keys[captured.holes], _Remembered(variant, constants))
    return TracedCode(_given(leaves, captured.holes), captured.closed_over + constants, variant)


def _key(
    state: Hashable, layout: Layout, leaves: Sequence[object], holes: tuple[int, ...]
) -> Hashable:
    operands = (as_operand(leaves[i]) for i in holes)
    types = tuple(x if isinstance(x, jax.ShapeDtypeStruct) else jax.typeof(x) for x in operands)
    return state, layout.shapes, layout.dtypes, holes, types, settings()


def _given(leaves: Sequence[object], holes: tuple[int, ...]) -> ByPosition:
    return {i: as_operand(leaves[i]) for i in holes}


def _layout(y: Y) -> Layout:
    leaves, structure = jax.tree.flatten(y)
    dtypes = tuple(jax.dtypes.canonicalize_dtype(x.dtype) for x in leaves)
    return Layout(structure, tuple(x.shape for x in leaves), dtypes, working_dtype(leaves))
