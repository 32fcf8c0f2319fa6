"""Divide an ensemble among devices and hosts, which solve their members with no communication."""

from __future__ import annotations

import dataclasses

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ..._plan.devices import default_platform
from ..._tracing.jaxprs import is_traced
from ..._types import PyTree
from ..primitive import refuse_oversize
from .call import Call, Result, run, solve_members
from .interrupt import stop_flag


def mesh_for(call: Call[Result], given: Mesh | None) -> Mesh | None:
    """Return the given mesh or the one that holds the members, or None if neither is of use.

    Inside a user's `shard_map` the members are already divided.
    """
    if given is not None and not isinstance(given, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, not {given!r}.")
    arrays = [jax.typeof(x) if is_traced(x) else x for x in call.mapped.values()]
    meshes = [given, *(getattr(getattr(x, "sharding", None), "mesh", None) for x in arrays)]
    usable = (mesh for mesh in meshes if mesh is not None and mesh.size > 1)
    return next((mesh for mesh in usable if not mesh.manual_axes and call.num_members), None)


def solve_on_mesh(call: Call[Result], mesh: Mesh) -> Result:
    return run(dataclasses.replace(call, progress=False, stop_flag=stop_flag(mesh)), _Shares(mesh))


@dataclasses.dataclass(frozen=True)
class _Shares:
    """A function that solves each device's share of the members.

    It is a dataclass so that equal meshes give equal functions, which share a compilation.
    """

    mesh: Mesh

    def __call__(self, call: Call[Result]) -> Result:
        mesh, padding = self.mesh, -call.num_members % self.mesh.size
        divided, shared = PartitionSpec(mesh.axis_names), PartitionSpec()
        mapped = call.mapped
        if padding:
            mapped = jax.tree.map(lambda x: jnp.concatenate([x] + [x[-1:]] * padding), mapped)
        result = jax.shard_map(
            lambda mapped, common: solve_members(common.with_members(mapped)),
            mesh=mesh,
            in_specs=(divided, shared),
            out_specs=divided,
            check_vma=False,
        )(self._placed(mapped, divided), self._placed(call.with_members({}), shared))
        if default_platform() == "cpu" and jax.process_count() == 1:  # all in one memory
            refuse_oversize(result)
        if not padding:
            return result
        return jax.tree.map(lambda x: x[:-padding], self._placed(result, shared))

    def _placed(self, tree: PyTree, spec: PartitionSpec) -> PyTree:
        """Reshard the tree if the mesh has explicit axes. The compiler places automatic ones."""
        sharding = NamedSharding(self.mesh, spec)
        return jax.reshard(tree, sharding) if self.mesh.explicit_axes else tree
