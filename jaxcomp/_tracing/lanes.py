"""Operations that treat each lane by itself."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._types import Mask

Tree = TypeVar("Tree")


def select(mask: Mask, new: Tree, old: Tree) -> Tree:
    """Lane by lane, between two pytrees. A mask with more axes broadcasts against each leaf."""
    return jax.tree.map(lambda a, b: jnp.where(mask, a, b), new, old)


def largest(x: Array) -> Array:
    """Over the components, of which there may be none."""
    return jnp.max(x, axis=0) if len(x) else jnp.zeros(x.shape[1:], x.dtype)


def where_needed(mask: Array, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
    """Like `select`, but skips the work when no lane needs it."""
    return lax.cond(jnp.any(mask), lambda: select(mask, compute(), otherwise), lambda: otherwise)
