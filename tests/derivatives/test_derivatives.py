"""Derivatives in every mode."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcomp as jc
from tests.helpers.fields import decay, oscillator, pendulum, square

CHEAP = {"method": jc.BS3(), "rtol": 1e-9, "atol": 1e-9}  # to compile


@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("inner", [jax.jacfwd, jax.jacrev])
def test_second_derivatives_in_every_mode(outer, inner):
    second = outer(inner(lambda k: jc.solve(decay, (0, 2), 1, k, method=jc.Tsit5()).y))
    assert jax.jit(second)(1.0) == pytest.approx(4 * np.exp(-2), rel=1e-6)


@pytest.mark.slow
def test_all_modes_agree_with_each_other_and_with_differences():
    def saved(x):
        span, ts = (x[0], 3 + x[1]), jnp.array([2.5, 1]) + x[2:4]
        sol = jc.solve(
            pendulum,
            span,
            x[4:6],
            1 + x[6:],
            saveat=ts,
            method=jc.compose(jc.RK4()),
            rtol=1e-10,
            atol=1e-10,
        )
        return jnp.append(sol.ys, sol.y)

    points = np.random.default_rng(0).uniform(-0.4, 0.4, (5, 8))
    forward = jax.jit(jax.vmap(jax.jacfwd(saved)))(points)
    reverse = jax.jit(jax.vmap(jax.jacrev(saved)))(points)
    shifted = points[:, None, None] + 1e-4 * np.array([np.eye(8), -np.eye(8)])
    values = jax.vmap(saved)(shifted.reshape(-1, 8)).reshape(5, 2, 8, 6)
    np.testing.assert_allclose(forward, reverse, atol=3e-8)  # each mode takes its own steps
    np.testing.assert_allclose(forward, (values[:, 0] - values[:, 1]).mT / 2e-4, atol=2e-6)


def drag(t, v, k):
    return jnp.array([0, -1]) - k * jnp.linalg.norm(v) * v


# name: (function of one number, where, derivative)
CASES = {
    "equilibrium": (lambda y0: jc.solve(lambda t, y, a: -3 * (y - 1), (0, 2), y0).y, 1, np.exp(-6)),
    "forced from rest": (
        lambda p: jc.solve(lambda t, y, a: p * jnp.cos(40 * t), (0, 2), 0).y,
        0,
        np.sin(80) / 40,
    ),
    "norm at zero": (lambda k: jc.solve(drag, (0, 1), [0, 0], k).y[1], 1, 0.1708099072),
    "power of zero": (
        lambda n: jc.solve(lambda t, y, n: [1, y[0] ** n], (0, 1), [0, 0], n).y[1],
        1.5,
        -0.16,
    ),
    "square root": (lambda y0: jc.solve(lambda t, y, a: -jnp.sqrt(y), (0, 1.9), y0).y, 1, 0.05),
    "fast decay": (lambda p: jc.solve(lambda t, y, p: p - 50 * y, (0, 2), 1, p).y, 1, 0.02),
    "integers": (
        lambda k: jc.solve(lambda t, y, a: -a[0] * a[1] * y, (0, 1), 1, (k, 2)).y,
        0.25,
        -2 / np.sqrt(np.e),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_hard_gradients(name):
    function, x, truth = CASES[name]
    assert jax.jit(jax.grad(function))(float(x)) == pytest.approx(truth, abs=2e-7)


def test_an_empty_span():
    value, slopes = jax.value_and_grad(lambda y0, t1: jc.solve(decay, (0, t1), y0, 2).y, (0, 1))(
        3.0, 0.0
    )
    np.testing.assert_allclose([value, *slopes], [3, 1, -6])


@pytest.mark.parametrize("size", [1, 100], ids=["small", "large"])
def test_a_failed_member_spoils_no_other(size):
    """A large shared parameter takes another path through the reverse pass."""

    def total(k, mask):
        y0 = jnp.array([0.1, 2, -1, jnp.nan])
        sol = jc.ensemble(lambda t, y, k: square(t, y, k.mean()), (0, 1), y0, k, **CHEAP)
        return jnp.where(mask, sol.y, 0).sum()

    gradient = jax.jit(jax.grad(total))
    good = gradient(jnp.ones(size), np.array([True, False, True, False]))
    assert good.sum() == pytest.approx(0.01 / 0.81 + 0.25, rel=1e-7)
    assert np.isnan(gradient(jnp.ones(size), np.ones(4, bool))).all()


def test_vmap_inside_grad_with_blocks_that_overlap():
    y0 = np.linspace(1, 2, 75)
    total = jax.grad(lambda y0, k: jc.ensemble(decay, (0, 1), y0, k, **CHEAP).y.sum(), (0, 1))
    by_y0, by_k = total(y0, 1.0)
    np.testing.assert_allclose(by_y0, np.exp(-1), rtol=1e-8)
    assert by_k == pytest.approx(-y0.sum() / np.e, rel=1e-8)


def test_reverse_mode_over_many_more_steps_than_checkpoints():
    def end(y0, steps):
        return jc.solve(oscillator, (0, 30), y0, method=jc.RK4(), dt=30 / steps, max_steps=10**9).y[
            0
        ]

    gradient = jax.jit(jax.grad(end))
    for steps in (511, 512, 513, 1025, 5000, 600_000):
        z = 30j / steps
        growth = np.exp(steps * np.log1p(z + z**2 / 2 + z**3 / 6 + z**4 / 24))
        np.testing.assert_allclose(
            gradient(jnp.ones(2), steps), [growth.real, growth.imag], atol=1e-9
        )


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize(
    "options",
    [{"dense": True, **CHEAP}, {"saveat": "steps", "method": jc.RK4(), "dt": 0.01}],
    ids=["dense", "steps"],
)
def test_every_input_has_its_derivative_where_steps_are_stored(mode, options):
    def end(y0, k, t0, t1, at, amount):
        dose = jc.Event(at=at[None], jump=lambda t, y, k: y + amount)
        return jc.solve(decay, (t0, t1), y0, k, events=dose, max_steps=999, **options).y

    def exact(y0, k, t0, t1, at, amount):
        return y0 * jnp.exp(-k * (t1 - t0)) + amount * jnp.exp(-k * (t1 - at))

    point = jnp.array([2, 0.7, 0.1, 1.5, 0.605, 0.3])
    found = jax.jit(mode(lambda x: end(*x)))(point)
    np.testing.assert_allclose(found, jax.grad(lambda x: exact(*x))(point), rtol=1e-6)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_a_value_saved_at_t0_ignores_a_stop_and_a_dose_there(mode):
    def saved(x):
        t0, t, stop, lag = x
        dose = jc.Event(at=[lag], jump=lambda t, y, k: y + 2)
        options = {"saveat": [t], "stops": [stop], "events": dose, "dense": True, "max_steps": 99}
        sol = jc.solve(decay, (t0, 0.1), 1, 3, method=jc.BS3(), rtol=1e-4, **options)
        return jnp.array([sol.ys[0], sol(t0)])

    expected = [[3, -3, 0, 0], [0, 0, 0, 0]]
    np.testing.assert_allclose(jax.jit(mode(saved))(jnp.zeros(4)), expected, atol=1e-12)


def test_stored_steps_and_dense_output_are_differentiable():
    def results(k):
        sol = jc.solve(decay, (0, 2), 1, k, dense=True, saveat="steps", max_steps=999, **CHEAP)
        return jnp.array([sol(1.3), sol.ys[5]]), sol.ts[5]

    for mode in (jax.jacfwd, jax.jacrev):
        slopes, t = jax.jit(mode(results, has_aux=True))(1.0)
        np.testing.assert_allclose(slopes, [-1.3 * np.exp(-1.3), -t * np.exp(-t)], rtol=1e-7)


@pytest.mark.slow
def test_a_network_with_leaves_that_are_not_arrays():
    net = eqx.nn.MLP(2, 2, 16, 1, jnp.tanh, key=jax.random.key(0))

    def loss(net):
        return jc.solve(lambda t, y, net: net(y), (0, 1), [1, 0], net, **CHEAP).y[0]

    gradient = eqx.filter_grad(loss)(net)
    along = [
        eqx.apply_updates(net, jax.tree.map(lambda g, h=h: h * g, gradient)) for h in (1e-5, -1e-5)
    ]
    norm = sum(jnp.sum(g**2) for g in jax.tree.leaves(gradient))
    assert (loss(along[0]) - loss(along[1])) / 2e-5 == pytest.approx(float(norm), rel=1e-5)


def test_a_flow_may_close_over_what_is_differentiated():
    def end(k):
        exact = jc.Flow(lambda f, t, y, tau: y * jnp.exp(-k * tau), order=1)
        return jc.solve(decay, (0, 2), 1, 0, method=exact, dt=0.5).y

    assert jax.grad(end)(1.0) == pytest.approx(-2 * np.exp(-2), rel=1e-13)


def test_the_last_good_state_is_differentiable():
    def reached(k):
        sol = jc.solve(decay, (0, 50), 1, k, max_steps=5, throw=False, **CHEAP)
        return sol.last_y, sol.t

    slope, t = jax.grad(reached, has_aux=True)(1.0)
    assert slope == pytest.approx(float(-t * np.exp(-t)), rel=1e-8)


def test_a_failure_raises_under_grad():
    with pytest.raises(Exception, match="Failed at t = 0.5"):
        jax.jit(jax.grad(lambda y0: jc.solve(square, (0, 1), y0, 1.0, **CHEAP).y))(
            2.0
        ).block_until_ready()


def test_a_second_derivative_where_the_first_vanishes():
    def end(x):
        def f(t, y, x):
            return -y + x[0] * x[1] * jnp.sin(20 * t)

        return jc.solve(f, (0, 5), 0.0, x, method=jc.Tsit5()).y

    assert jax.hessian(end)(jnp.zeros(2))[0, 1] == pytest.approx(-0.0439351226, rel=1e-5)


def test_tangents_and_cotangents_are_linear_in_their_own_directions():
    def end(k):  # two Euler steps, so (1 - k / 2)² and k
        options = {"method": jc.Euler(), "dt": 0.5}
        return jc.solve(lambda t, y, k: jnp.stack([-k * y[0], k]), (0, 1), [1, 0], k, **options).y

    def derivatives(k, weights):
        pull = jax.vjp(end, k)[1]
        by_direction = jax.jacfwd(lambda v: jax.jvp(end, (k,), (v,))[1])(3.0)
        return (
            by_direction,
            jax.jacfwd(pull)(weights)[0],
            jax.linear_transpose(pull, weights)((1.0,))[0],
        )

    found = jax.jit(derivatives)(0.6, np.array([2.0, 5.0]))
    np.testing.assert_allclose(found, [[-0.7, 1]] * 3, rtol=1e-14)


def test_the_curvature_of_a_value_saved_in_an_empty_span():
    def saved(t):
        options = {"method": jc.RK4(), "dt": 0.5, "saveat": t[None]}
        return jc.solve(decay, (0, t), 1.0, 3.0, **options).ys[0]

    assert jax.jit(jax.jacfwd(jax.jacfwd(saved)))(0.0) == pytest.approx(9)


def test_a_field_with_forward_derivatives_only():
    @jax.custom_jvp
    def same(x):
        return x

    def on_host(dx, _, x):
        shape = jax.ShapeDtypeStruct(dx.shape, dx.dtype)
        return jax.pure_callback(np.asarray, shape, dx, vmap_method="broadcast_all")

    same.defjvps(on_host)

    def end(k):
        return jc.solve(lambda t, y, k: -same(k) * y, (0, 1), 1.0, k, **CHEAP).y

    assert jax.jvp(end, (2.0,), (1.0,))[1] == pytest.approx(-np.exp(-2), rel=1e-6)
