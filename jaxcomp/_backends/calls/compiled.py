"""Compile a function of a pytree of arrays once for all their values, in bounded memory."""

from __future__ import annotations

from collections.abc import Callable
from typing import Generic, TypeVar

import jax
from jax.stages import Compiled as Executable
from jax.tree_util import PyTreeDef

from .modes import is_plain_cpu_call, settings
from .recent import Recent

Given = TypeVar("Given")
Result = TypeVar("Result")

# XLA leaves AVX-512 unused by default. Only the outermost `jit` may take compiler options.
_WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}


class Compiled(Generic[Result]):
    """The function `fn(tree)` under `jit`, which takes the tree's leaves."""

    def __init__(self, fn: Callable[[Given], Result], structure: PyTreeDef) -> None:
        def jaxcomp(*leaves: jax.Array) -> Result:
            return fn(structure.unflatten(leaves))

        self._nested = jax.jit(jaxcomp)
        self._on_cpu = jax.jit(self._nested, compiler_options=_WIDE_VECTORS)
        self._executables: Recent[Executable] = Recent(8)

    def __call__(self, leaves: list[jax.Array]) -> Result:
        return (self._on_cpu if is_plain_cpu_call() else self._nested)(*leaves)

    def shapes(self, leaves: list[jax.Array]) -> Result:
        return self._nested.eval_shape(*leaves)

    def executable(self, leaves: list[jax.Array]) -> Executable:
        """Compile for these leaves now, and return an executable that other threads can run.

        Those threads would not see the JAX settings that are in scope here.
        """
        types = tuple((jax.typeof(x), getattr(x, "sharding", None)) for x in leaves)
        key = types, settings()
        found = self._executables.get(key)
        return found or self._executables.put(key, self._on_cpu.lower(*leaves).compile())


_compiled: Recent[Compiled] = Recent()


def compiled(
    fn: Callable[[Given], Result], tree: Given, is_cached: bool
) -> tuple[Compiled[Result], list[jax.Array]]:
    """Return the compiled `fn` for trees of this structure, and the leaves to call it with."""
    leaves, structure = jax.tree.flatten(tree)
    if not is_cached:
        return Compiled(fn, structure), leaves
    key = fn, structure
    return _compiled.get(key) or _compiled.put(key, Compiled(fn, structure)), leaves
