"""The plain call that turns out stiff."""

from types import SimpleNamespace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxcomp as jc
from jaxcomp._plan.hand_over import _has_jacobian, handing_over
from jaxcomp._plan.methods import stiff_method
from jaxcomp._plan.plan import Overrides
from jaxcomp._system.status import TURNED_STIFF
from jaxcomp._tracing.function import trace_function
from jaxcomp._tracing.jaxprs import trace
from tests.helpers.backends import recording_plans
from tests.helpers.fields import circle, tracking
from tests.helpers.networks import network
from tests.helpers.reference import END_VALUES, PROBLEMS

TIMES = np.linspace(0, 10, 21)


@pytest.mark.parametrize("name", ["ROBER", "VDPOL"])
def test_a_plain_call_needs_no_method(name):
    field, _, t1, y0 = PROBLEMS[name]
    sol = jc.solve(field, (0, t1), np.array(y0), atol=1e-12)
    np.testing.assert_allclose(sol.y, END_VALUES[name], rtol=1e-6)
    assert sol.num_steps < (3000 if sol.method == jc.Rodas5P() else 1000)  # as the kernel chooses


@pytest.mark.slow
def test_stiffness_that_comes_late_or_to_some_members():
    def field(t, y, peak):
        return tracking(t, y, peak * jnp.exp(-((t - 200) ** 2)))

    options = {"saveat": 30 * TIMES, "rtol": 1e-10, "atol": 1e-10}
    one = jc.solve(field, (0, 300), np.array([1.0, 0]), 1e9, **options)
    many = jc.ensemble(
        field, (0, 300), np.array([1.0, 0]), np.array([1, 1e9]), in_axes=(None, 0), **options
    )
    np.testing.assert_allclose([one.ys, *many.ys], [circle(30 * TIMES)] * 3, atol=1e-7)


@pytest.mark.parametrize(("offset", "tolerance"), [(0, 1e-3), (300, 1e-6), (0, 1e-10)])
def test_a_long_oscillation_is_not_taken_for_stiffness(offset, tolerance):
    def field(t, y, offset):
        return jnp.array([y[1], offset - y[0]])

    problem = field, (0, 1e4), np.array([offset + 1.0, 0]), float(offset)
    sol = jc.solve(*problem, rtol=tolerance, atol=tolerance)
    assert not sol.method.is_implicit


def test_a_jacobian_too_large_to_factorise_stays_explicit():
    y0 = np.linspace(0, 1, 10_001)
    sol = jc.solve(lambda t, y, k: k * (y.mean() - y), (0, 1), y0, 4000.0, rtol=1e-4, atol=1e-4)
    np.testing.assert_allclose(sol.y, 0.5, atol=1e-3)


def test_under_a_transformation_the_failure_names_auto():
    run = jax.jit(lambda k: jc.solve(tracking, (0, 9), np.ones(2), k, max_steps=99, throw=False))
    assert "jc.Auto()" in run(1e9).message


@pytest.mark.slow
def test_a_generated_network_needs_no_method():
    model, ts = network(60, seed=1), np.geomspace(1e-3, 10, 5)
    sol = jc.solve(model.field, (0, 10), model.y0, model.rates, saveat=ts)
    truth = solve_ivp(
        model.field, (0, 10), model.y0, "LSODA", ts, args=(model.rates, np), rtol=1e-10, atol=1e-12
    )
    np.testing.assert_allclose(sol.ys, truth.y.T, atol=1e-6)
    assert sol.num_steps < 300


def test_the_explicit_method_has_a_last_try_where_the_stiff_one_fails():
    def field(t, y, _):  # its kink asks for Newton's method, which with no Jacobian is no better
        return -2e4 * jnp.maximum(jax.lax.stop_gradient(y - jnp.cos(t)), y - 9) - jnp.sin(t)

    with recording_plans() as plans:
        sol = jc.solve(field, (0, 2), 1.0, rtol=1e-5, max_steps=8000)
    assert any(plan.method.is_implicit for plan in plans) and not sol.method.is_implicit
    assert sol.y == pytest.approx(np.cos(2), abs=1e-4)


class Outcome(NamedTuple):
    status: jax.Array
    num_steps: int = 10


STIFF, FAILED = Outcome(jnp.int32(TURNED_STIFF)), Outcome(jnp.int32(jc.Status.NEWTON_DIVERGED))
DONE, SOME = Outcome(jnp.int32(0)), Outcome(jnp.array([0, TURNED_STIFF]))
TSIT, RODAS, RADAU = "Tsit5()", "Rodas5P()", "compose(RadauIIA(3))"
EITHER = "Tsit5(), and Rodas5P() where stiff"


@pytest.mark.parametrize(
    ("size", "stiffness", "outcomes", "methods", "returned"),
    [
        (2, 0, [DONE], [TSIT], 0),
        (2, 0, [FAILED], [TSIT], 0),
        (2, 0, [STIFF, DONE], [TSIT, RODAS], 1),
        (2, 0, [STIFF._replace(num_steps=5000), DONE], [TSIT, EITHER], 1),
        (2, 0, [SOME, Outcome(jnp.array([0, 5]))], [TSIT, EITHER], 1),
        (2, 0, [STIFF, FAILED, DONE], [TSIT, RODAS, RADAU], 2),
        (2, 0, [STIFF, FAILED, FAILED, DONE], [TSIT, RODAS, RADAU, TSIT], 3),
        (2, 0, [STIFF, FAILED, FAILED, STIFF], [TSIT, RODAS, RADAU, TSIT], 2),
        (2, 0, [STIFF, None, None, STIFF], [TSIT, RODAS, RADAU, TSIT], 3),
        (2, 1e3, [DONE], [TSIT], 0),
        (2, 1e5, [DONE], [RODAS], 0),
        (2, 1e5, [FAILED, FAILED, DONE], [RODAS, RADAU, TSIT], 2),
        (900, 0, [STIFF, DONE], [TSIT, TSIT], 1),
        (900, 0, [STIFF, STIFF, DONE], [TSIT, TSIT, RODAS], 2),
        (900, 1e5, [DONE], [TSIT], 0),
    ],
)
def test_the_order_of_the_attempts(size, stiffness, outcomes, methods, returned):
    field, _ = trace_function(lambda t, y: y.mean() - y, np.zeros(()), np.zeros(size))
    tried, outcomes = [], [x and x._replace() for x in outcomes]

    def run(method, least_steps):
        tried.append(repr(method))
        return outcomes[len(tried) - 1]

    is_single = not outcomes[0].status.ndim
    attempts = SimpleNamespace(
        is_single=is_single, run=run, run_if_supported=run, starting_stiffness=lambda: stiffness
    )
    assert (
        handing_over(attempts, jc.Tsit5(), jc.Rodas5P(), field, Overrides()) is outcomes[returned]
    )
    assert tried == methods


def test_a_stiff_start_compiles_no_explicit_method():
    def field(t, y, rate):
        return tracking(t, y, rate) + 0.0  # a program that no other test has run

    with recording_plans() as plans:
        stiff = jc.solve(field, (0, 10), np.array([3.0, 0]), 1e7)
    assert [plan.method for plan in plans] == [jc.Rodas5P()]
    np.testing.assert_allclose(stiff.y, [np.cos(10), np.sin(10) + 2e-7], atol=1e-8)
    assert not jc.solve(field, (0, 10), np.array([3.0, 0]), 1.0).method.is_implicit


@pytest.mark.parametrize(
    ("field", "size", "rtol", "expected"),
    [
        (lambda t, y: -y, 16, 1e-7, RODAS),
        (lambda t, y: -y, 16, None, RADAU),
        (lambda t, y: -y, 16, 1e-8, RADAU),
        (lambda t, y: -y, 30, 1e-8, RADAU),
        (lambda t, y: -y, 30, 1e-6, RODAS),
        (lambda t, y: -y, 300, 1e-3, RADAU),
        (lambda t, y: jnp.maximum(t, 1) - y, 2, 1e-6, RODAS),
        (lambda t, y: -jnp.maximum(y, 1), 2, 1e-6, RADAU),
    ],
)
def test_the_stiff_method_follows_size_tolerance_and_kinks(field, size, rtol, expected):
    program, _ = trace_function(field, np.zeros(()), np.zeros(size))
    assert repr(stiff_method(program, rtol)) == expected


@pytest.mark.parametrize("has_rule", [False, True])
def test_a_callback_has_a_jacobian_only_by_its_own_rule(has_rule):
    def on_host(y):
        return jax.pure_callback(np.sin, jax.ShapeDtypeStruct(y.shape, y.dtype), y)

    with_rule = jax.custom_jvp(on_host)
    with_rule.defjvps(lambda dy, _, y: jnp.cos(y) * dy)
    f = with_rule if has_rule else on_host
    assert _has_jacobian(trace(lambda t, y: [f(y)], np.zeros(()), np.ones(2))) == has_rule
