"""Solutions that come to rest at the edge of the field's domain, and those that leave it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special

import jaxcomp as jc
from jaxcomp._tracing.function import Function, trace_function
from jaxcomp._tracing.rewrites.domains import with_tolerant_edges

TS = np.linspace(0, 30, 301)
DECAY = np.exp(-50 * TS)
# The slopes of (a, b), and a itself. From (1, 0), b rises and returns to zero.
FIELDS = [
    (lambda a, b: (-50 * a, jnp.sqrt(a) / (1 + jnp.sqrt(a)) - b), DECAY),
    (lambda a, b: (-50 * a, -a * jnp.log(a) - b), DECAY),
    (lambda a, b: (-50 * a, -special.xlogy(a, a) - b), DECAY),
    (lambda a, b: (-50 * a, 1 / (1 + (0.5 / a) ** 2.5) - b), DECAY),
    (lambda a, b: (-50 * a, jnp.arccos(1 - a) ** 2 - b), DECAY),
    (lambda a, b: (-jnp.sqrt(a), a - b), np.maximum(1 - TS / 2, 0) ** 2),
    (lambda a, b: ((2 - a) ** 0.3, 2 - a - b), 2 - np.maximum(1 - 0.7 * TS, 0) ** (1 / 0.7)),
]


def any_field(t, y, which):
    slopes = [field(*y) for field, _ in FIELDS] + [(-1 - jnp.sqrt(y[0]), y[1])]
    return lax.select_n(which, *map(jnp.stack, slopes))


def test_the_reported_case():
    def f(t, y, _):
        return FIELDS[0][0](*y)

    sol = jc.solve(f, (0, 100), (1.0, 0.0), method=jc.compose(jc.RadauIIA(3)))
    np.testing.assert_allclose(sol.y, 0, atol=1e-8)
    assert sol.num_steps + sol.num_rejected < 100


@pytest.mark.parametrize(
    "method",
    [jc.compose(jc.RadauIIA(3)), jc.RadauIIA(3), jc.compose(jc.RK4())],
    ids=["composed Radau", "Radau", "composed"],
)
@pytest.mark.slow
def test_resting_succeeds_and_leaving_fails(method):
    @jax.jit
    def solve(which, tol):
        options = {"method": method, "saveat": TS, "rtol": tol, "atol": tol, "throw": False}
        return jc.solve(any_field, (0, 30), np.array([1.0, 0]), which, **options)

    for tol in (1e-5, 1e-8):
        for which, (_, a) in enumerate(FIELDS):
            sol = solve(which, tol)
            np.testing.assert_allclose(sol.ys[:, 0], a, atol=20 * tol, err_msg=f"{which}")
            assert abs(sol.y[1]) < 100 * tol
        leaving = solve(len(FIELDS), tol)
        assert not leaving.success
        assert leaving.t == pytest.approx(2 - 2 * np.log(2), abs=20 * tol)


def test_a_derivative_after_the_edge():
    def drained(k):
        return jc.solve(
            lambda t, y, k: [-k * jnp.sqrt(y[0]), y[0]], (0, 5), [1, 0], k, method=jc.Tsit5()
        ).y[1]

    assert jax.jacfwd(drained)(1.0) == pytest.approx(-2 / 3, abs=5e-7)


@pytest.mark.parametrize("size", [3, 20], ids=["scalars", "vector"])
def test_the_field_changes_only_within_a_few_tolerances_of_the_edge(size):
    def f(t, y):
        return jnp.sqrt(y) + jnp.arcsin(1 - y) + y * jnp.log(y) + y ** (t + 0.5)

    field = Function.of(*trace_function(f, np.ones(()), np.ones(size)))
    tolerant = with_tolerant_edges(field, jnp.full((1, 1), 1e-9), jnp.full(1, 1e-6))
    y = np.tile([0.3, 1e-30, -1e-7, -2, -1e-9], (size, 1))
    found, written = (jax.jit(lambda y, f=f: f(jnp.ones(1), y))(y) for f in (tolerant, field))
    np.testing.assert_allclose(found[:, :4], written[:, :4], rtol=1e-15)
    np.testing.assert_allclose(found[:, 4], np.pi / 2, atol=1e-7)


def test_a_solution_that_has_come_to_rest_on_an_edge_has_no_derivative_left():
    slope = jax.grad(lambda k: jc.solve(lambda t, y, k: k * jnp.arccos(y), (0, 5), 0.0, k).y)(1.0)
    assert abs(slope) < 1e-6
