"""A widened program computes what `vmap` does, and shares what it can."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxcomp._tracing.jaxprs import trace
from jaxcomp._tracing.rows import with_rows
from jaxcomp._tracing.widening import widened

MATRIX = np.random.default_rng(1).normal(size=(4, 4))
ROWS = np.array([3, 0, 3, 1])


def halved(x):
    return lax.while_loop(lambda c: c[0].max() > 0.2, lambda c: (c[0] / 2, c[1] + 1), (x, 0))


def passed_along(x):
    """The last carry depends on x only from the third turn on."""
    zero = jnp.zeros_like(x)
    carry, rows = lax.scan(lambda c, row: ((x * row, *c[:2]), c[2] + 1), (zero,) * 3, MATRIX[0])
    return *carry, rows


# Each takes an array of shape (4, 3).
FUNCTIONS = {
    "arithmetic": lambda x: (jnp.where(x > 0, x * x[0, 0], jnp.clip(x, -0.5, 0.5)), x[0] ** 2),
    "moves": lambda x: (x.T.reshape(2, 6)[:, ::2], jnp.stack([x, x[::-1]], -1), *x),
    "joins": lambda x: (jnp.concatenate([MATRIX, x], 1), jnp.pad(x, 1), *jnp.split(x, 2)),
    "sums": lambda x: (x.sum(0), x.max(), jnp.cumsum(x, 1), jnp.any(x > 1, 1), x.argmax()),
    "products": lambda x: (MATRIX @ x, x.T @ x, jnp.linalg.solve(MATRIX, x)),
    "gathers": lambda x: (x[ROWS], x[:, ROWS % 3], x[x[:, 0].argmin()], jnp.sort(x, 0)),
    "scatters": lambda x: (jnp.ones((5, 3)).at[ROWS].add(x), x.at[1, 2].set(0.0)),
    "slices": lambda x: (
        lax.dynamic_slice(x, (jnp.int32(3), jnp.int32(1)), (2, 2)),
        lax.dynamic_update_slice(jnp.asarray(MATRIX), x[:2], (jnp.int32(1), jnp.int32(0))),
    ),
    "rows": lambda x: (
        with_rows(jnp.zeros((2, 4, 3)), jnp.array([1, -1, 0]), x),
        with_rows(x[..., None], jnp.array([2]), jnp.ones((3, 1))),
    ),
    "branches": lambda x: (
        *lax.cond(jnp.sin(1.0) > 0, lambda: (x, 1.0), lambda: (0 * MATRIX[:, :3], 2.0)),
        lax.cond(x[0, 0] > 0, lambda: x, lambda: -x),
    ),
    "a loop of its own length": halved,
    "loops in a batch": lambda x: jax.vmap(halved)(x),
    "a scan": passed_along,
    "a barrier": lambda x: lax.optimization_barrier((x, jnp.ones(2))),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_it_agrees_with_vmap(name):
    x = np.random.default_rng(0).normal(size=(4, 3, 5))
    ours = jax.jit(lambda x: widened(FUNCTIONS[name], x))(x)
    theirs = jax.jit(jax.vmap(FUNCTIONS[name], -1, -1))(x)
    for a, b in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-12, atol=1e-14, strict=True)


def test_a_loop_does_its_shared_work_once():
    def grown(x):
        def step(carry):
            return jnp.exp(carry[0]), carry[0] * carry[1]

        return lax.while_loop(lambda carry: carry[0] < 9, step, (0.1, x))[1:]

    program = trace(lambda x: widened(grown, x), np.ones(7))
    assert [op.outputs[0].shape for op in program.walk() if op.name == "exp"] == [()]
