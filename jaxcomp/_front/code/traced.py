"""The user's code as it is now, in a form that compiled programs can be looked up by."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
from jax import Array

from ..._backends.calls.modes import settings
from ..._backends.calls.recent import Recent
from ..._tracing.interpreter import UnsupportedOperationError
from ..._tracing.layout import Layout
from ..._tracing.rewrites.constants import Constant
from ..inputs.arrays import working_dtype
from .capture import as_operand, capture, holes_for
from .functions import Code, Operands, Role, Skeleton
from .snapshot import snapshot
from .variants import Variant, owned, variant_for

Result = TypeVar("Result")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class TracedCode:
    given: Operands
    closed_over: list[Constant]
    variant: Variant = dataclasses.field(metadata={"static": True})

    def params(self, role: Role) -> list[Array]:
        operands = [*self.given.values(), *self.closed_over]
        return [operands[source] for source in self.variant.sources[role]]  # type: ignore[misc]


class _Remembered(NamedTuple):
    variant: Variant
    constants: list[Constant]


_remembered: Recent[_Remembered] = Recent()


class Traced:
    """The code, traced for states like `y`."""

    def __init__(self, code: Code, y: Any) -> None:
        self._given, self._traced = (code, y), _traced(code, y, is_fresh=False)

    @property
    def has_integer_power(self) -> bool:
        """With a traced exponent, for which JAX gives nonsense where Python gives a fraction."""
        return self._traced.variant.has_integer_power

    def use(self, run: Callable[[TracedCode], Result]) -> Result:
        try:
            return run(self._traced)
        except UnsupportedOperationError:
            pass  # the line that it names may be that of another function of the same form
        return run(_traced(*self._given, is_fresh=True))


def _traced(code: Code, y: Any, is_fresh: bool) -> TracedCode:
    leaves, structure = jax.tree.flatten(code)
    layout = _layout(y)
    keys = {}
    for holes in () if is_fresh else holes_for(leaves):
        state = snapshot(layout.structure, *Skeleton.of(structure, leaves, holes))
        if state is None:
            break
        keys[holes] = _key(state, layout, leaves, holes)
        if (known := _remembered.get(keys[holes])) and known.variant.looks_intact():
            return TracedCode(_given(leaves, holes), known.constants, known.variant)
    captured = capture(structure, leaves, layout)
    variant = variant_for(captured, {abs(x) for x in leaves if type(x) is int}, is_fresh)
    constants = [owned(x) for x in variant.operands(captured.fingerprint.constants)]
    # A snapshot does not tell two equal lists apart, but a callback that writes to one does.
    is_plain = variant.is_shared and not variant.has_callbacks and not captured.closed_over
    if is_plain and captured.holes in keys:
        _remembered.put(keys[captured.holes], _Remembered(variant, constants))
    return TracedCode(_given(leaves, captured.holes), captured.closed_over + constants, variant)


def _key(
    state: Hashable, layout: Layout, leaves: Sequence[object], holes: tuple[int, ...]
) -> Hashable:
    operands = (as_operand(leaves[i]) for i in holes)
    types = tuple(x if isinstance(x, jax.ShapeDtypeStruct) else jax.typeof(x) for x in operands)
    return state, layout.shapes, layout.dtypes, holes, types, settings()


def _given(leaves: Sequence[object], holes: tuple[int, ...]) -> Operands:
    return {i: as_operand(leaves[i]) for i in holes}


def _layout(y: Any) -> Layout:
    leaves, structure = jax.tree.flatten(y)
    dtypes = tuple(jax.dtypes.canonicalize_dtype(x.dtype) for x in leaves)
    return Layout(structure, tuple(x.shape for x in leaves), dtypes, working_dtype(leaves))
