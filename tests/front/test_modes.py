"""JAX's debugging modes, scoped settings and effects."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify

import jaxcomp as jc
from tests.helpers.fields import decay
from tests.helpers.options import ONE_STEP


@pytest.mark.parametrize(
    "mode", [jax.debug_nans, jax.debug_infs, jax.disable_jit, jax.checking_leaks]
)
def test_a_debugging_mode_raises_no_false_alarm(mode):
    never = jc.Event(lambda t, y, k: y + 1)
    options = {"saveat": "steps", "dense": True, "events": never, "max_steps": 50}

    def end(k):
        return jc.solve(lambda t, y, a: -k * y, (0, 1), 1, method=jc.RK4(), dt=0.05).y

    init, step = jc.stepper(decay, jc.Euler(), 1.0)
    with mode(True) if mode is not jax.checking_leaks else mode():
        sol = jc.solve(decay, (0, 1), 1, 1.0, method=jc.RK4(), dt=0.05, **options)
        found = [sol.y, sol(1.0), -jax.grad(end)(1.0), jax.jit(end)(1.0)]
        assert step(init(0, 1), 0.5).y == 0.5 and "Reached" in repr(sol)
    np.testing.assert_allclose(found, np.exp(-1), rtol=1e-6)


def test_debug_nans_still_reports_the_fields_own():
    def f(t, y, args):
        return jnp.sqrt(y)

    init, step = jc.stepper(f, jc.Euler())
    with jax.debug_nans(True):
        with pytest.raises(FloatingPointError, match="NON_FINITE"):
            jc.solve(f, (0, 1), -1, **ONE_STEP, throw=False)
        with pytest.raises(FloatingPointError):
            step(init(0, -1), 1)
        with pytest.raises(FloatingPointError):
            jax.jit(lambda: jc.solve(f, (0, 1), -1, **ONE_STEP, throw=False).y)()


def noise(t, y, key):
    return jax.random.normal(key, (3,))


@pytest.mark.parametrize("partitionable", [False, True])
def test_a_scoped_setting_holds_in_threads_and_inside_a_field(partitionable):
    def scoped(t, y, key):
        with jax.threefry_partitionable(partitionable):
            return noise(t, y, key)

    key = jax.random.key(0)
    with jax.threefry_partitionable(partitionable):
        truth = noise(0, 0, key)
        many = jc.ensemble(noise, (0, 1), np.zeros((1024, 3)), key, **ONE_STEP)
    np.testing.assert_allclose(many.y[0], truth)
    np.testing.assert_allclose(jc.solve(scoped, (0, 1), np.zeros(3), key, **ONE_STEP).y, truth)


def test_float64_may_be_turned_on_inside_jit_or_inside_a_field():
    @jax.jit
    def excess(k):
        with jax.enable_x64(True):
            y = jc.solve(decay, (0, 1), 1.0, k, method=jc.Tsit5(), rtol=1e-12, atol=1e-12).y
            return (y - np.exp(-1)).astype(np.float32)

    def precise(t, y, k):
        with jax.enable_x64(True):
            return ((y.astype(np.float64) + 1e12 + k) - 1e12).astype(np.float32)

    with jax.enable_x64(False):
        assert abs(excess(1.0)) < 1e-11
        assert jc.solve(precise, (0, 1), 0.5, 2.0, **ONE_STEP).y == 3


def test_axis_index_is_that_of_the_caller():
    def end(y0):
        return jc.solve(lambda t, y, a: y + jax.lax.axis_index("i"), (0, 1), y0, **ONE_STEP).y

    np.testing.assert_array_equal(jax.vmap(end, axis_name="i")(np.ones(3)), [2, 3, 4])


@pytest.mark.parametrize(
    ("effect", "name"),
    [
        (lambda y, ref: jax.debug.print("{}", y, ordered=True), "ordered=True"),
        (lambda y, ref: checkify.check(y > 0, "negative"), "checkify.check"),
        (lambda y, ref: jax.ref.set(ref, ..., y), "Ref"),
        (lambda y, ref: jax.debug.print("{}", jax.lax.psum(y, "i")), "named axis"),
    ],
)
def test_an_effect_that_cannot_be_kept_is_refused_by_name(effect, name):
    ref = jax.new_ref(jnp.zeros(()))

    def f(t, y, args):
        effect(y, ref)
        return y

    with pytest.raises(jc.UnsupportedOperationError, match=name):
        jax.vmap(lambda y0: jc.solve(f, (0, 1), y0).y, axis_name="i")(np.ones(2))


@pytest.mark.parametrize(
    "run",
    [
        lambda y0: jc.ensemble(decay, (0, 1), y0, 1.0).y,
        lambda y0: jc.solve(decay, (0, 1), y0, 1.0, throw=False).y,
        jax.vmap(lambda y0: jc.solve(decay, (0, 1), y0, 1.0, throw=False).y),
    ],
)
def test_a_symbolic_size_is_refused_by_name(run):
    batch = jax.ShapeDtypeStruct(jax.export.symbolic_shape("b"), float)
    with pytest.raises(ValueError, match="symbolic"):
        jax.export.export(jax.jit(run))(batch)
