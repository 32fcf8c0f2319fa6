"""A regrouped field against the field as written."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcomp._backends.cpu.tuning import tuned_for_cpu
from jaxcomp._tracing.continuation import Pair, continued
from jaxcomp._tracing.interpreter import evaluate
from jaxcomp._tracing.jaxprs import trace
from jaxcomp._tracing.rewrites.derivatives import prepare_for_derivatives
from jaxcomp._tracing.rewrites.regrouping import regrouped
from tests.helpers.networks import network
from tests.helpers.options import SLOW

SIZE = 20
OPERATIONS = [
    lambda a, b: a + b,
    lambda a, b: a - b,
    lambda a, b: a * b,
    lambda a, b: -a,
    lambda a, b: 2.5 * a - b * 1.0,
    lambda a, b: b - 3 * (a + 1),
    lambda a, b: a / (1 + b**2),
    lambda a, b: (2 + jnp.tanh(a)) ** 1.5,
    lambda a, b: jnp.where(a > b, a, 0.5),
    lambda a, b: jnp.maximum(a, b) + (a < 0),
]


def as_written_and_regrouped(f, *args):
    program = trace(lambda *xs: [f(*xs)], *args)
    grouped = regrouped(program)
    assert len(grouped.ops) < len(program.ops)
    return (lambda *xs, p=p: evaluate(p, xs)[0] for p in (program, grouped))


def random_field(seed, depth=2):
    def f(t, y, p):
        rng = np.random.default_rng(seed)
        values = [t, *y, *(p[i] for i in range(len(p))), y.sum(), jax.nn.relu(y[0])]
        chosen = rng.choice(len(OPERATIONS), 4)
        for _ in range(depth):
            picks = zip(
                rng.choice(chosen, 150), *rng.integers(len(values), size=(2, 150)), strict=True
            )
            values += [OPERATIONS[k](values[a], values[b]) for k, a, b in picks]
        slopes = jnp.zeros_like(y) if seed % 2 else -y
        for i, j in rng.integers([SIZE, len(values)], size=(150, 2)):
            slopes = slopes.at[i].add(values[j]) if j % 9 else slopes.at[int(i) - SIZE].set(1.0)
        return slopes

    return f


@pytest.mark.parametrize("seed", range(3))
def test_random_fields_keep_their_values(seed):
    rng = np.random.default_rng(seed)
    args = np.array(0.3), rng.normal(size=SIZE), rng.normal(size=5)
    written, grouped = as_written_and_regrouped(random_field(seed), *args)
    np.testing.assert_allclose(jax.jit(grouped)(*args), written(*args), rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize("size", [40, 200])
def test_a_network_takes_a_few_operations_whatever_its_size(size):
    model = network(size)
    args = np.array(0.3), model.y0, model.rates
    program = regrouped(trace(lambda *xs: [model.field(*xs)], *args))
    assert len(program.ops) < 150
    found = jax.jit(lambda *xs: evaluate(program, xs)[0])(*args)
    np.testing.assert_allclose(found, model.field(*args, np), atol=1e-10)


def test_complex_values_and_derivatives_are_kept():
    model, direction = network(30), np.linspace(-1, 1, 30)
    _, grouped = as_written_and_regrouped(model.field, np.array(0.3), model.y0, model.rates)

    @jax.jit
    def results(y):
        z = continued(grouped)(jnp.array(0.3), Pair(y, 0.1 * direction), model.rates)
        return z.re + 1j * z.im, jax.grad(lambda y: grouped(0.3, y, model.rates).sum())(y)

    value, gradient = results(model.y0)
    expected = model.field(0.3, model.y0 + 0.1j * direction, model.rates, np)
    np.testing.assert_allclose(value, expected, atol=1e-10)
    steps = model.y0 + 1e-30j * np.eye(30)
    slopes = [model.field(0.3, y, model.rates, np).sum().imag * 1e30 for y in steps]
    np.testing.assert_allclose(gradient, slopes, atol=1e-10)


def test_an_infinity_or_a_nan_stays_in_its_own_results():
    def f(t, y):
        return jnp.array([sum(y[j] * y[j + 1] for j in range(i, i + i % 7 + 1)) for i in range(40)])

    y = np.r_[np.ones(10), np.inf, np.ones(20), np.nan, np.ones(15)]
    _, grouped = as_written_and_regrouped(f, np.array(0.0), y)
    np.testing.assert_array_equal(jax.jit(grouped)(0.0, y), f(0, y))


def test_scatters_roots_and_constants_that_cannot_be_regrouped_are_kept():
    def f(y):
        slopes = jnp.stack([y[i % SIZE] * y[7 * i % SIZE] + y[3 * i % SIZE] for i in range(150)])
        slopes = slopes.at[np.array([1, 4])].add(y[:2]).at[500].add(y[0], mode="drop")
        return slopes * jnp.sqrt(y[0] ** 2 + y[1] ** 2) + np.arange(150.0) + jnp.arange(3.0).sum()

    y = np.linspace(-1, 2, SIZE)
    written, grouped = as_written_and_regrouped(f, y)
    np.testing.assert_allclose(jax.jit(grouped)(y), jax.jit(written)(y), rtol=1e-13)


def as_written_and_looped(f, *args):
    program = prepare_for_derivatives(trace(lambda *xs: [f(*xs)], *args))
    looped = regrouped(program, is_looped=True)
    assert any(op.name == "scan" for op in looped.walk())
    return (lambda *xs, p=p: evaluate(p, xs)[0] for p in (program, looped))


def derivatives(f, t, y, p):
    """Those that a solve takes: to the second order, mapped and transposed."""
    v, w = jnp.cos(y), jnp.sin(p)

    def by_state(y, p):
        return jax.jvp(lambda y: f(t, y, p), (y,), (v,))[1]

    second, pull = jax.jvp(by_state, (y, p), (y, w))[1], jax.vjp(by_state, y, p)[1]
    many = jax.vmap(jax.jacfwd(f, 1), (None, 0, None))(t, jnp.stack([y, v]), p)
    return [f(t, y, p), many, second, *pull(v), *jax.vjp(f, t, y, p)[1](v)]


def eagerly_differentiated(f, *args):
    """Operation by operation, since thousands of them would take minutes to compile."""
    return derivatives(f, *map(jnp.asarray, args))


def deep_field(t, y, p, seed):
    """Layers of random operations, in which a `where` discards a NaN."""
    rng, values = np.random.default_rng(seed), [t, *y, *(p[i] for i in range(len(p)))]
    operations = [
        *OPERATIONS,
        lambda a, b: jnp.where(a > 0, jnp.sqrt(a), b),
        lambda a, b: a * b * a,
    ]
    for k in rng.permutation(len(operations))[:8]:
        values += [
            operations[k](*(values[i] for i in rng.integers(-30, 0, 2) % len(values)))
            for _ in range(SIZE)
        ]
    return jnp.stack(values[-SIZE:]) + jnp.stack(values[-3 * SIZE : -2 * SIZE])


@pytest.mark.parametrize("seed", [0, 1, *(pytest.param(x, **SLOW) for x in range(2, 6))])
def test_a_looped_field_keeps_its_values_and_derivatives(seed):
    rng = np.random.default_rng(seed)
    args = np.array(0.3), rng.normal(size=SIZE) / 2, rng.normal(size=5) / 2
    written, looped = as_written_and_looped(functools.partial(deep_field, seed=seed), *args)
    found = jax.jit(lambda *xs: tuned_for_cpu(functools.partial(derivatives, looped), *xs))(*args)
    for ours, expected in zip(found, eagerly_differentiated(written, *args), strict=True):
        assert np.isfinite(expected).all()
        np.testing.assert_allclose(ours, expected, rtol=1e-10, atol=1e-11)
