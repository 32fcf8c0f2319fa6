"""Choose the back end, and how many members share a run of the loop."""

from __future__ import annotations

import importlib.util

from .._tracing.cost import work_of
from .._tracing.function import Function
from .._tracing.jaxprs import Program
from .._tracing.rewrites.scalars import MAX_STATE
from .plan import Backend, BlockLayout, Overrides

_MAX_WORK_OF_THREAD = 2000  # operations in the field; more keep a GPU busy as whole arrays
_MAX_SCALARS = 128  # elements; the stages of a small system then stay in registers
_LANE_BYTES = 256  # a few vector registers: the working set of a small field stays in a CPU's L1
_CPU_BLOCK, _MAX_CPU_LANES = 1 << 14, 256  # components and members that stay in a CPU's cache
_MIN_VECTOR = 8  # directions; fewer vectorise so poorly that a block full of members is faster
_GPU_BLOCK = 1 << 22  # components that fill an accelerator


def layouts_for(
    field: Function,
    members: int,
    directions: int,
    overrides: Overrides,
    platform: str,
    is_exported: bool,
) -> list[BlockLayout]:
    """List the layouts to try. The second, if any, serves where the kernel cannot be written.

    The members come in groups of so many `directions`, which differ in nothing else. A CPU mostly
    runs a group in one pass. A GPU has threads to spare, and gives each direction its own.
    """
    platform, small = overrides.platform or platform, is_small(field.program)
    # A large system keeps its loops in the kernel, which then compiles far sooner.
    fused = BlockLayout(Backend.FUSED, 1, max_scalars=_MAX_SCALARS if small else MAX_STATE)
    if overrides.backend == "fused":
        return [fused]
    if platform == "cpu":
        backend = Backend.TUNED_CPU if overrides.is_cpu_tuned else Backend.XLA
        return [BlockLayout(backend, *_cpu_block(field, members, directions))]
    backend = Backend.UNSTACKED if small and field.is_scalar else Backend.XLA
    loop = BlockLayout(backend, _even(members, _GPU_BLOCK // max(1, field.size)))
    # A kernel dies with its process, so an exported program cannot call one.
    may_fuse = platform == "cuda" and overrides.backend == "auto" and not is_exported
    return [fused, loop] if may_fuse and suits_a_thread(field.program) else [loop]


def is_small(field: Program) -> bool:
    """Tell whether one thread of a GPU is enough for a member."""
    size = sum(piece.size for piece in field.outputs)
    return size <= MAX_STATE and work_of(field) <= _MAX_WORK_OF_THREAD


def suits_a_thread(field: Program) -> bool:
    return is_small(field) and has_warp()


def has_warp() -> bool:
    return importlib.util.find_spec("warp") is not None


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
