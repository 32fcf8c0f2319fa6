"""Trace a user's function of `(t, y)` for one member, and evaluate it for a block of them.

From here down, members lie along the last axis of every array, the *lanes*: a time has shape
`(lanes,)` and a state `(size, lanes)`. A value that all members share has one lane.
"""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from .._types import PyTree
from .interpreter import Interpreter, evaluate
from .jaxprs import Op, Program, Shaped, hoist_tracers, trace
from .rewrites.derivatives import prepare_for_derivatives, with_true_derivatives
from .rewrites.floors import with_open_floors
from .rewrites.regrouping import regrouped
from .rewrites.scalars import take_apart


class Function(eqx.Module):
    """This maps `(t, y, *extra)` to a vector, and holds all that it closed over in `params`."""

    # Takes (t, *pieces, *extra, *params). The pieces of y, and of the result, are either all its
    # scalars or the one vector. JAX prints what it transforms, which for a long program is slow.
    program: Program = eqx.field(static=True, repr=False)
    params: tuple[Array, ...]
    is_looped: bool = eqx.field(static=True, default=False)  # see `regrouped`

    @classmethod
    def of(cls, program: Program, params: Sequence[Array]) -> Function:
        """Wrap a program `(t, y, *extra, *params) -> [vector]`, in scalars if that pays."""
        return cls(take_apart(program) or program, tuple(params))

    @property
    def is_scalar(self) -> bool:
        return self.program.inputs[1].ndim == 0

    @property
    def size(self) -> int:
        return sum(piece.size for piece in self.program.outputs)

    def __call__(self, t: Array, y: Array, *extra: Array) -> Array:
        program = self.program if self.is_scalar else regrouped(self.program, self.is_looped)
        pieces = self.map(lambda *args: evaluate(program, args), t, y, *extra)
        return self.join(pieces)

    def map(self, fn: Callable[..., PyTree], t: Array, y: Array, *extra: Array) -> PyTree:
        """Call `fn` for each member, with the arguments that `program` takes."""
        args = [t, *(list(y) if self.is_scalar else [y]), *extra, *self.params]
        shared = [x.shape[-1] == 1 for x in args]
        args = [jnp.squeeze(x, -1) if one else x for x, one in zip(args, shared, strict=True)]
        if all(shared):
            return jax.tree.map(lambda x: jnp.expand_dims(x, -1), fn(*args))
        return jax.vmap(fn, [None if one else -1 for one in shared], -1)(*args)

    def join(self, pieces: Sequence[Array]) -> Array:
        return jnp.stack(pieces) if self.is_scalar else pieces[0]

    def for_derivatives(self) -> Function:
        return dataclasses.replace(self, program=prepare_for_derivatives(self.program))

    def with_open_floors(self) -> Function:
        return dataclasses.replace(self, program=with_open_floors(self.program))

    def with_true_derivatives(self) -> Function:
        """Return the function with the derivatives of its values, past any `stop_gradient`."""
        return dataclasses.replace(self, program=with_true_derivatives(self.program))


def functions_in(tree: PyTree) -> list[Function]:
    parts = jax.tree.leaves(tree, lambda x: isinstance(x, Function))
    return [x for x in parts if isinstance(x, Function)]


def map_functions(change: Callable[[Function], PyTree], tree: PyTree) -> PyTree:
    """Apply a change to each `Function` in a pytree."""

    def is_function(x: object) -> bool:
        return isinstance(x, Function)

    return jax.tree.map(lambda x: change(x) if is_function(x) else x, tree, is_leaf=is_function)


@contextlib.contextmanager
def numpy_promotion() -> Iterator[None]:
    """Allow NumPy's promotions, on which lanes rely, whatever the user has configured."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def x64_if(needed: bool) -> contextlib.AbstractContextManager[None]:
    """Enable 64-bit types if they are needed.

    Programs are rewritten and lowered later, outside the user's scope of `jax.enable_x64`.
    """
    return jax.enable_x64(True) if needed else contextlib.nullcontext()


def trace_function(fn: Callable[..., Array], *args: Shaped) -> tuple[Program, list[Array]]:
    """Trace a function that returns one vector. Also return the traced values it closed over."""
    program, params = hoist_tracers(trace(lambda *xs: [fn(*xs)], *args))
    return with_full_precision(program), params


def with_full_precision(program: Program) -> Program:
    if any(op.name in _FULL_PRECISION for op in program.walk()):
        return Interpreter[Array](_FULL_PRECISION).rewrite(program)
    return program


def _at_full_precision(op: Op, *args: Array) -> list[Array]:
    """Compute a product at the highest precision, unless the user chose one.

    Accelerators round the operands by default, which error control cannot bear.
    """
    return op.bind(*args, precision=op.params["precision"] or (lax.Precision.HIGHEST,) * 2)


_FULL_PRECISION = dict.fromkeys(("dot_general", "conv_general_dilated"), _at_full_precision)
