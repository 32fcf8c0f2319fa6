"""Lay a pytree out as one flat real vector. A complex leaf has its real part first."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from .._types import PyTree


@dataclasses.dataclass(frozen=True)
class Layout:
    """A layout says where each leaf of a pytree lies in the flat vector."""

    structure: Any  # a PyTreeDef, which mypy does not take for a type
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]
    dtype: np.dtype  # of the flat vector

    @classmethod
    def of(cls, tree: PyTree, dtype: DTypeLike) -> Layout:
        leaves, structure = jax.tree.flatten(tree)
        shapes = tuple(tuple(leaf.shape) for leaf in leaves)
        return cls(structure, shapes, tuple(leaf.dtype for leaf in leaves), jnp.dtype(dtype))

    @property
    def size(self) -> int:
        leaves = zip(self.shapes, self.dtypes, strict=True)
        return sum(math.prod(shape) * (2 if is_complex(dtype) else 1) for shape, dtype in leaves)

    def flatten(self, tree: PyTree) -> Array:
        parts = []
        for leaf, dtype in zip(self.structure.flatten_up_to(tree), self.dtypes, strict=True):
            parts += [jnp.real(leaf), jnp.imag(leaf)] if is_complex(dtype) else [leaf]
        parts = [jnp.ravel(jnp.asarray(part).astype(self.dtype)) for part in parts]
        return jnp.concatenate(parts) if parts else jnp.zeros(0, self.dtype)

    def element_at(self, index: int) -> int:
        """Return the number of the element, counted through all leaves, that a flat index is of."""
        sizes = [math.prod(shape) for shape in self.shapes]
        numbers = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
        parts = (np.tile(x, 1 + is_complex(d)) for x, d in zip(numbers, self.dtypes, strict=True))
        return int(np.concatenate(list(parts))[index])

    def spread(self, tree: PyTree) -> list[Array]:
        """Broadcast a prefix of the pytree, such as a single number, to a list of full leaves."""
        blank = self.structure.unflatten([0] * len(self.shapes))
        leaves = zip(jax.tree.leaves(jax.tree.broadcast(tree, blank)), self.shapes, strict=True)
        return [jnp.broadcast_to(x, shape) for x, shape in leaves]

    def unflatten(self, flat: Array) -> PyTree:
        """Rebuild the pytree in the precision of `flat`, whose leading axes lead every leaf."""
        leaves, start = [], 0
        for shape, dtype in zip(self.shapes, self.dtypes, strict=True):
            parts = []
            for _ in range(2 if is_complex(dtype) else 1):
                stop = start + math.prod(shape)
                part = lax.slice_in_dim(flat, start, stop, axis=-1)
                parts.append(part.reshape(*flat.shape[:-1], *shape))
                start = stop
            leaves.append(lax.complex(*parts) if is_complex(dtype) else parts[0])
        return self.structure.unflatten(leaves)

    def restore(self, flat: Array) -> PyTree:
        """Rebuild the pytree with each leaf in its original dtype."""
        leaves = zip(jax.tree.leaves(self.unflatten(flat)), self.dtypes, strict=True)
        return self.structure.unflatten([leaf.astype(dtype) for leaf, dtype in leaves])

    def restore_magnitudes(self, flat: Array) -> PyTree:
        """Restore sizes, such as errors, which are real even for a complex leaf."""
        return jax.tree.map(jnp.abs, self.restore(flat))


def is_complex(dtype: DTypeLike) -> bool:
    return jnp.issubdtype(dtype, jnp.complexfloating)
