"""Accept pandas objects as input, without importing pandas."""

from __future__ import annotations

import enum
import sys
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import numpy as np

from ..._tracing.interpreter import UnsupportedOperationError
from ..._types import AnyArray, Args

Result = TypeVar("Result")


class Form(enum.Enum):
    """A form in which user code can see a pandas object in args. They are tried in this order."""

    ITSELF = enum.auto()
    ARRAY = enum.auto()
    COLUMNS = enum.auto()  # for a frame


@jax.tree_util.register_pytree_node_class
class Columns(dict[Hashable, AnyArray]):
    """The columns of a frame, by key or as attributes."""

    def __getattr__(self, name: str) -> AnyArray:
        if name not in self:
            raise AttributeError(f"The frame has no column of numbers named {name!r}.")
        return self[name]

    def tree_flatten(self) -> tuple[list[AnyArray], tuple[Hashable, ...]]:
        return list(self.values()), tuple(self)

    @classmethod
    def tree_unflatten(cls, names: tuple[Hashable, ...], columns: list[AnyArray]) -> Columns:
        return cls(zip(names, columns, strict=True))


def is_table(x: object) -> bool:
    pandas = sys.modules.get("pandas")
    if pandas is None:
        return False
    kinds = pandas.Series, pandas.DataFrame, pandas.Index, pandas.api.extensions.ExtensionArray
    return isinstance(x, kinds)


def as_numpy(table: Any, form: Form = Form.ARRAY) -> np.ndarray | Columns:
    """Convert a pandas object to an array of numbers, or a frame to `Columns` if `form` asks."""
    if form is Form.COLUMNS and table.ndim == 2:
        numeric = [name for name, column in table.items() if column.dtype.kind in "biufc"]
        return Columns((name, np.asarray(as_numpy(table[name]))) for name in numeric)
    dtypes = list(table.dtypes) if table.ndim == 2 else [table.dtype]
    if any(dtype.kind in "mM" for dtype in dtypes):
        raise TypeError(
            f"A pandas {type(table).__name__} holds timedelta or datetime values. Convert them to "
            "numbers in the unit that the field uses, such as with `.dt.total_seconds()`."
        )
    if (array := np.asarray(table)).dtype.kind in "biufc":
        return array
    try:
        return np.asarray(table.astype(float))
    except (TypeError, ValueError) as error:
        raise TypeError(f"A pandas {type(table).__name__} holds more than numbers.") from error


def in_first_form_that_works(args: Args, attempt: Callable[[Form], Result]) -> Result:
    """Call `attempt` with each form of the pandas objects in args, and return the first result.

    If every form fails, raise the first error, with the others as notes.
    """
    tables = list(filter(is_table, jax.tree.leaves(args))) if "pandas" in sys.modules else []
    if not tables:
        return attempt(Form.ITSELF)
    errors = []
    for form in list(Form)[: 2 + any(table.ndim == 2 for table in tables)]:
        try:
            return attempt(form)
        except UnsupportedOperationError:
            raise
        except Exception as error:  # what pandas makes of a traced value can be any kind of error
            errors.append((form, error))
    (_, first), *others = errors
    for form, other in others:
        first.add_note(f"With pandas objects taken as {form.name.lower()}: {other!r}")
    raise first


def in_form(args: Args, form: Form) -> Args:
    if form is Form.ITSELF:
        return args
    return jax.tree.map(lambda x: as_numpy(x, form) if is_table(x) else x, args)
