"""A stand-in for NVIDIA's driver, with which solves can be lowered for GPUs that are not there."""

import contextlib
import importlib
from types import SimpleNamespace
from unittest import mock

import jax
import numpy as np

from jaxcomp._backends import fused, running
from jaxcomp._backends.calls import compiled
from jaxcomp._backends.calls.recent import Recent
from jaxcomp._backends.fused.source import source_of
from jaxcomp._plan import devices
from jaxcomp._tracing.jaxprs import trace

launching = importlib.import_module("jaxcomp._backends.fused.launch")


@contextlib.contextmanager
def new_process():
    """Forget what was found out about Warp, and warned of."""
    with (
        mock.patch.object(running, "_warned_of", set()),
        mock.patch.object(compiled, "_compiled", Recent()),
    ):
        try:
            yield _forget()
        finally:
            _forget()


def _forget():
    devices._found.cache_clear()
    devices.require_warp.cache_clear()


@contextlib.contextmanager
def gpu_host(cards=(80,), seen=None, driver=(13, 0)):
    """JAX has these cards, and Warp sees the first few. Gives a list of the kernels' sources.

    Nothing is compiled for the cards, and only lowering for CUDA works.
    """
    warp, sources, launch = devices.require_warp(), [], fused.launch
    found = [
        SimpleNamespace(ordinal=i, arch=arch, name=f"card {i}", is_cuda=True)
        for i, arch in enumerate(cards[:seen])
    ]

    def recorded(source, *rest):
        sources.append(source)
        return launch(source, *rest)

    with (
        new_process(),
        mock.patch.object(jax, "default_backend", lambda: "gpu"),
        mock.patch.object(devices, "_local_gpus", lambda: set(range(len(cards)))),
        mock.patch.object(warp, "get_cuda_devices", lambda: found),
        mock.patch.object(warp, "get_cuda_driver_version", lambda: driver),
        mock.patch.object(launching, "_load_on"),
        mock.patch.object(fused, "launch", recorded),
    ):
        yield sources


def lowered_for(platform, fn, *args):
    return jax.jit(lambda *xs: fn(*xs)).trace(*args).lower(lowering_platforms=(platform,)).as_text()


def compile_for(architectures, source, folder, use_ptx):
    """Have NVRTC compile a kernel, and return the files."""
    module = launching.kernel_of(source.body, source.real, source.integer).module
    compile_module = devices.require_warp().compile_aot_module
    return compile_module(module, None, architectures, folder, use_ptx=use_ptx)


def by_kernel(fn, *arrays):
    """Map a function that returns a list over the first axis of arrays, as the fused kernel."""
    program = trace(lambda *xs: [y[..., None] for y in fn(*xs)], *(x[0] for x in arrays))
    source = source_of(program, [False] * len(arrays), small=128)
    run = jax.jit(lambda *xs: launching.launch(source, xs, len(arrays[0])))
    return [np.moveaxis(y, -1, 0) for y in run(*(np.moveaxis(x, 0, -1) for x in arrays))]
