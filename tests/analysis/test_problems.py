"""The paper's problems, against scipy and against the formulas as printed."""

import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from scipy.special import lambertw

from jaxcomp import problems


def with_scipy(field, problem, ts):
    options = {"method": "DOP853", "rtol": 1e-13, "atol": 1e-16, "t_eval": ts, "max_step": 0.5}
    return solve_ivp(field, problem.span, np.atleast_1d(problem.y0), **options).y.T


@pytest.mark.parametrize(
    ("problem", "field"),
    [
        (problems.cubic(), lambda t, y: -(y**3)),
        (problems.first_example(), lambda t, y: np.exp(-y) + np.sin(t)),
        (problems.first_example(1e-6), lambda t, y: np.exp(-1e-6 * y) + np.sin(t)),
        (problems.first_example(900), lambda t, y: np.exp(-900 * y) + np.sin(t)),
        (problems.lambert(), lambda t, y: y**2 - y**3),
        (problems.lambert(0.9), lambda t, y: y**2 - y**3),
        (problems.lambert(1e-3), lambda t, y: y**2 - y**3),  # the printed formula overflows here
    ],
)
def test_exact_solutions(problem, field):
    ts = np.linspace(*problem.span, 41)
    expected = with_scipy(field, problem, ts)[:, 0]
    np.testing.assert_allclose(problem.exact(ts), expected, rtol=1e-9)
    np.testing.assert_allclose(problem.f(ts, expected, problem.args), field(ts, expected), 1e-12)
    assert problem.exact(0.0) == pytest.approx(problem.y0, rel=1e-14)


@pytest.mark.parametrize("rate", [0.5, 1, 3])
def test_first_example_as_printed(rate):
    t = 7.0
    g, _ = quad(lambda s: s * np.sin(s) * np.exp(rate * np.cos(s)), 0, t, epsabs=1e-12)
    printed = np.log(rate * t + (rate**2 * g + np.exp(2 * rate)) * np.exp(-rate * np.cos(t))) / rate
    assert problems.first_example(rate).exact(t) == pytest.approx(printed, rel=1e-12)


def test_lambert_as_printed():
    ts = np.linspace(0, 200, 2001)
    printed = 1 / (1 + lambertw(99 * np.exp(99 - ts)).real)
    np.testing.assert_allclose(problems.lambert().exact(ts), printed, rtol=1e-14)


@pytest.mark.parametrize(
    ("problem", "field"),
    [
        (
            problems.lotka_volterra(1.1, 0.4, 0.7, 0.2),
            lambda t, y: [y[0] * (1.1 - 0.4 * y[1]), y[1] * (0.2 * y[0] - 0.7)],
        ),
        (
            problems.duffing_van_der_pol(a=0.5, b=0.2),
            lambda t, y: [y[1], -0.5 * y[0] - 0.2 * y[0] ** 3],
        ),
    ],
)
def test_invariants_and_references(problem, field):
    ts = np.linspace(*problem.span, 21)
    ys = with_scipy(field, problem, ts)
    np.testing.assert_allclose(problem.invariant(ys), problem.invariant(problem.y0), rtol=1e-10)
    assert abs(problem.invariant(1.1 * problem.y0) - problem.invariant(problem.y0)) > 1e-3
    np.testing.assert_allclose(problem.with_reference().exact(ts), ys, atol=1e-9)


def test_every_parameter_of_the_oscillator():
    problem = problems.duffing_van_der_pol(r=2, g=3, a=5, b=7, c=11, w=13)
    expected = [-1, 11 * np.cos(1.3) + (2 + 3 * 4) - 5 * 2 - 7 * 8]
    np.testing.assert_allclose(problem.f(0.1, np.array([2.0, -1.0]), problem.args), expected)


@pytest.mark.parametrize("name", ["r", "g", "c"])
def test_damping_or_forcing_leaves_no_invariant(name):
    assert problems.duffing_van_der_pol(**{name: 0.1}).invariant is None


@pytest.mark.parametrize("value", [0, -1, np.nan, np.inf])
def test_parameters_out_of_range(value):
    with pytest.raises(ValueError, match="delta"):
        problems.lambert(value)
    with pytest.raises(ValueError, match="rate"):
        problems.first_example(value)
