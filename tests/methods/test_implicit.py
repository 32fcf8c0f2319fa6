"""Implicit Runge-Kutta methods: tableaux, orders, the Newton iteration and derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

import jaxcomp as jc

G, W = 1 - 0.5**0.5, 2**0.5 / 4
SDIRK = jc.RungeKutta([[G, 0], [1 - G, G]], [1 - G, G], order=2)
TR_BDF2 = jc.RungeKutta(
    [[0, 0, 0], [G, G, 0], [W, W, G]],
    [W, W, G],
    order=2,
    b_embedded=[(1 - W) / 3, (3 * W + 1) / 3, G / 3],
)
# Its weights are no combination of the rows of its singular matrix.
LOBATTO_IIIB = jc.RungeKutta(
    np.array([[1, -1, 0], [1, 2, 0], [1, 5, 0]]) / 6, np.array([1, 4, 1]) / 6, order=4
)
# A defective matrix that is not lower triangular.
REVERSED_SDIRK = jc.RungeKutta([[G, 1 - G], [0, G]], [G, 1 - G], order=2)


def test_tableaux_are_the_published_ones():
    r3, r6 = 3**0.5, 6**0.5
    gauss = [[1 / 4, 1 / 4 - r3 / 6], [1 / 4 + r3 / 6, 1 / 4]]
    np.testing.assert_allclose(jc.Gauss(2).tableau.a, gauss, atol=1e-15)
    radau = [(16 - r6) / 36, (16 + r6) / 36, 1 / 9]
    np.testing.assert_allclose(jc.RadauIIA(3).tableau.b, radau, atol=1e-15)
    np.testing.assert_allclose(jc.LobattoIIIA().tableau.a[1], [5 / 24, 1 / 3, -1 / 24], atol=1e-15)


@pytest.mark.parametrize("stages", [0, 2.0, True])
def test_bad_stage_counts_are_refused(stages):
    for family in (jc.Gauss, jc.RadauIIA):
        with pytest.raises(ValueError, match="stages"):
            family(stages)


def test_a_method_without_an_estimate_needs_dt():
    with pytest.raises(ValueError, match="no error estimate"):
        jc.solve(lambda t, y, args: -y, (0, 1), 1.0, method=jc.Gauss(2))


def two_problems(t, y, args):
    """One autonomous and one not, with the solutions 4 / (1 + 3 exp(-4t)) and 1 / (1 + t²)."""
    return jnp.array([y[0] * (4 - y[0]), -2 * t * y[1] ** 2])


@pytest.mark.parametrize(
    ("method", "order", "steps"),
    [
        (jc.Gauss(2), 4, 32),
        (jc.LobattoIIIA(), 4, 32),
        (jc.RadauIIA(3), 5, 32),
        (REVERSED_SDIRK, 2, 64),
        (jc.compose(jc.Gauss(1)), 4, 32),
        (jc.compose(jc.Gauss(2)), 6, 24),
        (jc.compose(jc.LobattoIIIA()), 6, 24),
        (jc.compose(jc.RadauIIA(1)), 2, 64),
        (jc.compose(jc.RadauIIA(3)), 6, 24),
        (jc.compose(SDIRK), 3, 64),
        (jc.compose(LOBATTO_IIIB), 6, 24),
    ],
)
def test_observed_order(method, order, steps):
    coarse, fine = (
        jc.solve(two_problems, (0, 2), jnp.ones(2), method=method, dt=2 / n).y
        - np.array([4 / (1 + 3 * np.exp(-8)), 0.2])
        for n in (steps, 2 * steps)
    )
    assert method.order == order
    np.testing.assert_allclose(np.log2(abs(coarse / fine)), order, atol=0.2)


def test_single_steps_converge_to_round_off_however_long():
    init, step = jc.stepper(lambda t, y, args: -(y**3), jc.RadauIIA(1))
    for tau in (0.0, -0.1, 0.4, 30.0, 1e6):
        root = brentq(lambda x, tau=tau: x + tau * x**3 - 1, 0, 1.5, xtol=1e-300, rtol=1e-15)
        assert step(init(0.0, 1.0), tau).y == pytest.approx(root, rel=0, abs=1e-15)
    assert np.isnan(step(init(0.0, np.nan), 0.1).y)


def test_a_step_without_a_solution_fails():
    options = {"method": jc.RadauIIA(1), "dt": 1.0, "throw": False}
    sol = jc.solve(lambda t, y, args: y**2, (0, 1), 1.0, **options)  # y = 1 + y² has no real root
    assert sol.status == jc.Status.NEWTON_DIVERGED


def test_gauss_keeps_a_quadratic_invariant():
    def rigid_body(t, y, args):
        return jnp.cross(y, y / jnp.array([2.0, 1.0, 0.6]))

    sol = jc.solve(rigid_body, (0, 100), jnp.array([0.6, 0, 0.8]), method=jc.Gauss(2), dt=0.5)
    assert abs(sol.y @ sol.y - 1) < 1e-13


@pytest.mark.parametrize("base", [jc.Gauss(2), jc.LobattoIIIA(), jc.RadauIIA(3), SDIRK])
def test_composed_methods_adapt_on_a_linear_problem(base):
    """The imaginary part is zero here. The run is backwards."""
    options = {"method": jc.compose(base), "rtol": 1e-7, "atol": 1e-7}
    sol = jc.solve(lambda t, z, args: 1j * z, (0, -6), 1 + 0j, **options)
    assert 1e-9 < abs(sol.y - np.exp(-6j)) < 2e-7 * sol.num_steps


def test_an_implicit_embedded_pair_adapts_on_a_stiff_problem():
    def field(t, y, args):
        return jnp.array([-1e8 * (y[0] - y[1] ** 2), -y[1]])

    sol = jc.solve(field, (0, 1), jnp.ones(2), method=TR_BDF2, rtol=1e-5, atol=1e-5)
    np.testing.assert_allclose(sol.y, np.exp([-2, -1]), atol=2e-4)
    assert sol.num_steps < 200


def test_a_blow_up_fails_and_spoils_no_other_member():
    y0 = jnp.array([0.1, 2.0, -1.0, jnp.nan])
    for rtol in (1e-2, 1e-8):
        options = {"method": jc.compose(jc.RadauIIA(3)), "rtol": rtol, "atol": rtol}
        many = jc.ensemble(square, (0, 1), y0, None, in_axes=(0, None), **options)
        assert many.success.tolist() == [True, False, True, False]
        np.testing.assert_allclose(many.y[::2], [1 / 9, -1 / 2], rtol=rtol)
        assert many.t[1] == pytest.approx(0.5, abs=0.01)


def square(t, y, args):
    return y**2


@pytest.mark.slow
def test_second_derivatives_survive_reverse_mode_through_a_scan():
    def end(k):
        init, step = jc.stepper(lambda t, y, k: -k * y**2, jc.Gauss(2), k)
        return jax.lax.scan(lambda s, _: (step(s, 0.05), None), init(0.0, 1.0), length=40)[0].y

    # y = 1 / (1 + 2k)
    np.testing.assert_allclose(jax.jvp(jax.grad(end), (1.0,), (1.0,)), [-2 / 9, 8 / 27], rtol=1e-6)


def test_the_derivative_of_a_radau_solution_by_a_save_time():
    def saved(t):
        options = {"method": jc.RadauIIA(2), "rtol": 1e-6, "atol": 1e-6, "saveat": t[None]}
        return jc.solve(lambda t, y, _: -y, (0, 1), 1.0, **options).ys[0]

    assert jax.jit(jax.jacfwd(saved))(0.4) == pytest.approx(-np.exp(-0.4), rel=1e-4)
