"""Turn nodes into a `Table`, and run that in their place."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...primitives import STEPWISE, TRANSCENDENTAL, names
from ...rows import take_known
from . import tables
from .graph import PRODUCT, SUM, Node
from .looped import run_table
from .tables import ARITY, CONSTANTS, ONE, ZERO, Entry, Formula, Table
from .values import Values

_CHOICES = names("clamp max min select_n")
_FLAT = STEPWISE | names("stop_gradient")
_KNOWN: dict[Hashable, Formula] = {
    SUM: tables.WEIGHTED_SUM,
    PRODUCT: tables.PRODUCT_OF_ALL,
    "div": tables.QUOTIENT,
}


def fits_table(node: Node, dtype: np.dtype) -> bool:
    """Tell whether floats of that type can hold all that a node reads and gives."""
    if node.kind is None or len(node.operands) > ARITY:
        return False
    atoms = node.op.outputs if node.kind[0] in _KNOWN else node.op.inputs + node.op.outputs
    return all(x.dtype in (dtype, bool) for x in atoms)


def run_as_table(nodes: list[Node], groups: list[list[Node]], values: Values) -> None:
    """Run some nodes of the groups, and store the results that others need."""
    graph, own = values.graph, set(nodes)
    dtype, read = graph.program.inputs[0].dtype, itertools.chain(*(x.operands for x in nodes))
    outside = [x for x in dict.fromkeys(read) if graph.cells[x].source not in own]
    inputs, index = values.locate(outside, dtype)
    table, formulas = Table(list(map(len, inputs))), dict[Hashable, Formula]()
    given, numbers = dict(zip(outside, index, strict=True)), dict[Hashable, int]()
    for node in nodes:
        operands = [
            len(CONSTANTS) + given[x] if x in given else numbers[graph.cells[x].source]
            for x in node.operands
        ]
        numbers[node] = table.add(_entry(node, operands, formulas, dtype))

    others = (node.operands for group in groups for node in group if node not in own)
    cells = itertools.chain(graph.cells_behind(graph.program.outputs), *others)
    needed = {graph.cells[x].source for x in cells}
    kept = [node for node in nodes if node in needed]
    found = run_table(table, [numbers[x] for x in kept], list(map(jnp.asarray, inputs)))
    for kind in (dtype, np.dtype(bool)):
        if alike := [i for i, node in enumerate(kept) if node.op.outputs[0].dtype == kind]:
            values.store([kept[i] for i in alike], take_known(found, np.array(alike)).astype(kind))


def _entry(
    node: Node, operands: list[int], formulas: dict[Hashable, Formula], dtype: np.dtype
) -> Entry:
    """Make the entry of a node. Nodes of one kind share a formula, whether they vary or not."""
    assert node.kind is not None
    padding = ARITY - len(operands)
    if node.weights is not None:
        return Entry(_KNOWN[SUM], (*operands, *[ZERO] * padding), (*node.weights, *[1.0] * padding))
    key = *node.kind[:3], node.kind[-1]
    formula = _KNOWN.get(node.kind[0]) or formulas.setdefault(key, _formula(node, dtype))
    return Entry(formula, (*operands, *[ONE] * padding))


def _formula(node: Node, dtype: np.dtype) -> Formula:
    assert node.kind is not None
    op, exponent = node.op, node.kind[-1]

    def compute(xs: Sequence[Array], _: object) -> Array:
        operands = [x.astype(atom.dtype) for x, atom in zip(xs, op.inputs, strict=False)]
        known = [] if exponent is None else [np.array(exponent, dtype)]  # rules are faster so
        return op.bind_elements(*operands[: len(operands) - len(known)], *known).astype(dtype)

    is_flat = op.outputs[0].dtype == bool or op.name in _FLAT
    return Formula(compute, op.name in TRANSCENDENTAL, op.name in _CHOICES, is_flat)
