"""Find where a real program may carry an infinity and still end with a finite value.

A mask of -∞ before a softmax does, and so does 1 / ∞. Complex arithmetic gives such a value an
imaginary part of ∞ or NaN. Only the operations found here pay for clearing that.
"""

from __future__ import annotations

from collections.abc import Sequence

from ..dataflow import reads
from ..interpreter import dependents
from ..jaxprs import Op, Program, Var
from ..primitives import BILINEAR, LINEAR, ORDERINGS, absorbs_infinity, names
from .pair import Number, is_pair

# These compare or select, and so can discard an infinity.
_SELECTING = ORDERINGS | names("""
    argmax argmin clamp cumlogsumexp cummax cummin eq is_finite max min ne reduce_max reduce_min
    sign sort top_k
""")
# These treat the two parts apart, or read only the real one.
_SEPARATE = {*LINEAR, *ORDERINGS} | names("""
    abs argmax argmin clamp cond convert_element_type cos custom_jvp_call custom_vjp_call is_finite
    max min scan sign sin while
""")


def before_absorption(program: Program, is_absorbed: bool = False) -> set[Op]:
    """Return the operations that can absorb an infinity or lead to one that can, in bodies too."""
    wanted = {x for x in program.outputs if isinstance(x, Var) and is_absorbed}
    found: set[Op] = set()
    for op in reversed(program.ops):
        leads_on = reads(op.outputs, wanted)
        inside = set().union(*(before_absorption(body, leads_on) for body in op.bodies))
        if leads_on or inside or op.name in _SELECTING or absorbs_infinity(op):
            found |= {op} | inside
            operands = op.inputs[1:] if op.name == "div" and not leads_on else op.inputs
            wanted.update(x for x in operands if isinstance(x, Var))
    return found


def from_last_inputs(program: Program, count: int) -> set[Var]:
    """Return the values that may depend on the last `count` inputs, in bodies too."""
    first = len(program.inputs) - count
    found = dependents(program, [i >= first for i in range(len(program.inputs))])
    for op in program.ops:
        for body in op.bodies if reads(op.inputs, found) else ():
            found |= from_last_inputs(body, len(body.inputs))
    return found


def mixes_parts(op: Op, args: Sequence[Number]) -> bool:
    """Return whether the operands' imaginary parts affect the real part of the result."""
    if op.name in BILINEAR:
        return all(map(is_pair, args))
    return is_pair(args[1]) if op.name == "div" else op.name not in _SEPARATE
