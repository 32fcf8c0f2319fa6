"""Find out which of JAX's transformations, settings and debugging modes apply to a call."""

from __future__ import annotations

import contextlib
from collections.abc import Collection, Hashable
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend.core import get_opaque_trace_state

from ..._plan.devices import default_platform
from ..._tracing.jaxprs import is_traced
from ..._types import PyTree


def is_plain_call() -> bool:
    """Return True if a call now would be outside every transformation."""
    current = get_opaque_trace_state()
    with jax.core.eval_context():
        return current == get_opaque_trace_state()


def is_plain_cpu_call() -> bool:
    return is_plain_call() and default_platform() == "cpu"


def is_eager() -> bool:
    """Return True if a call now would run at once, as under `grad` or `vmap` but not `jit`."""
    return is_plain_call() or not is_traced(lax.stop_gradient(lax.iota(np.int32, 1)))


def settings() -> Hashable:
    """Return all of JAX's present settings, scoped ones included, as a key for a cache."""
    return tuple(jax.config.values.values()), jax.sharding.get_abstract_mesh()


def without_debug_modes() -> contextlib.ExitStack:
    """Return a context that turns off `debug_nans`, `debug_infs` and `disable_jit`.

    Results are padded with NaN, and a solve is one operation that can only run compiled.
    """
    stack = contextlib.ExitStack()
    if wants_alarms() or jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        for mode in (jax.debug_nans, jax.debug_infs, jax.disable_jit):
            stack.enter_context(mode(False))
    return stack


def calling_with(inputs: PyTree) -> contextlib.ExitStack:
    """Return the context for a solve: no debugging modes, and the default device that it will use.

    JAX runs a call where its committed inputs lie, whatever the default.
    """
    stack = without_debug_modes()
    if jax.default_backend() != "cpu":  # or there is no other platform
        found = (x for leaf in jax.tree.leaves(inputs) for x in _local_devices(leaf))
        if (device := next(found, None)) is not None and device.platform != default_platform():
            stack.enter_context(jax.default_device(device))
    return stack


def _local_devices(x: object) -> Collection[Any]:
    if isinstance(x, jax.sharding.Mesh):
        return x.local_devices
    is_committed = isinstance(x, jax.Array) and not is_traced(x) and x.committed
    return x.sharding.addressable_devices if is_committed else ()  # type: ignore[attr-defined]


def wants_alarms() -> bool:
    """Return True if `jax.debug_nans` or `jax.debug_infs` is on."""
    return bool(jax.debug_nans.value or jax.debug_infs.value)
