"""Merge chains of additions into trees of weighted sums, and chains of products into one.

No factor is spread over a sum, since that would change what cancels. Factors keep their order,
since another could overflow.
"""

from __future__ import annotations

import collections
import dataclasses
from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np

from ...interpreter import is_inexact
from .graph import PRODUCT, SUM, Graph, Node

_WIDTH = 4  # operands of one node; a longer sum is a tree, so that little padding is needed
_SIGNS = {"add": [1.0, 1.0], "add_any": [1.0, 1.0], "sub": [1.0, -1.0], "neg": [-1.0]}

OwnNodes: TypeAlias = Callable[[Node], list[Node | None]]  # the operands that no one else uses


def with_merged_chains(graph: Graph) -> list[Node]:
    """Merge the chains, and return the remaining nodes in an order in which they can run."""
    numbers = [number for node in graph.nodes for number in node.operands]
    uses = collections.Counter(numbers + graph.cells_behind(graph.program.outputs))

    def own_nodes(node: Node) -> list[Node | None]:
        sources = (graph.cells[x].source if uses[x] == 1 else None for x in node.operands)
        return [x if isinstance(x, Node) else None for x in sources]

    absorbed = set(_merge_sums(graph, own_nodes))
    nodes = [node for node in graph.nodes if node not in absorbed]
    absorbed = set(_merge_products(nodes, graph, own_nodes))
    return [part for node in nodes if node not in absorbed for part in _tree(node, graph)]


def _merge_sums(graph: Graph, own_nodes: OwnNodes) -> Iterator[Node]:
    """Turn additions into weighted sums, and yield the nodes that those absorb."""
    for node in filter(_becomes_sum, graph.nodes):
        node.weights = list(node.weights or _SIGNS[node.op.name])
        node.kind = SUM, node.op.outputs[0].dtype, graph.varies(node)
        inner = own_nodes(node)
        for place, child in enumerate(inner):
            if child and (term := _as_term(child, graph)):
                node.weights[place] *= term[0]
                node.operands[place], inner[place] = term[1], None
                yield child
        if (longest := _chain(node.weights, inner)) is not None:
            yield _continue(node, longest, inner)


def _merge_products(nodes: list[Node], graph: Graph, own_nodes: OwnNodes) -> Iterator[Node]:
    for node in filter(_is_product, nodes):
        node.kind = PRODUCT, node.op.outputs[0].dtype, graph.varies(node)
        for place, child in enumerate(own_nodes(node)):
            if child and _is_product(child) and len(child.operands) < _WIDTH:
                node.operands = [*child.operands, node.operands[1 - place]]
                yield child
                break
        needed = [x for x in node.operands if graph.cells[x].source != 1]
        node.operands = needed or node.operands


def _is_product(node: Node) -> bool:
    return node.kind is not None and node.op.name == "mul" and is_inexact(node.op.outputs[0])


def _becomes_sum(node: Node) -> bool:
    is_linear = node.weights is not None or (node.kind is not None and node.op.name in _SIGNS)
    return is_linear and is_inexact(node.op.outputs[0])


def _as_term(node: Node, graph: Graph) -> tuple[float, int] | None:
    """Return the factor and the operand of a constant multiple, or None for any other node."""
    if node.weights is not None:
        return (node.weights[0], node.operands[0]) if len(node.weights) == 1 else None
    for place, number in enumerate(node.operands if node.op.name == "mul" else ()):
        if isinstance(factor := graph.cells[number].source, np.floating):
            return float(factor), node.operands[1 - place]
    return None


def _chain(weights: list[float], inner: list[Node | None]) -> int | None:
    """Return the place of the longest sum with a weight of 1. Other sums keep their brackets."""
    pairs = enumerate(zip(weights, inner, strict=True))
    sums = {i: len(x.weights) for i, (weight, x) in pairs if x and x.weights and weight == 1}
    return max(sums, key=sums.__getitem__, default=None)


def _continue(node: Node, place: int, inner: list[Node | None]) -> Node:
    """Let the node take over the terms of its operand, and add its other term last."""
    child = inner[place]
    assert child is not None and child.weights is not None and node.weights is not None
    del node.operands[place], node.weights[place]
    child.operands += node.operands
    child.weights += node.weights
    node.operands, node.weights = child.operands, child.weights
    return child


def _tree(node: Node, graph: Graph) -> list[Node]:
    """Split a long sum into a tree of short ones, with the root last."""
    parts: list[Node] = []
    while node.weights is not None and len(node.weights) > _WIDTH:
        cuts = [slice(start, start + _WIDTH) for start in range(0, len(node.weights), _WIDTH)]
        level = [
            dataclasses.replace(node, operands=node.operands[cut], weights=node.weights[cut])
            for cut in cuts
        ]
        node.operands, node.weights = list(map(graph.new_cell, level)), [1.0] * len(level)
        parts += level
    return [*parts, node]
