"""Choose the back end, and how many members share a run of the loop."""

from __future__ import annotations

import logging

from .._system.system import System
from .._tracing.cost import work_of
from .._tracing.function import Function, functions_in
from .._tracing.jaxprs import Program
from .._tracing.primitives import names
from .._tracing.rewrites.scalars import MAX_STATE
from .devices import can_start_kernel, default_platform
from .plan import Backend, BlockLayout, Plan

log = logging.getLogger("jaxcomp")  # tells which back end each compilation takes, and why

_MAX_WORK_OF_THREAD = 2000  # operations in the field; more keep a GPU busy as whole arrays
_MAX_SCALARS = 128  # elements; the stages of a small system then stay in registers
_LANE_BYTES = 256  # a few vector registers: the working set of a small field stays in a CPU's L1
_CPU_BLOCK, _MAX_CPU_LANES = 1 << 14, 256  # components and members that stay in a CPU's cache
_MIN_VECTOR = 8  # directions; fewer vectorise so poorly that a block full of members is faster
_GPU_BLOCK = 1 << 22  # components that fill an accelerator
_LAUNCH_BYTES = 1 << 30  # for the results and working arrays of one launch of the kernel
_SHARDING = names("custom_partitioning device_put reshard shard_map sharding_constraint")
# On larger arrays, a CPU's dispatch is cheap beside the work, and XLA's threads and libraries pay.
# Up to this size a loop is one native function, which XLA fails to divide among devices.
MAX_NATIVE_ELEMENTS = 1 << 15
# Of C. Compiling takes about a minute for the second, and far more than the first exhaust memory.
_MAX_LINES, _MAX_LINES_UNASKED = 100_000, 15_000
_MAX_TANGENTS = 32  # that a thread carries; more would only go to memory


def layouts_for(
    system: System, plan: Plan, members: int, directions: int, platform: str, is_exported: bool
) -> list[BlockLayout]:
    """List the layouts to try. The second, if any, serves where the kernel cannot.

    The members come in groups of so many `directions`, which differ in nothing else. A CPU mostly
    runs a group in one pass. A GPU has threads to spare, and gives each direction its own, except
    where the kernel can share the matrices of an implicit method.
    """
    field, overrides = system.field, plan.overrides
    small, size = is_small(field.program), max(1, field.size)
    width = _even(directions, _MAX_TANGENTS // size) if plan.method.is_implicit else 1
    # A large system keeps its loops in the kernel, which then compiles far sooner.
    scalars = _MAX_SCALARS if small else MAX_STATE
    fused = BlockLayout(Backend.FUSED, 1, width, scalars, _MAX_LINES, platform)
    if overrides.backend == "fused":
        return [fused]
    platform = overrides.platform or platform
    if reason := _why_no_kernel(overrides.backend, platform, small, is_exported):
        log.info("The fused kernel is not tried, since %s.", reason)
    if platform == "cpu":
        backend = Backend.TUNED_CPU if overrides.is_cpu_tuned else Backend.XLA
        return [BlockLayout(backend, *_cpu_block(field, members, directions))]
    backend = Backend.UNSTACKED if small and field.is_scalar else Backend.XLA
    loop = BlockLayout(backend, _even(members, _GPU_BLOCK // size))
    return [loop] if reason else [fused._replace(max_lines=_MAX_LINES_UNASKED), loop]


def _why_no_kernel(backend: str, platform: str, is_small: bool, is_exported: bool) -> str | None:
    reasons = {
        'backend is "xla"': backend == "xla",
        "the solve does not run on an NVIDIA GPU": platform != "cuda",
        "the state or the field is too large for a thread": not is_small,
        "the solve is exported, and a kernel dies with its process": is_exported,
    }
    return next((reason for reason, holds in reasons.items() if holds), None)


def divides_members(system: System, members: int, devices: int) -> bool:
    """Tell whether each device solves whole members.

    If not, the state is divided instead: by XLA if it is large, or by the user's own functions.
    """
    if devices == 1 or not members:
        return False
    ops = (op for x in functions_in(system) for op in x.program.walk())
    is_large = members < devices and system.field.size > MAX_NATIVE_ELEMENTS
    return not (is_large or any(op.name in _SHARDING for op in ops))


def threads_in_launch(members: int, member_bytes: int) -> int:
    return _even(members, _LAUNCH_BYTES // max(1, member_bytes))


def is_small(field: Program) -> bool:
    """Tell whether one thread of a GPU is enough for a member."""
    size = sum(piece.size for piece in field.outputs)
    return size <= MAX_STATE and work_of(field) <= _MAX_WORK_OF_THREAD


def expects_kernel(field: Program, backend: str) -> bool:
    """Tell whether a call now is likely to run in the kernel. Only its lowering knows for sure."""
    if backend != "auto":
        return backend == "fused"
    return default_platform() == "gpu" and is_small(field) and can_start_kernel("cuda")


def _cpu_block(field: Function, members: int, directions: int) -> tuple[int, int]:
    """Return the lanes of a block, and the directions that each of them carries."""
    lanes, systems = _cpu_lanes(field), members // directions
    if field.is_scalar and directions < _MIN_VECTOR and systems >= lanes:
        return lanes, 1
    width = _even(directions, _CPU_BLOCK // max(1, field.size))
    return min(systems * -(-directions // width), max(1, lanes // width)), width


def _cpu_lanes(field: Function) -> int:
    if field.is_scalar:
        return _LANE_BYTES // field.program.inputs[1].dtype.itemsize
    return min(_MAX_CPU_LANES, max(1, _CPU_BLOCK // max(1, field.size)))


def _even(count: int, most: int) -> int:
    """Return the size of the fewest equal parts, of at most that size, that cover a count."""
    parts = -(-count // max(1, most))
    return -(-count // parts)
