"""The interpreter that widens a program, its loops and branches included."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..interpreter import Interpreter, as_list
from ..jaxprs import Op, Program, trace
from ..primitives import ELEMENTWISE
from .moves import ALONG_OTHER_AXES, INDEXED
from .reach import reached_by


class _Wide(NamedTuple):
    array: Array  # with one more axis, the last


_Value: TypeAlias = Array | _Wide


def widened(fn: Callable[..., Sequence[Array]], *args: Array) -> list[Array]:
    """Map `fn` over the last axis of its arguments. The result cannot be differentiated."""
    program = trace(fn, *(jax.ShapeDtypeStruct(x.shape[:-1], x.dtype) for x in args))
    widener = _Widener(args[0].shape[-1])
    return list(map(widener.array, widener.run(program, list(map(_Wide, args)))))


def largest_of_directions(x: Array, width: int) -> Array:
    """Return the largest x over the new axis, in a function that is `widened` to that width."""
    return x if width == 1 else across_directions(x)


@jax.jit
def across_directions(x: Array) -> Array:
    return x


class _Widener(Interpreter[_Value]):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.width = width

    def array(self, x: _Value) -> Array:
        if isinstance(x, _Wide):
            return x.array
        return lax.broadcast_in_dim(x, (*x.shape, self.width), tuple(range(x.ndim)))

    def apply(self, op: Op, args: list[_Value]) -> list[_Value]:
        marks = [isinstance(x, _Wide) for x in args]
        if op.name == "across_directions":
            return [jnp.max(self.array(*args), axis=-1)]
        if not any(marks):
            return list(op.bind(*_plain(args)))
        if op.name == "custom_jvp_call":
            return self.run(op.bodies[0], args)
        if op.name == "custom_linear_solve":
            maps, right_side = op.linear_maps(args)
            results = self.run(maps["solve"][0], [*maps["solve"][1], *right_side])
            return self._as_marked(results, reached_by(op, marks))
        if op.name == "optimization_barrier":
            return lax.optimization_barrier(args)
        is_plain_cond = op.name == "cond" and not (marks[0] or op.params.get("branches_platforms"))
        is_plain_while = op.name == "while" and not op.bodies[0].outputs[0].ndim
        if is_plain_cond or is_plain_while or op.name == "scan":
            return getattr(self, f"_{op.name}")(op, args, reached_by(op, marks))
        return self._of_arrays(op, args, marks)

    def _of_arrays(self, op: Op, args: list[_Value], marks: list[bool]) -> list[_Value]:
        if op.name in ELEMENTWISE:
            shape = (*op.outputs[0].shape, self.width)
            return [_Wide(op.bind_elements(*(_spread(self.array(x), shape) for x in args)))]
        if op.name in ALONG_OTHER_AXES:
            return list(map(_Wide, op.bind(*map(self.array, args))))
        if op.name in INDEXED:
            is_data, rule = INDEXED[op.name]
            if all(is_data(i) or not mark for i, mark in enumerate(marks)):
                given = (self.array(x) if is_data(i) else x for i, x in enumerate(args))
                return list(map(_Wide, as_list(rule(op, *given))))
        kept = reached_by(op, marks)
        axes = [-1 if mark else None for mark in marks], [-1 if mark else None for mark in kept]
        results = jax.vmap(op.bind, tuple(axes[0]), axes[1])(*_plain(args))
        return [_Wide(x) if mark else x for x, mark in zip(results, kept, strict=True)]

    def _as_marked(self, values: Sequence[_Value], marks: Sequence[bool]) -> list[_Value]:
        return [_Wide(self.array(x)) if m else x for x, m in zip(values, marks, strict=True)]

    def _cond(self, op: Op, args: list[_Value], marks: list[bool]) -> list[_Value]:
        def branch(body: Program) -> Callable[[], list[_Value]]:
            return lambda: self._as_marked(self.run(body, args[1:]), marks)

        return lax.switch(args[0], list(map(branch, op.bodies)))

    def _scan(self, op: Op, args: list[_Value], marks: list[bool]) -> list[_Value]:
        (body,), (start, count) = op.bodies, op.loop_counts

        def step(carry: list[_Value], rows: list[_Value]) -> tuple[list[_Value], list[_Value]]:
            results = self._as_marked(self.run(body, [*args[:start], *carry, *rows]), marks)
            return results[:count], results[count:]

        first = self._as_marked(args[start : start + count], marks[:count])
        carry, stacks = lax.scan(step, first, args[start + count :], **op.scan_options)
        return [*carry, *stacks]

    def _while(self, op: Op, args: list[_Value], marks: list[bool]) -> list[_Value]:
        (test, body), (start, count) = op.bodies, op.loop_counts
        tested = len(test.inputs) - count

        def goes_on(carry: list[_Value]) -> _Value:
            return self.run(test, [*args[:tested], *carry])[0]

        def step(carry: list[_Value]) -> list[_Value]:
            results = self._as_marked(self.run(body, [*args[tested:start], *carry]), marks)
            if not isinstance(going := goes_on(carry), _Wide):
                return results
            return jax.tree.map(lambda new, old: jnp.where(going.array, new, old), results, carry)

        first = self._as_marked(args[start:], marks)
        return lax.while_loop(lambda carry: jnp.any(_plain([goes_on(carry)])[0]), step, first)


def _plain(values: Sequence[_Value]) -> list[Array]:
    return [x.array if isinstance(x, _Wide) else x for x in values]


def _spread(x: Array, shape: tuple[int, ...]) -> Array:
    """Broadcast an operand, which may have been a scalar beside arrays."""
    return lax.broadcast_in_dim(x, shape, tuple(range(len(shape) - x.ndim, len(shape))))
