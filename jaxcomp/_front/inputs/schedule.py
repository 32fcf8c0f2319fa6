"""The part of a request that `each` can vary. There, an array has a first axis of members."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np

from ..._types import AnyArray, PyTree
from .request import Request

# The fields of a request, with the number of axes that one member's times have.
_RANKS = {"t0": 0, "t1": 0, "save_times": 1, "stops": 1}


def varied_by_each(request: Request) -> dict[int, tuple[str, AnyArray]]:
    """Return the names and the arrays that differ between members.

    Their keys are negative, so that they can stand beside the positions in `(y0, args)`.
    """
    found = [
        (name.replace("save_times", "saveat"), x, x.ndim > rank)
        for name, rank in _RANKS.items()
        if (x := getattr(request, name)) is not None
    ]
    for number, event in enumerate(request.events):
        is_varied = event.at is not None and event.at.ndim > 1
        found += [(f"event {number}", x, is_varied) for x in jax.tree.leaves(event)]
    return {~i: (name, x) for i, (name, x, is_varied) in enumerate(found) if is_varied}


def refuse_members(request: Request) -> None:
    for name, _ in varied_by_each(request).values():
        raise TypeError(f"{name} holds each(...), which is only for ensemble.")


def with_own(request: Request, own: Mapping[int, AnyArray]) -> Request:
    """Return the request with one member's arrays, which have the keys of `varied_by_each`."""
    names = (*_RANKS, "events")
    leaves, structure = jax.tree.flatten([getattr(request, name) for name in names])
    values = jax.tree.unflatten(structure, [own.get(~i, x) for i, x in enumerate(leaves)])
    return dataclasses.replace(request, **dict(zip(names, values, strict=True)))


def split_schedule(
    request: Request, mapped: dict[int, PyTree]
) -> tuple[Request, dict[int, PyTree]]:
    """Return one member's request, and `mapped` with the arrays that `each` has given."""
    varied = varied_by_each(request)
    counts = {f"each in {name}": len(x) for name, x in varied.values()}
    if mapped:
        counts["in_axes"] = len(next(iter(mapped.values())))
    if not counts:
        raise ValueError("in_axes or each must pick out one number of members, but gives [].")
    if len(set(counts.values())) > 1:
        listed = ", ".join(f"{name} gives {count}" for name, count in counts.items())
        raise ValueError(f"The numbers of members differ: {listed}.")
    first = {key: _first(x) for key, (_, x) in varied.items()}
    return with_own(request, first), mapped | {key: x for key, (_, x) in varied.items()}


def _first(x: AnyArray) -> AnyArray:
    """Return the first member's value if it is at hand, and otherwise zeros in its place."""
    if isinstance(x, np.ndarray) and len(x):
        return x[0, ...]
    return jnp.zeros(x.shape[1:], x.dtype)
