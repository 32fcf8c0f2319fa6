"""Continue factorisations and linear solves. Each rule takes `continued` as its first argument."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._types import PyTree
from ..interpreter import Results, evaluate
from ..jaxprs import Op, Program
from .holomorphic import natively
from .pair import Number, Pair, is_pair, lift, real_part

_MAX_REFINEMENTS = 100

_Continued: TypeAlias = Callable[[Callable[..., PyTree]], Callable[..., PyTree]]
_Map: TypeAlias = Callable[[list[Pair]], list[Number]]
_Solved: TypeAlias = tuple[list[Pair], list[Array]]  # the solution, and the solver's other results
# The solution, its residual, the size of the residual before that, and the number of refinements.
_Refinement: TypeAlias = tuple[list[Pair], list[Pair], Array, int]


def _eliminate(a: Array) -> Array:
    """Compute the LU factorisation without pivoting, with both factors in one matrix."""
    rows, columns = (lax.broadcasted_iota(int, a.shape, a.ndim + axis) for axis in (-2, -1))

    def clear_column(a: Array, k: Array) -> tuple[Array, None]:
        row, column = (lax.dynamic_slice_in_dim(a, k, 1, axis) for axis in (-2, -1))
        pivot = lax.dynamic_slice_in_dim(row, k, 1, -1)
        factors = column / jnp.where(pivot == 0, 1, pivot)
        updated = jnp.where(columns == k, factors, a - factors * row)
        return jnp.where((rows > k) & (columns >= k), updated, a), None

    return lax.scan(clear_column, a, jnp.arange(min(a.shape[-2:])))[0]


def _lu(continued: _Continued, op: Op, a: Pair) -> list[Number]:
    if not jnp.iscomplexobj(a.re):
        return natively(op.bind, a)
    _, pivots, order = op.bind(lax.stop_gradient(a.re))
    permuted = jax.tree.map(lambda part: jnp.take_along_axis(part, order[..., None], -2), a)
    return [continued(_eliminate)(permuted), pivots, order]


def _cholesky(continued: _Continued, op: Op, a: Pair) -> Pair:
    """Factorise by elimination, since LAPACK would take the symmetric matrix for Hermitian."""
    return continued(_cholesky_by_elimination)(a)


def _cholesky_by_elimination(a: Array) -> Array:
    factors = _eliminate(jnp.tril(a) + jnp.conj(jnp.tril(a, -1)).mT)
    roots = jnp.sqrt(jnp.diagonal(factors, axis1=-2, axis2=-1).real).astype(a.dtype)
    identity = jnp.broadcast_to(jnp.eye(a.shape[-1], dtype=a.dtype), a.shape)
    return (jnp.tril(factors, -1) + identity) * roots[..., None, :]


def _linear_solve(continued: _Continued, op: Op, *args: Number) -> list[Number]:
    """Solve a linear system on pairs.

    Like the original, it is differentiated through its matrix and not through its solver.
    """
    maps, right_side = op.linear_maps(args)
    if not any(map(is_pair, args[: len(args) - len(right_side)])):
        fixed = [real_part(x) for x in args[: len(args) - len(right_side)]]
        parts = [op.bind(*fixed, *side) for side in _split([lift(b) for b in right_side])]
        count = len(right_side)
        return [*map(Pair, parts[0][:count], parts[1][:count]), *parts[0][count:]]

    def applied(name: str) -> _Map:
        program, constants = maps[name]
        return lambda x: continued(lambda *xs: evaluate(program, xs))(*constants, *x)

    def inverse(solver: str, product: str) -> Callable[[list[Pair]], _Solved]:
        program, constants = maps[solver]
        if any(inner.name == "while" for inner in program.walk()):
            return lambda b: _refine(program, constants, applied(product), b)
        return lambda b: _with_extras(applied(solver)(b), len(b))

    def transposed_solve(_: _Map, b: list[Pair]) -> _Solved:
        # As a real map on both parts, the transpose of a complex matrix is its adjoint.
        x, extras = inverse("transpose_solve", "vecmat")([z.conjugate() for z in b])
        return [z.conjugate() for z in x], extras

    x, extras = lax.custom_linear_solve(
        lambda x: [lift(z) for z in applied("matvec")(x)],
        [lift(b) for b in right_side],
        lambda _, b: inverse("solve", "matvec")(b),
        transposed_solve if "transpose_solve" in maps else None,
        has_aux=True,
    )
    return [*x, *extras]


def _split(pairs: list[Pair]) -> tuple[list[Array], list[Array]]:
    return [z.re for z in pairs], [z.im for z in pairs]


def _with_extras(results: list[Number], count: int) -> _Solved:
    return [lift(z) for z in results[:count]], [real_part(z) for z in results[count:]]


def _refine(solver: Program, constants: list[Number], product: _Map, b: list[Pair]) -> _Solved:
    """Solve by iterative refinement, with the solver for the real part of the matrix.

    A Krylov solver cannot itself be continued: the real part of its squared residual would pass
    the stopping test too early.
    """

    def solve(side: list[Array]) -> list[Array]:
        return evaluate(solver, [*map(real_part, constants), *side])

    def size(pairs: list[Pair]) -> Array:
        return cast(Array, sum(jnp.sum(jnp.abs(part)) for part in jax.tree.leaves(pairs)))

    def improve(state: _Refinement) -> _Refinement:
        x, residual, _, count = state
        re, im = (solve(side)[: len(b)] for side in _split(residual))
        x = [z + Pair(*change) for z, *change in zip(x, re, im, strict=True)]
        return x, [u - v for u, v in zip(b, product(x), strict=True)], size(residual), count + 1

    def is_improving(state: _Refinement) -> Array:
        _, residual, before, count = state
        return (size(residual) < 0.9 * before) & (count < _MAX_REFINEMENTS)

    start = jax.tree.map(jnp.zeros_like, b), b, jnp.full_like(size(b), jnp.inf), 0
    x, residual, _, _ = lax.while_loop(is_improving, improve, start)
    converged = size(residual) <= jnp.finfo(size(b).dtype).eps ** 0.75 * size(b)
    x = jax.tree.map(lambda part: jnp.where(converged, part, jnp.nan), x)
    return x, solve(_split(b)[0])[len(b) :]


RULES: dict[str, Callable[..., Results[Number]]] = {
    "lu": _lu,
    "cholesky": _cholesky,
    "custom_linear_solve": _linear_solve,
}
