"""The tables of `docs/paper.md`, in Markdown. A cell reads "ours (printed)"."""

import functools
import itertools
from collections.abc import Callable, Iterable, Sequence

import numpy as np

import jaxcomp as jc
from jaxcomp import analysis, problems

from ..report import describe_machine, table
from . import experiments, printed, timing
from .experiments import EXAMPLES, METHODS, POINTS


def machine() -> str:
    return f"Computed in float64 on {describe_machine(['jax'])}"


def stability() -> str:
    def limit(name: str) -> str:
        return f"{analysis.real_stability_limit(METHODS[name]):.2f}".replace("inf", "∞")

    names = ("Euler", "RK2", "RK4", "Dopri5", "Gauss2", "Lobatto IIIA")
    rows = [(name, limit(name), limit(f"composed {name}")) for name in names]
    return _markdown(("method", "base", "composed"), rows)


def convergence() -> str:
    columns = [f"{a} → {b} steps" for a, b in itertools.pairwise(experiments.CONVERGENCE_STEPS)]
    return _beside(printed.RATES, experiments.rates, columns, ".3f")


def cpu_ratios() -> str:
    def ratios(name: str) -> np.ndarray:
        base = timing.seconds_to_reach(name, printed.ACCURACIES)
        return base / timing.seconds_to_reach(f"composed {name}", printed.ACCURACIES)

    return _beside(printed.CPU_RATIOS, ratios, [f"{e:.0e}" for e in printed.ACCURACIES], ".2f")


def errors(example: str) -> str:
    ours = functools.partial(experiments.errors, example)
    return _beside(printed.ERRORS[example], ours, _grids(example), ".3e")


def ratios(example: str) -> str:
    ours = functools.partial(experiments.ratios, example)
    return _beside(printed.RATIOS[example], ours, _grids(example), "#.4g")


def seconds(example: str) -> str:
    def ours(name: str) -> np.ndarray:
        return timing.seconds(EXAMPLES[example], name, [n - 1 for n in POINTS[example]])

    return _beside(printed.SECONDS[example], ours, _grids(example), ".2e")


def lambert_control() -> str:
    problem = EXAMPLES["lambert"]

    def outcome(solution: jc.Solution) -> str:
        if not solution.success:
            return "blows up" if solution.status == jc.Status.NON_FINITE else solution.message
        error = np.nanmax(abs(solution.ys - problem.exact(solution.ts)))
        return f"{error:.1e} in {solution.num_steps} steps"

    rows = [
        (
            f"composed {name}",
            f"{tol:.0e}",
            outcome(experiments.adaptive(problem, f"composed {name}", tol, dt0=0.1, throw=False)),
            outcome(experiments.guarded(problem, name, tol)),
        )
        for name, tol in itertools.product(("Heun", "RK4"), experiments.TOLERANCES)
    ]
    return _markdown(("method", "tolerance", "Algorithm 1", "default control"), rows)


def hamiltonian() -> str:
    problem, rows = problems.duffing_van_der_pol(), []
    for tol in experiments.TOLERANCES:
        for control, solution in (
            ("Algorithm 1", experiments.adaptive(problem, "composed BPL5", tol, dt0=0.01)),
            ("default", experiments.guarded(problem, "BPL5", tol)),
        ):
            ts, drift = experiments.drift(problem, solution)
            lengths = np.diff(ts)[:-1]  # neither the first step nor the last is freely chosen
            extent = f"{lengths.min():.2g} to {lengths.max():.2g}"
            rows.append((f"{tol:.0e}", control, str(len(ts)), extent, f"{drift.max():.1e}"))
    return _markdown(("tolerance", "step control", "steps", "step sizes", "largest drift"), rows)


TABLES: dict[str, Callable[[], str]] = {
    "machine": machine,
    "stability": stability,
    "convergence": convergence,
    "cpu-ratios": cpu_ratios,
    **{
        f"{example}-{kind.__name__}": functools.partial(kind, example)
        for example in EXAMPLES
        for kind in (errors, ratios, seconds)
    },
    "lambert-control": lambert_control,
    "hamiltonian": hamiltonian,
}


def _grids(example: str) -> list[str]:
    return [f"N = {n}" for n in POINTS[example]]


def _beside(
    theirs: dict[str, list[str]], ours: Callable[[str], Iterable], columns: list[str], digits: str
) -> str:
    rows = [
        (name, *(f"{a:{digits}} ({b})" for a, b in zip(ours(name), row, strict=True)))
        for name, row in theirs.items()
    ]
    return _markdown(("method", *columns), rows)


def _markdown(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return table(header, rows).replace("e-0", "e-")  # exponents as the paper prints them
