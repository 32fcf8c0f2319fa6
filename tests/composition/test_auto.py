"""`Auto`, which moves between an explicit and an implicit method."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcomp as jc
from tests.helpers.fields import circle, tracking

EXPLICIT, TIMES = jc.compose(jc.Dop853()), np.linspace(0, 10, 21)


def stiff_for_a_while(t, y, peak):
    return tracking(t, y, peak * jnp.exp(-((t - 4) ** 2) * 4))


def test_each_member_has_its_own_method():
    stiffness, options = np.array([1, 1e3, 1e6, 1e12]), {"saveat": TIMES, "in_axes": (None, 0)}
    sol = jc.ensemble(tracking, (0, 10), np.array([1.0, 0]), stiffness, method=jc.Auto(), **options)
    np.testing.assert_allclose(sol.ys, np.stack([circle(TIMES)] * 4), atol=1e-7)
    assert sol.num_steps.max() < 200
    alone = jc.solve(tracking, (0, 10), np.array([1.0, 0]), 1.0, method=EXPLICIT)
    assert sol.num_steps[0] == alone.num_steps


def test_it_hands_back():
    """On the long calm stretch, order 9 takes far fewer steps than order 6."""
    problem = stiff_for_a_while, (0, 300), np.array([1.0, 0]), 1e8
    auto, implicit = (
        jc.solve(*problem, method=method, rtol=1e-11, atol=1e-11)
        for method in (jc.Auto(), jc.compose(jc.RadauIIA(3)))
    )
    np.testing.assert_allclose(auto.y, circle(300), atol=1e-8)
    assert auto.num_steps < 0.6 * implicit.num_steps


@pytest.mark.slow
def test_events_dense_output_and_backward_time():
    events = [jc.Event(lambda t, y, a: y[1] - 0.5, terminal=False, keep=8)]
    sol = jc.solve(tracking, (10, 0), circle(10), -1e7, method=jc.Auto(), events=events, dense=True)
    np.testing.assert_allclose(sol(TIMES), circle(TIMES), atol=1e-7)
    np.testing.assert_allclose(sol.events[0].ts[:4] * 6 / np.pi, [17, 13, 5, 1], atol=1e-6)


def drain(t, y, rates):
    return jnp.array([-rates[0] * y[0], rates[0] * y[0] - rates[1] * y[1]])


def drained(rates):
    fast, slow = rates
    return fast / (fast - slow) * (jnp.exp(-slow * TIMES) - jnp.exp(-fast * TIMES)).sum()


@pytest.mark.slow
@pytest.mark.parametrize(("mode", "dense"), [(jax.grad, False), (jax.jacfwd, True)])
def test_derivatives_of_stiff_and_calm_members_together(mode, dense):
    def total(rates):
        options = {"dense": True, "max_steps": 300} if dense else {"saveat": TIMES}
        sol = jc.solve(drain, (0, 10), np.array([1.0, 0]), rates, method=jc.Auto(), **options)
        return (sol(TIMES) if dense else sol.ys)[:, 1].sum()

    rates = np.array([[2, 0.5], [1e6, 0.3], [0.2, 1e5]])
    found, exact = (jax.jit(jax.vmap(mode(fn)))(rates) for fn in (total, drained))
    np.testing.assert_allclose(found * rates, exact * rates, atol=1e-6)


def test_a_step_too_short_for_the_time_is_handed_over():
    sol = jc.solve(tracking, (1e3, 1e3 + 1), circle(1e3), 1e16, method=jc.Auto())
    np.testing.assert_allclose(sol.y, circle(1e3 + 1), atol=1e-7)


@pytest.mark.parametrize(
    "misuse",
    [
        lambda: jc.solve(tracking, (0, 1), np.ones(2), 1.0, method=jc.Auto(), dt=0.1),
        lambda: jc.stepper(tracking, jc.Auto()),
        lambda: jc.compose(jc.Auto()),
    ],
)
def test_auto_needs_adaptive_steps(misuse):
    with pytest.raises(ValueError, match=r"Auto\(\)"):
        misuse()
