"""Patterns against Jacobians at random points."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental.sparse import BCOO

from jaxcomp._tracing.jaxprs import trace
from jaxcomp._tracing.sparsity import jacobian_pattern

N = 24
_rng = np.random.default_rng(0)
MATRIX = _rng.normal(size=(N, N)) * (_rng.random((N, N)) < 0.1)
EDGES = _rng.integers(N, size=(2, 30))


@jax.custom_jvp
def straight_through(x):
    return jnp.floor(x)


straight_through.defjvp(lambda xs, dxs: (jnp.floor(xs[0]), dxs[0]))


def on_grid(fn):
    return lambda y: fn(y.reshape(4, 6)).ravel()


EXACT = {
    "roll": on_grid(lambda u: jnp.roll(u, 1, 0) * jnp.roll(u, -1, 1)),
    "pad": lambda y: jnp.diff(jnp.pad(y, 1, mode="edge") ** 2, 2),
    "set": lambda y: jnp.zeros(N).at[1:-1].set(y[2:] - y[:-2]).at[0].add(y[5]),
    "graph": lambda y: jax.ops.segment_sum(jnp.sin(y[EDGES[0]]), EDGES[1], N),
    "matrix": lambda y: MATRIX @ y + y**2 @ MATRIX,
    "sparse matrix": lambda y, a=BCOO.fromdense(MATRIX): a @ y,  # noqa: B008
    "batches": on_grid(
        lambda u: jnp.einsum("bi,bij->bj", u, MATRIX.ravel()[:144].reshape(4, 6, 6))
    ),
    "products": on_grid(lambda u: u * jnp.einsum("bi,bi->b", u, u)[:, None]),
    "convolve": lambda y: jnp.convolve(y, np.array([1.0, 0, -2, 3, 0]), "same"),
    "rows": on_grid(lambda u: u * u.sum(0)[None]),
    "fft": on_grid(lambda u: jnp.fft.ifft(jnp.fft.fft(u) ** 2).real),
    "upwind": lambda y: jnp.where(y > 0, jnp.roll(y, 1), jnp.roll(y, -1)),
    "far switch": lambda y: jnp.where(y.sum() > 0, y, -2 * y),
    "cond": lambda y: lax.cond(y[0] > 0, lambda: y[::-1], lambda: jnp.roll(y, 2)),
    "loop": lambda y: lax.fori_loop(1, 9, lambda i, x: x.at[i].add(y[i - 1]), y),
    "map": on_grid(lambda u: lax.map(lambda row: row[::-1], u)),
    "custom rule": lambda y: straight_through(y[::-1]),
}
COVERED = {
    "sort": jnp.sort,
    "long loop": lambda y: lax.fori_loop(0, 2001, lambda i, x: x[::-1], y),
    "constant rows": lambda y: sum(lax.scan(lambda c, x: (c[::-1], 2 * x), y, np.ones(N))),
    "moving scatter": lambda y: y.at[jnp.argmax(y)].add(y[0]),
    "empty product": lambda y: y + np.ones((N, 0)) @ y[:0],
    "sparse times matrix": lambda y, a=BCOO.fromdense(MATRIX): (a @ jnp.stack([y, y], 1))[:, 0],  # noqa: B008
    "moving kernel": lambda y: jnp.convolve(y, y[:3], "same"),
    "cumsum": on_grid(lambda u: jnp.cumsum(u, 1)),
    "moving index": lambda y: y[(jnp.arange(N) + jnp.argmax(y)) % N],
    "while": lambda y: lax.while_loop(lambda x: abs(x).max() > 1, lambda x: x[::-1] / 2, y),
    "out of bounds": lambda y: y.at[np.arange(N) + 3].get(mode="fill", fill_value=0),
}


@pytest.mark.parametrize("name", EXACT | COVERED)
def test_a_pattern_covers_the_jacobian(name):
    f = (EXACT | COVERED)[name]
    pattern = jacobian_pattern(trace(lambda t, y: [f(y)], np.zeros(()), np.zeros(N))).toarray()
    points = np.random.default_rng(1).normal(size=(20, N))
    found = (abs(jax.jit(jax.vmap(jax.jacfwd(f)))(points)) > 1e-13).any(axis=0)
    assert not (found & ~pattern).any()
    assert name in COVERED or (found == pattern).all()
