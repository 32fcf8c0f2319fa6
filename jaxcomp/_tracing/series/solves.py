"""Expand linear solves. One factorisation, of the head of the matrix, serves every term."""

from __future__ import annotations

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from ..interpreter import evaluate
from ..jaxprs import Op, Program, Var
from ..primitives import MOVEMENT
from .tape import Operand, Order, Product, Series, Term, derived, head_of, minus, several, total


def _solution(
    matrix: Operand, b: Operand, product: Product, solve: Callable[[Array], Array]
) -> Series:
    """Expand x, by the recurrence that `product(matrix, x) = b` gives."""

    def term(at: Order) -> Term:
        known = None
        if isinstance(matrix, Series):
            known = total(at.cauchy(matrix, x, product=product), product(at.filled(matrix), x.head))
        side = minus(at(b), known)
        return None if side is None else solve(side)

    x = derived((matrix, b), solve(head_of(b)), term)
    return x


def triangular_solve(op: Op, matrix: Operand, b: Operand) -> Series:
    def product(a: Array, x: Array) -> Array:
        skipped = int(op.params["unit_diagonal"])
        a = jnp.tril(a, -skipped) if op.params["lower"] else jnp.triu(a, skipped)
        a = jnp.conj(a) if op.params["conjugate_a"] else a
        a = a.mT if op.params["transpose_a"] else a
        return jnp.matmul(*((a, x) if op.params["left_side"] else (x, a)), precision="highest")

    return _solution(matrix, b, product, lambda side: op.bind(head_of(matrix), side)[0])


def linear_solve(op: Op, args: list[Operand], lacking: list[bool]) -> list[Operand] | None:
    """Expand a `custom_linear_solve`, or return None if that cannot be done.

    The system must be a matrix or a constant operator, and its terms must be known. `lacking` marks
    the arguments that vary, but of which only the head is known.
    """
    maps, sides = op.linear_maps(args)
    (matvec, operands), heads = maps["matvec"], [head_of(x) for x in args]
    fixed = heads[: -len(sides)]
    if any(lacking[: len(operands)] + lacking[-len(sides) :]):  # the operator's operands lead
        return None
    if not any(isinstance(x, Series) for x in operands):
        if not any(isinstance(x, Series) for x in sides):
            return [*op.bind(*heads)]
        return several(sides, op.bind(*heads), lambda at: op.bind(*fixed, *map(at.filled, sides)))
    if len(operands) > 1 or len(op.outputs) > 1 or not _is_matrix_product(matvec):
        return None

    def product(a: Array, x: Array) -> Array:
        return evaluate(matvec, [a, x])[0]

    return [_solution(operands[0], sides[0], product, lambda side: op.bind(*fixed, side)[0])]


def _is_matrix_product(matvec: Program) -> bool:
    work = [op for op in matvec.ops if op.name not in MOVEMENT]
    has_constants = any(not isinstance(atom, Var) for op in matvec.ops for atom in op.inputs)
    return [op.name for op in work] == ["dot_general"] and not has_constants
