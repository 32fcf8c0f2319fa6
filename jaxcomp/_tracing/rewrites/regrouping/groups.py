"""Sort nodes into as few groups as their order allows, and run each as one array operation."""

from __future__ import annotations

import collections
import functools
import itertools
from collections.abc import Callable, Hashable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...._types import AnyArray
from ...jaxprs import Var
from .graph import PRODUCT, SUM, Graph, Node
from .tabulating import fits_table, run_as_table
from .values import Values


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


def run_groups(
    graph: Graph, groups: list[list[Node]], least_looped: float, *args: Array
) -> list[AnyArray]:
    """Run the groups. A loop takes the place of `least_looped` or more in a row, if it can."""
    values, dtype = Values(graph, args), graph.program.inputs[0].dtype
    for fits, together in itertools.groupby(groups, lambda group: fits_table(group[0], dtype)):
        stretch = list(together)
        if fits and len(stretch) >= least_looped:
            run_as_table([node for group in stretch for node in group], groups, values)
            continue
        for group in stretch:
            _run_group(group, values)
    return list(map(values.whole, graph.program.outputs))


def _run_group(group: list[Node], values: Values) -> None:
    op, kind = group[0].op, group[0].kind
    with op.attributed():
        if kind is None:
            results = op.bind(*map(values.whole, op.inputs))
            values.arrays.update(zip(op.outputs, results, strict=True))
        else:
            values.store(group, _MERGED.get(kind[0], _elementwise)(group, values))


def _elementwise(group: list[Node], values: Values) -> Array:
    op, columns = group[0].op, np.array([node.operands for node in group]).T
    operands = list(map(values.take, columns))
    if op.name == "pow" and isinstance(operands[1], np.ndarray) and len(set(operands[1])) == 1:
        operands[1] = np.array(operands[1][0])  # rules are faster with one known exponent
    return op.bind_elements(*operands)


def _sums(group: list[Node], values: Values) -> Array:
    terms = _padded_operands(group, values, 0)
    weights = np.ones(terms.shape, terms.dtype)
    for i, node in enumerate(group):
        weights[: len(node.operands), i] = node.weights
    return functools.reduce(lax.add, list(terms if (weights == 1).all() else terms * weights))


def _products(group: list[Node], values: Values) -> Array:
    return functools.reduce(lax.mul, list(_padded_operands(group, values, 1)))


def _padded_operands(group: list[Node], values: Values, neutral: int) -> Array:
    padding = values.graph.new_cell(group[0].op.outputs[0].dtype.type(neutral))
    numbers = np.full((max(len(node.operands) for node in group), len(group)), padding)
    for i, node in enumerate(group):
        numbers[: len(node.operands), i] = node.operands
    return jnp.asarray(values.take(numbers))


_MERGED: dict[Hashable, Callable[[list[Node], Values], Array]] = {SUM: _sums, PRODUCT: _products}
