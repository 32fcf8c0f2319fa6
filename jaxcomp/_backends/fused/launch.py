"""Compile and launch a kernel through NVIDIA Warp, which also runs it on a CPU.

Warp reads the annotations below, so they must stay objects and not become strings.
"""

import functools
import importlib
import sys
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._plan.backends import has_warp
from .source import Place, Source

_THREADS = 64  # in a block, which runs as long as its slowest member


def require_warp() -> ModuleType:
    if not has_warp():
        raise ModuleNotFoundError('backend="fused" needs NVIDIA Warp: pip install "jaxcomp[gpu]".')
    is_ours = "warp" not in sys.modules
    warp = importlib.import_module("warp")
    if is_ours:  # it would announce every compilation
        warp.config.log_level = warp.LOG_WARNING
    return warp


@functools.cache  # a compiled JAX program calls its kernel for as long as it lives
def kernel_of(body: str, real: np.dtype, integer: np.dtype) -> Any:
    wp: Any = require_warp()
    Reals: Any = wp.array2d[getattr(wp, real.name)]
    Integers: Any = wp.array2d[getattr(wp, integer.name)]

    def solve_member(
        own_reals: Reals,
        own_integers: Integers,
        shared_reals: Reals,
        shared_integers: Integers,
        out_reals: Reals,
        out_integers: Integers,
        member: int,
    ) -> None: ...

    solve = wp.func_native(body)(solve_member)

    def jaxcomp(
        own_reals: Reals,
        own_integers: Integers,
        shared_reals: Reals,
        shared_integers: Integers,
        out_reals: Reals,
        out_integers: Integers,
    ) -> None:
        k = wp.tid()
        solve(own_reals, own_integers, shared_reals, shared_integers, out_reals, out_integers, k)

    return wp.kernel(jaxcomp, enable_backward=False, module="unique")


@functools.cache
def _call_of(body: str, real: np.dtype, integer: np.dtype) -> Callable[..., list[Array]]:
    kernel = kernel_of(body, real, integer)
    return require_warp().jax_kernel(kernel, num_outputs=2, block_dim=_THREADS)


def launch(source: Source, leaves: Sequence[Array], members: int) -> list[Array]:
    """Run a kernel on leaves that have their members first.

    Each result has the shape `(members, size)`, and the dtype of its table.
    """
    dtypes = {"reals": source.real, "integers": source.integer}

    def table(owner: str, kind: str) -> Array:
        name, pairs = f"{owner}_{kind}", zip(leaves, source.inputs, strict=True)
        own = [x.reshape(len(x), p.size).T for x, p in pairs if p.table == name and p.size]
        return jnp.vstack([x.astype(dtypes[kind]) for x in own] or [np.zeros((1, 1), dtypes[kind])])

    inputs = [table(owner, kind) for owner in ("own", "shared") for kind in dtypes]
    shapes = {f"out_{kind}": (_rows(source.results, f"out_{kind}"), members) for kind in dtypes}
    call = _call_of(source.body, source.real, source.integer)
    results = dict(zip(shapes, call(*inputs, launch_dims=members, output_dims=shapes), strict=True))
    return [results[x.table][x.start : x.start + x.size].T for x in source.results]


def _rows(places: Sequence[Place], table: str) -> int:
    return max(1, sum(x.size for x in places if x.table == table))
