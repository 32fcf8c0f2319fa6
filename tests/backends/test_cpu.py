"""The rewrites for the CPU leave values alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxcomp._backends.cpu.tuning import tuned_for_cpu
from jaxcomp._tracing.rows import take_known

RNG = np.random.default_rng(0)
SPECIAL = [0, np.inf, -np.inf, np.nan, 1, -1, 709.7, 709.9, -700, -800, 1e-300, np.pi, np.pi / 2]
POINTS = np.r_[SPECIAL, RNG.choice([-1, 1], 4000) * 10 ** RNG.uniform(-12, 7, 4000)]
FUNCTIONS = {
    **{name: (getattr(jnp, name), getattr(np, name)) for name in ("sin", "cos", "tanh", "exp")},
    **{name: (getattr(jnp, name), getattr(np, name)) for name in ("expm1", "log", "log1p")},
    "logistic": (lax.logistic, lambda x: 1 / (1 + np.exp(-x))),
    **{f"power {p}": (lambda x, p=p: abs(x) ** p,) * 2 for p in (1.5, -1.5, 0.3)},
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_elementary_functions_match_numpy(name):
    ours, theirs = FUNCTIONS[name]
    (result,) = jax.jit(lambda x: tuned_for_cpu(lambda x: [ours(x)], x))(POINTS)
    with np.errstate(all="ignore"):
        rtol = 5e-14 if name == "power 0.3" else 1e-15
        np.testing.assert_allclose(result, theirs(POINTS), rtol=rtol, atol=1e-306)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_sine_and_cosine_of_any_size_in_a_kernel(dtype):
    def in_loop(x):
        def both(i, _):
            return [jnp.sin(x * i.astype(dtype)), jnp.cos(x * i.astype(dtype))]

        return lax.fori_loop(1, 2, both, [x, x])

    info, run = np.finfo(dtype), jax.jit(lambda x: tuned_for_cpu(in_loop, x))
    for largest in (1e4, 1e5, 1e8, 1e10, info.max):
        x = (RNG.choice([-1, 1], 5001) * float(largest) ** RNG.uniform(0, 1, 5001)).astype(dtype)
        exact = np.sin(x.astype(float)), np.cos(x.astype(float))
        np.testing.assert_allclose(run(x), exact, rtol=0, atol=3 * info.eps)


def test_a_loop_is_one_kernel_even_if_it_ignores_an_operand():
    def loop(x, unused):
        return [lax.fori_loop(0, 3, lambda _, x: jnp.where(True, 2 * x, unused), x)]

    program = jax.jit(lambda *xs: tuned_for_cpu(loop, *xs)).lower(np.ones(9999), 1.0).compile()
    assert "xla_cpu_small_call" in program.as_text()
    np.testing.assert_array_equal(program(np.ones(9999), 1.0)[0], 8)


def test_half_powers_at_the_ends_of_the_line():
    x, powers = np.array([-0.0, 0, -np.inf, np.inf, -1]), (1.5, -0.5, -1.5)
    results = jax.jit(lambda x: tuned_for_cpu(lambda x: [x**p for p in powers], x))(x)
    with np.errstate(all="ignore"):
        np.testing.assert_array_equal(results, [np.power(x, p) for p in powers])


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_the_reverse_of_a_gather_in_a_kernel(axis):
    index, updates = RNG.integers(0, 4, (3, 5)), RNG.normal(size=(2, 6, 3, 5))

    def summed(updates):
        pull = jax.linear_transpose(lambda x: take_known(x, index), np.zeros(4))
        return [jax.vmap(jax.vmap(lambda x: pull(x)[0], 0, axis % 2), 0, axis)(updates)]

    def in_loop(updates):
        return lax.fori_loop(0, 2, lambda i, _: summed(updates * i), summed(0 * updates))

    tuned = jax.jit(lambda x: tuned_for_cpu(in_loop, x))
    assert tuned.lower(updates).as_text().count('stablehlo.scatter"') == 0
    np.testing.assert_allclose(tuned(updates)[0], summed(updates)[0], atol=1e-14)


def test_a_scatter_along_two_axes_matches_numpy():
    def f(x):
        return [x.at[np.array([0, 2]), np.array([1, 1])].add(x[0, :2] + 1)]

    x = np.arange(9.0).reshape(3, 3)
    (found,) = jax.jit(lambda x: tuned_for_cpu(f, x))(x)
    np.testing.assert_array_equal(found, x + [[0, 1, 0], [0, 0, 0], [0, 2, 0]])
