"""Lay the leaves of a pytree end to end. XLA compiles a loop for each array that is moved."""

from __future__ import annotations

from collections.abc import Callable, Hashable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._tracing.lanes import Tree


def packing(like: Tree) -> tuple[Callable[[Tree], list[Array]], Callable[[list[Array]], Tree]]:
    """To and from a few arrays `(rows, lanes)`: one for each count of lanes, and exact dtype."""
    leaves, structure = jax.tree.flatten(like)
    widest = max((x.dtype for x in leaves if x.dtype.kind == "f"), default=np.dtype(bool))
    groups: dict[Hashable, list[int]] = {}
    dtypes = [widest if np.can_cast(x.dtype, widest) else x.dtype for x in leaves]
    for i, x in enumerate(leaves):
        groups.setdefault((dtypes[i], x.shape[-1]), []).append(i)

    def pack(tree: Tree) -> list[Array]:
        rows = [_rows(x).astype(d) for x, d in zip(jax.tree.leaves(tree), dtypes, strict=True)]
        return [jnp.concatenate([rows[i] for i in group]) for group in groups.values()]

    def unpack(arrays: list[Array]) -> Tree:
        found = {}
        for group, array in zip(groups.values(), arrays, strict=True):
            parts = lax.split(array, [leaves[i].size // array.shape[-1] for i in group])
            for i, part in zip(group, parts, strict=True):
                found[i] = part.reshape(leaves[i].shape).astype(leaves[i].dtype)
        return jax.tree.unflatten(structure, [found[i] for i in range(len(leaves))])

    return pack, unpack


def _rows(x: Array) -> Array:
    return x.reshape(x.size // x.shape[-1], x.shape[-1])
