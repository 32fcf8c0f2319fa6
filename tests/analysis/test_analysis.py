"""The analysis of methods, against closed forms."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcomp as jc
from jaxcomp import analysis, problems
from tests.helpers.steps import heun

Z = np.random.default_rng(0).normal(size=(3, 500, 2)) @ [2, 2j]
DECAY = problems.Problem(lambda t, y, _: -y, (0.0, 1.0), 1.0, exact=lambda t: np.exp(-t))
RALSTON3 = jc.RungeKutta([[1 / 2], [0, 3 / 4]], [2 / 9, 1 / 3, 4 / 9], order=3)


def verlet(f, t, y, tau):
    y = y.at[1].add(tau / 2 * f(t, y)[1])
    y = y.at[0].add(tau * f(t, y)[0])
    return y.at[1].add(tau / 2 * f(t, y)[1])


def quadratic(z):
    return 1 + z + z**2 / 2


@pytest.mark.parametrize(
    ("method", "expected"),
    [
        (RALSTON3, quadratic(Z) + Z**3 / 6),
        (jc.Flow(heun, order=2), quadratic(Z)),
        (jc.Taylor(2), quadratic(Z)),
        (jc.Gauss(2), (12 + 6 * Z + Z**2) / (12 - 6 * Z + Z**2)),
        (
            jc.compose(jc.Flow(heun, order=2)),
            quadratic(Z * (3 + 3**0.5 * 1j) / 6) * quadratic(Z * (3 - 3**0.5 * 1j) / 6),
        ),
    ],
)
def test_stability_function(method, expected):
    np.testing.assert_allclose(analysis.stability_function(method, Z), expected, rtol=1e-11)
    np.testing.assert_array_equal(analysis.stability_region(method, Z), abs(expected) <= 1)


def test_stability_function_keeps_the_shape_and_float64():
    with jax.enable_x64(False):
        value = analysis.stability_function(RALSTON3, -0.1)
    assert value.shape == ()
    assert value == pytest.approx(quadratic(-0.1) - 1e-3 / 6, abs=1e-15)
    assert analysis.stability_function(RALSTON3, []).shape == (0,)


def test_a_partitioned_method_is_judged_by_its_eigenvalues():
    """Störmer-Verlet is stable on the harmonic oscillator for steps below 2."""
    steps = np.array([0.1, 1, 1.99, 2.01, 3])
    method = jc.Flow(verlet, order=2)
    assert analysis.stability_region(method, 1j * steps).tolist() == [True] * 3 + [False] * 2
    angles = np.angle(analysis.stability_function(method, 1j * steps[:3]))
    np.testing.assert_allclose(angles, 2 * np.arcsin(steps[:3] / 2))


def test_real_stability_limit():
    root = min(np.roots([1 / 6, 1 / 2, 1, 2]), key=lambda x: abs(x.imag))  # R(z) = -1
    assert analysis.real_stability_limit(RALSTON3) == pytest.approx(-root.real, abs=1e-10)
    assert analysis.real_stability_limit(jc.Gauss(2)) == np.inf


def test_real_stability_limit_passes_points_where_the_boundary_touches():
    """Chebyshev's method with two stages has R(-4) = -1, and is stable up to 8."""
    chebyshev = jc.RungeKutta([[1 / 4]], [1 / 2, 1 / 2], order=1)
    assert analysis.real_stability_limit(chebyshev) == pytest.approx(8)


@pytest.mark.parametrize("norm", [1, 2])
@pytest.mark.parametrize("end", [1.0, -1.0])
@pytest.mark.parametrize("steps", [1, 49, 1024])
def test_global_error_of_euler(norm, end, steps):
    k = np.arange(steps + 1)
    powers = abs((1 - end / steps) ** k - np.exp(-end * k / steps)) ** norm
    expected = ((powers.sum() - powers[-1] / 2) / steps) ** (1 / norm)
    problem = dataclasses.replace(DECAY, span=(0.0, end))
    assert analysis.global_error(problem, jc.Euler(), steps, norm=norm) == pytest.approx(expected)


def test_global_error_of_a_complex_pytree():
    problem = problems.Problem(
        lambda t, y, _: jax.tree.map(jnp.negative, y),
        (0.0, 1.0),
        {"a": 3j, "b": np.array([0.0, 4.0])},
        exact=lambda t: {"a": 3j * np.exp(-t), "b": np.outer(np.exp(-t), [0, 4])},
    )
    scalar = analysis.global_error(DECAY, jc.Euler(), 10)
    assert analysis.global_error(problem, jc.Euler(), 10) == pytest.approx(5 * scalar)


def test_observed_order_of_a_flow_against_a_reference():
    problem, method = problems.lotka_volterra().with_reference(), jc.Flow(heun, order=2)
    assert analysis.observed_order(problem, method, [2000, 4000]) == pytest.approx([2], abs=0.05)


def test_global_ratio_of_an_embedded_pair():
    """On y' = -y, Heun's step differs from Euler's by τ²y/2."""
    pair = jc.RungeKutta([[1]], [1 / 2, 1 / 2], order=2, b_embedded=[1, 0])
    ts = np.linspace(0, 1, 11)
    ys = quadratic(-0.1) ** np.arange(11)
    expected = np.trapezoid(abs(ys - np.exp(-ts))[1:] / (0.005 * ys[:-1]), ts[1:])
    assert analysis.global_ratio(DECAY, pair, 10) == pytest.approx(expected)


def test_work_precision_at_fixed_steps():
    runs = analysis.work_precision(DECAY, jc.Euler(), steps=[10, 100])
    expected = [analysis.global_error(DECAY, jc.Euler(), n) for n in (10, 100)]
    assert runs.errors.tolist() == expected
    assert runs.steps.tolist() == [10, 100]
    assert runs.seconds.shape == (2,) and (runs.seconds > 0).all()


def test_work_precision_at_tolerances():
    tolerances = np.array([1e-4, 1e-7, 1e-10])
    runs = analysis.work_precision(DECAY, jc.BS3(), tolerances=tolerances)
    assert (abs(np.log10(runs.errors / tolerances)) < 1.5).all()
    assert runs.steps[2] / runs.steps[1] == pytest.approx(10, rel=0.2)  # 1000^(1/3)


def test_a_failed_solve_is_not_measured():
    pole = dataclasses.replace(DECAY, f=lambda t, y, _: y**2, span=(0.0, 2.0))
    with pytest.raises(jc.SolveError):
        analysis.work_precision(pole, jc.BS3(), tolerances=[1e-6])


@pytest.mark.parametrize(
    ("exact", "message"),
    [
        (None, "with_reference"),
        (lambda t: np.exp(-t)[:, None], "shapes of ys"),
        (lambda t: 2 * np.exp(-t), "does not start at y0"),
        (lambda t: np.where(t < 0.5, 1, np.nan), "not finite at t = 0.5"),
    ],
)
def test_an_unfit_exact_solution(exact, message):
    with pytest.raises(ValueError, match=message):
        analysis.global_error(dataclasses.replace(DECAY, exact=exact), jc.Euler(), 10)


AT_REST = dataclasses.replace(DECAY, y0=0.0, exact=np.zeros_like)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: analysis.stability_function(m, np.inf), "finite"),
        (lambda m: analysis.global_error(DECAY, m, 0.1), "steps must be an integer"),
        (lambda m: analysis.global_error(DECAY, m, 10, norm=3), "norm"),
        (lambda m: analysis.observed_order(DECAY, m, [10]), "two or more"),
        (lambda m: analysis.observed_order(DECAY, m, [10, 10]), "different"),
        (lambda m: analysis.observed_order(AT_REST, m, [10, 20]), "exactly"),
        (lambda m: analysis.global_ratio(DECAY, m, 10), "no error estimate"),
        (lambda m: analysis.work_precision(DECAY, m), "either tolerances or steps"),
        (lambda m: analysis.work_precision(DECAY, m, steps=[]), "one value or more"),
        (lambda m: analysis.work_precision(DECAY, m, tolerances=[0]), "positive"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call(jc.Euler())
