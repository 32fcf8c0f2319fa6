"""Rules that few fields reach, against closed forms and the functions as they are written."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import special

from jaxcomp import UnsupportedOperationError
from jaxcomp._tracing.continuation import Pair, continued
from jaxcomp._tracing.continuation.pair import lift
from jaxcomp._tracing.cost import work_of_products
from jaxcomp._tracing.interpreter import evaluate
from jaxcomp._tracing.jaxprs import trace
from jaxcomp._tracing.rewrites.derivatives import prepare_for_derivatives
from jaxcomp._tracing.rewrites.scalars import take_apart
from jaxcomp._tracing.rewrites.switches import with_switches
from jaxcomp._tracing.rows import row_at, with_row_at
from jaxcomp._tracing.series.evaluate import on_series
from jaxcomp._tracing.series.expansion import expand_one
from jaxcomp._tracing.series.tape import Series
from tests.helpers.drivers import by_kernel

# The direction is short, since a series holds a root constant if its base changes too fast.
X, DIRECTION = np.random.default_rng(0).uniform(0.3, 0.9, (2, 3)) * [[1], [0.2]]
LOWER = np.tril(np.arange(1.0, 10).reshape(3, 3))


def prepared(f, x):
    program = prepare_for_derivatives(trace(lambda x: [f(x)], np.asarray(x)))
    return lambda x: evaluate(program, [x])[0]


def newton_root(x):
    return lax.while_loop(lambda r: abs(r * r - x) > 1e-14, lambda r: (r + x / r) / 2, x)


def hill(c):
    return 1 / (1 + 2 / c)


# Each is a function, a point at which the chain rule fails, and the value and slope there.
LIMITS = {
    "arccos": (lambda x: jnp.arccos(x) * (1 - x) + x, 1.0, 1, 1),
    "arcsin": (lambda x: (jnp.arcsin(x) + np.pi / 2) * (1 + x) + x, -1.0, -1, 1),
    "arccosh": (lambda x: jnp.arccosh(x) * (x - 1) + x, 1.0, 1, 1),
    "while loop": (newton_root, 4.0, 2, 0.25),
    "negated pole": (lambda c: 1 / (1 - (-(2 / c))), 0.0, 0, 0.5),
    "reshaped pole": (lambda c: jnp.sum(1 / (1 + (2 / c).reshape(1))), 0.0, 0, 0.5),
    "selected pole": (lambda c: 1 / jnp.where(c < 1, 2 / c, 3.0), 0.0, 0, 0.5),
    "reshaped log": (lambda c: jnp.sum(jnp.exp(jnp.log(c).reshape(1) + 1)), 0.0, 0, np.e),
    "selected log": (lambda c: jnp.exp(jnp.where(c < 1, jnp.log(c), 2.0)), 0.0, 0, 1),
    "pole in a loop": (lambda c: lax.fori_loop(0, 2, lambda _, s: s + hill(c), c), 0.0, 0, 2),
    "root in a loop": (
        lambda c: lax.fori_loop(0, 2, lambda _, s: jnp.where(s > 0, jnp.sqrt(s), 2 * s), c),
        *(-1.0, -4, 4),
    ),
}


@pytest.mark.parametrize("name", LIMITS)
def test_a_prepared_function_has_its_limiting_slope(name):
    f, x, value, slope = LIMITS[name]
    ours = prepared(f, x)
    np.testing.assert_allclose(jax.jit(jax.value_and_grad(ours))(x), [value, slope], atol=1e-12)
    inside = 0.7 if name != "arccosh" else 1.7
    expected = jax.jit(lambda x: jax.jvp(f, (x,), (1.0,)))(inside)
    np.testing.assert_allclose(jax.jit(jax.value_and_grad(ours))(inside), expected, rtol=1e-12)


def solved(a, b, **options):
    return lax.linalg.triangular_solve(a, b[:, None], left_side=True, lower=True, **options)[:, 0]


def conjugate_solve(x):
    return solved(LOWER + 1j * jnp.outer(x, x), x + 0j, conjugate_a=True).imag


def scaled_solve(scale, side, guess=0.0):
    return lax.custom_linear_solve(lambda v: scale * v, side, lambda _, b: b / scale + 0 * guess)


def carried_constant(x):
    return lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, c[1] * x), (0, jnp.ones(3)))[1]


ANALYTIC = {
    "complex sign": lambda x: jnp.sign(lax.complex(x, x * x)).real,
    "constant system": lambda x: x * scaled_solve(2.0, np.ones(3), guess=x),
    "constant triangle": lambda x: solved(LOWER, x * x),
    "conjugate triangle": conjugate_solve,
    "moving bound": lambda x: lax.clamp(np.zeros(3), np.full(3, 0.4), x * x),
    "real sign": lambda x: jnp.sign(x - 0.5) * x * x,
    "by platform": lambda x: lax.platform_dependent(x, tpu=jnp.cos, default=jnp.sin),
    "loop in a branch": lambda x: lax.cond(x[0] > 0, carried_constant, jnp.sin, x),
    "gamma family": lambda x: lax.lgamma(x - 2) + lax.digamma(x - 2),
}
# JAX takes the derivative of a complex sign for zero, and has none by the guess of a solve.
CLOSED_FORMS = {
    "complex sign": lambda x: 1 / jnp.sqrt(1 + x * x),
    "constant system": lambda x: x / 2,
}


def first_terms(f):
    """Return the terms of f(X + s DIRECTION) up to s², by JAX's own derivatives."""

    def slope(x):
        return jax.jvp(f, (x,), (DIRECTION,))

    (value, first), (_, second) = jax.jit(lambda x: jax.jvp(slope, (x,), (DIRECTION,)))(X)
    return value, first, second / 2


@pytest.mark.parametrize("name", ANALYTIC)
def test_pairs_and_series_agree_with_derivatives(name):
    f, step = ANALYTIC[name], 5e-5
    value, first, second = first_terms(CLOSED_FORMS.get(name, f))

    z = jax.jit(continued(f))(Pair(X, step * DIRECTION))
    np.testing.assert_allclose(z.re, value - step**2 * second, rtol=1e-12, atol=1e-13)
    np.testing.assert_allclose(z.im / step, first, rtol=1e-7, atol=1e-9)

    def make():
        tape = []
        x = Series(tape, X, lambda at: jnp.asarray(DIRECTION) if at.k == 1 else None)
        return tape, on_series(trace(lambda x: [f(x)], X), [x])

    (terms,) = jax.jit(lambda: expand_one(make, 2, 1000))()
    np.testing.assert_allclose(terms, [first, second], rtol=1e-10, atol=1e-12)


def test_the_continued_gamma_family_at_its_edges():
    x = np.array([np.inf, 1e300, 0.5, -3.0])
    results = jax.jit(continued(lambda x: [lax.lgamma(x), lax.digamma(x)]))(lift(x))
    np.testing.assert_allclose([z.re for z in results], [special.gammaln(x), special.digamma(x)])


def test_the_fused_kernel_computes_powers_neighbours_and_solves():
    def f(x):
        halved = lax.custom_linear_solve(lambda v: 2 * v, x, lambda _, b: b / 2)
        return [x[0] ** x[1], jnp.nextafter(x[0], x[1]), halved]

    x = np.array([[2, 0.5], [-2, 3], [0.3, -1.5], [1, 1], [-1, -np.inf], [np.nan, 1]])
    power, neighbour, halved = by_kernel(f, x)
    np.testing.assert_allclose(power, np.power(*x.T), rtol=1e-15)
    np.testing.assert_array_equal(neighbour, np.nextafter(*x.T))
    np.testing.assert_array_equal(halved, x / 2)


@pytest.mark.parametrize("size", [lambda u: jnp.sqrt(u * u), jnp.linalg.norm])
def test_a_number_over_its_norm_is_a_switch(size):
    def f(t, y):
        return [lax.fori_loop(0, 1, lambda _, u: u / size(u), y)]

    found, t = with_switches(trace(f, np.zeros(()), np.zeros(1))), np.zeros(())
    assert found.num_modes == 1
    for y in (-0.3, 2.0):
        assert evaluate(found.field, [t, np.array([y]), np.array([np.nan])])[0] == np.sign(y)


@pytest.mark.parametrize("mode", ["drop", "clip"])
def test_a_scatter_in_scalars_with_repeated_and_outlying_indices(mode):
    def f(t, y):
        return [y.at[np.array([2, 7, 2])].add(y * y, mode=mode)]

    program = take_apart(trace(f, np.zeros(()), X))
    expected = X + [0, 0, X**2 @ [1, mode == "clip", 1]]
    np.testing.assert_allclose(evaluate(program, [np.zeros(()), *X]), expected)


def test_one_row_is_read_and_written():
    read, written = jax.jit(lambda i: (row_at(LOWER, i), with_row_at(LOWER, i, X)))(1)
    np.testing.assert_array_equal(read, LOWER[1])
    np.testing.assert_array_equal(written, [LOWER[0], X, LOWER[2]])


def long_chain(x):
    x = 1 / x
    for _ in range(40):
        x = 1.01 * x
    return jnp.tanh(x)


def wide_loop(x):
    return lax.while_loop(lambda r: r[0] < 5, lambda r: 2 * r, x * np.arange(1.0, 301)).sum()


UNCHANGED = {
    "complex arc": lambda x: lax.acos(lax.complex(x, x)).real,
    "integer exponent": lambda x: lax.pow(x, jnp.int32(3)),
    "long chain": long_chain,
    "wide loop": wide_loop,
    "softplus of a pole": lambda x: jnp.logaddexp(1 / x, x),
}


@pytest.mark.parametrize("name", UNCHANGED)
def test_preparation_keeps_an_ordinary_slope(name):
    f = UNCHANGED[name]
    found = jax.jit(lambda x: [jax.jvp(g, (x,), (1.0,)) for g in (prepared(f, 0.7), f)])(0.7)
    np.testing.assert_allclose(*found, rtol=1e-12)


def test_the_continued_neighbour_keeps_its_imaginary_part():
    z = jax.jit(continued(lambda x: jnp.nextafter(x, 2.0)))(Pair(X, DIRECTION))
    np.testing.assert_array_equal([z.re, z.im], [np.nextafter(X, 2), DIRECTION])


def test_the_work_of_a_convolution_is_that_of_its_products():
    convolution = trace(lambda x: [jnp.convolve(x, X, "valid")], np.ones(10))
    product = trace(lambda x: [np.ones((8, 3)) @ x], X)
    assert work_of_products(convolution) == work_of_products(product) > 0


def test_a_continued_derivative_rule_may_hold_a_branch():
    @jax.custom_jvp
    def sine(x):
        return jnp.sin(x)

    sine.defjvps(lambda dx, _, x: lax.cond(x[0] > 0, lambda: jnp.cos(x) * dx, lambda: dx))
    z = Pair(X, DIRECTION)
    slope = jax.jit(lambda z: jax.jvp(continued(sine), (z,), (Pair(np.ones(3), np.zeros(3)),))[1])(
        z
    )
    np.testing.assert_allclose(slope.re + 1j * slope.im, np.cos(X + 1j * DIRECTION), rtol=1e-13)


@pytest.mark.parametrize(
    "f", [lambda x: scaled_solve(x, np.ones(3)), lambda x: scaled_solve(2.0, lax.igamma(x, x))]
)
def test_a_series_refuses_a_solve_whose_terms_it_cannot_find(f):
    def expand():
        return on_series(trace(lambda x: [f(x)], X), [Series([], X, lambda at: None)])

    with pytest.raises(UnsupportedOperationError, match="custom_linear_solve|igamma"):
        jax.eval_shape(expand)


def test_the_fused_kernel_searches_among_integers():
    def f(x):
        return [jnp.searchsorted(np.array([1, 4, 6]), x.astype(int), method="scan")]

    x = np.arange(8.0)[:, None]
    (found,) = by_kernel(f, x)
    np.testing.assert_array_equal(found, np.searchsorted([1, 4, 6], x))
