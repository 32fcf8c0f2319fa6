"""Choices from outside: the option `backend`, the environment, and tests and benchmarks."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator

from .._types import PyTree
from .plan import Overrides

_forced = [Overrides()]


@contextlib.contextmanager
def forcing(**choices: PyTree) -> Iterator[None]:
    """Make the solves that are called in this context take the given `Overrides`."""
    _forced.append(_forced[-1]._replace(**choices))
    try:
        yield
    finally:
        _forced.pop()


def overrides_for(backend: str) -> Overrides:
    # The variable is a way out, should a new release of XLA reject the tuned loop.
    forced, is_cpu_tuned = _forced[-1], os.environ.get("JAXCOMP_CPU_TUNING") != "0"
    backend = forced.backend if backend == "auto" else backend
    return Overrides(backend, is_cpu_tuned, forced.algorithm, forced.platform)
