"""Compile and launch a kernel through NVIDIA Warp, which also runs it on a CPU.

Warp reads the annotations below, so they must stay objects and not become strings.
"""

import functools
import hashlib
import threading
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._plan.devices import KernelError, cure_for, require_warp, warp_devices
from .source import Place, Source

_THREADS = 64  # in a block, which runs as long as its slowest member
_MAX_DETAILS = 2000  # characters of a compiler's log

_building = threading.RLock()  # Warp keeps its functions and its counters in unguarded tables


def _name_of(body: str, real: np.dtype, integer: np.dtype) -> str:
    """Name a kernel by its content. Warp would count them, and other processes count otherwise."""
    return "jaxcomp_" + hashlib.sha256(f"{real} {integer} {body}".encode()).hexdigest()[:32]


@functools.cache  # a compiled JAX program calls its kernel for as long as it lives
def kernel_of(body: str, real: np.dtype, integer: np.dtype) -> Any:
    wp, name = require_warp(), _name_of(body, real, integer)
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

    solve_member.__qualname__ = f"{name}_member"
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

    jaxcomp.__qualname__ = name
    return wp.kernel(jaxcomp, enable_backward=False, module="unique")


def load(source: Source, platform: str) -> None:
    """Compile the kernel for each local device now, while a failure can still be caught."""
    devices = warp_devices(platform)
    try:
        with _building:
            for device in devices:
                _load_on(device, kernel_of(source.body, source.real, source.integer).module)
    except Exception as error:
        log = f"\n{type(error).__name__}: {str(error)[:_MAX_DETAILS]}"
        raise KernelError(f"NVIDIA Warp failed to compile it. {cure_for(error)}", log) from error


def _load_on(device: Any, module: Any) -> None:
    if module.load(device, _THREADS if device.is_cuda else 1) is None:
        raise RuntimeError("An earlier attempt failed too.")


def _call_of(body: str, real: np.dtype, integer: np.dtype) -> Callable[..., list[Array]]:
    def call(
        *inputs: Array, launch_dims: int, output_dims: dict[str, tuple[int, int]]
    ) -> list[Array]:
        wp = require_warp()
        with _building:
            kernel = kernel_of(body, real, integer)
            # An executable holds only this name and the number of a launch, which say all of it.
            kernel.func.__qualname__ = f"{_name_of(body, real, integer)}_for_{launch_dims}"
            options = {"block_dim": _THREADS, "module_preload_mode": wp.JaxModulePreloadMode.NONE}
            target = wp.jax_kernel(kernel, num_outputs=2, launch_dims=launch_dims, **options)
            target.launch_id = 0
            return target(*inputs, output_dims=output_dims)

    return call


def launch(source: Source, leaves: Sequence[Array], members: int) -> list[Array]:
    """Run a kernel on leaves that have their members last, as its results then do."""
    dtypes = {"reals": source.real, "integers": source.integer}

    def table(owner: str, kind: str) -> Array:
        name, pairs = f"{owner}_{kind}", zip(leaves, source.inputs, strict=True)
        own = [x.reshape(p.size, -1) for x, p in pairs if p.table == name and p.size]
        return jnp.vstack([x.astype(dtypes[kind]) for x in own] or [np.zeros((1, 1), dtypes[kind])])

    def result(place: Place) -> Array:
        rows = results[place.table][place.start : place.start + place.size]
        return rows.astype(place.dtype).reshape(*place.shape[:-1], members)

    inputs = [table(owner, kind) for owner in ("own", "shared") for kind in dtypes]
    shapes = {f"out_{kind}": (source.rows(f"out_{kind}", members), members) for kind in dtypes}
    call = _call_of(source.body, source.real, source.integer)
    results = dict(zip(shapes, call(*inputs, launch_dims=members, output_dims=shapes), strict=True))
    return list(map(result, source.results))
