"""Run an ensemble on a mesh, in threads, or as one program."""

from __future__ import annotations

from jax.sharding import Mesh

from ..._plan.chunks import chunk_size
from . import meshes, threads
from .call import Call, Result, run
from .modes import is_plain_cpu_call


def run_ensemble(call: Call[Result], mesh: Mesh | None, result_size: int) -> Result:
    """Solve for all members, each of which returns about `result_size` numbers."""
    if (mesh := meshes.mesh_for(call, mesh)) is not None:
        return meshes.solve_on_mesh(call, mesh)
    # Only a plain call can start threads: under a transformation there is one program.
    if is_plain_cpu_call() and (size := chunk_size(call.num_members, result_size, call.progress)):
        return threads.solve_in_threads(call, size)
    return run(call)
