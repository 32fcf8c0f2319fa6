"""Give an operation on a flat list of values a derivative rule of its own."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from .._types import PyTree
from .interpreter import N, is_inexact

Operation: TypeAlias = Callable[..., list[Array]]
# All the results, and the tangents of those among them that are floating-point.
Linearisation: TypeAlias = tuple[list[N], list[N]]
# (which arguments move, all the arguments, the tangents of those that move)
JvpRule: TypeAlias = Callable[[Sequence[bool], Sequence[N], Sequence[N]], Linearisation[N]]


def chosen(values: Sequence[N], marks: Sequence[bool]) -> list[N]:
    return [x for x, mark in zip(values, marks, strict=True) if mark]


def restricted(
    operation: Operation, args: Sequence[Array], moving: Sequence[bool]
) -> Callable[..., tuple[list[Array], list[Array]]]:
    """Fix the arguments of an operation that do not move.

    The new function takes the others, and returns the floating-point results and all the results.
    """

    def function(*moved: Array) -> tuple[list[Array], list[Array]]:
        remaining = iter(moved)
        operands = [next(remaining) if m else x for x, m in zip(args, moving, strict=True)]
        results = operation(*operands)
        return list(filter(is_inexact, results)), results

    return function


def pushforward(
    operation: Operation, moving: Sequence[bool], args: Sequence[Array], tangents: Sequence[Array]
) -> Linearisation[Array]:
    """Differentiate an operation by its own rule, in the form of a `JvpRule`."""
    function = restricted(operation, args, moving)
    _, changes, results = jax.jvp(function, chosen(args, moving), list(tangents), has_aux=True)
    return results, changes


def with_jvp(value: Callable[..., list[N]], rule: JvpRule[N], args: Sequence[N]) -> list[N]:
    """Return `value(*args)`, with `rule` as its derivative. That is traced only if needed."""

    def jvp(primals: Sequence[N], tangents: Sequence[N]) -> Linearisation[N]:
        moving = [any(map(_moves, jax.tree.leaves(tangent))) for tangent in tangents]
        results, changes = rule(moving, primals, jax.tree.map(_as_array, chosen(tangents, moving)))
        remaining = iter(changes)
        return results, [next(remaining) if _is_float(x) else _no_tangent(x) for x in results]

    function = jax.custom_jvp(lambda *xs: value(*xs))
    function.defjvp(jvp, symbolic_zeros=True)
    return function(*args)


def _moves(tangent: Array) -> bool:
    return not isinstance(tangent, SymbolicZero) and is_inexact(tangent)


def _as_array(tangent: Array) -> Array:
    return tangent if _moves(tangent) else jnp.zeros(tangent.shape, tangent.dtype)


def _is_float(value: PyTree) -> bool:
    return is_inexact(jax.tree.leaves(value)[0])


def _no_tangent(value: PyTree) -> PyTree:
    return np.zeros(value.shape, jax.dtypes.float0)
