"""Run a program, with some operations replaced from a table of rules."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Generic, Protocol, TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._types import AnyArray
from .dataflow import is_among, reads
from .jaxprs import Atom, Op, Program, Shaped, Var, trace

# The numbers of some system, plain arrays among them. Here and in the rules, `Array` also covers a
# program's NumPy constants, except where it matters that a value is known.
N = TypeVar("N")
Results: TypeAlias = N | Sequence[N]  # of an operation: its only result, or a list of them
Rule: TypeAlias = Callable[..., Results[N]]  # takes the operation, then its operands


class UnsupportedOperationError(NotImplementedError):
    """The vector field uses an operation that the chosen method cannot evaluate."""


class Interpreter(Generic[N]):
    """Replace the operations named in `rules`, inside loops and branches too.

    A subclass that brings its own kind of number also overrides `owns` and `lift`.
    """

    def __init__(self, rules: Mapping[str, Rule[N]] | None = None) -> None:
        self.rules = rules or {}

    def owns(self, value: N) -> bool:
        """Return whether `value` is of this interpreter's number system, and not a plain array."""
        return False

    def lift(self, value: N) -> N:
        """Embed a plain array in the number system."""
        return value

    def run(self, program: Program, args: Sequence[N]) -> list[N]:
        values = dict(zip(program.inputs, args, strict=True))

        def read(atom: Atom) -> N:
            return cast(N, values[atom] if isinstance(atom, Var) else atom)

        for op in program.ops:
            with op.attributed():
                result = self.apply(op, [read(atom) for atom in op.inputs])
            values.update(zip(op.outputs, as_list(result), strict=True))
        return [read(atom) for atom in program.outputs]

    def apply(self, op: Op, args: list[N]) -> Results[N]:
        if op.name in self.rules:
            return self.rules[op.name](op, *args)
        if op.name in CONTROL_FLOW and self.enters(op):
            return CONTROL_FLOW[op.name](self, op, args)
        return op.bind(*args)  # type: ignore[arg-type, return-value]  # only arrays get this far

    def enters(self, op: Op) -> bool:
        """Return whether anything inside a loop or a branch needs rewriting."""
        return any(inner.name in self.rules for body in op.bodies for inner in body.walk())

    def rewrite(self: Interpreter[Array], program: Program) -> Program:
        return trace(lambda *args: self.run(program, args), *program.inputs)


def evaluate(program: Program, args: Sequence[AnyArray]) -> list[Array]:
    return Interpreter[Array]().run(program, cast(Sequence[Array], args))


def as_list(results: Results[N]) -> list[N]:
    return results if isinstance(results, list) else [cast(N, results)]


def is_inexact(value: Shaped) -> bool:
    return jnp.issubdtype(value.dtype, jnp.inexact)


def dependents(program: Program, marked: Sequence[bool], floats_only: bool = False) -> set[Var]:
    """Return the variables that may depend on the marked inputs, through floats only if asked."""
    found = {var for var, mark in zip(program.inputs, marked, strict=True) if mark}
    for op in program.ops:
        if reads(op.inputs, found):
            found.update(var for var in op.outputs if is_inexact(var) or not floats_only)
    return found


def dependent_outputs(
    program: Program, marked: Sequence[bool], floats_only: bool = False
) -> list[bool]:
    """Return, for each result, whether it is one of the `dependents`."""
    found = dependents(program, marked, floats_only)
    return [is_among(atom, found) for atom in program.outputs]


def _carry_lifter(
    system: Interpreter[N], body: Program, args: Sequence[N], start: int, count: int
) -> Callable[[Sequence[N]], list[N]]:
    """Return a function that lifts each carried value that any iteration would lift.

    A loop's carry must have one type throughout.
    """
    lifted = [system.owns(x) for x in args]
    while any(lifted):
        reached = dependent_outputs(body, lifted, floats_only=True)[:count]
        fresh = [start + i for i, mark in enumerate(reached) if mark and not lifted[start + i]]
        if not fresh:
            break
        for index in fresh:
            lifted[index] = True
    return lambda carry: _lift_marked(system, carry, lifted[start : start + count])


def _lift_marked(system: Interpreter[N], values: Sequence[N], marks: Sequence[bool]) -> list[N]:
    return [system.lift(x) if mark else x for x, mark in zip(values, marks, strict=True)]


def _scan(system: Interpreter[N], op: Op, args: list[N]) -> list[N]:
    (body,), (start, count) = op.bodies, op.loop_counts
    lift = _carry_lifter(system, body, args, start, count)

    def step(carry: list[N], xs: list[N]) -> tuple[list[N], list[N]]:
        results = system.run(body, [*args[:start], *carry, *xs])
        return lift(results[:count]), results[count:]

    first, rows = lift(args[start : start + count]), args[start + count :]
    carry, ys = lax.scan(step, first, rows, **op.scan_options)
    return [*carry, *ys]


def _while(system: Interpreter[N], op: Op, args: list[N]) -> list[N]:
    (test, body), (start, count) = op.bodies, op.loop_counts
    split = len(test.inputs) - count
    lift = _carry_lifter(system, body, args[split:], start - split, count)

    def step(carry: list[N]) -> list[N]:
        results = lift(system.run(body, [*args[split:start], *carry]))
        if not test.outputs[0].ndim:
            return results
        # A vmapped loop has one verdict per member, and finished members keep their values.
        going = proceed(carry)
        return jax.tree.map(lambda new, old: _select_leading(going, new, old), results, carry)

    def proceed(carry: list[N]) -> Array:
        return cast(Array, system.run(test, [*args[:split], *carry])[0])  # only floats are lifted

    return lax.while_loop(lambda carry: jnp.any(proceed(carry)), step, lift(args[start:]))


def _select_leading(mask: Array, new: Array, old: Array) -> Array:
    return jnp.where(jnp.expand_dims(mask, range(mask.ndim, new.ndim)), new, old)


def _cond(system: Interpreter[N], op: Op, args: list[N]) -> list[N]:
    index, *operands = args
    lifted = [system.owns(x) for x in operands]
    per_branch = [dependent_outputs(body, lifted, floats_only=True) for body in op.bodies]
    marks = [any(column) for column in zip(*per_branch, strict=True)]

    def branch(body: Program) -> Callable[[], list[N]]:
        return lambda: _lift_marked(system, system.run(body, operands), marks)

    if op.params.get("branches_platforms"):
        platforms = zip(op.params["branches_platforms"], op.bodies, strict=True)
        choices = {name: branch(body) for names, body in platforms for name in names or ["default"]}
        return lax.platform_dependent(**choices)
    return lax.switch(index, [branch(body) for body in op.bodies])


class _ControlFlowRule(Protocol):
    def __call__(self, system: Interpreter[N], op: Op, args: list[N]) -> list[N]: ...


CONTROL_FLOW: dict[str, _ControlFlowRule] = {"scan": _scan, "while": _while, "cond": _cond}
