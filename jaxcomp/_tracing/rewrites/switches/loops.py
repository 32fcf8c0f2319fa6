"""Turn a while loop that only counts into a scan, whose switches can be held."""

from __future__ import annotations

import dataclasses
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...._types import AnyArray
from ...interpreter import Interpreter, dependent_outputs, dependents, evaluate, is_inexact
from ...jaxprs import Op, Program, Var
from .kinds import KINDS

_MAX_LENGTH = 1 << 20

_Counted: TypeAlias = tuple[Array, list[AnyArray]]  # the iterations so far, and the loop's carry


def with_counted_loops(program: Program) -> Program:
    if not any(op.name == "while" and _counters(op) for op in program.walk()):
        return program
    return Interpreter[Array]({"while": _as_scan}).rewrite(program)


def _as_scan(loop: Op, *args: Array) -> list[Array]:
    counters = _counters(loop)
    if not counters or (length := _length(loop, counters)) >= _MAX_LENGTH:
        return loop.bind(*args)
    (test, body), (start, count) = loop.bodies, loop.loop_counts
    constants, body = args[len(test.inputs) - count : start], with_counted_loops(body)

    def step(carry: list[Array], _: None) -> tuple[list[Array], None]:
        return evaluate(body, [*constants, *carry]), None

    return lax.scan(step, list(args[start:]), length=length)[0]


def _counters(loop: Op) -> list[int]:
    """Return the places of the carried values that depend only on constants.

    The list is empty unless they alone end the loop, and the loop has a switch in it.
    """
    (test, body), (start, count) = loop.bodies, loop.loop_counts
    split = len(test.inputs) - count
    if not any(op.name in KINDS and is_inexact(op.inputs[-1]) for op in body.walk()):
        return []
    unknown = [isinstance(atom, Var) for atom in loop.inputs]
    for _ in range(count):
        for i, is_reached in enumerate(dependent_outputs(body, unknown[split:]), start):
            unknown[i] |= is_reached
    (going,) = test.outputs
    if not isinstance(going, Var) or going in dependents(test, unknown[:split] + unknown[start:]):
        return []
    return [] if going.ndim else [i for i in range(count) if not unknown[start + i]]


def _length(loop: Op, counters: list[int]) -> int:
    """Count the iterations by running the loop now, with zeros for all but its constants."""
    (test, body), (start, count) = loop.bodies, loop.loop_counts
    split = len(test.inputs) - count
    body = dataclasses.replace(body, ops=tuple(op for op in body.ops if not op.has_effects))

    def run() -> Array:
        args = [jnp.zeros(x.shape, x.dtype) if isinstance(x, Var) else x for x in loop.inputs]

        def is_going(carry: _Counted) -> Array:
            return (carry[0] < _MAX_LENGTH) & evaluate(test, args[:split] + carry[1])[0]

        def step(carry: _Counted) -> _Counted:
            new = evaluate(body, args[split:start] + carry[1])
            return carry[0] + 1, [new[i] if i in counters else x for i, x in enumerate(carry[1])]

        return lax.while_loop(is_going, step, (jnp.int32(0), args[start:]))[0]

    with jax.core.eval_context():
        return int(jax.jit(run)())
