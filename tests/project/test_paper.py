"""The paper's tables, and every other figure that `docs/paper.md` states."""

import math
import re
from decimal import Decimal

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxcomp as jc
from benchmarks.paper import experiments, printed, timing
from benchmarks.paper.experiments import METHODS
from benchmarks.paper.figures import FIGURES
from benchmarks.paper.tables import TABLES
from benchmarks.report import DOCS, write_table
from jaxcomp import analysis, problems

CUBIC = problems.cubic()


def floats(row):
    return np.array(row, float)


@pytest.mark.parametrize("name", printed.RATES)
def test_convergence_table(name):
    steps = np.array(experiments.CONVERGENCE_STEPS)
    errors = np.array([analysis.global_error(CUBIC, METHODS[name], n) for n in steps])
    round_off = 5e-16 / errors[1:] / np.diff(np.log(steps))  # what two last bits do to a rate
    difference = abs(experiments.rates(name) - floats(printed.RATES[name]))
    assert (difference <= 5e-4 + round_off).all(), difference
    assert errors[-1] < 1e-13 or difference.max() <= 5e-4


def test_the_convergence_table_is_not_of_the_midpoint_rule():
    rates = analysis.observed_order(CUBIC, jc.RK2(1 / 2), experiments.CONVERGENCE_STEPS)
    assert abs(rates - floats(printed.RATES["RK2"])).max() > 0.05


@pytest.mark.parametrize(
    ("example", "name"), [(e, name) for e, rows in printed.ERRORS.items() for name in rows]
)
def test_global_errors_begin_with_the_printed_digits(example, name):
    row = printed.ERRORS[example][name]
    for ours, theirs in zip(experiments.errors(example, name), row, strict=True):
        last_digit = 10.0 ** Decimal(theirs).as_tuple().exponent
        assert -1e-15 < ours - float(theirs) < last_digit + 1e-15


@pytest.mark.parametrize(
    ("example", "name", "factors", "rtol"),
    [
        ("first", "Dopri5", 1, 1e-3),
        ("first", "composed RK4", [0.18, 0.88, 5.3], 0.03),
        ("lambert", "BS3", 1, 0.01),
        ("lambert", "Dopri5", 1, 0.01),
        ("lambert", "composed Heun", 5.0, 0.01),
        ("lambert", "composed RK4", 1.4, 0.15),  # the finest grid starts at round-off
    ],
)
def test_global_ratios(example, name, factors, rtol):
    theirs = floats(printed.RATIOS[example][name])
    np.testing.assert_allclose(experiments.ratios(example, name) / theirs, factors, rtol)


@pytest.mark.parametrize("name", printed.CPU_RATIOS)
def test_the_printed_cpu_ratios_are_power_laws(name):
    x, y = np.log(printed.ACCURACIES), np.log(floats(printed.CPU_RATIOS[name]))
    np.testing.assert_allclose(np.polyval(np.polyfit(x, y, 1), x), y, atol=0.01)


def test_times_are_interpolated_and_extrapolated(monkeypatch):
    steps = np.array([10, 100, 1000])
    runs = analysis.WorkPrecision(steps**-2.0, 3.0 * steps, steps)
    monkeypatch.setattr(timing, "on_cubic", lambda name: runs)
    np.testing.assert_allclose(timing.seconds_to_reach("RK2", (1, 50**-2, 1e-10)), [30, 150, 3e5])


@pytest.mark.parametrize(
    ("name", "limits"),
    [("Euler", (2, 2)), ("RK2", (2, 3.76)), ("RK4", (2.79, 5.41)), ("Dopri5", (3.31, 6.46))],
)
def test_real_stability_limits(name, limits):
    ours = [analysis.real_stability_limit(METHODS[key]) for key in (name, f"composed {name}")]
    assert ours == pytest.approx(limits, abs=0.005)


LEFT_HALF_PLANE = np.outer(
    np.geomspace(1e-2, 1e3, 64), np.exp(1j * np.pi * np.linspace(0.5, 1, 16))
)


def composed_pade(method, degrees, z):
    """Gauss and Radau IIA methods have Padé approximants of exp as their stability functions."""

    def polynomial(k, x):
        return sum(math.comb(k, j) / math.perm(sum(degrees), j) * x**j for j in range(k + 1))

    gamma = jc.compose(method).gamma
    both = np.array([gamma * z, gamma.conjugate() * z])
    return np.prod(polynomial(degrees[0], both) / polynomial(degrees[1], -both), axis=0)


@pytest.mark.parametrize("stages", [1, 2, 3, 4])
def test_composed_gauss_is_a_stable(stages):
    growth = abs(composed_pade(jc.Gauss(stages), (stages, stages), LEFT_HALF_PLANE))
    assert growth.max() == pytest.approx(1, abs=1e-10)


@pytest.mark.parametrize("stages", [1, 2, 3])
def test_composed_radau_is_l_stable(stages):
    method, degrees = jc.RadauIIA(stages), (stages - 1, stages)
    assert abs(composed_pade(method, degrees, LEFT_HALF_PLANE)).max() < 1 + 1e-10
    assert abs(composed_pade(method, degrees, -1e6)) < 1e-9


@pytest.mark.parametrize(("base", "degrees"), [(jc.Gauss(2), (2, 2)), (jc.RadauIIA(3), (2, 3))])
def test_composed_implicit_steps_have_those_stability_functions(base, degrees):
    ours = analysis.stability_function(jc.compose(base, guard=False), LEFT_HALF_PLANE)
    np.testing.assert_allclose(ours, composed_pade(base, degrees, LEFT_HALF_PLANE), atol=1e-10)


def test_composed_rk4_grows_on_the_imaginary_axis():
    assert analysis.stability_region(METHODS["RK4"], 0.5j)
    assert 1 + 1e-7 < abs(analysis.stability_function(METHODS["composed RK4"], 0.5j)) < 1 + 1e-5


def test_constants():
    rk4, heun = METHODS["composed RK4"], METHODS["composed Heun"]
    g1, g2 = rk4.gamma, rk4.gamma.conjugate()
    c2 = ((g1 * g2**5).real + 6 * (g1**6 + g2**6).real) / (g1 * g2**5).imag
    assert rk4.gamma == pytest.approx(0.5 + 0.16246j, abs=1e-5)
    assert rk4.constant == pytest.approx(abs(c2)) == pytest.approx(3.574, abs=5e-4)
    assert heun.constant == pytest.approx(4.04, abs=5e-3)


@pytest.mark.parametrize(("gamma", "order"), [(0.5 + 0.3249196964j, 4), (0.5 + 0.1624598482j, 5)])
def test_the_misprinted_gamma_gains_no_order(gamma, order):
    z = np.array([-0.1, -0.05])
    substeps = analysis.stability_function(METHODS["RK4"], [gamma * z, np.conj(gamma) * z])
    coarse, fine = abs(substeps.prod(axis=0) - np.exp(z))
    assert np.log2(coarse / fine) - 1 == pytest.approx(order, abs=0.1)


def test_the_imaginary_part_shrinks_like_tau_to_the_p_plus_2():
    init, step = jc.stepper(CUBIC.f, METHODS["composed RK2"])
    coarse, fine = (step(init(0.0, 1.0), tau).error for tau in (0.004, 0.002))
    assert np.log2(coarse / fine) == pytest.approx(4, abs=0.05)


def test_the_imaginary_part_is_blind_on_a_linear_problem():
    init, step = jc.stepper(lambda t, y, _: (y[1], -y[0]), METHODS["composed RK4"])
    state = step(init(0.0, (1.0, 0.0)), 1.0)
    error = abs(np.subtract(state.y, [np.cos(1), -np.sin(1)])).max()
    assert error == pytest.approx(7.6e-5, abs=5e-7)
    assert max(state.error) < 1e-15


def test_algorithm_1_fails_on_lambert_where_the_default_does_not():
    problem = problems.lambert()

    def worst(solution):
        return np.nanmax(abs(solution.ys - problem.exact(solution.ts)))

    assert worst(experiments.adaptive(problem, "composed RK4", 1e-10, dt0=0.1)) > 1e-6
    loose = experiments.adaptive(problem, "composed RK4", 1e-5, dt0=0.1, throw=False)
    assert loose.ts[2] > 110 and not loose.success
    magnification = problem.f(0, 2 / 3, None) / problem.f(0, problem.y0, None)  # greatest slope
    assert 1000 < magnification < 2000
    for tol in experiments.TOLERANCES:
        assert worst(experiments.guarded(problem, "RK4", tol)) < magnification * tol


@pytest.mark.parametrize(("name", "order"), [("BPL5", 5), ("composed BPL5", 6)])
def test_order_of_bpl(name, order):
    (rate,) = analysis.observed_order(CUBIC, METHODS[name], [60, 120])
    assert rate == pytest.approx(order, abs=0.25)


@pytest.mark.parametrize("tol", experiments.TOLERANCES)
def test_composed_bpl_holds_the_hamiltonian(tol):
    problem = problems.duffing_van_der_pol()
    paper = experiments.adaptive(problem, "composed BPL5", tol, dt0=0.01)
    assert experiments.drift(problem, paper)[1].max() < 0.2 * tol * paper.num_steps
    assert experiments.drift(problem, experiments.guarded(problem, "BPL5", tol))[1].max() < 2 * tol


@pytest.mark.parametrize("c", experiments.FORCINGS)
def test_composed_bpl_solves_the_forced_cases(c):
    def field(t, y):
        return [y[1], y[0] - y[0] ** 3 - 0.3 * y[1] + c * np.cos(1.2 * t)]

    problem = problems.duffing_van_der_pol(r=0.3, a=-1, c=c)
    horizon = 30 if c == 0.5 else 100  # beyond it, chaos parts any two solutions
    options = {"method": "DOP853", "rtol": 1e-12, "atol": 1e-12, "dense_output": True}
    reference = solve_ivp(field, (0, horizon), problem.y0, **options).sol
    for solution, bound in (
        (experiments.adaptive(problem, "composed BPL5", 1e-10, dt0=0.01), 1e-5),
        (experiments.guarded(problem, "BPL5", 1e-10), 1e-7),
    ):
        ts, ys = np.asarray(solution.ts), np.asarray(solution.ys)
        assert solution.t == 100
        assert abs(ys[ts <= horizon] - reference(ts[ts <= horizon]).T).max() < bound


def test_the_page_holds_every_table_and_figure():
    page = (DOCS / "paper.md").read_text(encoding="utf-8")
    assert re.findall(r"<!-- table: (\S+) -->\n\n\S", page) == list(TABLES)
    shown = re.findall(r"\]\((figures/\S+)\)", page)
    shown = ["figures/paper/euler_step.png", *shown]  # which the page on composition shows
    assert shown == [f"figures/paper/{draw.__name__}.png" for draw in FIGURES]
    assert all((DOCS / file).exists() for file in shown)


def test_a_table_replaces_only_its_own_part_of_the_page(tmp_path):
    parts = ["a <!-- table: x -->\n", "<!-- end --> b <!-- table: y -->\nold<!-- end -->"]
    page = tmp_path / "page.md"
    page.write_text("old".join(parts))
    write_table("x", "new", page)
    assert page.read_text() == "\nnew\n\n".join(parts)
    with pytest.raises(ValueError, match="table z"):
        write_table("z", "new", page)
