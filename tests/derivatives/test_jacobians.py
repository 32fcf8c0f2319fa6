"""Jacobians whose directions share one pass, against closed forms."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcomp as jc
from jaxcomp._plan import backends
from jaxcomp._plan.overrides import forcing
from jaxcomp._plan.plan import Algorithm
from tests.helpers.backends import recording_plans
from tests.helpers.fields import response
from tests.helpers.options import SLOW
from tests.helpers.steps import heun

TIMES, P = np.array([0.3, 1.0]), np.array([2.0, 0.5, 1.5])


def field(t, y, p):
    return jnp.array([-p[0] * y[0] ** 2, p[1] * y[1]])


def saved(p, scale=1.0, **options):
    return jc.solve(field, (0, 1), jnp.array([p[2], 1]) * scale, p, saveat=TIMES, **options).ys


def exact(p, scale=1.0):
    first = p[2] * scale / (1 + p[0] * p[2] * scale * TIMES)
    return jnp.stack([first, scale * jnp.exp(p[1] * TIMES)], axis=1)


def layouts(plans):
    return [(x.layout.lanes, x.layout.directions) for x in plans if x.derivative]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": jc.Rodas5P()},
        {"method": jc.Taylor(5)},
        {"method": jc.compose(jc.Flow(heun, 2))},
        {"method": jc.Gauss(3), "dt": 0.02},
        pytest.param({"method": jc.Auto()}, **SLOW),
    ],
    ids=str,
)
def test_the_directions_share_one_pass(options):
    with recording_plans() as plans:
        found = jax.jacfwd(lambda p: saved(p, **options))(P)
    np.testing.assert_allclose(found, jax.jacfwd(exact)(P), atol=1e-6)
    assert layouts(plans) == [(1, 3)]


def test_members_inside_and_outside_the_directions():
    inner, outer = np.array([1, 0.5]), np.array([[1], [1.2], [0.7], [2]]) * P

    def jacobians(fn):
        return jax.vmap(jax.jacfwd(lambda p: jax.vmap(fn, (None, 0))(p, inner)))(outer)

    with recording_plans() as plans:
        np.testing.assert_allclose(jacobians(saved), jacobians(exact), atol=1e-6)
    assert layouts(plans) == [(8, 3)]


def test_more_directions_than_fit_one_pass(monkeypatch):
    def pushed(fn):
        directions = np.random.default_rng(0).normal(size=(7, 3))
        return jax.vmap(lambda v: jax.jvp(fn, (P,), (v,))[1])(directions)

    monkeypatch.setattr(backends, "_CPU_BLOCK", 6)
    with recording_plans() as plans:
        np.testing.assert_allclose(pushed(saved), pushed(exact), atol=1e-6)
    assert layouts(plans) == [(3, 3)]


def test_a_failed_member_spoils_no_other():
    def ends(p):
        starts = np.array([[1.0, 1], [-9, 1]])
        return jc.ensemble(field, (0, 1), starts, p, method=jc.Tsit5()).y

    found = jax.jacfwd(ends)(P)
    np.testing.assert_allclose(found[0], [[-1 / 9, 0, 0], [0, np.exp(0.5), 0]], atol=1e-7)
    assert np.isnan(found[1]).all()


@pytest.mark.slow
def test_a_jacobian_can_be_differentiated():
    def information(fn):
        return jax.grad(lambda p: jnp.sum(jax.jacfwd(fn)(p) ** 2))(P)

    np.testing.assert_allclose(information(saved), information(exact), rtol=1e-5)


def test_few_directions_of_many_small_members_fill_the_lanes_instead():
    jacobians = jax.vmap(jax.jacfwd(saved, 0), (None, 0))
    with recording_plans() as plans:
        jax.jit(jacobians).lower(P, np.ones(40))
    assert layouts(plans) == [(32, 1)]


@pytest.mark.parametrize("method", [jc.Tsit5(), jc.Rodas5P()], ids=str)
def test_each_direction_has_its_own_error_controlled(method):
    """No direction hides another, and its length changes nothing. The solution itself rests."""
    frequencies, lengths = np.array([1.0, 7, 40]), np.array([1e30, 1, 1e-30])

    def end(amplitudes):
        def f(t, y, amplitudes):
            return amplitudes * jnp.sin(frequencies * t) - y

        return jc.solve(f, (0, 5), np.zeros(3), amplitudes, method=method).y

    found = jax.vmap(lambda v: jax.jvp(end, (np.zeros(3),), (v,))[1])(np.diag(lengths))
    np.testing.assert_allclose(np.diag(found) / lengths, response(1, 5, frequencies), rtol=1e-6)


def test_tangents_that_start_as_a_high_power_or_a_far_tail():
    def f(t, y, p):
        return p * jnp.array([t**9, jnp.exp(-(((t - 3) / 0.1) ** 2))])

    found = jax.jacfwd(lambda p: jc.solve(f, (0, 5), np.zeros(2), p, method=jc.Tsit5()).y)(
        0 * P[:2]
    )
    np.testing.assert_allclose(np.diag(found), [5**10 / 10, 0.1 * np.sqrt(np.pi)], rtol=1e-6)


def test_gradients_from_the_jacobian():
    """Of a shared parameter and of each member's own, for one cotangent and for several."""
    scales, weights = np.array([1, 0.5, 2]), np.array([[1.0, -2], [3, 0.5]])

    def derivatives(fn):
        def losses(p, scales):
            return jnp.sum(weights[None] * jax.vmap(fn, (None, 0))(p, scales) ** 2, axis=(0, 1))

        return jax.jacrev(losses, (0, 1))(P, scales)

    with recording_plans(as_chosen=True) as plans:
        found = derivatives(functools.partial(saved, method=jc.Tsit5()))
    jax.tree.map(
        functools.partial(np.testing.assert_allclose, rtol=1e-6), found, derivatives(exact)
    )
    assert layouts(plans) == [(3, 5)]


def test_a_gradient_from_the_jacobian_leaves_out_what_the_loss_masks():
    def loss(p, mask):
        starts = np.array([[1.0, 1], [-1, 1]])  # the second blows up at t = 1/2
        ys = jc.ensemble(field, (0, 1), starts, p, method=jc.Tsit5(), saveat=TIMES).ys
        return jnp.sum(jnp.where(mask, ys[..., 0], 0))

    with forcing(algorithm=Algorithm.FORWARD):
        gradient = jax.jit(jax.grad(loss))
        reached = gradient(P, np.array([[True, True], [True, False]]))
        assert np.isnan(gradient(P, np.ones((2, 2), bool))[0])
    np.testing.assert_allclose(reached, [-0.3 / 1.6**2 - 1 / 9 - 0.3 / 0.4**2, 0, 0], rtol=1e-6)
