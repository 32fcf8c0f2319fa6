"""Find out where a call will run, and whether NVIDIA Warp can start a kernel there."""

from __future__ import annotations

import contextlib
import functools
import importlib
import importlib.metadata
import importlib.util
import os
import sys
import tempfile
from collections.abc import Iterator
from typing import Any

import jax

_WARP = "1.20"  # the releases that the kernel is tested with; a fault at launch cannot be caught
_INSTALL = f'Install one with pip install "warp-lang=={_WARP}.*", or as the extra jaxcomp[gpu].'
_NO_DRIVER = b"Could not find or load the NVIDIA CUDA driver"


class KernelError(RuntimeError):
    """The fused kernel cannot start on this machine."""

    def __init__(self, reason: str, details: str = "") -> None:
        super().__init__(f"The fused kernel cannot start: {reason}{details}")
        self.reason = reason


class _MissingWarp(KernelError, ModuleNotFoundError):
    pass


def default_platform() -> str:
    """Return "cpu", "gpu" or "tpu", for the device that runs a call now."""
    device = jax.default_device.value
    name = jax.default_backend() if device is None else getattr(device, "platform", device)
    return "gpu" if name in ("cuda", "rocm") else str(name)


def can_start_kernel(platform: str) -> bool:
    return isinstance(_found(platform), list)


def warp_devices(platform: str) -> list[Any]:
    """Return Warp's devices for JAX's local ones, on a platform such as "cpu" or "cuda"."""
    if isinstance(found := _found(platform), KernelError):
        raise type(found)(found.reason)
    return found


@functools.cache
def _found(platform: str) -> list[Any] | KernelError:
    if platform not in ("cpu", "cuda"):
        return KernelError(
            'it needs an NVIDIA GPU or a CPU, and JAX is using neither. Use backend="xla".'
        )
    try:
        return _gpus(require_warp()) if platform == "cuda" else [require_warp().get_device("cpu")]
    except KernelError as error:
        return error


@functools.cache
def require_warp() -> Any:
    """Import Warp, and start it without a word."""
    _check_installation()
    try:
        is_ours, warp = "warp" not in sys.modules, importlib.import_module("warp")
    except Exception as error:
        raise KernelError(f"importing NVIDIA Warp raised {error!r}. {_INSTALL}") from error
    _check_version(getattr(warp, "__version__", "of no known version"))
    level, warp.config.log_level = warp.config.log_level, warp.LOG_ERROR
    try:
        with _without_line(_NO_DRIVER):
            warp.init()
    except Exception as error:
        raise KernelError(f"NVIDIA Warp failed with {error!r}. {cure_for(error)}") from error
    finally:  # by default it would announce every compilation
        warp.config.log_level = warp.LOG_WARNING if is_ours else level
    return warp


def cure_for(error: Exception) -> str:
    if isinstance(error, OSError):
        return "If it cannot write its cache, set WARP_CACHE_PATH to a folder that it can."
    return "Please report this, with the output of `make gpu-check`."


def _check_installation() -> None:
    """Look before importing, which could run a file of the user's."""
    try:
        _check_version(importlib.metadata.version("warp-lang"))
    except importlib.metadata.PackageNotFoundError:
        raise _MissingWarp(f"it needs NVIDIA Warp, and there is none. {_INSTALL}") from None
    spec = None if "warp" in sys.modules else importlib.util.find_spec("warp")
    if spec is not None and not spec.submodule_search_locations:
        raise KernelError(f"the file {spec.origin} hides NVIDIA Warp. Rename that file.")


def _check_version(version: str) -> None:
    if not version.startswith(f"{_WARP}."):
        raise KernelError(f"it needs NVIDIA Warp {_WARP}, and this one is {version}. {_INSTALL}")


def _gpus(warp: Any) -> list[Any]:
    seen, wanted = {x.ordinal: x for x in warp.get_cuda_devices()}, _local_gpus()
    if not seen or not wanted <= seen.keys():
        raise KernelError(_why_unseen(warp, len(wanted & seen.keys())))
    devices, least = [seen[x] for x in sorted(wanted or seen)], min(warp.get_cuda_supported_archs())
    for device in (x for x in devices if x.arch < least):
        raise KernelError(
            f"NVIDIA Warp needs a card of sm_{least} or later, and {device.name} is "
            f"sm_{device.arch}. If there are newer ones, choose them with CUDA_VISIBLE_DEVICES."
        )
    return devices


def _local_gpus() -> set[int]:
    try:
        return {x.local_hardware_id for x in jax.local_devices(backend="cuda")}
    except RuntimeError:  # a program can be compiled for a platform that is absent
        return set()


def _why_unseen(warp: Any, count: int) -> str:
    driver, toolkit = warp.get_cuda_driver_version(), warp.get_cuda_toolkit_version()
    if toolkit is None:
        return f"this NVIDIA Warp was built without CUDA. {_INSTALL}"
    if driver is None or driver[0] < toolkit[0]:
        found = "it found none" if driver is None else f"this one is for {driver[0]}.{driver[1]}"
        return (
            f"NVIDIA Warp sees no GPU. It needs a driver for CUDA {toolkit[0]}, and {found}. "
            "Update the driver; JAX for an older CUDA works with that too."
        )
    return f"NVIDIA Warp sees only {count} of JAX's GPUs. Check CUDA_VISIBLE_DEVICES."


@contextlib.contextmanager
def _without_line(phrase: bytes) -> Iterator[None]:
    """Drop the lines with that phrase from what native code writes to the standard error."""
    with tempfile.TemporaryFile() as held, open(os.dup(2), "wb") as true:
        os.dup2(held.fileno(), 2)
        try:
            yield
        finally:
            os.dup2(true.fileno(), 2)
            held.seek(0)
            true.writelines(line for line in held if phrase not in line)
