"""Hold the arrays that a regrouped program has computed, and fetch scalars from them."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...._types import AnyArray
from ...dataflow import is_among
from ...jaxprs import Atom, Var
from ...rows import take_known
from .graph import Cell, Graph, Node


class Values:
    """The results of a group stand under its first node."""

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
        sources = [self.graph.cells[number].source for number in numbers.ravel().tolist()]
        if all(isinstance(x, np.generic) for x in sources):
            return np.array(sources).reshape(numbers.shape)
        parts, index = self.locate(numbers.ravel().tolist())
        return take_known(lax.concatenate(parts, 0), np.reshape(index, numbers.shape))

    def locate(
        self, numbers: list[int], dtype: np.dtype | None = None
    ) -> tuple[list[AnyArray], list[int]]:
        """Return the vectors that hold those cells, and the place of each if they are joined."""
        cells = [self.graph.cells[number] for number in numbers]
        cells = [self.places[x.source] if isinstance(x.source, Node) else x for x in cells]
        constants = [x.source for x in cells if isinstance(x.source, np.generic)]
        sources = dict.fromkeys(x.source for x in cells if not isinstance(x.source, np.generic))
        parts: list[AnyArray] = [jnp.ravel(self.arrays[source]) for source in sources]
        dtype = parts[0].dtype if dtype is None else dtype
        starts = itertools.accumulate((len(part) for part in parts), initial=0)
        offsets = dict(zip([*sources, None], starts, strict=True))
        bits = np.array(constants, dtype).view(f"u{dtype.itemsize}")
        distinct, which = np.unique(bits, return_inverse=True)  # bits tell -0.0 from 0.0
        of_constants = iter(offsets[None] + which)
        index = [
            next(of_constants) if isinstance(source, np.generic) else offsets[source] + position
            for source, position in cells
        ]
        return [x.astype(dtype) for x in parts] + [distinct.view(dtype)] * bool(constants), index
