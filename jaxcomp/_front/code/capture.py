"""Trace the user's code once, with its arrays and, if it allows, its numbers as operands."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from ..._tracing.fingerprint import Fingerprint
from ..._tracing.interpreter import UnsupportedOperationError
from ..._tracing.jaxprs import Program, is_traced
from ..._tracing.layout import Layout
from ..._tracing.rewrites.constants import constants_of, substituted, with_operands
from ..._types import is_array
from .functions import CodeTracer, Role, Skeleton
from .refusals import REF_ADVICE, refuse_effects


def _is_array(leaf: object) -> bool:
    """Return True for an array other than a NumPy scalar, or for a `ShapeDtypeStruct`.

    The latter stands for an array that differs between the members of an ensemble.
    """
    is_scalar = isinstance(leaf, np.generic)
    return isinstance(leaf, jax.ShapeDtypeStruct) or (is_array(leaf) and not is_scalar)


def _is_array_or_float(leaf: object) -> bool:
    return type(leaf) in (float, complex, jax.ShapeDtypeStruct) or is_array(leaf)


def _is_array_or_number(leaf: Any) -> bool:
    return _is_array_or_float(leaf) or (type(leaf) is int and abs(leaf) <= 1 << 24)


# The tests for which leaves become operands, in the order tried. Floats are operands, so that new
# values need no new trace, unless the code needs their values, as for an `if`. Integers keep
# Python's own arithmetic, unless the code treats them as arrays. They then become floats, since
# with JAX's integers 2**-n is 0.
_CHOICES: tuple[Callable[[object], bool], ...] = (
    _is_array_or_float,
    _is_array,
    _is_array_or_number,
)


def holes_for(leaves: Sequence[object]) -> Iterator[tuple[int, ...]]:
    """Yield the positions of the leaves that are operands, for each distinct choice in turn."""
    tried = []
    for is_chosen in _CHOICES:
        if (holes := tuple(i for i, leaf in enumerate(leaves) if is_chosen(leaf))) not in tried:
            tried.append(holes)
            yield holes


def as_operand(leaf: Any) -> Any:
    return float(leaf) if type(leaf) is int else leaf


def type_of(leaf: object) -> jax.ShapeDtypeStruct:
    if isinstance(leaf, jax.ShapeDtypeStruct):
        return leaf
    if isinstance(leaf, jax.Ref):
        raise UnsupportedOperationError(REF_ADVICE)
    found = jax.typeof(as_operand(leaf))
    return jax.ShapeDtypeStruct(found.shape, found.dtype, weak_type=found.weak_type)


class Capture:
    """One trace of the user's functions, with its fingerprint.

    Each function becomes a program of `(t, y, *operands, *closed_over)`. The operands are the
    leaves at the positions `holes`, and `closed_over` holds the tracers that the functions read
    from outside.
    """

    def __init__(
        self, structure: PyTreeDef, leaves: Sequence[object], holes: tuple[int, ...], layout: Layout
    ) -> None:
        self.holes, self.skeleton = holes, Skeleton.of(structure, leaves, holes)
        tracer = CodeTracer(self.skeleton, {i: type_of(leaves[i]) for i in holes}, layout)
        code = structure.unflatten(leaves)
        programs = {role: _with_axis_indices(tracer.function(role)) for role in code.functions}
        found = (x for program in programs.values() for x in constants_of(program))
        self.closed_over = list({id(x): x for x in found if is_traced(x)}.values())
        self.layout, self.saved, self.has_flow = layout, tracer.saved, code.flow is not None
        self.programs: dict[Role, Program] = {}
        self.fingerprint = Fingerprint()
        for role, program in programs.items():
            refuse_effects(program)
            plain = [False] * len(self.closed_over)
            self.programs[role] = with_operands(program, self.closed_over, plain)
            self.fingerprint.add(self.programs[role])
        if self.has_flow:
            self.fingerprint.add_whole(tracer.flow)


def capture(structure: PyTreeDef, leaves: Sequence[object], layout: Layout) -> Capture:
    """Trace with floats as operands. If that fails, retry with the other `_CHOICES`.

    A trace in which a custom derivative rule closes over a traced value is the last resort. If
    every choice fails, raise the error of the one with the fewest operands, which is closest to
    what a direct call would raise.
    """
    leaky, errors = [], []
    for holes in holes_for(leaves):
        try:
            found = Capture(structure, leaves, holes, layout)
        except UnsupportedOperationError:
            raise
        except Exception as error:  # a traced number can make any kind of error
            errors.append((len(holes), error))
            continue
        if not found.fingerprint.has_leaky_rule:
            return found
        leaky.append(found)
    if leaky:
        return leaky[0]
    raise min(errors, key=lambda entry: entry[0])[1]


def _with_axis_indices(program: Program) -> Program:
    """Evaluate each `axis_index` now, while its axis is in scope, and substitute the result."""
    asked = [op for op in program.ops if op.name == "axis_index"]
    if not asked:
        return program
    others = tuple(op for op in program.ops if op not in asked)
    rest = Program(program.inputs, others, program.outputs)
    return substituted(rest, {id(op.outputs[0]): op.bind()[0] for op in asked})
