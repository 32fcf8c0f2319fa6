"""Let programs that differ only in the values of their constants share a compilation.

A constant is compiled in at first, where XLA and our own rules can make use of its value. Once it
has been seen to change, it is an operand.
"""

from __future__ import annotations

import enum
from collections.abc import Collection, Hashable

import numpy as np

from ..._backends.calls.recent import Recent
from ..._tracing.afresh import afresh
from ..._tracing.fingerprint import content
from ..._tracing.function import with_full_precision
from ..._tracing.interpreter import is_inexact
from ..._tracing.jaxprs import Op, Program
from ..._tracing.rewrites.constants import (
    Constant,
    constants_of,
    substituted,
    with_operands,
    without_unused,
)
from .capture import Capture
from .functions import Role, Skeleton
from .snapshot import snapshot

_MAX_VARIANTS = 4  # of one form


class _Free(enum.Enum):
    """What is known of a constant that is an operand."""

    NOT_NEGATIVE = enum.auto()
    ANYTHING = enum.auto()


class Variant:
    """Captured programs in which some constants have become operands.

    Compilations are cached by its identity. For each constant, `knowledge` holds the value that is
    compiled in or, for an operand, what is known of its sign.
    """

    def __init__(
        self, captured: Capture, knowledge: list[Constant | _Free], is_cached: bool
    ) -> None:
        fingerprint = captured.fingerprint
        self.layout, self.saved, self.knowledge = captured.layout, captured.saved, knowledge
        self.has_callbacks, self._live = fingerprint.has_callbacks, fingerprint.live
        self.is_cached = is_cached
        ops = [op for program in captured.programs.values() for op in program.walk()]
        # For an integer to a traced negative power, JAX gives nonsense and Python a fraction.
        self.has_integer_power = any(map(_halves_an_exponent, ops))
        self.calls_host = self.has_callbacks or any(op.has_effects for op in ops)
        self._has_rules = any(op.name == "custom_jvp_call" and not op.is_jaxs_own for op in ops)
        self.skeleton = captured.skeleton if self._live else None
        self._origin = snapshot(*self.skeleton or ()).state
        free = self.operands(fingerprint.constants)
        signs = [known is _Free.NOT_NEGATIVE for known in knowledge if isinstance(known, _Free)]
        # Each program takes (t, y) and then the operands at its `sources`.
        self.programs: dict[Role, Program] = {}
        self.sources: dict[Role, tuple[int, ...]] = {}
        for role, program in captured.programs.items():
            program, self.sources[role] = without_unused(with_operands(program, free, signs), 2)
            copies = {id(x): owned(x) for x in constants_of(program)}
            self.programs[role] = with_full_precision(substituted(program, copies))

    def operands(self, constants: list[Constant]) -> list[Constant]:
        """Select the constants that this variant takes as operands."""
        pairs = zip(constants, self.knowledge, strict=True)
        return [value for value, known in pairs if isinstance(known, _Free)]

    def fits(self, constants: list[Constant]) -> bool:
        """Return True if these constants agree with all that this variant assumes of them."""
        return all(map(_agrees, constants, self.knowledge))

    def looks_intact(self) -> bool:
        """Return True if a snapshot shows that the Python code held by the programs is unchanged.

        Such code, like a custom derivative rule or a `Flow`, may still run after tracing.
        """
        if self.skeleton is None:
            return True
        return self._origin is not None and self._origin == snapshot(*self.skeleton).state

    def is_intact(self, given: Skeleton) -> bool:
        """Return True if the Python code held by the programs can stand in for the code given."""
        now = snapshot(*self.skeleton or ())
        # JAX remembers a rule's first trace, which hides an edit until a higher derivative runs it.
        if self._has_rules and now.state not in (self._origin, snapshot(*given).state):
            return False
        try:
            with afresh(now.has_callees):
                intact = all(read() == form for read, form in self._live)
        except Exception:  # it did not raise before
            return False
        self._origin = now.state if intact else None
        return intact


_variants: Recent[list[Variant]] = Recent()


def variant_for(captured: Capture, integers: Collection[int], is_fresh: bool) -> Variant:
    """Return a cached variant that fits the captured constants, or else make one.

    A float constant that equals one of `integers` is taken to come from args. It is expected to
    change, and so is an operand from the start.
    """
    fingerprint, constants = captured.fingerprint, captured.fingerprint.constants
    if is_fresh or fingerprint.holds_tracers:
        return Variant(captured, [owned(x) for x in constants], is_cached=False)
    form: Hashable = captured.layout, captured.saved, captured.holes, tuple(captured.programs)
    form = form, tuple(fingerprint.form)
    known = _variants.get(form) or []
    for variant in [variant for variant in known if variant.fits(constants)]:
        if variant.is_intact(captured.skeleton):
            return variant
        known = [other for other in known if other is not variant]
    if known:
        knowledge = list(map(_widened, constants, known[-1].knowledge))
    else:
        knowledge = [_freed(x) if _is_among(x, integers) else owned(x) for x in constants]
    variant = Variant(captured, knowledge, is_cached=True)
    _variants.put(form, [*known[: _MAX_VARIANTS - 1], variant])
    return variant


def owned(value: Constant) -> Constant:
    """Copy a NumPy array, since the user may go on to change it in place."""
    return np.array(value) if isinstance(value, np.ndarray) else value


def _halves_an_exponent(op: Op) -> bool:
    """Detect the shift by which JAX raises an integer to a traced power.

    JAX does so by repeated squaring, and nothing else shifts a signed integer logically.
    """
    return op.name == "shift_right_logical" and op.outputs[0].dtype.kind == "i"


def _agrees(value: Constant, known: Constant | _Free) -> bool:
    if isinstance(known, _Free):
        return known is _Free.ANYTHING or _freed(value) is known
    return value is known or content(value) == content(known)


def _widened(value: Constant, known: Constant | _Free) -> Constant | _Free:
    """Weaken what is known of a constant just enough to cover a new value."""
    if _agrees(value, known):
        return known
    is_same_kind = not isinstance(known, _Free) and _freed(known) is _freed(value)
    return _freed(value) if is_same_kind else _Free.ANYTHING


def _freed(value: Constant) -> _Free:
    """Return what is still known of a constant once it is an operand."""
    is_real = isinstance(value.dtype, np.dtype) and value.dtype.kind == "f"
    return _Free.NOT_NEGATIVE if is_real and not np.signbit(value).any() else _Free.ANYTHING


def _is_among(value: Constant, integers: Collection[int]) -> bool:
    return bool(integers) and not value.ndim and is_inexact(value) and abs(value.item()) in integers
