"""The Borel-Padé-Laplace method, against its definition and closed forms."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import toeplitz
from scipy.special import binom

import jaxcomp as jc
from jaxcomp import problems
from tests.helpers.fields import decay

BPL5 = jc.BPL(5)
TIGHT = {"rtol": 1e-9, "atol": 1e-9}


def by_definition(series, tau):
    """The paper's diagram, from the coefficients of the solution."""
    order = len(series) - 1
    borel = np.array([series[k + 1] / math.factorial(k) for k in range(order)])
    degree = (order - 1) // 2
    top = order - 1 - degree
    system = toeplitz(borel[top : top + degree], borel[top::-1][:degree])
    q = np.r_[1, np.linalg.solve(system, -borel[top + 1 :])]
    p = np.convolve(q, borel)[: top + 1]
    nodes, weights = np.polynomial.laguerre.laggauss(order + 1)
    values = np.polyval(p[::-1], tau * nodes) / np.polyval(q[::-1], tau * nodes)
    return series[0] + tau * weights @ values


@pytest.mark.parametrize("order", [3, 4, 5, 8])
def test_a_step_and_its_residual_follow_the_paper(order):
    series = [binom(-0.5, k) * 2**k for k in range(order + 1)]  # of (1 + 2t)**-0.5
    init, step = jc.stepper(problems.cubic().f, jc.BPL(order))
    state, tau = step(init(0.0, 1.0), 0.3), 0.3
    assert state.y == pytest.approx(by_definition(series, tau), rel=1e-13)
    residual = by_definition(series, tau + 1e-20j).imag / 1e-20 + float(state.y) ** 3
    assert abs(state.error) == pytest.approx(tau * abs(residual), rel=1e-5)
    assert step(init(0.0, 1.0), 0.0).y == 1


@pytest.mark.parametrize("method, order", [(BPL5, 5), (jc.compose(BPL5), 6), (jc.BPL(2), 2)])
def test_order(method, order):
    problem = problems.cubic()
    errors = [abs(problem.solve(method=method, dt=dt).y - problem.exact(2)) for dt in (0.05, 0.025)]
    assert math.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.15)


def degenerate(t, y, _):
    """Constant, polynomial, odd, even and flat solutions; see `degenerate_solution`."""
    return jnp.array([0, 1, 3 * t**2, jnp.cos(t), -jnp.sin(t), 1 - y[5] ** 2, 9 * t**8])


def degenerate_solution(t):
    return np.array([0, t, t**3, np.sin(t), np.cos(t) - 1, np.tanh(t), t**9])


def test_degenerate_tables_keep_the_order():
    def errors(dt):
        sol = jc.solve(degenerate, (0, 2), jnp.zeros(7), method=BPL5, dt=dt)
        return abs(sol.y - degenerate_solution(2))

    coarse, fine = errors(0.1), errors(0.0125)
    assert fine[:3].max() < 1e-13
    assert (np.log2(coarse[3:] / fine[3:]) / 3 > 4.6).all()


def test_degenerate_tables_with_residual_control():
    ts = np.linspace(0, -2, 9)
    sol = jc.solve(degenerate, (0, -2), jnp.zeros(7), method=BPL5, saveat=ts, **TIGHT)
    np.testing.assert_allclose(sol.ys, [degenerate_solution(t) for t in ts], rtol=5e-8, atol=5e-8)


def test_a_pole_on_a_node_does_no_harm():
    # For y' = y², BPL3 has its pole at ξ τ = 2.
    tau = 2 / np.polynomial.laguerre.laggauss(4)[0][-1]
    init, step = jc.stepper(lambda t, y, _: y**2, jc.BPL(3))
    for length in (tau, tau * (1 + 1e-9), tau * (1 - 1e-6)):
        assert step(init(0.0, 1.0), length).y == pytest.approx(1 / (1 - length), abs=2 * tau**4)


def test_no_blind_step_over_a_kink():
    def bump(t, y, _):
        return jnp.array([1, jax.nn.relu(1 - (y[0] - 5) ** 2)])

    sol = jc.solve(bump, (0, 10), jnp.zeros(2), method=BPL5, **TIGHT)
    assert sol.y[1] == pytest.approx(4 / 3, abs=1e-8)


def test_gradient_at_rest_where_every_table_is_zero():
    def end(y0):
        return jc.solve(lambda t, y, _: -3 * (y - 1), (0, 2), y0, method=BPL5, **TIGHT).y

    assert jax.grad(end)(1.0) == pytest.approx(np.exp(-6), abs=1e-7)


def test_second_derivative():
    def end(k):
        return jc.solve(decay, (0, 2), 1.0, k, method=BPL5, **TIGHT).y

    assert jax.jacfwd(jax.jacfwd(end))(1.0) == pytest.approx(4 * np.exp(-2), rel=1e-6)


def test_a_high_order_in_float32():
    sol = jc.solve(decay, (0, 3), np.float32(1), 1, method=jc.BPL(12), rtol=1e-6, atol=1e-6)
    assert sol.y.dtype == np.float32
    assert sol.y == pytest.approx(np.exp(-3), abs=3e-6)


@pytest.mark.parametrize("tol", [1e-5, 1e-10])
def test_composed_it_holds_the_duffing_hamiltonian(tol):
    problem = problems.duffing_van_der_pol()
    sol = problem.solve(method=jc.compose(BPL5), rtol=tol, atol=tol)
    assert abs(problem.invariant(sol.y) - problem.invariant(problem.y0)) < 30 * tol
