"""Make solves on the CPU run as they would on a GPU."""

import contextlib

import jax
import pytest

from jaxcomp._backends import primitive
from jaxcomp._backends.calls import compiled
from jaxcomp._backends.calls.recent import Recent
from jaxcomp._backends.cpu import CPU
from jaxcomp._backends.xla import XLA
from jaxcomp._front.inputs import options


@contextlib.contextmanager
def running_on(name):
    """With "fused" as the default back end, or "gpu-loop" as XLA's loop."""
    runner = primitive._runner
    with pytest.MonkeyPatch.context() as patch:
        if name == "fused":
            patch.setitem(options._ALL, "backend", "fused")
        elif name == "gpu-loop":
            patch.setattr(
                primitive, "_runner", lambda x, *rest: runner(XLA if x is CPU else x, *rest)
            )
        else:
            raise ValueError(f"No such back end: {name}")
        patch.setattr(compiled, "_compiled", Recent())
        jax.clear_caches()
        yield
        jax.clear_caches()
