"""Times and data that differ between the members of an ensemble, in length too."""

from __future__ import annotations

import numbers
from types import ModuleType

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..._tracing.jaxprs import is_traced
from ..._types import AnyArray, PyTree, is_array
from .arrays import as_real, as_scalar, as_times, refuse_dates
from .axes import is_listing, stacked
from .tables import Form, as_numpy, is_table


class Each(eqx.Module):
    """A value for each member of an ensemble, as `each` returns it."""

    values: PyTree  # arrays with a first axis of members
    lengths: AnyArray | None  # of the members' rows before padding, if they came as a list


def each(values: PyTree) -> Each:
    """Give each member of an `ensemble` its own end of the span, times, or data of an event.

    It serves for t0, t1, `saveat`, `stops`, and an event's `at` and `data`.

    Args:
        values: An array with the members along its first axis, or a list with an item for each
            member. The items may differ in length, and are then padded. For `data` they may be
            pytrees or pandas frames. In an array of times, NaN at the end of a row is padding.

    Padded times fire nothing. They are NaN in `Solution.ts`, and their rows of `ys` are 1.

    Examples:
        >>> times = jc.each([[0.5, 1], [1]])
        >>> many = jc.ensemble(lambda t, y, args: -y, (0, 1), [1.0, 2.0], saveat=times)
        >>> print(many.ts.tolist())
        [[0.5, 1.0], [1.0, nan]]
    """
    values = as_numpy(values) if is_table(values) and not _holds_objects(values) else values
    if is_array(values) and values.ndim:
        return Each(values, None)
    if not (isinstance(values, list | tuple | range) or _holds_objects(values)):
        refuse_dates(values, "The values of each")
        raise TypeError(
            "each takes an array or a list, with an item for each member, not "
            f"{type(values).__name__}. For data with named columns, give {{name: each(column)}}."
        )
    if any(map(is_each, jax.tree.leaves(items := list(values), is_each))):
        raise TypeError("each cannot hold another each.")
    if all(map(_is_number, items)):
        return Each(library_for(items).asarray(items), None)
    return _padded([as_columns(x, f"item {i} of each") for i, x in enumerate(items)])


def is_each(x: object) -> bool:
    return isinstance(x, Each)


def refuse_each(value: PyTree, name: str) -> None:
    if any(map(is_each, jax.tree.leaves(value, is_each))):
        raise TypeError(
            f"{name} cannot hold each(...), which is for t0, t1, saveat, stops, and an event's at "
            "and data. In an ensemble, in_axes varies y0 and args. For all else, use jax.vmap."
        )


def as_time_or_each(x: object, name: str) -> AnyArray:
    """Convert one time to a scalar, or an `Each` of them to an array `(members,)`."""
    if not isinstance(x, Each):
        return as_scalar(x, name)
    if (times := _real_values(x, name)).ndim != 1:
        raise ValueError(f"{name} must be one number for each member, but has shape {times.shape}.")
    return times


def as_times_or_each(x: object, name: str) -> AnyArray:
    """Convert times to a vector, or an `Each` of them to `(members, times)`, padded with NaN."""
    if not isinstance(x, Each):
        return _shared_times(x, name)
    if (times := _real_values(x, name)).ndim > 2:
        raise ValueError(f"{name} must be a list of times for each member, not {times.shape[1:]}.")
    if x.lengths is None:
        return in_rows(times)
    is_given = np.arange(times.shape[1])[None] < x.lengths[:, None]
    return library_for((times, is_given)).where(is_given, times, np.nan)


def _shared_times(x: object, name: str) -> AnyArray:
    try:
        times = as_times(x, name)
    except (TypeError, ValueError) as error:
        error.add_note("To give each member of an ensemble its own times, use jaxcomp.each.")
        raise
    if not is_traced(times) and times.size and np.isnan(times).any():
        raise ValueError(f"{name} must not hold NaN, which pads only in each or under vmap.")
    return times


def in_rows(values: AnyArray) -> AnyArray:
    """Return an array `(members, rows, ...)`. One number for each member makes one row."""
    return values[:, None] if values.ndim == 1 else values


def _real_values(x: Each, name: str) -> AnyArray:
    if not is_array(x.values):
        raise TypeError(f"{name} must hold times, but each holds {jax.tree.structure(x.values)}.")
    return as_real(x.values, name)


def as_columns(data: PyTree, name: str) -> PyTree:
    """Convert a table to a pytree of arrays with a first axis of rows. An `Each` stays as it is."""

    def converted(x: PyTree) -> PyTree:
        if is_table(x):
            return as_numpy(x, Form.COLUMNS)
        if _is_list_of_rows(x):
            return stacked(list(x))
        refuse_dates(x, name)
        if not (is_each(x) or (is_array(x) and x.ndim and not getattr(x.dtype, "names", None))):
            raise TypeError(f"{name} must hold lists or arrays of numbers, but holds {x!r}.")
        return x

    def is_column(x: PyTree) -> bool:
        if _is_ambiguous(x):
            raise ValueError(
                f"{name} holds {len(x)} sequences of length {len(x)}, which could be rows or "
                "columns. Stack rows into one array, or put columns in a dict."
            )
        return is_each(x) or _is_list_of_rows(x)

    return jax.tree.map(converted, data, is_leaf=is_column)


def _one_length(lengths: set[int], name: str) -> int:
    if len(lengths) > 1:
        raise ValueError(f"The columns of {name} differ in length: {sorted(lengths)}.")
    return max(lengths, default=0)


def _padded(tables: list[PyTree]) -> Each:
    """Stack the members' tables. Short ones are filled up with a row that is never used."""
    counts = [{len(x) for x in jax.tree.leaves(table)} for table in tables]
    lengths = np.array([_one_length(x, f"item {i} of each") for i, x in enumerate(counts)])
    # An empty list says nothing of the structure, and would turn integers into floats.
    filled = {i: table for i, table in enumerate(tables) if lengths[i]} or {0: tables[0]}
    (first, form), *others = ((i, _form_of_row(table)) for i, table in filled.items())
    for number, other in others:
        if other != form:
            raise ValueError(
                f"The items of each must have rows of one form, but those of item {first} are "
                f"{form[1]} in {form[0]}, and those of item {number} {other[1]} in {other[0]}."
            )
    places = np.arange(lengths.max())
    rows = np.where(places < lengths[:, None], (lengths.cumsum() - lengths)[:, None] + places, 0)
    values = jax.tree.map(lambda *xs: library_for(xs).concatenate(xs)[rows], *filled.values())
    return Each(values, lengths)


def _form_of_row(table: PyTree) -> tuple[object, list[tuple[int, ...]]]:
    columns, structure = jax.tree.flatten(table)
    return structure, [x.shape[1:] for x in columns]


def library_for(tree: PyTree) -> ModuleType:
    """Return NumPy where it can serve, since JAX would compile for every new length."""
    return jnp if any(is_traced(x) or _is_key(x) for x in jax.tree.leaves(tree)) else np


def _is_key(x: object) -> bool:
    return isinstance(x, jax.Array) and jnp.issubdtype(x.dtype, jax.dtypes.prng_key)


def _is_number(x: object) -> bool:
    return x.ndim == 0 if is_array(x) else isinstance(x, numbers.Number)


def _is_list_of_rows(x: PyTree) -> bool:
    is_flat = type(x) in (list, tuple, range) and all(map(_is_number, x))
    return is_flat or is_listing(x)


def _is_ambiguous(x: PyTree) -> bool:
    """Return True for n arrays in a list, or n tuples in a tuple, that each have length n."""
    if type(x) not in (list, tuple) or len(x) < 2:
        return False
    if type(x) is tuple:
        return all(type(item) is tuple and len(item) == len(x) for item in x)
    return {getattr(leaf, "shape", ())[:1] for leaf in jax.tree.leaves(x, is_each)} == {(len(x),)}


def _holds_objects(x: PyTree) -> bool:
    """Return True for a vector whose items may be lists, as `groupby(...).agg(list)` makes."""
    return (isinstance(x, np.ndarray) or is_table(x)) and x.ndim == 1 and x.dtype == object
