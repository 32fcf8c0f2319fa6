"""Threads that run compiled solves, and stop when the thread that waits for them is interrupted."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait

import jax

from ..._types import PyTree
from .interrupt import flag_raised
from .progress import show_progress

Job = Callable[[], PyTree]


@contextlib.contextmanager
def workers(count: int) -> Iterator[Callable[[Job], Job]]:
    """Open a pool of threads, and yield a function that submits a job to it.

    That function returns another, which waits for the job's result.
    """
    pool, x64 = ThreadPoolExecutor(count), jax.enable_x64.value

    def work(job: Job) -> PyTree:
        # These act as a program is called; all other settings have been compiled in.
        with jax.enable_x64(x64), jax.debug_nans(False), jax.debug_infs(False):
            return job()

    try:
        yield lambda job: functools.partial(_result, pool.submit(work, job))
    except BaseException:
        with flag_raised():
            pool.shutdown(cancel_futures=True)
        show_progress.close()
        raise
    pool.shutdown()


def _result(future: Future[PyTree]) -> PyTree:
    while not future.done():
        wait([future], timeout=0.1)  # a signal that another thread receives does not end a wait
    return future.result()
