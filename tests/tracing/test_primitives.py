"""The table of facts agrees with the functions, and the analyses that read it agree with both."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxcomp._tracing.continuation.evaluate import can_continue
from jaxcomp._tracing.interpreter import evaluate
from jaxcomp._tracing.jaxprs import trace
from jaxcomp._tracing.primitives import ELEMENTWISE, FACTS
from jaxcomp._tracing.rewrites.derivatives import prepare_for_derivatives
from jaxcomp._tracing.rewrites.switches import (
    has_infinite_slope_at_zero,
    has_roots_of_state,
    is_defined_everywhere,
    unheld_jumps,
)

# Each is a function of the operand that its facts concern. Older releases of JAX lack a few.
FUNCTIONS = {name: getattr(lax, name) for name in sorted(FACTS) if hasattr(lax, name)} | {
    "atan2": lambda x: lax.atan2(x, 1.0),
    "div": lambda x: lax.div(1.0, x),
    "pow": lambda x: lax.pow(x, 0.3),
}
STEP = 1e-12
LANDMARKS = np.array([-1, 0, 1, np.pi / 2])  # every end of a domain and branch point, and poles
FAR = np.array([-2000.3, 2000.3])
POINTS = np.r_[LANDMARKS - STEP, LANDMARKS, LANDMARKS + STEP, FAR, -np.inf, np.inf]


def values_and_slopes(f):
    return np.array(jax.jit(lambda x: jax.jvp(f, (x,), (jnp.ones_like(x),)))(POINTS))


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_facts_hold_of_the_function(name):
    facts, (values, slopes) = FACTS[name], values_and_slopes(FUNCTIONS[name])
    low, high, is_closed = facts.domain or (-np.inf, np.inf, True)
    is_finite, is_near = np.isfinite(POINTS), abs(POINTS) < 2
    is_inside = np.greater(POINTS, low) & np.less(POINTS, high)

    assert np.isnan(values[is_finite & ~is_inside & ~np.isin(POINTS, (low, high))]).all()
    assert (np.isfinite(values[is_finite & np.isin(POINTS, (low, high))]) == is_closed).all()
    assert not np.isnan(values[is_inside & ~np.isin(POINTS, LANDMARKS)]).any()
    assert np.isinf(slopes[np.isin(POINTS, FAR)]).any() == facts.overflows

    if name == "pow":  # a negative exponent gives it a pole, and a limit at infinity
        values = values_and_slopes(lambda x: lax.pow(x, -0.3))[0]
    is_bounded = np.isfinite(values[~is_finite]).any()
    assert is_bounded == facts.absorbs_infinity
    assert (abs(values[is_near]) < 1e3).all() == facts.is_defined_everywhere

    is_steep = ((abs(slopes) > 1e5) & ~np.isnan(values))[is_near].reshape(3, -1).any(axis=0)
    steep_at = set(LANDMARKS[is_steep])
    assert steep_at >= set(facts.infinite_slope_at)
    if steep_at != set(facts.infinite_slope_at) or name == "pow":
        assert facts.has_poles and (abs(values[is_near]) > 20).any()
    else:
        assert not facts.has_poles


def test_the_table_holds_only_elementwise_primitives():
    assert FACTS.keys() <= ELEMENTWISE


def field_of(f):
    return trace(lambda t, y: [f(y)], np.zeros(()), np.zeros(()))


def names_that_pass(test):
    return {name for name, f in FUNCTIONS.items() if test(field_of(f))}


def test_roots_and_logarithms_are_found():
    roots = {"cbrt", "pow", "sqrt"}
    assert names_that_pass(has_roots_of_state) == roots
    assert names_that_pass(has_infinite_slope_at_zero) | {"log2"} == roots | {"log", "log2"}
    assert has_infinite_slope_at_zero(field_of(lambda y: lax.cond(y > 0, jnp.log2, jnp.sin, y)))


def test_a_field_is_defined_everywhere_unless_it_has_a_domain_or_a_pole():
    found = names_that_pass(is_defined_everywhere)
    assert found >= {"atan", "cosh", "erf", "exp", "expm1", "sin"}
    assert found.isdisjoint({"asin", "cbrt", "div", "lgamma", "log", "pow", "sqrt", "tan"})


@pytest.mark.parametrize("f", [jnp.sqrt, jnp.log2, lax.erf_inv, jnp.sin])
def test_replacing_nan_is_a_jump_where_a_domain_ends(f):
    jumps = unheld_jumps(field_of(lambda y: jnp.nan_to_num(f(y))), [False, True])
    assert bool(jumps) == (f is not jnp.sin)


@pytest.mark.parametrize(
    ("f", "x"),
    [(jnp.expm1, 800.0), (jnp.exp2, 2000.0), (jnp.cosh, 800.0), (lax.erf_inv, 2.0)]
    + [(lax.lgamma, 0.0), (lax.digamma, 0.0)],
)
def test_a_discarded_branch_leaves_the_gradient_alone(f, x):
    program = prepare_for_derivatives(field_of(lambda y: jnp.where(y > -0.5, 3 * y, f(y))))
    assert jax.jit(jax.grad(lambda y: evaluate(program, [np.zeros(()), y])[0]))(x) == 3


@pytest.mark.parametrize(
    ("f", "expected"),
    [
        (lambda y: jnp.where(y > 0, lax.erf_inv(y), jnp.argmax(y[None])), True),
        (lambda y: lax.fori_loop(0, 3, lambda _, y: jax.nn.relu(y), y), True),
        (lambda y: jax.debug.callback(print, y) or y, True),
        (lax.bessel_i0e, False),
        (lambda y: lax.bitcast_convert_type(y, jnp.int64), False),
        (lambda y: jax.pure_callback(np.sin, jax.ShapeDtypeStruct((), y.dtype), y), False),
    ],
)
def test_which_operations_can_be_continued(f, expected):
    assert all(map(can_continue, field_of(f).walk())) == expected
