"""Ensembles on four CPU devices. JAX fixes its devices at start-up, hence a program of its own."""

import re

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxcomp as jc

jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_enable_x64", True)
SPLIT = PartitionSpec("members")


def decay(t, y, k):
    return -jax.lax.fori_loop(0, 2, lambda _, x: x * k, y)


def ends(y0, k, mesh=None, backend="auto"):
    return jc.ensemble(decay, (0, 1), y0, k, mesh=mesh, method=jc.Tsit5(), backend=backend).y


def end(y0, k):
    return jc.solve(decay, (0, 1), y0, k, method=jc.Tsit5(), throw=False).y


for kind in (AxisType.Auto, AxisType.Explicit):
    mesh = jax.make_mesh((4,), ("members",), axis_types=(kind,))
    odd = np.arange(7.0)
    for backend in ("xla", "fused"):
        np.testing.assert_allclose(ends(odd, 1.0, mesh, backend), odd / np.e, rtol=1e-7)

    y0 = jax.device_put(jnp.arange(8.0), NamedSharding(mesh, SPLIT))
    program = jax.jit(ends).lower(y0, 1.0).compile()
    assert not re.search("all-reduce|all-gather|all-to-all|collective-permute", program.as_text())
    result = program(y0, 1.0)
    assert [shard.data.shape for shard in result.addressable_shards] == [(2,)] * 4
    np.testing.assert_allclose(result, np.arange(8) / np.e, rtol=1e-7)

    with jax.set_mesh(mesh):
        program = jax.jit(jax.vmap(end, (0, None))).lower(y0, 1.0).compile()
        assert re.search(r"\(.*f64\[1,2\].*\) while\(", program.as_text())  # of 2 lanes, not 8
        np.testing.assert_allclose(program(y0, 1.0), result, rtol=1e-12)
        slope = jax.jit(jax.grad(lambda k, y0: jax.vmap(end, (0, None))(y0, k).sum()))(1.0, y0)
        np.testing.assert_allclose(slope, -56 / np.e, rtol=1e-6)
        slopes = jax.jit(jax.grad(lambda y0: (jax.vmap(end, (0, None))(y0, 1.0) ** 2).sum()))(y0)
        np.testing.assert_allclose(slopes, 2 * np.arange(8) / np.e**2, rtol=1e-6)

mesh = jax.make_mesh((4,), ("members",), axis_types=(AxisType.Auto,))
for backend in ("xla", "fused"):
    slope = jax.grad(lambda k, backend=backend: ends(odd, k, mesh, backend).sum())(1.0)
    np.testing.assert_allclose(slope, -2 * odd.sum() / np.e, rtol=1e-6)

# `vmap` over members that do not divide evenly, and one solve of a sharded state.
y0 = jax.device_put(jnp.arange(8.0), NamedSharding(mesh, SPLIT))
for mode in (jax.jacfwd, jax.jacrev):
    slopes = jax.jit(mode(lambda y0, k: jax.vmap(end, (0, None))(y0[:7], k).sum(), (0, 1)))
    expected = np.r_[np.ones(7), 0, -2 * odd.sum()] / np.e
    np.testing.assert_allclose(np.hstack(slopes(y0, 1.0)), expected, rtol=1e-6)
np.testing.assert_allclose(jax.jit(end)(y0, 1.0), np.arange(8) / np.e, rtol=1e-7)


def sharded_decay(t, y, _):
    return -jax.lax.with_sharding_constraint(y, NamedSharding(mesh, SPLIT))


grid = jax.device_put(jnp.ones(64), NamedSharding(mesh, SPLIT))
on_grid = jax.jit(lambda y0: jc.solve(sharded_decay, (0, 1), y0, method=jc.Tsit5()).y)
np.testing.assert_allclose(on_grid(grid), 1 / np.e, rtol=1e-7)

doses = jc.Event(
    at=jc.each([[0.0] * n for n in range(7)]),
    data=jc.each([[2.0] * n for n in range(7)]),
    jump=lambda t, y, k, amount: y + amount,
)
span, options = (0, jc.each(1 + odd)), {"events": doses, "mesh": mesh, "method": jc.Tsit5()}
dosed = jc.ensemble(decay, span, 0.0, 1.0, in_axes=None, **options)
np.testing.assert_allclose(dosed.y, 2 * odd * np.exp(-1 - odd), atol=1e-7)


@jax.shard_map(mesh=mesh, in_specs=(SPLIT, PartitionSpec()), out_specs=SPLIT)
def in_users_shard_map(k, y0):
    return jc.solve(decay, (0, 1), y0, k[0]).y[None]


k = np.array([0.5, 1, 1.5, 2])
total, slope = jax.jit(jax.value_and_grad(lambda y0: in_users_shard_map(k, y0).sum()))(2.0)
np.testing.assert_allclose([total / 2, slope], np.exp(-(k**2)).sum(), rtol=1e-7)
print("all checks passed")
