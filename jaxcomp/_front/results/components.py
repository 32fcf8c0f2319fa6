"""Name the components of one state. They are numbered through its leaves, in order."""

from __future__ import annotations

import jax
import numpy as np

from ..._types import Y

# In place of the number of the component, or of the input, that is at fault.
NOT_SOUGHT, NOT_FOUND = -1, -2


def elements(y: Y) -> np.ndarray:
    return np.concatenate([np.zeros(0), *map(np.ravel, jax.tree.leaves(y))])


def named(y: Y, number: int) -> str:
    """Return a component's place and value, such as "y['u'][3, 4] = 0.5"."""
    for path, leaf in jax.tree.leaves_with_path(y):
        if number < leaf.size:
            index = [int(i) for i in np.unravel_index(number, leaf.shape)]
            return f"y{jax.tree_util.keystr(path)}{index or ''} = {leaf.flat[number].item():.3g}"
        number -= leaf.size
    raise AssertionError("The state has no such component.")
