"""Write a program as C, in one pass.

Programs never change an array, whereas C must, or every saved value would copy its table. So an
operation may write to the buffer of an operand that nothing else will read again.
"""

from __future__ import annotations

import collections
import functools
from collections.abc import Sequence

import numpy as np

from ..._tracing.jaxprs import Atom, Op, Program, Var, trace
from ..._tracing.primitives import names
from ..unstacking import MAX_UNROLLED_SCAN
from .arithmetic import FORMULAS, expression, has_expression
from .movement import PIECES, READS
from .statements import STATEMENTS, WRITES
from .text import Element, Index, Position, Untranslatable, text, type_name
from .writer import At, Buffer, Value, Writer

_UNCHANGED = names("copy optimization_barrier reshard sharding_constraint stop_gradient")
_CALLS = names("custom_jvp_call custom_vjp_call searchsorted step_at write_rows")

Free = frozenset[Buffer]  # the buffers that an operation may write to


class Translator(Writer):
    def run(self, program: Program, args: Sequence[Value], free: Free = frozenset()) -> list[Value]:
        values, first_own = dict(zip(program.inputs, args, strict=True)), len(self.buffers)
        atoms = [*program.outputs, *(x for op in program.ops for x in op.inputs)]
        uses = collections.Counter(x for x in atoms if isinstance(x, Var))
        readers = {var: x for var, x in values.items() if x.reads and uses[var]}

        def read(atom: Atom) -> Value:
            return values[atom] if isinstance(atom, Var) else self.constant(np.asarray(atom))

        def is_free(var: Atom) -> bool:
            if not isinstance(var, Var) or uses[var] > 1 or (buffer := values[var].buffer) is None:
                return False
            is_own = buffer in free or buffer.number >= first_own
            return is_own and sum(buffer in x.reads for x in readers.values()) == 1

        for op in program.ops:
            may_write = op.name in WRITES or op.bodies
            given = [read(x).buffer for x in op.inputs if may_write and is_free(x)]
            results = self._apply(op, list(map(read, op.inputs)), Free(filter(None, given)))
            for var in (x for x in op.inputs if isinstance(x, Var)):
                uses[var] -= 1
                if not uses[var]:
                    readers.pop(var, None)
            for var, x in zip(op.outputs, results, strict=True):
                # A formula would be evaluated anew for each use.
                is_costly = uses[var] > 1 and var.size > self.small and has_expression(op)
                values[var] = x = self.stored(x, x.at) if is_costly else x
                readers |= {var: x} if x.reads and uses[var] else {}
        return list(map(read, program.outputs))

    def _apply(self, op: Op, args: list[Value], free: Free) -> list[Value]:
        for var in op.outputs:
            _check_type(op, var)
        if op.name in _UNCHANGED:
            return args
        if op.name in _CALLS:
            return self.run(op.bodies[0], args, free)
        if op.name in ("cond", "while", "scan"):
            return getattr(self, f"_{op.name}")(op, args, free)
        if op.name == "custom_linear_solve":
            maps, right_side = op.linear_maps(args)
            return self.run(maps["solve"][0], [*maps["solve"][1], *right_side])
        if op.name in WRITES:
            WRITES[op.name](self, op, table := self._writable(args[0], free), *args[1:])
            return [table]
        if op.name in STATEMENTS:
            return STATEMENTS[op.name](self, op, *args)
        if op.name in FORMULAS:
            formula = functools.partial(FORMULAS[op.name], op)
            return self.run(trace(lambda *xs: [formula(*xs)], *args), args)
        if not op.outputs:  # it is there for its effect
            raise _refusal(op)
        return [self.formula(x, self._element(op, args, k), args) for k, x in enumerate(op.outputs)]

    def _element(self, op: Op, args: list[Value], number: int) -> At:
        def of_operands(index: Index) -> Element:
            return expression(op, [text(x.at(_broadcast_from(index, x))) for x in args])

        if op.name in READS:
            return READS[op.name](op, *args)
        if op.name in PIECES:
            return PIECES[op.name](op, args[0], number)
        if has_expression(op):
            return of_operands
        raise _refusal(op)

    def _writable(self, x: Value, free: Free) -> Value:
        return x if x.buffer in free else self.fill(self.blank(x), x.at)

    def _assign(self, targets: Sequence[Value], values: Sequence[Value]) -> None:
        """Assign all the values as if at once, although some of them may read the targets."""
        pairs = [(x, new) for x, new in zip(targets, values, strict=True) if new.buffer != x.buffer]
        changing = {x.buffer for x, _ in pairs}
        safe = [self.stored(new, new.at) if new.reads & changing else new for _, new in pairs]
        for (target, _), new in zip(pairs, safe, strict=True):
            self.fill(target, new.at)

    def _cond(self, op: Op, args: list[Value], free: Free) -> list[Value]:
        which = self.let(args[0].dtype, text(args[0].at(())))
        branches: list[tuple[list[str], list[Value]]] = []
        for body in op.bodies:
            with self.diverted(lines := list[str]()):
                branches.append((lines, self.run(body, args[1:], free)))
        targets: list[Value] = []
        for options in zip(*(results for _, results in branches), strict=True):
            unused = free - {x.buffer for x in targets}
            kept = (x for x in options if x.buffer in unused and x.size > self.small)
            targets.append(next(kept, None) or self.blank(options[0]))
        for k, (lines, results) in enumerate(branches):
            test = f"if ({which} <= {k})" if k < len(branches) - 1 else ""
            with self.block(f"{'else' if k else ''} {test}"):
                self.lines += lines
                self._assign(targets, results)
        return targets

    def _while(self, op: Op, args: list[Value], free: Free) -> list[Value]:
        (test, body), (start, _), tested = op.bodies, op.loop_counts, op.params["cond_nconsts"]
        carry = [self._writable(x, free) for x in args[start:]]
        with self.block("while (true)"):
            (goes_on,) = self.run(test, [*args[:tested], *carry])
            if goes_on.shape:
                raise Untranslatable(f"a while loop under vmap at {op.line}")
            self.lines.append(f"if (!{text(goes_on.at(()))}) break;")
            self._assign(carry, self.run(body, [*args[tested:start], *carry], _buffers(carry)))
        return carry

    def _scan(self, op: Op, args: list[Value], free: Free) -> list[Value]:
        (start, count), (body,), length = op.loop_counts, op.bodies, op.params["length"]
        carry = [self._writable(x, free) for x in args[start : start + count]]
        stacks = list(map(self.blank, op.outputs[count:]))
        for (iteration,) in self.each([length], MAX_UNROLLED_SCAN):
            k = iteration * -1 + (length - 1) if op.params["reverse"] else iteration
            rows = [self._row(x, k) for x in args[start + count :]]
            results = self.run(body, [*args[:start], *carry, *rows], _buffers(carry))
            for stack, row in zip(stacks, results[count:], strict=True):
                for index in self.each(row.shape):
                    self.put(stack, (k, *index), row.at(index))
            self._assign(carry, results[:count])
        return [*carry, *stacks]

    def _row(self, x: Value, k: Position) -> Value:
        return self.formula(Var(x.shape[1:], x.dtype), lambda index: x.at((k, *index)), [x])


_EXPLAINED = {
    "lu": "the dense linear solve at {}, which needs LAPACK",
    "debug_callback": "a progress bar or a debugging callback",
}


def _refusal(op: Op) -> Untranslatable:
    return Untranslatable(_EXPLAINED.get(op.name, f"`{op.name}` at {{}}").format(op.line))


def _broadcast_from(index: Index, x: Value) -> Index:
    """Return the index of the element of x that broadcasting puts at an index of the result."""
    return tuple(0 if n == 1 else i for i, n in zip(index, x.shape, strict=False))


def _buffers(values: Sequence[Value]) -> Free:
    return Free(x.buffer for x in values if x.buffer)


def _check_type(op: Op, var: Var) -> None:
    try:
        type_name(var.dtype)
    except Untranslatable:
        raise Untranslatable(f"the dtype {var.dtype} of `{op.name}` at {op.line}") from None
