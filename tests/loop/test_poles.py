"""No step passes over the pole of a saturating term, however near zero that lies."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcomp as jc
from jaxcomp._tracing.function import Function, trace_function
from jaxcomp._tracing.rewrites.poles import has_poles
from tests.helpers.options import SLOW

# Each is fed at half the most that it can lose. So it falls linearly, and then rests at K.
FORMS = {
    "plain": lambda y, k: 0.5 - y / (k + y),
    "scaled": lambda y, k: 0.5 - (y / k) * (1 + y / k) ** -1,
    "product": lambda y, k: 0.5 - y * (2 + y * y) / ((k + y) * (2 + y * y)),
    "from the other end": lambda y, k: 0.5 - (3 - (3 - y)) / (k + 3 - (3 - y)),
}
HALVES = np.geomspace(1e-9, 1e-3, 25)


@pytest.mark.parametrize(
    ("form", "size"),
    [
        ("plain", 1),
        *(
            pytest.param(*x, **SLOW)
            for x in [("plain", 40), *zip(list(FORMS)[1:], [1, 2, 1], strict=True)]
        ),
    ],
)
def test_a_saturated_loss_stops_at_zero(form, size):
    options = {"method": jc.Rodas5P(), "rtol": 1e-3, "atol": 1e-3, "in_axes": (None, 0)}
    sol = jc.ensemble(lambda t, y, k: FORMS[form](y, k), (0, 10), np.ones(size), HALVES, **options)
    np.testing.assert_allclose(sol.y, np.outer(HALVES, np.ones(size)), atol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.jacrev])
def test_derivatives_stop_there_too(derivative):
    def end(y0, k):
        options = {"method": jc.Rodas5P(), "rtol": 1e-3, "atol": 1e-3}
        return jc.solve(lambda t, y, k: FORMS["plain"](y, k), (0, 10), y0, k, **options).y

    by_y0, by_k = jax.vmap(derivative(end, (0, 1)), (None, 0))(1.0, HALVES)
    np.testing.assert_allclose([by_y0, by_k - 1], 0, atol=1e-2)


@pytest.mark.slow
def test_a_pole_that_is_hidden_can_be_passed():
    def field(t, y, k):
        return -1 - k[0] * y / (k[1] + y)

    rates = np.c_[np.zeros(25), np.geomspace(1e-9, 3, 25)]
    sol = jc.ensemble(field, (0, 10), 1.0, rates, in_axes=(None, 0), method=jc.Tsit5())
    np.testing.assert_allclose(sol.y, -9)


@pytest.mark.parametrize(
    "field",
    [
        lambda y: y / (1 - jnp.exp(-y)),
        lambda y: 1 / (1 + jnp.exp(y)),
        lambda y: y / (0.1 + y * y + y**4),
        lambda y: y / (y - y[::-1]),
        lambda y: (1 + y) / 3,
    ],
)
def test_other_quotients_pay_nothing(field):
    traced = trace_function(lambda t, y: field(y), np.zeros(()), np.zeros(2))
    assert not has_poles(Function.of(*traced))


def test_a_field_may_also_make_random_keys():
    def field(t, y):
        return (
            y / (1 + y) * jax.random.uniform(jax.random.fold_in(jax.random.key(0), t.astype(int)))
        )

    assert has_poles(Function.of(*trace_function(field, np.zeros(()), np.zeros(40))))
