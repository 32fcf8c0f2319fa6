"""An ensemble across devices and hosts. Each solves its own members, with no communication."""

from __future__ import annotations

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ..._front.results.solution import Solution
from ..._tracing.jaxprs import is_traced
from ..primitive import refuse_oversize
from .interrupt import stop_flag
from .members import Members, solve_members
from .running import run


def mesh_for(members: Members, given: Any) -> Any:
    """The mesh to use, if any. Inside a user's `shard_map` the members are already divided."""
    if given is not None and not isinstance(given, jax.sharding.Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, not {given!r}.")
    arrays = [jax.typeof(x) if is_traced(x) else x for x in members.mapped]
    meshes = [given, *(getattr(getattr(x, "sharding", None), "mesh", None) for x in arrays)]
    usable = (mesh for mesh in meshes if mesh is not None and mesh.size > 1)
    return next((mesh for mesh in usable if not mesh.manual_axes and members.count), None)


def solve_on_mesh(members: Members, mesh: Mesh) -> Solution:
    request = dataclasses.replace(members.request, progress=False, stop_flag=stop_flag(mesh))
    given = dataclasses.replace(members, request=request), _Static(mesh)
    return run(_solve_shares, given, request, members.code)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Static:
    mesh: Mesh


def _solve_shares(given: tuple[Members, _Static]) -> Solution:
    members, mesh = given[0], given[1].mesh
    divided, shared = PartitionSpec(mesh.axis_names), PartitionSpec()
    padding = -members.count % mesh.size

    def placed(tree: Any, spec: PartitionSpec) -> Any:
        # Automatic axes are placed by the compiler; explicit ones must be told.
        return jax.reshard(tree, NamedSharding(mesh, spec)) if mesh.explicit_axes else tree

    def solve_share(mapped: list[jax.Array], common: Members) -> Solution:
        return solve_members(dataclasses.replace(common, mapped=mapped))

    mapped = [jnp.concatenate([x] + [x[-1:]] * padding) if padding else x for x in members.mapped]
    solution = jax.shard_map(
        solve_share, mesh=mesh, in_specs=(divided, shared), out_specs=divided, check_vma=False
    )(placed(mapped, divided), placed(dataclasses.replace(members, mapped=[]), shared))
    if jax.default_backend() == "cpu" and jax.process_count() == 1:  # all shares are in one memory
        refuse_oversize(solution)
    return jax.tree.map(lambda x: x[:-padding], placed(solution, shared)) if padding else solution
