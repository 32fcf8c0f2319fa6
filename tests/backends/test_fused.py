"""The fused back end: on the CPU beside XLA's loop, and compiled for GPUs."""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxcomp as jc
from jaxcomp._backends import fused
from jaxcomp._backends.fused.launch import launch
from jaxcomp._backends.fused.source import source_of
from jaxcomp._plan import backends
from jaxcomp._tracing.jaxprs import trace
from tests.helpers.backends import recording_plans
from tests.helpers.drivers import by_kernel
from tests.helpers.growth import SAVING, solved
from tests.helpers.options import SLOW
from tests.helpers.steps import heun

EDGES = [0, -0.0, 1, -1, 0.5, -2.5, 1e-12, 30, 1e20, np.inf, -np.inf, np.nan]
FUNCTIONS = "abs sign round floor exp expm1 log1p arcsinh arccosh arctanh tanh cbrt isfinite"


def arithmetic(x, i):
    a, b = x[0], x[1]
    pairs = [fn(a, b) for fn in (jnp.maximum, jnp.minimum, jnp.fmod, jnp.arctan2, jnp.less)]
    pairs.append(jnp.searchsorted(jnp.sort(x[1:]), a))
    integers = [a.astype(jnp.int32), i // 3, i % 3, i >> 1, i.astype(jnp.uint32) >> 3]
    big = i.astype(jnp.int32) * 2**30  # which wraps around, to the least integer too
    integers += [(big * 1000 + 7) % 10, big * big < 0, abs(big + 5) % 7, -big > 0]
    integers += [fn(big, i.astype(jnp.int32) // 4) for fn in (lax.div, lax.rem)]
    pairs += [1 / jnp.maximum(a, b), 1 / jnp.minimum(a, b), jnp.arcsinh(a * 1e288)]
    pairs += [lax.lgamma(a - 2), lax.digamma(a - 2), jnp.arccosh(a * 1e288)]
    pairs.append(lax.platform_dependent(a, cpu=jnp.sin, cuda=jnp.cos))
    return [*pairs, *integers, 0 * a, a**3, a**-2, *(getattr(jnp, f)(a) for f in FUNCTIONS.split())]


def movement(x, i, rows):
    """Small arrays become scalars and large ones formulas, so it runs at both sizes."""
    table = jnp.outer(jnp.arange(1.0, rows + 1), x[2:5])
    padded = lax.pad(table[::-1], 7.0, [(1, -1, 1), (0, 2, 0)])
    joined = jnp.vstack([table.T.reshape(-1, 3), jnp.tile(table[::2], (2, 1))])
    written = table.at[i].set(0).at[jnp.array([0, 0, 2]) + i, 1].add(x[2:5])
    sums = table.T @ written, jnp.cumsum(table, 0), table.max(0), table.argmin(1), table.sum()
    taken = (
        table[i],
        jnp.take(table, i * np.arange(3), 0),
        lax.dynamic_slice(joined, (i, i), (2, 2)),
    )
    gaps = np.r_[np.arange(200.0), np.nan, -np.inf]
    taken += (jnp.asarray(gaps)[i + 197],)
    return [padded, joined, written, table, *sums, *taken, *lax.top_k(x[:5], 2), jnp.argsort(x)]


def loops(x, i):
    """Carries that swap, that share an array, and that are read after a write."""

    def step(k, carry):
        a, b, kept = carry
        new = lax.cond(k == i, lambda: b[::-1], lambda: b.at[k].add(a[k + 1]))
        return new, a, kept + b[k]

    table = x[2] * jnp.arange(200.0)
    total, rows = lax.scan(lambda c, row: (c + row, c), x[3], x[2:], reverse=True)
    return [*lax.fori_loop(0, i + 3, step, (table, table, x[4])), table, total, rows]


@pytest.mark.parametrize(
    "fn",
    [arithmetic, lambda x, i: movement(x, i, 4), lambda x, i: movement(x, i, 50), loops],
    ids=["arithmetic", "small arrays", "large arrays", "loops"],
)
def test_the_translation_agrees_with_jax(fn):
    pairs = np.stack(np.meshgrid(EDGES, EDGES), -1).reshape(-1, 2)
    rng = np.random.default_rng(0)
    x, i = np.c_[pairs, rng.normal(size=(len(pairs), 4))], rng.integers(-3, 6, len(pairs))
    pairs = zip(by_kernel(fn, x, i), jax.jit(jax.vmap(fn))(x, i), strict=True)
    for k, (ours, truth) in enumerate(pairs):
        np.testing.assert_allclose(ours, truth, rtol=1e-12, err_msg=f"result {k}")


def test_dense_output_fits_with_its_default_room():
    sol = jc.solve(lambda t, y, _: -y, (0, 1), 1.0, method=jc.BS3(), dense=True, backend="fused")
    assert sol(0.5) == pytest.approx(np.exp(-0.5))


@pytest.mark.parametrize(
    "options",
    [
        {"method": jc.Tsit5(), **SAVING},
        pytest.param({"method": jc.Tsit5(), "dtype": np.float32}, **SLOW),
        pytest.param({"method": jc.RK4(), "dt": 0.05, "saveat": "steps"}, **SLOW),
        pytest.param({"method": jc.compose(jc.Dop853()), **SAVING}, **SLOW),
        pytest.param({"method": jc.compose(jc.Flow(heun, order=2)), "rtol": 1e-5}, **SLOW),
        pytest.param({"method": jc.Taylor(8), **SAVING}, **SLOW),
        pytest.param({"method": jc.compose(jc.RadauIIA(3)), "saveat": [0.1, 1]}, **SLOW),
    ],
    ids=lambda options: f"{options['method']} {' '.join(list(options)[1:2])}",
)
def test_the_back_ends_agree_failed_members_included(options):
    ours, theirs = solved("fused", **options), solved("xla", **options)
    assert ours.success.tolist() == theirs.success.tolist() == [True, False, True, False]
    assert ours.status[3] == theirs.status[3] and ours.y.dtype == theirs.y.dtype
    tolerance = 1e-4 if "dtype" in options or "rtol" in options else 1e-6
    results = ((x.t, x.y, jax.tree.map(lambda x: x[::2], (x.ys, x.events))) for x in (ours, theirs))
    for a, b in zip(*map(jax.tree.leaves, results), strict=True):
        np.testing.assert_allclose(a, b, tolerance, tolerance)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_derivatives_by_own_and_shared_values(mode):
    y0, ts = np.linspace(1, 2, 5), np.array([0.5, 1])

    def total(y0, k):
        options = {"method": jc.Tsit5(), "saveat": ts, "backend": "fused"}
        return jc.ensemble(lambda t, y, k: -k * y, (0, 1), y0, k, **options).ys.sum()

    by_y0, by_k = jax.jit(mode(total, (0, 1)))(y0, 1.0)
    np.testing.assert_allclose(by_y0, np.exp(-ts).sum(), rtol=1e-7)
    assert by_k == pytest.approx(-y0.sum() * (ts @ np.exp(-ts)), rel=1e-7)


def transformed(t, y, args):
    return jnp.fft.fft(y).real


def test_what_cannot_be_translated_is_refused_by_name():
    with pytest.raises(jc.UnsupportedOperationError, match="fused.*complex128.*test_fused.py"):
        jc.solve(transformed, (0, 1), np.ones(4), backend="fused")
    with pytest.raises(jc.UnsupportedOperationError, match="fused.*progress bar"):
        of_lorenz(np.ones(2), backend="fused", progress=True, method=jc.BS3())
    with pytest.raises(ValueError, match="backend must be"):
        jc.solve(transformed, (0, 1), np.ones(4), backend="cuda")


def test_a_refused_stiff_method_is_reported():
    def stiff(t, y, _):
        return -2e4 * (y - jnp.cos(t)) - jnp.sin(t) + 1e-9 * (jnp.ones((150, 150)) @ y)

    with pytest.warns(UserWarning, match="stiff, but Tsit5.*cannot translate"):
        sol = jc.solve(stiff, (0, 2), np.ones(150), backend="fused", rtol=1e-5)
        short = jc.solve(stiff, (0, 2), np.ones(150), backend="fused", max_steps=999, throw=False)
    np.testing.assert_allclose(sol.y, np.cos(2), atol=1e-4)
    assert short.status == jc.Status.MAX_STEPS and "stiff" in short.message


def test_a_kernel_that_would_be_too_large_is_refused(monkeypatch):
    with pytest.raises(jc.UnsupportedOperationError, match="kB of working memory"):
        jc.solve(lambda t, y, _: -y, (0, 1), np.ones(200_000), backend="fused")
    monkeypatch.setattr(backends, "_MAX_LINES", 100)
    with pytest.raises(jc.UnsupportedOperationError, match="lines of C, of 100"):
        jc.solve(lambda t, y, _: -3 * y, (0, 1), np.ones(2), backend="fused")


def test_a_kernel_cannot_be_exported():
    with pytest.raises(jc.UnsupportedOperationError, match="jax.export"):
        jax.export.export(jax.jit(lambda x: of_lorenz(x, backend="fused").y))(np.ones(2))


def lorenz(t, y, rho):
    return jnp.array([10 * (y[1] - y[0]), y[0] * (rho - y[2]) - y[1], y[0] * y[1] - 8 / 3 * y[2]])


def of_lorenz(rho, f=lorenz, **options):
    return jc.ensemble(f, (0, 1), np.ones(3), rho, in_axes=(None, 0), **options)


UNTRANSLATABLE = {
    "bitcast_convert_type": lambda x: lax.bitcast_convert_type(x, jnp.int32),
    "unless it has a default": lambda x: lax.platform_dependent(x, cpu=jnp.sin, tpu=jnp.cos),
    "while loop under vmap": jax.vmap(lambda x: lax.while_loop(lambda r: r < 9, jnp.exp, x)),
}


@pytest.mark.parametrize("phrase", UNTRANSLATABLE)
def test_the_translation_names_what_it_refuses(phrase):
    program = trace(lambda x: [UNTRANSLATABLE[phrase](x)], np.ones(2))
    with pytest.raises(fused.Untranslatable, match=phrase):
        source_of(program, [False], small=128)


def robertson(t, y, k):
    fast, made = k[0] * y[0] - k[2] * y[1] * y[2], k[1] * y[1] ** 2
    return jnp.stack([-fast, fast - made, y.sum() - 1])


@pytest.mark.slow
def test_a_stiff_ensemble_with_a_constraint_own_doses_and_a_jacobian_in_one_pass():
    rates = np.array([0.04, 3e7, 1e4]) * np.random.default_rng(0).uniform(0.5, 2, (3, 3))
    doses = jc.Event(
        at=jc.each([[1, 1, 20], [], [3]]),
        data=jc.each([[0.1, 0.2, 0.1], [], [0.5]]),
        jump=lambda t, y, k, share: y.at[0].multiply(1 - share),
    )
    options = {"mass": np.array([1.0, 1, 0]), "events": doses, "in_axes": (None, 0), "rtol": 1e-7}
    options |= {"saveat": jc.each([[2, 40], [5], [2, 4]]), "atol": 1e-11, "method": jc.Rodas5P()}

    def saved(logs, backend):
        span, y0 = (0, jc.each([40, 5, 4])), np.array([1.0, 0, 0])
        args = rates * jnp.exp(logs)[None]
        return (jc.ensemble(robertson, span, y0, args, backend=backend, **options).ys,) * 2

    jacobian = jax.jit(jax.jacfwd(saved, has_aux=True), static_argnums=1)
    with recording_plans() as plans:
        found = jacobian(np.zeros(3), "fused")
    assert [plan.layout.directions for plan in plans] == [1, 3]
    for ours, theirs in zip(found, jacobian(np.zeros(3), "xla"), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-5, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_members_keep_their_working_arrays_apart_over_several_launches(dtype, monkeypatch):
    """Each of 101 members has checkpoints and the cotangent of a table, whose truth is known."""
    monkeypatch.setattr(backends, "_LAUNCH_BYTES", 1 << 20)
    knots, weights = np.linspace(0, 1, 101, dtype=dtype), np.arange(101, dtype=dtype)

    def loss(table, y0):
        options = {"method": jc.Tsit5(), "backend": "fused"}
        sol = jc.ensemble(lambda t, y, u: jnp.interp(t, knots, u), (0, 1), y0, table, **options)
        return weights @ sol.y

    with mock.patch.object(fused, "launch", wraps=launch) as launches:
        by_table, by_y0 = jax.jit(jax.grad(loss, (0, 1)))(np.sin(knots), weights)
    assert 1 < launches.call_args.args[2] < 101
    np.testing.assert_allclose(by_y0, weights, rtol=1e-5)
    np.testing.assert_allclose(by_table, weights.sum() * np.r_[0.5, [1] * 99, 0.5] / 100, rtol=1e-3)
