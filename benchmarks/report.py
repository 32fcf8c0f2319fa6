"""Tables and pictures for the docs."""

import os
import platform
import re
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

import jax
import matplotlib.pyplot as plt

DOCS = Path(__file__).parent.parent / "docs"


def table(header, rows):
    lines = [header, ["---"] + ["--:"] * (len(header) - 1), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def write_table(name, text, page="benchmarks.md"):
    """Replace what stands between `<!-- table: name -->` and `<!-- end -->`."""
    print(f"\n{text}\n", flush=True)
    pattern = re.compile(rf"(<!-- table: {name} -->\n).*?(<!-- end -->)", re.DOTALL)
    updated, count = pattern.subn(
        lambda m: f"{m[1]}\n{text}\n\n{m[2]}", (DOCS / page).read_text("utf-8")
    )
    if count != 1:
        raise ValueError(f"{page} must have one place for the table {name}.")
    (DOCS / page).write_text(updated, "utf-8")


def number(x):
    """Two or three significant digits."""
    return f"{x:,.0f}" if x >= 9.95 else f"{x:#.2g}"


def describe_machine(names=("jax", "diffrax", "heyoka", "scipy")):
    cpu, info = platform.processor(), Path("/proc/cpuinfo")
    if info.exists() and (found := re.search(r"model name\s*: (.*)", info.read_text())):
        cpu = found[1]
    packages = ", ".join(map(_release, names))
    device = jax.devices()[0].device_kind
    hardware = f"{cpu}, {os.cpu_count()} cores; device `{device}`"
    return f"{hardware}; Python {platform.python_version()}, {packages}."


def _release(name):
    try:
        return f"{name} {version(name)}"
    except PackageNotFoundError:
        return f"no {name}"


def comparison(sweeps, target, peer="diffrax"):
    """`sweeps[problem][solver]` as milliseconds at the target error, and speed beside the peer."""
    solvers = list(dict.fromkeys(name for by_solver in sweeps.values() for name in by_solver))

    def cell(by_solver, name):
        if name not in by_solver:
            return ""
        if (seconds := by_solver[name].time_at(target)) is None:
            return "not reached"
        times = [s.time_at(target) for n, s in by_solver.items() if n.startswith(peer)]
        best = min(filter(None, times), default=None)
        return number(1e3 * seconds) + (f" ({number(best / seconds)}×)" if best else "")

    def compile_range(name):
        times = [s[name].compile_time for s in sweeps.values() if name in s]
        return "–".join(dict.fromkeys(f"{t:.1f}" for t in (min(times), max(times))))

    rows = [[n, *(cell(s, n) for s in sweeps.values()), compile_range(n)] for n in solvers]
    return table(["solver", *(f"{problem}, ms" for problem in sweeps), "compile, s"], rows)


def plot_work_precision(sweeps, name):
    columns = min(len(sweeps), 2)
    shape = (-(-len(sweeps) // columns), columns)
    figure, axes = plt.subplots(
        *shape, figsize=(10, 3.3 * shape[0]), layout="constrained", squeeze=False
    )
    solvers = list(dict.fromkeys(name for by_solver in sweeps.values() for name in by_solver))
    lines = {}
    for ax, (problem, by_solver) in zip(axes.flat, sweeps.items(), strict=False):
        for solver, sweep in by_solver.items():
            style = "o-" if solver.startswith("jaxcomp") else "s--"
            color = plt.get_cmap("tab20")(
                2 * solvers.index(solver) % 20 + solvers.index(solver) // 10
            )
            (lines[solver],) = ax.loglog(
                sweep.errors, sweep.times, style, color=color, markersize=3
            )
        ax.set(title=problem, xlabel="achieved error", ylabel="seconds")
        ax.grid(alpha=0.3)
    figure.legend(lines.values(), lines, loc="outside right center", fontsize=8, frameon=False)
    figure.savefig(DOCS / "figures" / f"{name}.png", dpi=90)
    plt.close(figure)
