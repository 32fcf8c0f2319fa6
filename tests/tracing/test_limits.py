"""Derivatives of formulas that pass through infinity, and of branches that are discarded."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import nn
from jax.scipy import special
from scipy.integrate import quad

import jaxcomp as jc
from jaxcomp._tracing.interpreter import evaluate
from jaxcomp._tracing.jaxprs import trace
from jaxcomp._tracing.rewrites.derivatives import prepare_for_derivatives

HILL = {
    "powers": lambda c, k, n: c**n / (k**n + c**n),
    "quotient": lambda c, k, n: 1 / (1 + (k / c) ** n),
    "negative power": lambda c, k, n: 1 / (1 + (c / k) ** -n),
    "inverse": lambda c, k, n: (1 + k**n / c**n) ** -1,
    "complement": lambda c, k, n: 1 - 1 / (1 + jnp.exp(n * jnp.log(c)) / k**n),
    "logarithm": lambda c, k, n: 1 / (1 + jnp.exp(n * jnp.log(k / c))),
    "logistic": lambda c, k, n: nn.sigmoid(n * (jnp.log(c) - jnp.log(k))),
    "decades": lambda c, k, n: 1 / (1 + 10 ** ((jnp.log10(k) - jnp.log10(c)) * n)),
    "octaves": lambda c, k, n: 1 / (1 + jnp.exp2(-n * jnp.log2(c / k))),
}


def prepared(fn, *shapes):
    program = prepare_for_derivatives(trace(lambda *xs: [fn(*xs)], *map(np.ones, shapes)))
    return lambda *xs: evaluate(program, xs)[0]


def value_and_slopes(fn, points):
    def all_modes(x):
        return fn(*x), jax.jacfwd(lambda x: fn(*x))(x), jax.grad(lambda x: fn(*x))(x)

    return np.column_stack(jax.jit(jax.vmap(all_modes))(np.array(points, float)))


@pytest.mark.parametrize("name", HILL)
def test_every_spelling_has_the_derivatives_of_the_plain_one(name):
    points = [(c, k, n) for c in (0, 1e-200, 0.2, 7) for k in (0.5, 3) for n in (1, 2, 2.5, 8)]
    found = value_and_slopes(prepared(HILL[name], (), (), ()), points)
    np.testing.assert_allclose(found, value_and_slopes(HILL["powers"], points), 1e-11, 1e-14)


STEPS = [
    *(lambda a, b: a + b, lambda a, b: a - b, lambda a, b: a * b, lambda a, b: a / b),
    *(lambda a, b: 1 / a, lambda a, b: a**-2, lambda a, b: -a, lambda a, b: a**3),
    *(lambda a, b: jnp.log(a), lambda a, b: jnp.exp(a), lambda a, b: jnp.sqrt(a)),
    *(lambda a, b: a**b, lambda a, b: a**-b, lambda a, b: nn.sigmoid(a), lambda a, b: jnp.tanh(a)),
    *(lambda a, b: jnp.where(a < b, a, b), lambda a, b: jnp.exp(b * jnp.log(a))),
]


def test_random_formulas_keep_their_values_and_slopes():
    rng = np.random.default_rng(1)
    recipe = [(rng.choice(STEPS), *rng.integers(max(0, i - 6), i, 2)) for i in range(3, 9)]
    recipes = [recipe] + [[(rng.choice(STEPS), i, j) for _, i, j in recipe] for _ in range(11)]

    def formulas(x):
        results = []
        for steps in recipes:
            values = list(x)
            for step, i, j in steps:
                values.append(step(values[i] * 1.25, values[j]))
            results.append(values[-1])
        return jnp.stack(results)

    points = np.r_[rng.uniform(-1, 2, (40, 3)), rng.choice([0, 0.7, 1.3], (20, 3))]
    ours, written = (
        jax.jit(jax.vmap(lambda x, fn=fn: jax.jvp(fn, (x,), (np.array([1, 0.6, -0.3]),))))(points)
        for fn in (prepared(formulas, 3), formulas)
    )
    is_finite = np.isfinite(written[0])
    np.testing.assert_allclose(ours[0][is_finite], written[0][is_finite], 1e-9, 1e-12)
    is_smooth = is_finite & np.isfinite(written[1]) & np.all(points != 0, axis=1, keepdims=True)
    np.testing.assert_allclose(ours[1][is_smooth], written[1][is_smooth], 1e-8, 1e-11)


def test_two_infinities_a_mask_and_a_discarded_branch():
    def fn(a, b, k):
        both = 1 / (1 + (k / a) ** 2 + (k / b) ** 3) + jnp.exp(-k / a)
        guarded = jnp.where(a > 0, k * a * jnp.log(a), 0) + jnp.where(k < 1, jnp.sqrt(1 - k), k)
        return (
            both
            + guarded
            + k * special.xlogy(b, b)
            + nn.softmax(jnp.array([k, 0, -jnp.inf]) / k)[0]
        )

    found = value_and_slopes(prepared(fn, (), (), ()), [(0, 0, 2)])
    np.testing.assert_allclose(found, [[2 + special.expit(1), 0, 0, 1, 0, 0, 1]], atol=1e-15)


@pytest.mark.parametrize(
    ("method", "mode", "spelling"),
    [
        (jc.BS3(), jax.jacrev, "logistic"),
        (jc.compose(jc.RK4()), jax.jacfwd, "quotient"),
        (jc.RadauIIA(2), jax.jacfwd, "quotient"),
        (jc.Taylor(4), jax.jacfwd, "quotient"),
    ],
    ids=["plain", "composed", "implicit", "series"],
)
@pytest.mark.slow
def test_solves_from_zero(method, mode, spelling):
    def end(x):
        def f(t, y, x):
            return [1, HILL[spelling](y[0], *x[:2])]

        return jc.solve(f, (0, 1), [x[2], 0], x, method=method).y[1]

    def truth(k, n):
        def hill(c):
            return c**n / (k**n + c**n)

        by_k = quad(lambda c: -n / k * hill(c) * (1 - hill(c)), 0, 1)[0]
        return by_k, quad(lambda c: np.log(c / k) * hill(c) * (1 - hill(c)), 0, 1)[0], hill(1)

    gradient = jax.jit(mode(end))
    for n in (2.5, 1, 0.7):
        np.testing.assert_allclose(gradient(np.array([0.5, n, 0])), truth(0.5, n), atol=1e-6)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
@pytest.mark.slow
def test_an_infinite_derivative_is_not_taken_for_zero(mode):
    """Nothing is produced, so c stays at zero, where the slope of the Hill term depends on n."""

    def end(x):
        def f(t, y, x):
            return jnp.stack([x[3] - y[0], HILL["quotient"](y[0], *x[:2]) + jnp.sqrt(x[4])])

        return jc.solve(f, (0, 1), jnp.stack([x[2], 0]), x, method=jc.BS3()).y[1]

    gradient, nan = jax.jit(mode(end)), np.nan
    for n, by_c0, by_production in [(2, 0, 0), (1, 2 - 2 / np.e, 2 / np.e), (0.5, nan, nan)]:
        found = gradient(np.array([0.5, n, 0, 0, 0]))
        np.testing.assert_allclose(found, [0, 0, by_c0, by_production, nan], atol=1e-6)
