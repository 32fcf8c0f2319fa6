"""Follow values through a program, into and out of its loops and branches."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator

from ...jaxprs import Atom, Op, Program, Var


class DataFlow:
    """Link the values of a program through the operations that can be rewritten one by one."""

    def __init__(self, program: Program) -> None:
        self.programs: dict[Op, Program] = {}  # the body that each operation stands in
        self.repeats: dict[Op, tuple[int, ...]] = {}  # the lengths of the loops around it
        self.makers: dict[Var, Op] = {}
        self._next: dict[Var, list[Var]] = defaultdict(list)
        self._previous: dict[Var, list[Var]] = defaultdict(list)
        self._add(program, ())

    @property
    def ops(self) -> list[Op]:
        return list(self.programs)

    def downstream(self, sources: Iterable[Atom], enters: Callable[[Var], bool]) -> set[Var]:
        return _reach(sources, self._next, enters)

    def upstream(self, sinks: Iterable[Atom], enters: Callable[[Var], bool]) -> set[Var]:
        return _reach(sinks, self._previous, enters)

    def stacked_shape(self, op: Op) -> tuple[int, ...]:
        """Return the lengths of the loops around an operation, then the shape of its result."""
        return self.repeats[op] + op.outputs[0].shape

    def is_used(self, var: Var) -> bool:
        outputs = self.programs[self.makers[var]].outputs
        return bool(self._next[var]) or any(var is atom for atom in outputs)

    def _add(self, program: Program, repeats: tuple[int, ...]) -> None:
        for op in program.ops:
            if is_open(op):
                inner = (*repeats, op.params["length"]) if op.name == "scan" else repeats
                for body in op.bodies:
                    self._add(body, inner)
                    self._link(_boundary(op, body))
                continue
            self.programs[op], self.repeats[op] = program, repeats
            self.makers |= dict.fromkeys(op.outputs, op)
            self._link((atom, var) for atom in op.inputs for var in op.outputs)

    def _link(self, pairs: Iterable[tuple[Atom, Var]]) -> None:
        for source, target in pairs:
            if isinstance(source, Var):
                self._next[source].append(target)
                self._previous[target].append(source)


def is_open(op: Op) -> bool:
    """Return whether the switches inside an operation can be held. If not, it is *closed*.

    Those of a while loop cannot be counted, and a custom derivative speaks for its whole function.
    """
    if op.name == "custom_jvp_call":
        inner = op.bodies[0].ops
        return bool(inner) and all(x.callers[-1:] in (("relu",), ("relu6",)) for x in inner)
    if op.name == "cond":
        return not op.params.get("branches_platforms")
    return op.name == "scan" and op.params["length"] > 0


def _boundary(op: Op, body: Program) -> Iterator[tuple[Atom, Var]]:
    yield from zip(op.inputs[op.name == "cond" :], body.inputs, strict=True)
    yield from zip(body.outputs, op.outputs, strict=True)
    if op.name == "cond":
        yield from ((op.inputs[0], var) for var in op.outputs)
    if op.name == "scan":
        start, count = op.loop_counts
        yield from zip(body.outputs[:count], body.inputs[start:], strict=False)


def _reach(
    start: Iterable[Atom], links: dict[Var, list[Var]], enters: Callable[[Var], bool]
) -> set[Var]:
    found = {var for var in start if isinstance(var, Var)}
    pending = list(found)
    while pending:
        fresh = {var for var in links[pending.pop()] if var not in found and enters(var)}
        found |= fresh
        pending += fresh
    return found
