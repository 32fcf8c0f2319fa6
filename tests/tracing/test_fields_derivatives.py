"""Derivatives of solves whose fields have rules of their own, loops, or roots of zero."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxcomp as jc
from jaxcomp._tracing.interpreter import evaluate
from jaxcomp._tracing.jaxprs import trace
from jaxcomp._tracing.rewrites.derivatives import prepare_for_derivatives

TIGHT = {"rtol": 1e-10, "atol": 1e-10}


# Both claim a slope of 3 where the true one is 1, so a test can tell which was used.
@jax.custom_jvp
def forward_rule(x):
    return x


forward_rule.defjvps(lambda dx, _, x: 3 * dx)


@jax.custom_vjp
def backward_rule(x):
    return x


backward_rule.defvjp(lambda x: (backward_rule(x), None), lambda _, g: (3 * g,))


@jax.custom_vjp
def square(x):
    return x * x


square.defvjp(lambda x: (square(x), x), lambda x, g: (2 * x * g,))


@jax.custom_jvp
def foreign_exp(x):
    return jax.pure_callback(np.exp, x, x, vmap_method="expand_dims")


foreign_exp.defjvps(lambda dx, value, x: value * dx)


def heron(x):
    return lax.while_loop(lambda r: jnp.abs(r * r - x) > 1e-14, lambda r: (r + x / r) / 2, x + 1)


def end_of(f, y0, **options):
    """Derivatives stay composed only where the base has no estimate."""
    options.setdefault("method", jc.compose(jc.RK4()))
    return lambda k: jc.solve(f, (0, 1), y0, k, **TIGHT, **options).y


@pytest.mark.parametrize("method", [None, jc.Tsit5()])
@pytest.mark.slow
def test_the_authors_rule_is_the_one_used(method):
    def f(t, y, k):
        return -jnp.stack([forward_rule(k * y[0]), backward_rule(k * y[1])])

    # The claimed sensitivity obeys s' = -3 (k s + y), with y = exp(-t) at k = 1.
    expected = [1.5 * (np.exp(-3) - np.exp(-1))] * 2
    for mode in (jax.jacfwd, jax.jacrev):
        np.testing.assert_allclose(mode(end_of(f, jnp.ones(2), method=method))(1.0), expected, 1e-6)


@pytest.mark.slow
def test_second_derivatives_through_a_backward_rule_and_a_loop():
    end = end_of(lambda t, y, k: -heron(square(k * y)), 1.0, method=jc.compose(jc.RK4()))
    assert jax.hessian(end)(1.0) == pytest.approx(np.exp(-1), rel=1e-6)


@pytest.mark.parametrize("unit", [1.0, 1 + 2j])
def test_a_backward_rule_that_iterates(unit):
    def geometric(x):
        return lax.while_loop(
            lambda y: jnp.abs(y / 2 - x).max() > 1e-14, lambda y: y / 2 + x, 0 * x
        )

    doubled = jax.custom_vjp(geometric)
    doubled.defvjp(lambda x: (doubled(x), None), lambda _, g: (geometric(g),))
    x = np.array([0.3, 0.4])
    program = prepare_for_derivatives(trace(lambda x: [doubled(unit * x**2)], x))
    jacobian = jax.jit(jax.jacfwd(lambda x: evaluate(program, [x])[0]))(x)
    np.testing.assert_allclose(jacobian, np.diag(4 * unit * x), rtol=1e-12)


def test_a_callback_with_a_rule_is_continued_from_it():
    end = end_of(lambda t, y, k: foreign_exp(-k * y), 0.0)  # y = log(1 + kt) / k
    assert jax.jvp(end, (1.0,), (1.0,)) == pytest.approx((np.log(2), 0.5 - np.log(2)), rel=1e-7)


@pytest.mark.slow
def test_norms_and_powers_that_start_at_zero():
    @jax.custom_jvp
    def drag(v):
        return jnp.linalg.norm(v) * v

    drag.defjvps(lambda dv, _, v: 2 * jnp.linalg.norm(v) * dv)  # for motion along a line

    def f(t, y, k):
        gravity = jnp.array([0, -1.0])
        plain = gravity - k * jnp.linalg.norm(y["plain"]) * y["plain"]
        return {
            "plain": plain,
            "ruled": gravity - k * drag(y["ruled"]),
            "c": 1.0,
            "x": y["c"] ** (k + 0.5),
        }

    def results(k):
        y = end_of(f, {"plain": jnp.zeros(2), "ruled": jnp.zeros(2), "c": 0.0, "x": 0.0})(k)
        return jnp.stack([y["plain"][1], y["ruled"][1], y["x"]])

    np.testing.assert_allclose(jax.jacrev(results)(1.0), [0.1708099072] * 2 + [-0.16], rtol=1e-6)
