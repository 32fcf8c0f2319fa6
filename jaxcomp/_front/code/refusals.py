"""Refuse operations that cannot run inside a solve, before they cause an internal error."""

from __future__ import annotations

import jax

from ..._tracing.interpreter import UnsupportedOperationError
from ..._tracing.jaxprs import Op, Program
from ..._tracing.rewrites.constants import constants_of

REF_ADVICE = (
    "A solve cannot read or write a mutable `Ref` from outside it, since it evaluates its "
    "functions at trial points and again for derivatives. Pass `ref[...]` in args, and use `save` "
    "to record values."
)


def refuse_effects(program: Program) -> None:
    """Raise `UnsupportedOperationError` if the program has an effect that a solve cannot keep."""
    if any(isinstance(x, jax.Ref) for x in constants_of(program)):
        raise UnsupportedOperationError(REF_ADVICE)
    for op in program.walk():
        if op.has_effects and not op.bodies and (reason := _reason(op)):
            raise UnsupportedOperationError(f"`{op.name}` at {op.line} {reason}")


def _reason(op: Op) -> str | None:
    """Explain why an operation's effect is refused, or return None if it is allowed."""
    if any(effect.startswith("Ordered") for effect in op.effects):
        return (
            "has ordered=True, but a solve evaluates its functions in no set order. Leave "
            "`ordered` out."
        )
    if op.name == "check" and not op.params["debug"]:
        return "is a `checkify.check`, which cannot pass through a solve. Use `equinox.error_if`."
    if "NamedAxisEffect" in op.effects and not jax.sharding.get_abstract_mesh().manual_axes:
        return (
            "uses a named axis, but each member is solved on its own. Compute it outside the "
            "solve, and pass it in args."
        )
    return None
