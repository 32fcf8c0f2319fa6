"""A field taken apart into scalars computes what it did whole."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxcomp._tracing.interpreter import evaluate
from jaxcomp._tracing.jaxprs import trace
from jaxcomp._tracing.rewrites.scalars import take_apart

M = np.random.default_rng(0).normal(size=(4, 4))
INDEX = np.array([3, 0, 0, -2])
KEY = jax.random.key(0)

# Each maps two vectors of four to another.
STEPS = [
    lambda a, b: jnp.array([a[1] * b[0], 2.0, -a[-1], 1]),
    lambda a, b: M @ a + a @ jnp.asarray(M) - a @ b,
    lambda a, b: jnp.einsum("ij,ik->ij", a.reshape(2, 2), b.reshape(2, 2)).ravel(),
    lambda a, b: (a.reshape(2, 2).T @ b.reshape(2, 2, order="F")).ravel(),
    lambda a, b: jnp.outer(a, b).sum(0) - jnp.outer(a, b).max(1) + jnp.prod(a),
    lambda a, b: a[INDEX] + b[jnp.arange(4) % 2] + a[::-1],
    lambda a, b: (
        a.at[INDEX + 2].get(mode="fill", fill_value=3.0) + b.at[INDEX * 2].get(mode="clip")
    ),
    lambda a, b: a.at[INDEX].add(b).at[1].set(b[2]).at[::2].multiply(b[:2]),
    lambda a, b: a.at[INDEX + 2].subtract(b, mode="drop").at[INDEX].max(b),
    lambda a, b: a.at[INDEX + 2].add(b, mode="clip").at[1].apply(jnp.sin),
    lambda a, b: a.at[jnp.argmax(b)].set(0.5) + b[jnp.argmin(a)],
    lambda a, b: jnp.roll(a, 1) + jnp.pad(b[1:3], 1, constant_values=2) + jnp.tile(a[:2], 2),
    lambda a, b: lax.pad(a[:3], b[0], [(-1, 0, 1)]) + jnp.repeat(b[:2], 2),
    lambda a, b: lax.dynamic_update_slice(a, lax.dynamic_slice(b, [3], [2]), [1]),
    lambda a, b: jnp.concatenate([*jnp.split(a, [1, 1])[::-1], b[:0]]) + jnp.stack([*b][::-1]),
    lambda a, b: jnp.where(a > b, a, 0) + jnp.any(a > 0) - jnp.all(b > 0) + jnp.sum(a > 0),
    lambda a, b: jnp.where(jnp.arange(4) < 2, a, b) + (a > 0) @ (b > 0) + (a * 3).astype(int),
    lambda a, b: jnp.diag(jnp.diag(a) + jnp.eye(4)) + jnp.triu(jnp.outer(a, b)).sum(1),
    lambda a, b: jnp.abs(jnp.exp(1j * a) * b + 1) + jnp.vdot(a + 1j * b, b).imag,
    lambda a, b: jnp.cumsum(a) + jnp.sort(b) + jnp.linalg.norm(a) + jnp.clip(a, -0.5, b),
    lambda a, b: jnp.append(jnp.cross(a[:3], b[1:]), jnp.float32(2)) + jnp.diff(a, prepend=0.0),
    lambda a, b: jax.nn.softmax(a) + jax.nn.relu(b) + a ** jnp.arange(4) + 2.0**b,
    lambda a, b: lax.cond(a[0] > 0, lambda: a * b, lambda: jnp.ones(4)),
    lambda a, b: lax.scan(lambda c, v: (c * v, c), a[0], b)[1],
    lambda a, b: a * jax.random.normal(jax.random.split(KEY)[1], (4,)),
    lambda a, b: jax.grad(lambda x: jnp.sum(jnp.tanh(x[INDEX]) * b))(a),
    lambda a, b: jnp.interp(a, np.arange(4.0) - 2, b) + jnp.polyval(b, a),
    lambda a, b: jnp.tanh(jnp.outer(a, np.arange(20.0))).mean(1),
    lambda a, b: jnp.zeros(4),
]


def random_field(steps, rng):
    sources = [rng.integers(3 + i, size=2) for i in range(len(steps))]

    def field(t, y, p):
        values = [y, p, y * t]
        for step, (i, j) in zip(steps, sources, strict=True):
            values.append(step(values[i], values[j]))
        return [sum(values[3:])]

    return field


def check(steps, rng):
    t, y, p = rng.normal(size=()), *rng.normal(size=(2, 4))
    field = random_field(steps, rng)
    scalars = take_apart(trace(field, t, y, p))
    assert all(var.shape == () for var in scalars.outputs)

    def both(t, y, p):
        return jnp.stack(evaluate(scalars, [t, *y, p])), field(t, y, p)[0]

    actual, expected = jax.jit(both, compiler_options={"xla_backend_optimization_level": 0})(
        t, y, p
    )
    np.testing.assert_allclose(actual, expected, rtol=1e-11, atol=1e-12, equal_nan=False)


@pytest.mark.parametrize("group", range(10))
def test_random_fields(group):
    order = np.random.default_rng(0).permutation(len(STEPS))
    check([STEPS[i] for i in order[group::10]], np.random.default_rng(group))


def test_a_field_with_much_arithmetic_stays_whole():
    def field(t, y):
        for _ in range(50):
            y = M @ y
        return [y]

    assert take_apart(trace(field, np.zeros(()), np.zeros(4))) is None
