"""An ensemble on all cores of one CPU. XLA runs a loop on one core, so each gets chunks."""

from __future__ import annotations

import collections
import dataclasses
import functools
import math
import os
from typing import Any

import jax
import numpy as np

from ..._front.results.solution import Solution
from ..primitive import refuse_oversize
from .compiled import compiled
from .interrupt import aligned_empty
from .members import Members, solve_members
from .modes import is_plain_cpu_call
from .progress import show_progress
from .workers import workers

_MIN_CHUNK, _MAX_CHUNK = 512, 1 << 14
_MAX_CHUNK_NUMBERS = 1 << 22  # in what one chunk saves


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def would_help(members: Members) -> bool:
    """Only a plain call can start threads: under a transformation there is one program."""
    return members.count >= 2 * _MIN_CHUNK and _cores() > 1 and is_plain_cpu_call()


def solve_in_threads(members: Members) -> Solution:
    count, size = members.count, _chunk_size(members)
    request = dataclasses.replace(members.request, progress=False)
    # Arrays of random keys have no NumPy form.
    mapped: list[Any] = [
        np.asarray(x) if isinstance(x.dtype, np.dtype) else x for x in members.mapped
    ]

    def chunk_at(start: int) -> Members:
        share = [x[start : start + size] for x in mapped]
        return dataclasses.replace(members, request=request, mapped=share)

    program, leaves = compiled(solve_members, chunk_at(0), members.code.variant.is_shared)
    shapes = _for_all(program.shapes(leaves), count)
    refuse_oversize(shapes)
    executable, whole = program.executable(leaves), jax.tree.map(aligned_empty, shapes)

    def solve_chunk(start: int) -> Solution:
        return jax.device_get(executable(*jax.tree.leaves(chunk_at(start))))

    # The last chunk overlaps the one before it, so that all share one program.
    starts = [min(start, count - size) for start in range(0, count, size)]
    with workers(_cores()) as submit:
        pending = collections.deque(submit(functools.partial(solve_chunk, x)) for x in starts)
        for done, start in enumerate(starts, 1):
            parts = jax.tree.leaves(pending.popleft()())
            for array, part in zip(jax.tree.leaves(whole), parts, strict=True):
                array[start : start + size] = part
            if members.request.progress:
                show_progress(done / len(starts))
    return jax.device_put(whole, may_alias=True)


def _for_all(chunk: Solution, count: int) -> Solution:
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct((count, *x.shape[1:]), x.dtype), chunk)


def _chunk_size(members: Members) -> int:
    """Two chunks for each core even out their speeds, and more keep the working memory small."""
    request, variant = members.request, members.code.variant
    times = 0 if request.save_times is None else len(request.save_times)
    states = 1 + request.capacity + sum(event.keep for event in request.events)
    observed = times + request.capacity * request.saves_steps
    saved = max(1, states * variant.layout.size + observed * variant.saved.size)
    largest = np.clip(_MAX_CHUNK_NUMBERS // saved, 32, _MAX_CHUNK)
    wanted = max(_MIN_CHUNK, members.count / (_cores() * (20 if request.progress else 2)))
    return math.ceil(members.count / math.ceil(members.count / min(wanted, largest)))
