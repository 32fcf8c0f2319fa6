"""Choose how an ensemble is divided among the cores of a CPU, on each of which XLA runs a loop."""

from __future__ import annotations

import math
import os

import numpy as np

_MIN_CHUNK = 512  # members; fewer do not pay for the start of a thread
_MAX_CHUNK, _MAX_NUMBERS = 1 << 14, 1 << 22  # members and saved numbers, to keep memory small
_LEAST_IF_LARGE = 32  # members, however much each saves, to fill the lanes of one block
_CHUNKS_PER_CORE = 2  # which evens out their speeds
_CHUNKS_WITH_PROGRESS = 20  # for each core, since the bar moves when a chunk is done


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def chunk_size(members: int, result_size: int, has_progress: bool) -> int | None:
    """Return the members that a thread solves at a time, or None if threads would not help."""
    if members < 2 * _MIN_CHUNK or cores() == 1:
        return None
    largest = np.clip(_MAX_NUMBERS // max(1, result_size), _LEAST_IF_LARGE, _MAX_CHUNK)
    chunks = cores() * (_CHUNKS_WITH_PROGRESS if has_progress else _CHUNKS_PER_CORE)
    return math.ceil(members / math.ceil(members / min(max(_MIN_CHUNK, members / chunks), largest)))
