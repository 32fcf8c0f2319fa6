"""Ensembles on one device, and what can be shown of a GPU without one."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxcomp as jc
from jaxcomp._backends.unstacking import in_rows
from tests.helpers.fields import decay, lorenz, square


def test_each_member_has_its_own_status():
    sol = jc.ensemble(square, (0, 1), [0.1, 2, -1], 1.0)
    np.testing.assert_allclose(sol.y, [1 / 9, np.nan, -0.5], rtol=1e-7)
    assert list(sol.success) == [True, False, True] and sol.t[1] == pytest.approx(0.5)
    with pytest.raises(jc.SolveError, match="1 of 3 members failed. Member 1"):
        jc.ensemble(square, (0, 1), [0.1, 2, -1], 1.0, throw=True)
    with pytest.raises(Exception, match="Member 1"):
        jax.vmap(lambda y0: jc.solve(square, (0, 1), y0, 1.0).y)(jnp.array([0.1, 2, -1])).item(0)


def test_members_match_single_solves():
    rho, ts = np.linspace(1, 28, 70), [2.0, 0.5]
    many = jc.ensemble(lorenz, (0, 2), [1, 1, 1], rho, in_axes=(None, 0), saveat=ts)
    for i in (0, 33, 69):
        one = jc.solve(lorenz, (0, 2), [1, 1, 1], rho[i], saveat=ts)
        np.testing.assert_allclose(many.ys[i], one.ys, rtol=1e-9)
        assert many.num_steps[i] == one.num_steps


@pytest.mark.parametrize("compiled", [False, True])
def test_a_large_ensemble_with_a_progress_bar(compiled, capfd):
    k = np.linspace(0, 3, 2051)

    def run(k):
        options = {"in_axes": (None, 0), "saveat": [0.5], "method": jc.Tsit5(), "progress": True}
        return jc.ensemble(decay, (0, 1), 1, k, **options)

    sol = jax.block_until_ready((jax.jit(run) if compiled else run)(k))
    np.testing.assert_allclose([sol.ys[:, 0], sol.y], np.exp(-np.outer([0.5, 1], k)), rtol=1e-6)
    assert "100%" in capfd.readouterr().err


def test_axes_within_pytrees_and_dense_output():
    y0, args = np.arange(6.0).reshape(2, 3), {"k": np.array([1.0, 2, 3]), "scale": 2.0, "name": "x"}

    def f(t, y, args):
        return -args["k"] * args["scale"] * y

    sol = jc.ensemble(f, (0, 1), y0, args, in_axes=(1, 0), dense=True, max_steps=50)
    np.testing.assert_allclose(sol(0.5), (y0 * np.exp(-args["k"][None])).T, rtol=1e-7)


def test_nested_vmap_over_spans_and_tolerances():
    def end(t1, rtol, k):
        return jc.solve(decay, (0, t1), 1, k, rtol=rtol, throw=False).y

    t1, k = np.array([1.0, -1, 0]), np.array([1.0, 2])
    ends = jax.vmap(jax.vmap(end, (None, None, 0)), (0, 0, None))(t1, np.full(3, 1e-9), k)
    np.testing.assert_allclose(ends, np.exp(-np.outer(t1, k)), rtol=1e-7)


def test_no_members():
    assert jc.ensemble(decay, (0, 1), np.zeros((0, 2)), 1.0).y.shape == (0, 2)


@pytest.mark.parametrize("in_axes", [(0, 0), (None, None), (2, None), (0, {"k": 0}), (0,)])
def test_bad_axes_are_refused(in_axes):
    with pytest.raises(ValueError, match="in_axes"):
        jc.ensemble(decay, (0, 1), np.ones(3), np.ones(4), in_axes=in_axes)


def layer(t, y, w):
    return jnp.tanh(w @ y) * (t < 0.5)


@pytest.mark.parametrize(
    "run",
    [
        lambda y, w: jc.solve(layer, (0, 1), y[0], w, throw=False, saveat=[0.3]).ys,
        lambda y, w: jc.ensemble(layer, (0, 1), y, w).y,
        jax.grad(lambda y, w: jc.ensemble(layer, (0, 1), y, w, method=jc.Tsit5()).y.sum(), 1),
    ],
    ids=["solve", "ensemble", "gradient"],
)
def test_lowers_for_cuda_in_float32_without_the_host(run):
    with jax.enable_x64(False):
        inputs = np.ones((100, 40), np.float32), np.eye(40, dtype=np.float32)
        text = jax.export.export(jax.jit(run), platforms=["cuda"])(*inputs).mlir_module()
    assert "stablehlo.while" in text and not re.search("callback|xla_cpu|f64", text)
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products and all("HIGHEST, HIGHEST" in line for line in products)


@pytest.mark.parametrize(
    ("args", "axes"),
    [
        ({"k": [1.0, 2.0, 3.0]}, 0),
        ({"k": [1, 2, 3]}, {"k": 0}),
        ({"k": range(1, 4)}, 0),
        ({"k": [[0.5, 0.5], [1, 1], [1, 2]]}, 0),
        ({"k": [[0.5, 1, 1], [0.5, 1, 2]]}, 1),
        ({"k": [jnp.array(1.0), 2.0, np.float64(3)]}, 0),
        ([{"k": 1.0}, {"k": 2.0}, {"k": 3.0}], 0),
    ],
)
def test_members_may_come_as_lists(args, axes):
    options = {"in_axes": (0, axes), "method": jc.Euler(), "dt": 1}
    sol = jc.ensemble(lambda t, y, a: jnp.sum(a["k"]) + 0 * y, (0, 1), range(3), args, **options)
    np.testing.assert_array_equal(sol.y, [1, 3, 5])


def test_integer_members_keep_their_powers_and_may_be_indices():
    def ends(f):
        return jc.ensemble(
            f, (0, 1), 0, {"n": [0, 1]}, in_axes=(None, 0), method=jc.Euler(), dt=1
        ).y

    np.testing.assert_allclose(ends(lambda t, y, a: 10 ** -a["n"] + y), [1, 0.1])
    np.testing.assert_allclose(
        ends(lambda t, y, a: jnp.array([3.0, 5])[a["n"]] * 2 ** a["n"]), [3, 10]
    )


def test_a_list_of_arrays_is_a_pytree_with_members_in_each():
    sol = jc.ensemble(
        lambda t, y, a: y[::-1], (0, 1), [np.ones(3), np.arange(3.0)], method=jc.Euler(), dt=1
    )
    np.testing.assert_array_equal(sol.y, [[1, 2, 3]] * 2)


def test_a_list_of_another_length_is_never_taken_in_silence():
    def run(axes):
        options = {"in_axes": (0, axes), "method": jc.Euler(), "dt": 1}
        return jc.ensemble(
            lambda t, y, a: a["k"][1] + y, (0, 1), [0, 1, 2], {"k": [1, 2]}, **options
        )

    with pytest.raises(ValueError, match="in_axes"):
        run({"k": 0})
    with pytest.warns(UserWarning, match="in_axes.*every member gets all of it"):
        np.testing.assert_array_equal(run(0).y, [2, 4, 6])


def test_the_size_limit_counts_what_save_returns_for_all_members():
    wide = {"saveat": np.linspace(0, 1, 100), "save": lambda t, y, k: jnp.full(10_000, y)}
    with pytest.raises(ValueError, match="15.3 GiB.*limit is 8 GiB"):
        jc.ensemble(decay, (0, 1), np.ones(2048), 1.0, **wide)


IN_ROWS = {
    "short scan": lambda x: lax.scan(lambda c, r: (c + r, c.sum()), x[0], x[:2])[1],
    "long scan": lambda x: lax.scan(lambda c, r: (c + r, c.sum()), x[0], x)[1],
    "lanes moved": lambda x: lax.broadcast_in_dim(x[0], (5, 5), (0,)),
    "empty sum": lambda x: x[:0].sum(0) + x[0],
}


@pytest.mark.parametrize("name", IN_ROWS)
def test_a_function_held_in_rows_is_as_written(name):
    f, x = IN_ROWS[name], np.arange(15.0).reshape(3, 5)
    (found,), written = jax.jit(lambda x: (in_rows(5, lambda x: [f(x)], x), f(x)))(x)
    np.testing.assert_array_equal(found, written)
