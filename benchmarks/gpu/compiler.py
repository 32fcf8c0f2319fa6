"""Run XLA's and NVIDIA's compilers for an A100 that need not be there, and read their output."""

import math
import re
import subprocess
import sysconfig
from pathlib import Path
from typing import NamedTuple

import jax
from jax.experimental import topologies

_PTXAS = Path(sysconfig.get_path("purelib")) / "nvidia/cu13/bin/ptxas"
_A100 = {
    "threads_per_block_limit": 1024,
    "threads_per_warp": 32,
    "threads_per_core_limit": 2048,
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "registers_per_core_limit": 1 << 16,
    "registers_per_block_limit": 1 << 16,
    "shared_memory_per_block": 48 << 10,
    "shared_memory_per_block_optin": 163 << 10,
    "shared_memory_per_core": 164 << 10,
    "l2_cache_size": 40 << 20,
    "device_memory_size": 79 << 30,
    "memory_bandwidth": 2039 * 10**9,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 65535,
    "block_dim_limit_z": 65535,
    "cuda_compute_capability": "{ major: 8 }",
    "driver_version": '"13.0.0"',
}


def compile_with_xla(fn, argument, folder):
    """Leaves the PTX, the optimised program and its sequence of launches in the folder."""
    device = " ".join(f"{name}: {value}" for name, value in _A100.items())
    versions = "runtime_version { major: 13 } dnn_version_info { major: 9 minor: 10 }"
    config = f'platform_name: "CUDA" gpu_device_info {{ {device} }} {versions}'
    machine = topologies.get_topology_desc(platform="cuda", target_config=config, topology="1x1x1")
    mesh = jax.sharding.Mesh(machine.devices, "all")
    there = jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec())
    blank = jax.ShapeDtypeStruct(argument.shape, argument.dtype, sharding=there)
    options = {"xla_dump_to": str(folder), "xla_dump_emitter_re": "ptx"}
    jax.jit(fn).lower(blank).compile(compiler_options=options)


def resources(folder):
    """The most registers, bytes spilled and bytes of frame, among the kernels in the folder."""
    log = ""
    for path in folder.rglob("*.ptx"):
        command = [_PTXAS, "-v", "-arch=sm_80", path, "-o", path.with_suffix(".cubin")]
        log += subprocess.run(command, capture_output=True, text=True, check=True).stderr
    patterns = r"Used (\d+) registers", r"(\d+) bytes spill stores", r"(\d+) bytes stack frame"
    return [max(map(int, re.findall(pattern, log))) for pattern in patterns]


class Instruction(NamedTuple):
    name: str
    sizes: list[int]  # of its results, in bytes
    kind: str
    operands: list[tuple[str, int | None]]  # a name, and which of its results
    callees: list[str]
    trips: int | None


_LINE = re.compile(r"\s+(?:ROOT )?%(\S+) = (.*?) ([a-z-]+)\((.*?)\)(,.*)?$")
_NO_KERNEL = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast"}


def computations(folder):
    """The instructions of each computation in the optimised program, and the main one's name."""
    text = next(folder.glob("*gpu_after_optimizations.txt")).read_text()
    bodies = re.findall(r"^(?:ENTRY )?%(\S+) [^\n]*\{\n(.*?)\n\}", text, re.M | re.S)
    parsed = {name: [_instruction(x) for x in body.splitlines()] for name, body in bodies}
    return parsed, re.search(r"^ENTRY %(\S+)", text, re.M)[1]


def _instruction(line):
    name, types, kind, operands, rest = _LINE.match(line).groups("")
    sizes = [
        int(bits or 8) // 8 * math.prod(int(n) for n in shape.split(",") if n)
        for bits, shape in re.findall(r"[a-z]+(\d*)\[([\d,]*)\]", types)
    ]
    found = re.findall(r"%([\w.-]+)(?:#(\d+))?", operands)
    operands = [(x, int(which) if which else None) for x, which in found]
    trips = re.search(r'"known_trip_count":\{"n":"(\d+)"', rest)
    callees = re.findall(r"%([\w.-]+)", rest.partition("control-predecessors")[0])
    return Instruction(name, sizes, kind, operands, callees, trips and int(trips[1]))


def work(program, name, trips):
    """Kernels and bytes moved. `trips` serves loops of unknown length, from the outermost in.

    Only the last such loop of the main program takes the steps. One before it looks for seeds in
    y0, and is counted as running once.
    """
    kernels = moved = 0
    unknown = [op for op in program[name] if op.kind == "while" and not op.trips]
    for op in program[name]:
        if op.kind == "while":
            known = op.trips or (name.startswith("main") and op is not unknown[-1])
            turns, inner = (known, trips) if known else (trips[0], trips[1:])
            parts = [turns * x for callee in op.callees for x in work(program, callee, inner)]
            kernels, moved = kernels + sum(parts[::2]), moved + sum(parts[1::2])
        elif op.kind == "conditional":
            branch = max(work(program, callee, trips) for callee in op.callees)
            kernels, moved = kernels + branch[0], moved + branch[1]
        elif op.kind not in _NO_KERNEL:
            kernels, moved = kernels + 1, moved + _bytes(program, name, op)
    return kernels, moved


def _bytes(program, name, op):
    """Operands and results, less what a fusion slices away or leaves in place."""
    if op.kind != "fusion":
        sizes = {x.name: x.sizes for x in program[name]}
        return sum(op.sizes) + sum(sizes[x][which or 0] for x, which in op.operands)
    inside = program[op.callees[0]]
    total = sum(op.sizes) + sum(_read(x, inside) for x in inside if x.kind == "parameter")
    sizes = {x.name: x.sizes[0] for x in inside}
    updates = [x for x in inside if x.kind == "dynamic-update-slice" and x.sizes[0] in op.sizes]
    return total - sum(x.sizes[0] - sizes[x.operands[1][0]] for x in updates[: len(op.sizes)])


def _read(value, inside):
    def by(user):
        if user.kind == "dynamic-update-slice" and user.operands[0][0] == value.name:
            return 0
        if user.kind == "bitcast":
            return _read(user, inside)
        return (user if user.kind in ("slice", "dynamic-slice") else value).sizes[0]

    users = [x for x in inside if (value.name, None) in x.operands]
    return min(value.sizes[0], sum(map(by, users))) if users else value.sizes[0]
