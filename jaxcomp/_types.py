"""Names and tests for the kinds of value that recur. Every layer may import them."""

import numbers
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, TypeGuard

import numpy as np
from jax import Array, Ref

# Nested containers of arrays, whose structure no annotation can state.
PyTree: TypeAlias = Any

# What users pass.
Y: TypeAlias = PyTree  # a state
Args: TypeAlias = PyTree  # which may also hold anything that is not an array
RealLike: TypeAlias = float | np.floating | np.integer | np.ndarray | Array  # one real number
TimesLike: TypeAlias = RealLike | Sequence[RealLike]
SpanLike: TypeAlias = Sequence[RealLike] | np.ndarray | Array  # (t0, t1)
# The time is a traced array, but users annotate it in many ways, so any type is accepted.
StateFunction: TypeAlias = Callable[[Any, Y, Args], PyTree]
VectorField: TypeAlias = Callable[[Any, Y, Args], Y]

# A NumPy array, whose value is known while tracing, or a JAX array, which may be traced.
AnyArray: TypeAlias = np.ndarray | Array

# In the loop, the members of a block lie along the last axis, the lanes.
FlatState: TypeAlias = Array  # (size, lanes)
Time: TypeAlias = Array  # (lanes,): a time, or the length of a step
Mask: TypeAlias = Array  # (lanes,) of bool


def is_array(x: object) -> TypeGuard[AnyArray]:
    """Return True for a JAX array or `Ref`, or a NumPy array or scalar that holds numbers."""
    is_numpy = isinstance(x, np.ndarray | np.generic) and x.dtype.kind not in "OSUMm"
    return is_numpy or isinstance(x, (Array, Ref))


def is_number_list(x: object) -> bool:
    """Return True for a list that stands for an array: one of scalars, or of such lists."""

    def is_entry(item: object) -> bool:
        is_scalar = isinstance(item, numbers.Number) or (is_array(item) and item.ndim == 0)
        return is_scalar or is_number_list(item)

    if not isinstance(x, list) or not x or not all(map(is_entry, x)):
        return False
    return len({len(item) if isinstance(item, list) else None for item in x}) == 1
