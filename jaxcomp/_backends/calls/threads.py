"""An ensemble on all cores of one CPU. XLA runs a loop on one core, so each gets chunks."""

from __future__ import annotations

import collections
import dataclasses
import functools

import jax
import numpy as np

from ..._plan.chunks import cores
from ..._types import PyTree
from ..primitive import refuse_oversize
from .call import Call, Result, solve_members
from .compiled import compiled
from .interrupt import aligned_empty
from .progress import show_progress
from .workers import workers


def solve_in_threads(call: Call[Result], size: int) -> Result:
    """Solve the members in chunks of that size."""
    count = call.num_members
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
    with workers(cores()) as submit:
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
