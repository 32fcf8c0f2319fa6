"""Track the mesh axes along which values vary, which are part of their types in `shard_map`."""

from __future__ import annotations

from collections.abc import Sequence

import jax
from jax import Array, lax
from jax.core import ShapedArray
from jax.sharding import PartitionSpec
from jax.typing import DTypeLike


def vary_alike(values: Sequence[Array]) -> list[Array]:
    """Mark every value as varying along each mesh axis along which any of them does."""
    axes = frozenset().union(*(jax.typeof(x).mat.varying for x in values))
    missing = [tuple(axes - jax.typeof(x).mat.varying) for x in values]
    pairs = zip(values, missing, strict=True)
    return [lax.pcast(x, names, to="varying") if names else x for x, names in pairs]


def type_like(model: ShapedArray, shape: tuple[int, ...], dtype: DTypeLike) -> ShapedArray:
    """Return the type of an unsharded array that varies between devices as `model` does."""
    sharding = model.sharding.update(spec=PartitionSpec())
    return model.update(shape=shape, dtype=dtype, weak_type=False, sharding=sharding)
