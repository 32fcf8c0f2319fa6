"""Which values of a program lead to which."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Sequence
from typing import TypeGuard

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from .jaxprs import Atom, Op, Program, Var


def is_among(atom: Atom, variables: Collection[Var]) -> TypeGuard[Var]:
    """Unlike `in`, this takes a constant too, which has no hash."""
    return isinstance(atom, Var) and atom in variables


def reads(atoms: Iterable[Atom], variables: Collection[Var]) -> bool:
    return any(is_among(atom, variables) for atom in atoms)


def downstream(
    program: Program, is_source: Callable[[Op], bool], through: Collection[str] | None = None
) -> set[Var]:
    """The results of the sources, and what follows from them by the named operations, or by any."""
    found: set[Var] = set()
    for op in program.ops:
        if is_source(op) or ((through is None or op.name in through) and reads(op.inputs, found)):
            found.update(op.outputs)
    return found


def sliced(program: Program, results: Sequence[Atom], stop_at: Collection[Op] = ()) -> Program:
    """The part of a program that computes some of its values, less what only `stop_at` needs."""
    needed, ops = {x for x in results if isinstance(x, Var)}, []
    for op in reversed(program.ops):
        if op not in stop_at and reads(op.outputs, needed):
            ops.append(op)
            needed.update(x for x in op.inputs if isinstance(x, Var))
    return Program(program.inputs, tuple(ops[::-1]), tuple(results))


def is_below(a: ArrayLike, b: ArrayLike) -> Array:
    """`a < b`, for a rewrite whose choice makes no kink that a method would have to look for."""
    return lax.stop_gradient(jnp.asarray(a)) < b


def internal_comparisons(program: Program) -> set[Op]:
    """The comparisons that `is_below` made."""
    frozen = downstream(program, lambda op: op.name == "stop_gradient", through=())
    return {op for op in program.ops if op.name == "lt" and reads(op.inputs[:1], frozen)}
