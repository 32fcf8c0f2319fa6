"""Trace the user's functions on pytrees as programs on flat vectors."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import PyTreeDef

from ..._methods.method import Method
from ..._tracing.jaxprs import Program, trace_weakly
from ..._tracing.layout import Layout, is_complex
from ..._types import AnyArray, Args, PyTree, RealLike, Y, is_array

UserFunction: TypeAlias = Callable[..., PyTree]
Role: TypeAlias = tuple[str, int]  # "f", "save", "g" or "jump", and the number of its event
ByPosition: TypeAlias = dict[int, Array]  # by position among the leaves of a `Code`


class Code(NamedTuple):
    """The user's functions and `args`. Each function is a pytree too, and may hold arrays."""

    args: Args  # first, so that its leaves have the same positions here
    functions: dict[Role, UserFunction]  # of (t, y, args)
    flow: UserFunction | None  # the step of a `Flow`
    rows: dict[Role, PyTree]  # a blank row of data, for the jumps that take one; last of the leaves


def split_method(method: Method) -> tuple[Method, UserFunction | None]:
    """Return the method with the user's step taken out, and that step, or None if it has none."""
    if not any(map(callable, jax.tree.leaves(method, lambda x: x is not method and callable(x)))):
        return method, None
    found: list[UserFunction] = []

    def take(fn: UserFunction) -> PyTree:
        found.append(fn)
        return _TakenOut()

    return method.prepare(take), found[0] if found else None


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _TakenOut:
    """A placeholder for the step that `split_method` takes out of a `Flow`."""

    def __call__(self) -> None:
        raise AssertionError("`flat_field` puts the traced step in its place.")


class Skeleton(NamedTuple):
    """A flattened `Code`, with None in place of the leaves that are operands."""

    structure: PyTreeDef
    leaves: tuple[object, ...]

    @classmethod
    def of(cls, structure: PyTreeDef, leaves: Sequence[object], holes: Sequence[int]) -> Skeleton:
        kept = list(leaves)
        for position in holes:
            kept[position] = None
        return cls(structure, tuple(kept))

    def filled(self, operands: ByPosition) -> Code:
        return self.structure.unflatten([operands.get(i, x) for i, x in enumerate(self.leaves)])


class CodeTracer:
    """A tracer that turns each function into a program `(t, y, *operands) -> [vector]`."""

    def __init__(
        self, skeleton: Skeleton, types: dict[int, jax.ShapeDtypeStruct], layout: Layout
    ) -> None:
        self.skeleton, self.types, self.layout = skeleton, types, layout
        self.saved = layout  # of what `save` returns, once that is traced

    def function(self, role: Role) -> Program:
        def flat(t: Array, y: Array, code: Code) -> Array:
            row = [code.rows[role]] if role in code.rows else []
            given = self.layout.unflatten(y), code.args, *row
            try:
                result = code.functions[role](t, *given)
            except (IndexError, TypeError, ValueError) as error:
                error.add_note(_note_on(error, role[0], given))
                raise
            return self._flattened(role[0], result)

        return self._trace(flat)

    def flow(self) -> Program:
        """Trace the step of a `Flow` with a stand-in for the field.

        The program serves only to tell one flow from another.
        """

        def flat(t: Array, y: Array, code: Code) -> Array:
            assert code.flow is not None
            tau = lax.cbrt(t)
            return flat_step(code.flow, lambda t, y: jnp.arctan2(y, t), self.layout, t, y, tau)

        return self._trace(flat)

    def _trace(self, flat: Callable[[Array, Array, Code], Array]) -> Program:
        def run(t: Array, y: Array, *operands: Array) -> list[Array]:
            return [flat(t, y, self.skeleton.filled(dict(zip(self.types, operands, strict=True))))]

        point = [jax.ShapeDtypeStruct(s, self.layout.dtype) for s in ((), (self.layout.size,))]
        return trace_weakly(run, [*point, *self.types.values()])

    def _flattened(self, kind: str, value: PyTree) -> Array:
        if kind == "g":
            return _as_root(value, self.layout.dtype)
        if kind == "save":
            self.saved = Layout.of(jax.tree.map(jnp.asarray, value), self.layout.dtype)
            return self.saved.flatten(value)
        return _like_state(value, self.layout, "f" if kind == "f" else "An event's jump")


def _note_on(error: Exception, name: str, given: tuple[PyTree, ...]) -> str:
    """Say how a function that raised was called, which JAX's own message cannot."""
    if isinstance(error, jax.errors.TracerBoolConversionError):
        return f"{name} gets placeholders for t and y, so write jnp.where in place of `if`."
    shapes = (str([x.shape for x in jax.tree.leaves(part) if is_array(x)][:8]) for part in given)
    listed = (f"{x} in {part}" for x, part in zip(shapes, ("y", "args", "the row"), strict=False))
    return (
        f"{name} was given arrays of shapes {', '.join(listed)}. In an ensemble that is one "
        "member's share: in_axes splits y0 and args, and each(...) splits an event's data."
    )


def flat_step(
    flow: UserFunction,
    slope: Callable[[Array, Array], Array],
    layout: Layout,
    t: Array,
    y: Array,
    tau: Array,
) -> Array:
    """Take one step of a `Flow` on flat vectors, which the user's function sees as pytrees."""

    def f(t: RealLike, y: Y) -> Y:
        point = jnp.asarray(t, layout.dtype), _like_state(y, layout, "A Flow's stage")
        return layout.unflatten(slope(*point))

    return _like_state(flow(f, t, layout.unflatten(y), tau), layout, "A Flow's step")


def _as_root(value: RealLike, dtype: np.dtype) -> Array:
    """Check that an event's g returned one real number, and make that a vector."""
    value = jnp.asarray(value)
    if value.size != 1 or value.dtype.kind in "bc":
        raise ValueError(
            "An event's g must return one real number that changes sign, such as "
            f"y[0] - 1, but returned {value.dtype}{list(value.shape)}."
        )
    return value.astype(dtype).reshape(1)


def _like_state(value: Y, layout: Layout, name: str) -> Array:
    """Flatten `value`, which must have the structure and the shapes of the state."""
    try:
        leaves = [_as_leaf(x) for x in layout.structure.flatten_up_to(value)]
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must return the structure of y0, {layout.structure}, but returned "
            f"{jax.tree.structure(value)}."
        ) from error
    for leaf, shape, dtype in zip(leaves, layout.shapes, layout.dtypes, strict=True):
        if leaf.shape != shape:
            raise ValueError(f"{name} returned shape {leaf.shape} where y0 has shape {shape}.")
        if is_complex(leaf.dtype) and not is_complex(dtype):
            raise TypeError(
                f"{name} returned the complex dtype {leaf.dtype} where y0 has the real dtype "
                f"{dtype}. Make y0 complex, for example with y0 + 0j."
            )
    return layout.flatten(layout.structure.unflatten(leaves))


def _as_leaf(x: PyTree) -> AnyArray:
    if x is None:
        raise TypeError("None is not an array.")
    return x if is_array(x) else jnp.asarray(x)
