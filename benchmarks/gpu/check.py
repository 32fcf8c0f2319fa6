"""Compare each back end with the CPU's answers, time them beside diffrax, and print a report.

Usage: python -m benchmarks.gpu.check [members]. The exit status is 1 if any case fails.
"""

import concurrent.futures
import contextlib
import functools
import logging.handlers
import shutil
import subprocess
import sys
import traceback

import diffrax
import jax
import numpy as np
from jax.experimental import serialize_executable

from jaxcomp._plan.devices import KernelError, default_platform, warp_devices

from .. import solvers
from ..measure import error_against, sample, sweep
from ..problems import SMALL
from ..report import comparison, describe_machine, table
from . import jobs

TARGET = 1e-8


def _with_default_device(backend, rho):
    with jax.default_device("cpu"):
        return jobs.ends(backend, rho)


def _sharded(backend, rho):
    mesh = jax.sharding.Mesh(jax.local_devices(backend=default_platform()), "members")
    divided = jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec("members"))
    one = jax.vmap(lambda rho: jobs.ends(backend, rho[None]))
    return jax.jit(one)(jax.device_put(rho[: 24 * mesh.size], divided))[0][:24]


def _in_two_threads(backend, rho):
    device = jax.default_device.value  # which other threads do not inherit

    def run(count):
        with jax.default_device(device):
            return jobs.ends(backend, rho, saveat=np.linspace(0, 1, count))

    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        return list(pool.map(run, (2, 3)))


def _saved_and_loaded(backend, rho):
    saved = serialize_executable.serialize(
        jax.jit(functools.partial(jobs.ends, backend)).lower(rho).compile()
    )
    jobs.ends(backend, rho[:7])
    devices = jax.local_devices(backend=default_platform())[:1]
    load = serialize_executable.deserialize_and_load
    return load(*saved, backend=devices[0].client, execution_devices=devices)(rho)


CASES = jobs.ALL | {
    "the CPU as the default device": _with_default_device,
    "vmap over all devices": _sharded,
    "two threads": _in_two_threads,
    "a saved executable": _saved_and_loaded,
}


def _difference(found, expected):
    """The largest one, relative to 1 + |y|. NaN must stand in the same places."""
    ours, theirs = (
        np.concatenate([np.ravel(x).astype(float) for x in jax.tree.leaves(tree)])
        for tree in (found, expected)
    )
    if not np.array_equal(np.isnan(ours), np.isnan(theirs)):
        return np.inf
    return np.nanmax(abs(ours - theirs) / (1 + abs(theirs)))


@contextlib.contextmanager
def _logged():
    """Gives a list of what jaxcomp logs about its back ends."""
    log, handler = logging.getLogger("jaxcomp"), logging.handlers.BufferingHandler(sys.maxsize)
    log.setLevel(logging.INFO)
    log.addHandler(handler)
    try:
        yield handler.buffer
    finally:
        log.removeHandler(handler)


def _tried(run, expected, errors):
    try:
        return _difference(run(), expected)
    except Exception:
        errors.append(traceback.format_exc(limit=-2))
        return np.inf


def answers(backends):
    """A table of differences from the CPU's loop, what "auto" took, and all that went wrong."""
    rows, errors, choices, rho = [], [], {}, jobs.LORENZ.parameters(200)
    for name, case in CASES.items():
        with jax.default_device("cpu"):
            expected = case("xla", rho)
        found = [_tried(functools.partial(case, x, rho), expected, errors) for x in backends]
        with _logged() as records:
            found.append(_tried(functools.partial(case, "auto", rho), expected, errors))
        choice = " ".join(dict.fromkeys(x.getMessage() for x in records)) or "As before."
        agrees = max(found) < (1e-3 if "float32" in name else 1e-5)
        errors += [] if agrees else [f"The case above this line is: {name}\n"]
        number = choices.setdefault(choice, len(choices) + 1)
        rows.append([name, *(f"{x:.0e}" for x in found), number, "yes" if agrees else "NO"])
        print(*rows[-1], flush=True)
    notes = [f"{number}. {choice}" for choice, number in choices.items()]
    return "\n".join(
        [table(["case", *backends, "auto", "choice", "agrees"], rows), "", *notes]
    ), errors


def times(members, backends):
    sweeps = {}
    for title in ("Lorenz", "Hodgkin-Huxley"):
        problem, chosen = SMALL[title], sample(members, 64)
        parameters = problem.parameters(members)
        with jax.default_device(jax.devices("cpu")[0]):
            truth = solvers.with_diffrax(problem, parameters[chosen], diffrax.Dopri8())(1e-14)
        error = error_against(np.asarray(truth))
        runs = {
            f"jaxcomp {x}": solvers.with_jaxcomp(problem, parameters, None, backend=x)
            for x in backends
        }
        for solver in (diffrax.Tsit5(), diffrax.Dopri8()):
            runs[f"diffrax {type(solver).__name__}"] = solvers.with_diffrax(
                problem, parameters, solver
            )
        print(title)
        sweeps[title] = {
            name: sweep(name, run, lambda y, e=error, at=chosen: e(y[at]), TARGET, loosest=1e2)
            for name, run in runs.items()
        }
    return comparison(sweeps, TARGET)


def _cards():
    if not shutil.which("nvidia-smi"):
        return "There is no nvidia-smi."
    query = "--query-gpu=name,compute_cap,driver_version,memory.total,display_active"
    done = subprocess.run(["nvidia-smi", query, "--format=csv"], capture_output=True, text=True)
    return (done.stdout + done.stderr).strip()


def _backends(has_gpu):
    """Those that can run here, and a sentence on the kernel."""
    try:
        devices = warp_devices("cuda" if has_gpu else default_platform())
    except KernelError as error:
        return ["xla"], str(error)
    return ["fused", "xla"], f"The fused kernel can start on {', '.join(map(str, devices))}."


def main(members=None):
    has_gpu = default_platform() == "gpu"
    members, (backends, kernel) = members or (100_000 if has_gpu else 1024), _backends(has_gpu)
    differences, errors = answers(backends)
    try:
        speeds = times(members, backends)
    except Exception:
        speeds = "The timing failed."
        errors.append(traceback.format_exc(limit=-2))
    report = [
        "To report a fault, paste all that follows.\n\n---",
        "On a GPU." if has_gpu else "JAX found no GPU, so all of this ran on the CPU.",
        describe_machine(("jaxcomp", "jax", "jaxlib", "warp-lang", "diffrax")),
        f"```\n{jax.devices()[0].client.platform_version}\n{_cards()}\n```",
        kernel,
        'Differences from the CPU\'s answers, and the choice that "auto" made:',
        differences,
        f"{members:,} members in float64, at an error of {TARGET:.0e}:",
        speeds,
        f"```\n{''.join(errors)}```" if errors else "All cases agree.",
    ]
    print("", *report, sep="\n\n")
    return 1 if errors else 0


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    sys.exit(main(*map(int, sys.argv[1:])))
