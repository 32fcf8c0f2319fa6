"""Sort nodes into as few groups as their order allows, and run each as one array operation."""

from __future__ import annotations

import collections
import functools
import itertools
from collections.abc import Callable, Hashable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...._types import AnyArray
from ...dataflow import is_among
from ...jaxprs import Atom, Var
from ...rows import take_known
from .graph import PRODUCT, SUM, Cell, Graph, Node


def in_groups(nodes: list[Node], graph: Graph) -> list[list[Node]]:
    """Sort the nodes into groups of one kind, in an order in which they can run.

    Each group takes all the ready nodes of the kind with the longest path still ahead of it.
    """
    makers = {var: node for node in nodes if node.kind is None for var in node.op.outputs}
    users: dict[Node, list[Node]] = {node: [] for node in nodes}
    waiting = {}
    for node in nodes:
        found = (makers.get(x) if isinstance(x, Var) else x for x in graph.needs(node))
        waiting[node] = len(needed := dict.fromkeys(filter(None, found)))
        for other in needed:
            users[other].append(node)
    heights: dict[Node, int] = {}
    for node in reversed(nodes):
        heights[node] = 1 + max(map(heights.__getitem__, users[node]), default=0)

    ready: dict[Hashable, list[Node]] = collections.defaultdict(list)
    urgency: collections.Counter[Hashable] = collections.Counter()
    groups, freed = [], [node for node in nodes if not waiting[node]]
    while freed or ready:
        for node in freed:
            kind: Hashable = node.kind or node
            ready[kind].append(node)
            urgency[kind] = max(urgency[kind], heights[node])
        ((kind, _),) = urgency.most_common(1)
        del urgency[kind]
        groups.append(ready.pop(kind))
        freed = []
        for user in (user for node in groups[-1] for user in users[node]):
            waiting[user] -= 1
            freed += [user] * (not waiting[user])
    return groups


def run_groups(graph: Graph, groups: list[list[Node]], *args: Array) -> list[AnyArray]:
    values = _Values(graph, args)
    for group in groups:
        op, kind = group[0].op, group[0].kind
        with op.attributed():
            if kind is None:
                results = op.bind(*map(values.whole, op.inputs))
                values.arrays.update(zip(op.outputs, results, strict=True))
            else:
                values.store(group, _MERGED.get(kind[0], _elementwise)(group, values))
    return list(map(values.whole, graph.program.outputs))


class _Values:
    """Hold what has been computed so far. The results of a group stand under its first node."""

    def __init__(self, graph: Graph, args: Sequence[Array]) -> None:
        self.graph = graph
        self.arrays: dict[Var | Node, AnyArray] = dict(zip(graph.program.inputs, args, strict=True))
        self.places: dict[Node, Cell] = {}

    def store(self, group: list[Node], results: Array) -> None:
        self.arrays[group[0]] = results
        self.places.update((node, Cell(group[0], i)) for i, node in enumerate(group))

    def whole(self, atom: Atom) -> AnyArray:
        if not isinstance(atom, Var):
            return atom
        if is_among(atom, self.graph.known):
            return self.graph.known[atom]
        if atom not in self.arrays:
            self.arrays[atom] = self.take(self.graph.assembled[atom])
        return self.arrays[atom]

    def take(self, numbers: np.ndarray) -> AnyArray:
        """Fetch the numbered cells by one gather, from all their arrays laid end to end."""
        cells = [self.graph.cells[number] for number in numbers.ravel().tolist()]
        cells = [self.places[x.source] if isinstance(x.source, Node) else x for x in cells]
        constants = [x.source for x in cells if isinstance(x.source, np.generic)]
        if len(constants) == len(cells):
            return np.array(constants).reshape(numbers.shape)
        sources = dict.fromkeys(x.source for x in cells if not isinstance(x.source, np.generic))
        parts = [jnp.ravel(self.arrays[source]) for source in sources]
        starts = itertools.accumulate((len(part) for part in parts), initial=0)
        offsets = dict(zip([*sources, None], starts, strict=True))
        bits = np.array(constants, parts[0].dtype).view(f"u{parts[0].dtype.itemsize}")
        distinct, which = np.unique(bits, return_inverse=True)  # bits tell -0.0 from 0.0
        of_constants = iter(offsets[None] + which)
        index = [
            next(of_constants) if isinstance(source, np.generic) else offsets[source] + position
            for source, position in cells
        ]
        pool = lax.concatenate([*parts, distinct.view(parts[0].dtype)] if constants else parts, 0)
        return take_known(pool, np.reshape(index, numbers.shape))


def _elementwise(group: list[Node], values: _Values) -> Array:
    op, columns = group[0].op, np.array([node.operands for node in group]).T
    operands = list(map(values.take, columns))
    if op.name == "pow" and isinstance(operands[1], np.ndarray) and len(set(operands[1])) == 1:
        operands[1] = np.array(operands[1][0])  # rules are faster with one known exponent
    return op.bind_elements(*operands)


def _sums(group: list[Node], values: _Values) -> Array:
    terms = _padded_operands(group, values, 0)
    weights = np.ones(terms.shape, terms.dtype)
    for i, node in enumerate(group):
        weights[: len(node.operands), i] = node.weights
    return functools.reduce(lax.add, list(terms if (weights == 1).all() else terms * weights))


def _products(group: list[Node], values: _Values) -> Array:
    return functools.reduce(lax.mul, list(_padded_operands(group, values, 1)))


def _padded_operands(group: list[Node], values: _Values, neutral: int) -> Array:
    padding = values.graph.new_cell(group[0].op.outputs[0].dtype.type(neutral))
    numbers = np.full((max(len(node.operands) for node in group), len(group)), padding)
    for i, node in enumerate(group):
        numbers[: len(node.operands), i] = node.operands
    return jnp.asarray(values.take(numbers))


_MERGED: dict[Hashable, Callable[[list[Node], _Values], Array]] = {SUM: _sums, PRODUCT: _products}
