"""An ensemble on all cores of one CPU. XLA runs a loop on one core, so each gets chunks."""

from __future__ import annotations

import collections
import dataclasses
import functools
import math
import os

import jax
import numpy as np

from ..._types import PyTree
from ..primitive import refuse_oversize
from .call import Call, Result, solve_members
from .compiled import compiled
from .interrupt import aligned_empty
from .modes import is_plain_cpu_call
from .progress import show_progress
from .workers import workers

_MIN_CHUNK, _MAX_CHUNK = 512, 1 << 14
_MAX_CHUNK_NUMBERS = 1 << 22  # in what one chunk saves


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def would_help(call: Call[Result]) -> bool:
    """Only a plain call can start threads: under a transformation there is one program."""
    return call.num_members >= 2 * _MIN_CHUNK and _cores() > 1 and is_plain_cpu_call()


def solve_in_threads(call: Call[Result], result_size: int) -> Result:
    count, size = call.num_members, _chunk_size(call, result_size)
    quiet = dataclasses.replace(call, progress=False)
    # Arrays of random keys have no NumPy form.
    mapped = jax.tree.map(
        lambda x: np.asarray(x) if isinstance(x.dtype, np.dtype) else x, call.mapped
    )

    def chunk_at(start: int) -> Call[Result]:
        return quiet.with_members({i: x[start : start + size] for i, x in mapped.items()})

    function, leaves = compiled(solve_members, chunk_at(0), call.is_cached)
    shapes = _for_all(function.shapes(leaves), count)
    refuse_oversize(shapes)
    executable, whole = function.executable(leaves), jax.tree.map(aligned_empty, shapes)

    def solve_chunk(start: int) -> Result:
        return jax.device_get(executable(*jax.tree.leaves(chunk_at(start))))

    # The last chunk overlaps the one before it, so that all share one program.
    starts = [min(start, count - size) for start in range(0, count, size)]
    with workers(_cores()) as submit:
        pending = collections.deque(submit(functools.partial(solve_chunk, x)) for x in starts)
        for done, start in enumerate(starts, 1):
            parts = jax.tree.leaves(pending.popleft()())
            for array, part in zip(jax.tree.leaves(whole), parts, strict=True):
                array[start : start + size] = part
            if call.progress:
                show_progress(done / len(starts))
    return jax.device_put(whole, may_alias=True)


def _for_all(chunk: PyTree, count: int) -> PyTree:
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct((count, *x.shape[1:]), x.dtype), chunk)


def _chunk_size(call: Call[Result], result_size: int) -> int:
    """Two chunks for each core even out their speeds, and more keep the working memory small."""
    count = call.num_members
    largest = np.clip(_MAX_CHUNK_NUMBERS // max(1, result_size), 32, _MAX_CHUNK)
    wanted = max(_MIN_CHUNK, count / (_cores() * (20 if call.progress else 2)))
    return math.ceil(count / math.ceil(count / min(wanted, largest)))
