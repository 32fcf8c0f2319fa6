"""Find out which of JAX's transformations, settings and debugging modes apply to a call."""

from __future__ import annotations

import contextlib
from collections.abc import Hashable

import jax
import numpy as np
from jax import lax
from jax.extend.core import get_opaque_trace_state

from ..._tracing.jaxprs import is_traced


def is_plain_call() -> bool:
    """Return True if a call now would be outside every transformation."""
    current = get_opaque_trace_state()
    with jax.core.eval_context():
        return current == get_opaque_trace_state()


def is_plain_cpu_call() -> bool:
    return is_plain_call() and jax.default_backend() == "cpu"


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


def wants_alarms() -> bool:
    """Return True if `jax.debug_nans` or `jax.debug_infs` is on."""
    return bool(jax.debug_nans.value or jax.debug_infs.value)
