"""The members of an ensemble, and their solve on one device."""

from __future__ import annotations

import dataclasses

import jax
from jax import Array

from ..._front.build import solve_request
from ..._front.code.traced import TracedCode
from ..._front.inputs.request import Request
from ..._front.results.solution import Solution


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Members:
    """A solve whose y0 and args have had the leaves that differ between members taken out."""

    request: Request
    code: TracedCode
    mapped: list[Array]  # those leaves, with the members leading
    positions: tuple[int, ...] = dataclasses.field(metadata={"static": True})  # in (y0, args)

    @classmethod
    def of(cls, request: Request, code: TracedCode, mapped: dict[int, Array]) -> Members:
        """So far the code has only the types of the mapped leaves of args."""
        shared = {i: x for i, x in code.given.items() if not isinstance(x, jax.ShapeDtypeStruct)}
        return cls(request, dataclasses.replace(code, given=shared), [*mapped.values()], (*mapped,))

    @property
    def count(self) -> int:
        return len(self.mapped[0])


def solve_members(members: Members) -> Solution:
    states, structure = jax.tree.flatten(members.request.y0)

    def solve_one(mapped: list[Array]) -> Solution:
        values = dict(zip(members.positions, mapped, strict=True))
        y0 = jax.tree.unflatten(structure, [values.pop(i, leaf) for i, leaf in enumerate(states)])
        given = members.code.given | {i - len(states): x for i, x in values.items()}
        code = dataclasses.replace(members.code, given=dict(sorted(given.items())))
        return solve_request((dataclasses.replace(members.request, y0=y0), code))

    return jax.vmap(solve_one)(members.mapped)
