"""View a program as a graph of scalars, in which indexing and stacking only renumber them."""

from __future__ import annotations

import dataclasses
from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np

from ...continuation.signs import never_negative
from ...dataflow import is_among, reads
from ...interpreter import dependents, is_inexact
from ...jaxprs import Atom, Op, Program, Var
from ...primitives import ELEMENTWISE, MOVEMENT, names
from ..folding import NUMPY, fold, moved_numbers

SUM, PRODUCT = "sum", "product"  # the first entry of the kind of a merged node

_MAX_FOLDED = 32  # elements of an index that is computed now
_SCATTERS = names("scatter scatter-add scatter-sub")
# The continuation must see a shift next to the bits that it reads.
_GROUPED = ELEMENTWISE - {"shift_right_arithmetic"}


@dataclasses.dataclass(eq=False)
class Node:
    """A node is an operation on scalars or, if it has no `kind`, one that stays as it is."""

    op: Op
    kind: tuple[Hashable, ...] | None  # nodes of one kind can run as one operation
    operands: list[int]  # the numbers of cells
    weights: list[float] | None = None  # if it is a weighted sum of its operands


class Cell(NamedTuple):
    """A cell is one scalar: an element of an array, the result of a node, or a constant."""

    source: Var | Node | np.generic
    position: int = 0


class Graph:
    def __init__(self, program: Program) -> None:
        self.program = program
        self.cells: list[Cell] = []
        self.nodes: list[Node] = []
        self.known: dict[Var, np.ndarray] = {}
        self.assembled: dict[Var, np.ndarray] = {}  # values that exist only as numbers of cells
        self._numbered: dict[Var, np.ndarray] = {}
        self._varying = dependents(program, [i < 2 for i in range(len(program.inputs))])
        kept = _under_roots(program)
        for op in program.ops:
            if op in kept or not _is_plain(op) or not self._absorb(op):
                self.nodes.append(Node(op, None, self.cells_behind(op.inputs)))

    def add(self, node: Node) -> int:
        self.nodes.append(node)
        return self.new_cell(node)

    def new_cell(self, source: Node | np.generic) -> int:
        self.cells.append(Cell(source))
        return len(self.cells) - 1

    def cells_behind(self, atoms: tuple[Atom, ...]) -> list[int]:
        """Return the cells that must be computed before these atoms can be assembled."""
        parts = (self.assembled[x] for x in atoms if is_among(x, self.assembled))
        return [number for part in parts for number in part.ravel().tolist()]

    def _absorb(self, op: Op) -> bool:
        """Express an operation by cells, and return whether that was possible."""
        known = [self._value(atom) for atom in op.inputs]
        values = [x for x in known if x is not None]
        if len(values) == len(known) and _is_index_arithmetic(op):
            self.known.update(zip(op.outputs, fold(op, values), strict=True))
            return True
        if op.name in _GROUPED and op.outputs[0].size == 1:
            results: list[np.ndarray] | None = [self._scalar(op, known)]
        elif op.name in _SCATTERS:
            results = self._scatter(op, known[1])
        else:
            results = self._move(op, known) if op.name in MOVEMENT else None
        if results is not None:
            self.assembled.update(zip(op.outputs, results, strict=True))
        return results is not None

    def _value(self, atom: Atom) -> np.ndarray | None:
        return self.known.get(atom) if isinstance(atom, Var) else np.asarray(atom)

    def _numbers(self, atom: Atom) -> np.ndarray:
        if is_among(atom, self.assembled):
            return self.assembled[atom]
        if is_among(atom, self._numbered):
            return self._numbered[atom]
        numbers = len(self.cells) + np.arange(atom.size, dtype=np.int32).reshape(atom.shape)
        if (value := self._value(atom)) is not None:
            self.cells += map(Cell, value.flat)
        elif isinstance(atom, Var):
            self.cells += (Cell(atom, position) for position in range(atom.size))
            self._numbered[atom] = numbers
        return numbers

    def _scalar(self, op: Op, known: list[np.ndarray | None]) -> np.ndarray:
        """Add the node of a scalar operation, and return the number of its cell.

        Operands that vary with t or y make another kind of node, so that the others stay real in a
        composed step.
        """
        operands = [(is_among(x, self._varying), self._numbers(x).item()) for x in op.inputs]
        exponent = known[1].item() if op.name == "pow" and known[1] is not None else None
        types = tuple(atom.dtype for atom in op.inputs)
        varies, numbers = zip(*operands, strict=True)
        kind = op.name, tuple(op.params.items()), types, varies, exponent
        return np.full(op.outputs[0].shape, self.add(Node(op, kind, list(numbers))), np.int32)

    def _move(self, op: Op, known: list[np.ndarray | None]) -> list[np.ndarray] | None:
        """Follow a move that picks or joins scalars. Whole arrays move faster by themselves."""
        size = max(x.size for x in op.outputs)
        joins = reads(op.inputs, self.assembled) and size <= sum(x.size for x in op.inputs)
        fills = op.name == "broadcast_in_dim" and known[0] is not None and not known[0].ndim
        if size == 1 or joins or (fills and size <= self.program.inputs[1].size):
            return moved_numbers(op, lambda i: self._numbers(op.inputs[i]), known)
        return None

    def _scatter(self, op: Op, index: np.ndarray | None) -> list[np.ndarray] | None:
        """Follow `x.at[i]` of a vector for one known i. Return None for any other scatter."""
        target, _, update = op.inputs
        if index is None or not (target.ndim == index.size == update.size == 1):
            return None
        if not 0 <= (at := index.item()) < target.size or not is_inexact(target):
            return None
        result, new = self._numbers(target).copy(), self._numbers(update).item()
        if op.name != "scatter":
            kind = SUM, target.dtype, op.outputs[0] in self._varying
            weights = [1.0, 1.0 if op.name == "scatter-add" else -1.0]
            new = self.add(Node(op, kind, [result[at].item(), new], weights))
        result[at] = new
        return [result]

    def varies(self, node: Node) -> bool:
        return node.op.outputs[0] in self._varying

    def needs(self, node: Node) -> Iterator[Var | Node]:
        """Yield the values and nodes that must be computed before a node can run."""
        sources = [self.cells[number].source for number in node.operands]
        for source in (*sources, *(node.op.inputs if node.kind is None else ())):
            if isinstance(source, Var | Node):
                yield source


def _is_plain(op: Op) -> bool:
    atoms = (*op.inputs, *op.outputs)
    return bool(op.outputs) and all(
        x.size and isinstance(x.dtype, np.dtype) and x.dtype.kind in "biuf" for x in atoms
    )


def _is_index_arithmetic(op: Op) -> bool:
    if op.name == "convert_element_type" and op.outputs[0].size == 1:
        return True
    is_simple = op.name in NUMPY or op.name in ELEMENTWISE
    return is_simple and all(not is_inexact(x) and x.size <= _MAX_FOLDED for x in op.outputs)


def _under_roots(program: Program) -> set[Op]:
    """Return the roots of sums of squares, and the operations that make those sums.

    They are not regrouped, since the continuation treats such a root apart and must recognise it.
    """
    roots = [op for op in program.ops if op.name in ("sqrt", "pow")]
    safe = never_negative(program) if roots else set()
    # The real part of an `abs` is never negative, so it needs no such care.
    sizes = (op for op in program.ops if op.name == "abs" and op.inputs[0].dtype.kind == "f")
    bases = safe - {op.outputs[0] for op in sizes}
    kept = {op for op in roots if is_among(op.inputs[0], bases)}
    wanted = {op.inputs[0] for op in kept}
    for op in reversed(program.ops):
        if any(var in wanted for var in op.outputs):
            kept.add(op)
            wanted.update(x for x in op.inputs if is_among(x, safe))
    return kept
