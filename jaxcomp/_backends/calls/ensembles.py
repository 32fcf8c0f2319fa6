"""Choose where the members of an ensemble run."""

from __future__ import annotations

from jax.sharding import Mesh

from . import meshes, threads
from .call import Call, Result, run


def run_ensemble(call: Call[Result], mesh: Mesh | None, result_size: int) -> Result:
    """`result_size` is about how many numbers each member returns."""
    if (mesh := meshes.mesh_for(call, mesh)) is not None:
        return meshes.solve_on_mesh(call, mesh)
    if threads.would_help(call):
        return threads.solve_in_threads(call, result_size)
    return run(call)
