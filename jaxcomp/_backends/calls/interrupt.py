"""Wait for a solve in such a way that Ctrl-C stops it."""

from __future__ import annotations

import contextlib
import functools
import math
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ..._plan.devices import default_platform
from ..._tracing.jaxprs import is_traced
from ..cpu.kernels import STOP_FLAG
from .modes import is_eager

Value = TypeVar("Value")

_PATIENCE = 5.0  # seconds; a single step, or a loop in the user's field, can take longer


def aligned_empty(shape: jax.ShapeDtypeStruct) -> np.ndarray:
    """Allocate an array aligned to 64 bytes, which JAX can adopt without a copy."""
    size = math.prod(shape.shape) * shape.dtype.itemsize
    raw = np.empty(size + 64, np.uint8)
    offset = -raw.ctypes.data % 64
    return raw[offset : offset + size].view(shape.dtype).reshape(shape.shape)


@functools.cache
def _memory() -> np.ndarray:
    memory = aligned_empty(STOP_FLAG)
    memory[...] = 0
    return memory


@functools.lru_cache(8)
def _flag(mesh: Mesh | None, device: object, is_main: bool) -> Array:
    """Return the stop flag as a JAX array, which on the main thread is a view of `_memory()`.

    Only the main thread gets signals. The others share its programs, but get a flag that is never
    raised.
    """
    memory = _memory() if is_main else np.zeros_like(_memory())
    place = None if mesh is None else NamedSharding(mesh, PartitionSpec())
    with jax.core.eval_context(), jax.transfer_guard("allow"):
        return jax.device_put(memory, place, may_alias=True)


def stop_flag(mesh: Mesh | None = None) -> Array | None:
    """Return the flag that a solve polls, or None unless it runs at once on this host's CPU."""
    if default_platform() != "cpu" or not is_eager():
        return None
    if mesh is not None and (not isinstance(mesh, Mesh) or mesh.is_multi_process):
        return None
    return _flag(mesh, jax.default_device.value, _is_main_thread())


def _is_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


@contextlib.contextmanager
def flag_raised() -> Iterator[None]:
    """Raise the stop flag within this context, which stops every solve of the main thread."""
    if _is_main_thread():
        _memory()[...] = 1
    try:
        yield
    finally:
        if _is_main_thread():
            _memory()[...] = 0


def _wait(*arrays: Value) -> Sequence[Value]:
    """Block until the arrays are ready. If interrupted, stop the solve and raise again."""
    try:
        for array in arrays:
            if isinstance(array, Array):
                array.block_until_ready()  # unlike reading an array, this lets signals in
    except BaseException:
        deadline = time.monotonic() + _PATIENCE
        with flag_raised():
            while not _is_ready(array) and time.monotonic() < deadline:
                time.sleep(0.001)
        raise
    return arrays


def _is_ready(array: object) -> bool:
    return not isinstance(array, Array) or array.is_ready()  # type: ignore[attr-defined]


def waited(array: Array) -> None:
    """Wait for the value behind `array`, which `grad` or `vmap` may be tracing."""
    (_wait_p.bind if is_traced(array) else _wait)(array)


def with_waiting_cotangents(arrays: list[Array]) -> list[Array]:
    """Return the same values, marked so that a reverse pass that ends at them is waited for too."""
    return _waited_where(lambda x: is_traced(x) and jnp.issubdtype(x.dtype, jnp.inexact), arrays)


def _waited_where(is_chosen: Callable[[Value], bool], values: Sequence[Value]) -> list[Value]:
    chosen = list(filter(is_chosen, values))
    if not chosen:
        return list(values)
    passed = iter(_wait_p.bind(*chosen))
    return [next(passed) if is_chosen(x) else x for x in values]


def _wait_for_nonzero(values: Sequence[Array | ad.Zero]) -> list[Array | ad.Zero]:
    return _waited_where(lambda x: type(x) is not ad.Zero, values)


# The identity, which waits when it is evaluated. As a primitive it reaches the values behind the
# tracers of `grad` and `vmap`.
_wait_p = Primitive("jaxcomp_wait")
_wait_p.multiple_results = True
_wait_p.def_impl(_wait)
_wait_p.def_abstract_eval(lambda *types: types)
ad.primitive_jvps[_wait_p] = lambda xs, dxs: (_wait_p.bind(*xs), _wait_for_nonzero(dxs))
ad.primitive_transposes[_wait_p] = lambda cotangents, *xs: _wait_for_nonzero(cotangents)
batching.primitive_batchers[_wait_p] = lambda xs, axes: (_wait_p.bind(*xs), axes)
mlir.register_lowering(_wait_p, lambda context, *xs: xs)
