"""Find which values of a program lead to which."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Sequence
from typing import TypeGuard

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from .jaxprs import Atom, Op, Program, Var


def is_among(atom: Atom, variables: Collection[Var]) -> TypeGuard[Var]:
    """Test membership. Unlike `in`, this also takes a constant, which has no hash."""
    return isinstance(atom, Var) and atom in variables


def reads(atoms: Iterable[Atom], variables: Collection[Var]) -> bool:
    return any(is_among(atom, variables) for atom in atoms)


def downstream(
    program: Program, is_source: Callable[[Op], bool], through: Collection[str] | None = None
) -> set[Var]:
    """Return the results of the sources and all that follows from them.

    If `through` is given, only the operations that it names are followed.
    """
    found: set[Var] = set()
    for op in program.ops:
        if is_source(op) or ((through is None or op.name in through) and reads(op.inputs, found)):
            found.update(op.outputs)
    return found


def sliced(program: Program, results: Sequence[Atom], stop_at: Collection[Op] = ()) -> Program:
    """Return the part of a program that computes `results`.

    The operations in `stop_at` are left out, with all that only they need.
    """
    needed, ops = {x for x in results if isinstance(x, Var)}, []
    for op in reversed(program.ops):
        if op not in stop_at and reads(op.outputs, needed):
            ops.append(op)
            needed.update(x for x in op.inputs if isinstance(x, Var))
    return Program(program.inputs, tuple(ops[::-1]), tuple(results))


def is_below(a: ArrayLike, b: ArrayLike) -> Array:
    """Return `a < b`, marked so that the search for kinks ignores it.

    A rewrite uses this to choose between formulas, which adds no kink to the field.
    """
    return lax.stop_gradient(jnp.asarray(a)) < b


def internal_comparisons(program: Program) -> set[Op]:
    """Return the comparisons that `is_below` made."""
    frozen = downstream(program, lambda op: op.name == "stop_gradient", through=())
    return {op for op in program.ops if op.name == "lt" and reads(op.inputs[:1], frozen)}
