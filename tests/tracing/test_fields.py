"""Fields as their authors write them, solved by composed methods."""

import functools
import inspect

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, nn
from jax.scipy import special
from scipy.integrate import solve_ivp

import jaxcomp as jc

composed_solve = functools.partial(jc.solve, method=jc.compose(jc.Dop853()))

TIGHT = {"rtol": 1e-10, "atol": 1e-10}
RK4 = jc.compose(jc.RK4())


def by_scipy(f, t1, y0, args=None):
    slope = jax.jit(lambda t, y: f(t, y, args))
    return solve_ivp(slope, (0, t1), y0, "DOP853", rtol=1e-12, atol=1e-13).y[:, -1]


@pytest.mark.parametrize(
    "f, y0, t1, expected",
    [
        (lambda t, y, _: -jnp.sqrt(jnp.maximum(y, 0)), 1.0, 3, 0),
        (lambda t, y, _: jnp.sqrt(1 - t), 0.0, 1, 2 / 3),
        (lambda t, z, _: 1j * jnp.abs(z) ** 2 * z, 2 + 0j, 1, 2 * np.exp(4j)),
    ],
)
def test_closed_forms(f, y0, t1, expected):
    assert composed_solve(f, (0, t1), y0, **TIGHT).y == pytest.approx(expected, abs=2e-8)


def test_a_root_near_the_end_of_its_domain():
    def end(y0):
        return composed_solve(lambda t, y, _: -jnp.sqrt(y), (0, 1.9), y0, **TIGHT).y

    assert jax.jvp(end, (1.0,), (1.0,)) == pytest.approx((0.0025, 0.05), abs=1e-8)


def test_a_real_state_with_a_complex_slope_is_an_error():
    with pytest.raises(TypeError, match="complex128.*float64"):
        composed_solve(lambda t, z, _: 1j * z, (0, 1), 1.0)


def test_no_way_round_a_pole():
    def solve(y0):
        return composed_solve(lambda t, y, _: y**2, (0, 1), y0, throw=False)

    sol = jax.vmap(solve)(jnp.array([0.1, 2, -1]))
    np.testing.assert_allclose(sol.y, [1 / 9, np.nan, -0.5], rtol=1e-5)
    assert sol.t[1] == pytest.approx(0.5, abs=1e-4)


def test_no_way_out_of_the_domain():
    sol = composed_solve(lambda t, y, _: -1 - jnp.sqrt(y), (0, 1), 1.0, throw=False)
    assert not sol.success
    assert sol.t == pytest.approx(2 - 2 * np.log(2), abs=1e-4)


def test_overflow_off_the_axis_costs_rejected_steps_only():
    sol = composed_solve(lambda t, y, _: jnp.cos(3000 * t), (0, 2), 0.0, dt0=2, method=RK4, **TIGHT)
    assert sol.num_rejected > 0
    assert sol.y == pytest.approx(np.sin(6000) / 3000, abs=1e-7)


def test_smooth_fields_keep_the_composed_order():
    def f(t, y, _):
        matrix = jnp.array([[2 + y[3], 1], [t, 3.0]])
        return jnp.stack(
            [
                -jnp.abs(y[0]) * y[0],
                nn.softplus(-y[1]) + special.erf(y[1]),
                jnp.hypot(y[2], 1) * jnp.arctan2(1 - y[2], 2 + t),
                jnp.linalg.solve(matrix, jnp.stack([-6 * y[3] ** 2, 1]))[0],
                -special.i0e(y[4]) * y[4] * 4,
            ]
        )

    y0 = np.array([1, -0.5, -1, 2, 2.0])
    end = jax.jit(lambda dt: composed_solve(f, (0, 1), y0, method=RK4, dt=dt).y)
    errors = np.abs(np.array([end(1 / 16), end(1 / 32)]) - by_scipy(f, 1, y0))
    assert np.all(np.log2(errors[0] / errors[1]) > 4.7)


def test_kinked_fields_meet_the_tolerance():
    def f(t, y, _):
        table = jnp.interp(y[0], jnp.array([-2, -0.3, 0.4, 2]), jnp.array([1, 0.5, -0.6, -1]))
        drag = jnp.linalg.norm(y[1:2]) * y[1]
        return jnp.stack([y[1], table - drag / 4, jnp.sort(y)[1] - nn.relu(y[2]), jnp.abs(y[0])])

    y0 = np.array([1.5, 0, 0.2, 0])
    sol = composed_solve(f, (0, 10), y0, rtol=1e-8, atol=1e-8)
    np.testing.assert_allclose(sol.y, by_scipy(f, 10, y0), rtol=0, atol=1e-6)


def test_the_fallback_meets_the_tolerance():
    def f(t, y, _):
        low, high = jnp.linalg.eigvalsh(jnp.array([[y[0], 0.5], [0.5, -y[0]]]))
        return jnp.stack([y[1], -y[0] * (high - low)])

    y0 = np.array([2.0, 0])
    np.testing.assert_allclose(
        composed_solve(f, (0, 5), y0, **TIGHT).y, by_scipy(f, 5, y0), atol=5e-9
    )


@pytest.mark.slow
def test_neural_ode():
    model = eqx.nn.MLP(3, 3, 16, 1, activation=nn.softplus, key=jax.random.key(0))
    y0 = np.array([1, -0.5, 0.3])

    def f(t, y, model):
        return model(y)

    def loss(model):
        return jnp.sum(composed_solve(f, (0, 2), y0, model, method=RK4, **TIGHT).y ** 2)

    def shifted(h):
        moved = eqx.apply_updates(model, jax.tree.map(lambda g: h * g, gradient))
        return np.sum(by_scipy(f, 2, y0, moved) ** 2)

    value, gradient = eqx.filter_value_and_grad(loss)(model)
    assert value == pytest.approx(shifted(0), rel=1e-8)
    squared_norm = sum(np.sum(np.square(g)) for g in jax.tree.leaves(gradient))
    assert (shifted(1e-5) - shifted(-1e-5)) / 2e-5 == pytest.approx(squared_norm, rel=1e-5)


def test_spectral_burgers_against_cole_and_hopf():
    x, k, viscosity = np.arange(64) * np.pi / 32, np.arange(33), 0.2

    def exact(t):
        decay = np.exp(-viscosity * t)
        return 2 * viscosity * decay * np.sin(x) / (1.5 + decay * np.cos(x))

    def f(t, u, _):
        return jnp.fft.irfft(-0.5j * k * jnp.fft.rfft(u**2) - viscosity * k**2 * jnp.fft.rfft(u))

    sol = composed_solve(f, (0, 1), exact(0), **TIGHT)
    np.testing.assert_allclose(sol.y, exact(1), atol=1e-9)


def test_schroedinger_soliton_keeps_its_norm():
    x, k = np.linspace(-20, 20, 256, endpoint=False), np.fft.fftfreq(256, 20 / 256 / np.pi)

    def f(t, psi, _):
        return 1j * (jnp.fft.ifft(-(k**2) / 2 * jnp.fft.fft(psi)) + jnp.abs(psi) ** 2 * psi)

    psi0 = 1 / np.cosh(x) + 0j
    psi = composed_solve(f, (0, 1), psi0, **TIGHT).y
    assert np.linalg.norm(psi) == pytest.approx(np.linalg.norm(psi0), rel=1e-10)
    np.testing.assert_allclose(psi, psi0 * np.exp(0.5j), atol=1e-7)


def test_prints_checks_and_random_keys():
    seen, key = [], jax.random.key(3)

    def f(t, y, key):
        jax.debug.callback(seen.append, y)
        return -eqx.error_if(y, y > 2, "y grew") * jax.random.uniform(key)

    sol = composed_solve(f, (0, 1), 1.0, key, **TIGHT)
    jax.effects_barrier()
    assert sol.y == pytest.approx(np.exp(-jax.random.uniform(key)), rel=1e-9)
    assert seen and all(np.isrealobj(y) for y in seen)


def call_numpy(y):
    return jax.pure_callback(np.negative, y, y, vmap_method="expand_dims")


def read_bits(y):
    return -lax.bitcast_convert_type(lax.bitcast_convert_type(y, jnp.int64) | 0, y.dtype)


@pytest.mark.parametrize("fn, name", [(call_numpy, "pure_callback"), (read_bits, "bitcast")])
def test_a_refusal_names_the_operation_the_line_and_a_way_out(fn, name):
    def f(t, y, _):
        return jax.jit(fn)(y)

    line = inspect.getsourcelines(fn)[1] + 1
    message = rf"`{name}.*test_fields.py:{line}\b.*Dop853"
    with pytest.raises(jc.UnsupportedOperationError, match=message):
        composed_solve(f, (0, 1), 1.0)
    assert composed_solve(f, (0, 1), 1.0, method=jc.Dop853()).y == pytest.approx(
        np.exp(-1), rel=1e-5
    )
