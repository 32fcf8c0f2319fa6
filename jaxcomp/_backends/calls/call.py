"""Call a compiled solve in such a way that Ctrl-C can stop it."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Generic, Protocol, TypeVar

import jax
from jax import Array

from ..._types import PyTree
from .compiled import compiled
from .interrupt import waited, with_waiting_cotangents
from .modes import is_plain_cpu_call
from .workers import workers

_STATIC = {"static": True}


class _HasStatus(Protocol):
    @property
    def status(self) -> Array: ...


Result = TypeVar("Result", bound=_HasStatus)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Call(Generic[Result]):
    """The inputs of a solve or an ensemble, with the function that solves one member."""

    shared: PyTree
    mapped: dict[int, Array]  # arrays with a first axis of members; empty for a single solve
    stop_flag: Array | None
    solve_one: Callable[[Call[Result]], Result] = dataclasses.field(metadata=_STATIC)
    progress: bool = dataclasses.field(metadata=_STATIC)
    is_cached: bool = dataclasses.field(metadata=_STATIC)  # whether its program may be kept
    calls_host: bool = dataclasses.field(metadata=_STATIC)

    @property
    def num_members(self) -> int:
        return len(next(iter(self.mapped.values())))

    def with_members(self, mapped: dict[int, Array]) -> Call[Result]:
        return dataclasses.replace(self, mapped=mapped)


def solve_members(call: Call[Result]) -> Result:
    if not call.mapped:
        return call.solve_one(call)
    return jax.vmap(lambda mapped: call.solve_one(call.with_members(mapped)))(call.mapped)


def run(call: Call[Result], fn: Callable[[Call[Result]], Result] = solve_members) -> Result:
    """Compile and run `fn(call)`. If the call has a stop flag, wait for the result."""
    function, leaves = compiled(fn, call, call.is_cached)
    if call.stop_flag is None:
        return function(leaves)
    if (call.progress or call.calls_host) and is_plain_cpu_call():
        # XLA runs such a program on the caller's thread, which would then see no signal.
        executable = function.executable(leaves)
        with workers(1) as submit:
            return submit(lambda: jax.block_until_ready(executable(*leaves)))()
    result = function(with_waiting_cotangents(leaves))
    waited(result.status)
    return result
