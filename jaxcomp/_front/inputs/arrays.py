"""Turn input, as people write it, into arrays. Nothing here starts a computation on a device."""

from __future__ import annotations

import datetime
import numbers
from typing import TypeGuard

import jax
import jax.numpy as jnp
import numpy as np

from ..._tracing.jaxprs import is_traced
from ..._types import AnyArray, Y, is_array, is_number_list
from .tables import as_numpy, is_table

_REAL = (jnp.floating, jnp.integer)


def known(x: AnyArray | None) -> np.ndarray | None:
    """Return `x` as a NumPy array, or None if it is None or is being traced."""
    return None if x is None or is_traced(x) else np.asarray(x)


def refuse_dates(x: object, name: str) -> None:
    is_numpy = isinstance(x, np.ndarray | np.generic)
    first = x.flat[0] if isinstance(x, np.ndarray) and x.dtype.hasobject and x.size else x
    if isinstance(first, datetime.timedelta | datetime.date) or (is_numpy and x.dtype.kind in "mM"):  # type: ignore[attr-defined]
        raise TypeError(
            f"{name} must be numbers, not timedelta or datetime values. Convert them to the unit "
            'that the field uses, such as with (times - start) / np.timedelta64(1, "s").'
        )


def refuse_symbolic(shape: tuple[int, ...]) -> None:
    if any(map(jax.export.is_symbolic_dim, shape)):
        raise ValueError(
            f"A solve needs sizes that are known, but got the symbolic shape {shape}. Export it "
            "for a fixed number of members, or loop over them with jax.lax.map."
        )


def as_real(x: object, name: str) -> AnyArray:
    """Convert `x` to a real array, or raise a `TypeError` that calls it `name`.

    Known values other than float32 become float64, so that 1 and 1.0 compile to the same program.
    """
    if type(x) in (float, int):
        return np.asarray(x, float)
    is_tracing = any(map(is_traced, jax.tree.leaves(x)))
    x = as_numpy(x) if is_table(x) else x
    try:
        array = jnp.asarray(x) if is_tracing else np.asarray(x)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be real numbers, not {x!r}.") from error
    refuse_dates(array, name)
    refuse_symbolic(array.shape)
    if not (array.dtype == float or any(jnp.issubdtype(array.dtype, kind) for kind in _REAL)):
        raise TypeError(f"{name} must be real numbers, not {x!r}.")
    return array if is_tracing or array.dtype == np.float32 else array.astype(float)


def as_scalar(x: object, name: str) -> AnyArray:
    array = as_real(x, name)
    if array.ndim:
        raise ValueError(f"{name} must be one number, but has shape {array.shape}. For many, vmap.")
    return array


def as_times(x: object, name: str) -> AnyArray:
    array = as_real(x, name)
    if array.ndim > 1:
        raise ValueError(f"{name} must be a list of times, but has shape {array.shape}.")
    return array.reshape(-1)


def as_state(y: Y, name: str = "y0") -> Y:
    """Convert a state to a pytree of floating-point arrays.

    Integers and Python numbers take the precision of the other leaves.
    """
    leaves, structure = jax.tree.flatten(y, is_leaf=is_number_list)
    leaves = [as_numpy(x) if is_table(x) else list(x) if type(x) is range else x for x in leaves]
    for leaf in leaves:
        refuse_dates(leaf[0] if isinstance(leaf, list) and leaf else leaf, name)
        refuse_symbolic(getattr(leaf, "shape", ()))
        if not (is_array(leaf) or isinstance(leaf, numbers.Number | list)):
            raise TypeError(f"{name} must hold numbers and arrays, but holds {leaf!r}.")
    dtype = working_dtype(leaves)
    return jax.tree.unflatten(structure, [_as_inexact(leaf, dtype) for leaf in leaves])


def working_dtype(y: Y) -> np.dtype:
    """Return the real dtype in which a state is integrated."""
    strong = [jnp.finfo(x.dtype).dtype for x in jax.tree.leaves(y) if _is_strong_float(x)]
    is_single = bool(strong) and all(dtype.itemsize <= 4 for dtype in strong)
    return jax.dtypes.canonicalize_dtype(np.float32 if is_single else np.float64)


def _is_strong_float(x: object) -> TypeGuard[AnyArray]:
    is_weak = getattr(x, "weak_type", False)
    return is_array(x) and jnp.issubdtype(x.dtype, jnp.inexact) and not is_weak


def _as_inexact(leaf: object, dtype: np.dtype) -> AnyArray:
    if _is_strong_float(leaf):
        return leaf
    library = jnp if any(map(is_traced, jax.tree.leaves(leaf))) else np
    array = library.asarray(leaf)
    return array.astype(np.result_type(dtype, np.complex64) if array.dtype.kind == "c" else dtype)
