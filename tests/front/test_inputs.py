"""Input as people write it, and honest failure."""

import datetime
import inspect
import pickle
import subprocess
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcomp as jc
from jaxcomp._front.inputs.axes import with_floats
from tests.helpers.fields import decay, oscillator, square
from tests.helpers.options import ONE_STEP


def test_empty_and_missing_leaves_come_back():
    y0 = {"a": 1.0, "b": None, "c": jnp.zeros(0)}
    sol = jc.solve(
        lambda t, y, args: jax.tree.map(jnp.negative, y),
        (0, 1),
        y0,
        atol={"a": 1e-9, "b": None, "c": 1},
    )
    assert jax.tree.structure(sol.y) == jax.tree.structure(y0) and sol.y["c"].shape == (0,)
    assert sol.y["a"] == pytest.approx(np.exp(-1))


def test_a_state_with_nothing_in_it():
    assert jc.solve(decay, (0, 1), np.zeros(0), 1, saveat=[0.5]).ys.shape == (1, 0)


def test_a_tiny_time_scale():
    assert jc.solve(decay, (0, 1e-12), 1.0, 1e12).y == pytest.approx(np.exp(-1), rel=1e-7)


def test_a_far_offset_in_float32():
    sol = jc.solve(decay, (1e4, 1e4 + 1), np.float32(1), 1.0)
    assert sol.y.dtype == np.float32 and sol.y == pytest.approx(np.exp(-1), rel=1e-5)


def test_float32_names_its_limits():
    with pytest.raises(jc.SolveError, match="precision of float32.*jax_enable_x64"):
        jc.solve(decay, (0, 1), np.float32(1), 1.0, rtol=1e-10, atol=1e-10)
    with pytest.raises(ValueError, match="float32 cannot resolve.*jax_enable_x64"):
        jc.solve(decay, (1e9, 1e9 + 1), np.float32(1), 1.0)


def test_a_field_that_ends_at_t1():
    for options in ({}, {"dt": 0.001}):
        sol = jc.solve(lambda t, y, args: jnp.sqrt(0.7 - t), (0, 0.7), 0, **options)
        assert sol.y == pytest.approx(2 / 3 * 0.7**1.5, abs=1e-6)


def test_numbers_in_args_may_decide_shapes_and_branches():
    def f(t, y, args):
        return jnp.ones(args["n"]).sum() * (-y if args["rate"] > 0 else y)

    assert jc.solve(f, (0, 1), 1, {"n": 2, "rate": 1.0}).y == pytest.approx(np.exp(-2))
    assert jc.solve(f, (0, 1), 1, {"n": 1, "rate": -1.0}).y == pytest.approx(np.e)


def test_integers_in_args_keep_pythons_arithmetic():
    assert jc.solve(lambda t, y, n: 10**-n + 0 * y, (0, 1), 0, 2).y == pytest.approx(0.01)
    assert jc.solve(lambda t, y, i: y[i] + 0 * y, (0, 1), [0, 1], 1).y[1] == pytest.approx(np.e)


def test_a_plain_object_in_args_is_read_afresh():
    class Settings:
        k = 1.0

    def f(t, y, settings):
        return -settings.k * y

    settings = Settings()
    for settings.k in (1.0, 2.0):
        assert jc.solve(f, (0, 1), 1, settings).y == pytest.approx(np.exp(-settings.k))


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_values_that_are_not_finite_fail_at_once(bad):
    run = jax.jit(lambda y0, k, t1: jc.solve(decay, (0, t1), y0, k, throw=False))
    for inputs in np.where(np.eye(3), bad, 1):
        sol = run(*inputs)
        assert sol.status == jc.Status.NON_FINITE and sol.num_steps == 0 and np.isnan(sol.y)


def test_traced_input_is_checked_too():
    run = jax.jit(lambda rtol, ts: jc.solve(decay, (0, 1), 1, 1, rtol=rtol, saveat=ts))
    for rtol, ts in [(-1.0, 0.5), (1e-6, 2.0)]:
        with pytest.raises(Exception, match="INVALID_INPUT"):
            run(rtol, ts).ys.block_until_ready()


def test_a_blow_up_keeps_what_was_reached():
    with pytest.raises(jc.SolveError, match=r"t = 0\.5.*blow") as caught:
        jc.solve(square, (0, 1), 2, 1.0, saveat=[0.25, 0.75])
    sol = caught.value.solution
    assert sol.ys[0] == pytest.approx(4) and np.isnan([sol.ys[1], sol.y]).all() and sol.last_y > 1e6


def test_a_stiff_problem_suggests_a_stiff_method():
    with pytest.raises(jc.SolveError, match="stiff.*RadauIIA"):
        options = {"method": jc.Tsit5(), "max_steps": 100}
        jc.solve(lambda t, y, a: -1e6 * (y - jnp.cos(t)) - jnp.sin(t), (0, 1), 1, **options)


def test_a_failed_solve_can_be_continued():
    sol = jc.solve(oscillator, (0, 20), [1, 0], max_steps=5, throw=False)
    assert (sol.status, sol.num_steps) == (jc.Status.MAX_STEPS, 5)
    rest = jc.solve(oscillator, (sol.t, 20), sol.last_y)
    np.testing.assert_allclose(rest.y, [np.cos(20), -np.sin(20)], atol=1e-6)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"f": lambda t, y, args: y[0]}, r"shape \(\) where y0 has shape \(2,\)"),
        ({"f": lambda t, y, args: {"y": y}}, "structure of y0"),
        ({"f": lambda t, y, args: None}, "structure of y0"),
        ({"f": lambda t, y, args: 1j * y}, "complex128.*float64"),
        ({"span": (0, 1, 2)}, "pair"),
        ({"y0": "one"}, "numbers and arrays"),
        ({"rtol": -1}, "rtol must not be negative"),
        ({"rtol": 0, "atol": 0}, "both be zero"),
        ({"atol": [1e-6] * 3}, "atol must"),
        ({"saveat": [0.5, 1.1]}, "1.1, which is outside"),
        ({"saveat": [np.nan]}, "saveat must not hold NaN"),
        ({"saveat": "all"}, "saveat must"),
        ({"dt": 0}, "dt must be a positive"),
        ({"max_steps": 0}, "max_steps"),
        ({"method": "RK45"}, "method must"),
        ({"f": 1}, "f must be a function"),
        ({"saveat": [[0], [0, 1]]}, "saveat must be real"),
        ({"saveat": [[0, 1]]}, "list of times"),
        ({"save": lambda t, y, args: y}, "needs saveat"),
        ({"stops": [np.nan]}, "stops must not hold NaN"),
        ({"rtol": "tight"}, "rtol must be real"),
        ({"rtol": [1e-3, 1e-4]}, "rtol must be one number"),
        ({"controller": "pid"}, "controller must"),
        ({"controller": "paper", "method": jc.BS3()}, "needs a composed"),
        ({"method": jc.compose(jc.RungeKutta([[2]], [-99, 100], 1))}, "no error estimate"),
        ({"method": jc.compose(jc.RungeKutta([[1e-3]], [1], 1))}, "no error estimate"),
    ],
)
def test_bad_input_is_refused(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jc.solve(**{"f": oscillator, "span": (0, 1), "y0": [1, 0]} | changes)


def test_odd_inputs_give_right_answers_or_named_failures():
    rng, successes = np.random.default_rng(0), 0
    for _ in range(400):
        dtype = rng.choice([np.float32, np.float64])
        length = rng.choice([-1, 0, 1], p=[0.45, 0.1, 0.45]) * 10 ** rng.uniform(-12, 8)
        t0 = dtype(rng.choice([0, -1, 1]) * abs(length) * 10 ** rng.uniform(-3, 9))
        t1 = dtype(t0 + length)
        y0 = dtype(rng.choice([0, 1, -1e-20, 1e20, np.nan], p=[0.1, 0.5, 0.15, 0.2, 0.05]))
        k, tol = dtype(rng.uniform(-5, 5) / (length or 1)), 10 ** rng.uniform(-17, -3)
        ts = dtype(t0 + (t1 - t0) * rng.choice([0, 0.3, 0.8, 1], 3))
        sol = jc.solve(decay, (t0, t1), y0, k, rtol=tol, atol=tol, saveat=ts, throw=False)
        if not sol.success:
            assert np.isnan(sol.y) and jc.Status(int(sol.status)).name in sol.message
            continue
        truth = float(y0) * np.exp(-float(k) * (np.float64([*ts, t1]) - float(t0)))
        allowed = 200 * max(tol, np.finfo(dtype).eps)
        np.testing.assert_allclose([*sol.ys, sol.y], truth, rtol=allowed, atol=allowed)
        successes += 1
    assert successes > 150


def test_progress_and_summary(capfd):
    sol = jc.solve(oscillator, (0, 2e4), [1, 0], progress=True)
    jax.effects_barrier()
    assert "100%" in capfd.readouterr().err
    assert "Reached t = 20000" in repr(sol) and len(repr(sol).splitlines()) == 3


@pytest.mark.slow
def test_importing_changes_no_setting_and_float32_works_by_default():
    program = """
import jax
before = dict(jax.config.values)
import jaxcomp as jc
assert jax.config.values == before
jax.config.update("jax_numpy_dtype_promotion", "strict")
y, slope = jax.value_and_grad(lambda k: jc.solve(lambda t, y, k: -k * y, (0, 1), 1, k).y)(1.0)
assert y.dtype == "float32" and abs(y - 0.367879) < 1e-5 and abs(slope + 0.367879) < 1e-4
"""
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.parametrize(
    ("slope", "n", "expected"),
    [
        (lambda i: {"k1": 3.0, "k2": 5.0}[f"k{i}"], 2, 5),
        (lambda i: {1: 3.0}.get(i, 0.0), 1, 3),
        (lambda i: {1: 3.0}[i], np.int64(1), 3),
        (lambda n: n * n % 2, 4097, 1),
        (lambda n: (n * n + 1) // 2**20, 2**20 + 1, 2**20 + 2),
        (lambda n: n.astype(np.float32) / 2, 3, 1.5),
        (lambda n: jnp.power(2, -n), 2, 0.25),
    ],
)
def test_integers_in_args_are_exact_in_float32(slope, n, expected):
    with jax.enable_x64(False):
        sol = jc.solve(lambda t, y, n: slope(n) + y, (0, 1), 0, n, method=jc.Euler(), dt=1)
    assert sol.y == expected


@pytest.mark.parametrize("n", [3, 3.0])
def test_a_number_in_args_may_be_a_nondiff_argument(n):
    power = jax.custom_jvp(lambda n, x: x**n, nondiff_argnums=(0,))
    power.defjvp(lambda n, xs, dxs: (power(n, *xs), n * xs[0] ** (n - 1) * dxs[0]))

    def end(k):
        f = lambda t, y, args: power(*args) + y  # noqa: E731
        return jc.solve(f, (0, 1), 0, (n, k), method=jc.Euler(), dt=1).y

    assert jax.grad(end)(2.0) == 12


@pytest.mark.parametrize(
    "given",
    [
        {"span": np.array([0, 1], "timedelta64[D]")},
        {"span": (datetime.date(2020, 1, 1), datetime.date(2020, 1, 2))},
        {"saveat": [np.timedelta64(1, "ns")]},
        {"dt": datetime.timedelta(hours=1)},
        {"y0": np.timedelta64(1, "s")},
    ],
)
def test_dates_are_refused_by_name(given):
    with pytest.raises(TypeError, match="timedelta or datetime"):
        jc.solve(decay, **{"span": (0, 1), "y0": 1} | given)


def test_times_that_float32_cannot_tell_apart_are_named():
    def run(**options):
        return jax.eval_shape(lambda: jc.solve(decay, (0, 1e8), np.float32(1), 1.0, **options))

    close = [5e7, 5e7 + 1]
    for options in ({"saveat": close}, {"stops": close}, {"events": jc.Event(at=close)}):
        with pytest.raises(ValueError, match="float32 cannot resolve 50000000.0 from.*float64"):
            run(**options)
    for options in ({"dt": 1}, {"saveat": close[1:], "events": jc.Event(at=close[:1])}):
        with pytest.warns(UserWarning, match="float32 cannot resolve.*float64"):
            run(**options)
    with warnings.catch_warnings(action="error"):
        assert run(saveat=np.linspace(0, 1e8, 10_001), stops=[0.3, 0.1 + 0.2]).ys.shape == (10_001,)


@pytest.mark.parametrize("function", [jc.solve, jc.ensemble])
def test_options_show_in_the_signature_and_a_misspelt_one_is_named(function):
    parameters = inspect.signature(function).parameters
    assert parameters["controller"].default == "adaptive" and parameters["rtol"].default is None
    assert "options" not in parameters
    with pytest.raises(TypeError, match="'save_at'. Did you mean 'saveat'"):
        function(lambda t, y, args: -y, (0, 1), np.ones(2), save_at=[0.5])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jc.Flow(1, 1), "needs a function"),
        (lambda: jc.Event(1), "must be functions"),
        (lambda: jc.Event([0, 12]), "must be functions.*at="),
        (lambda: jc.solve(decay, (0, 1), 1, 1, method=jc.Rodas5P), "Call the class"),
        (lambda: jc.solve(decay, (0, 1), 1, 1, t_eval=[1]), "Did you mean 'saveat'"),
        (lambda: jc.solve(decay, (0, 1), 1, 1, max_step=1), "Did you mean 'dt_max'"),
        (lambda: jc.ensemble(decay, (0, 1), [1, 2], saveat=[[0, 1], [1]]), "jaxcomp.each"),
        (lambda: jc.RungeKutta([[0]], [1], 1, b_embedded=[1]), "differ from it"),
        (lambda: jc.RungeKutta([[np.nan]], [1], 1), "must be finite"),
        (lambda: jc.ensemble(decay, (0, 1), np.ones(2), 1, in_axes=("a", None)), "integers"),
        (lambda: jc.ensemble(decay, (0, 1), np.ones(2), 1, mesh="all"), "must be a jax"),
        (lambda: jc.solve(oscillator, (0, 1), [1, 0])(0.5), "dense=True"),
    ],
)
def test_other_bad_calls_are_refused(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


def test_an_error_in_the_users_function_says_how_it_was_called():
    with pytest.raises(IndexError, match=r"shapes \[\(\)\] in y.*in_axes"):
        jc.ensemble(oscillator, (0, 1), [1, 0])
    with pytest.raises(jax.errors.TracerBoolConversionError, match=r"jnp\.where in place of `if`"):
        jc.solve(lambda t, y, _: y if t < 2 else -y, (0, 1), 1)
    doses = jc.Event(
        at=jc.each([[0, 1], [0, 2]]),
        data=[[1, 1], [5, 5]],
        jump=lambda t, y, _, amount: y.at[0].add(amount),
    )
    with pytest.raises(ValueError, match=r"\[\(2,\)\] in the row.*each"):
        jc.ensemble(oscillator, (0, 3), [1, 0], in_axes=None, events=doses)


def test_a_failure_survives_pickling():
    with pytest.raises(jc.SolveError) as caught:
        jc.solve(oscillator, (0, 20), [1, 0], max_steps=5.0)
    copy = pickle.loads(pickle.dumps(caught.value))
    assert str(copy) == str(caught.value) and copy.solution.num_steps == 5


def test_a_ref_in_args_is_refused():
    with pytest.raises(jc.UnsupportedOperationError, match="[Rr]ef"):
        jc.solve(lambda t, y, k: k[...] * y, (0, 1), 1.0, jax.new_ref(jnp.ones(())), **ONE_STEP)


def test_a_traced_solution_prints_its_shapes():
    sol = jax.eval_shape(lambda: jc.solve(decay, (0, 1), np.ones(3), 1.0, **ONE_STEP))
    assert "shape=(3,)" in repr(sol)


def test_only_the_listed_integers_of_an_ensemble_become_floats():
    args = with_floats({"listed": [1, 2], "shared": 3, "mixed": [1, "a"]})
    assert jax.tree.map(type, args) == {"listed": [float] * 2, "shared": int, "mixed": [int, str]}
