"""The field with its switches held, against the field as written."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxcomp._tracing.interpreter import evaluate
from jaxcomp._tracing.jaxprs import trace
from jaxcomp._tracing.rewrites.switches import with_switches
from tests.fuzz.grammar import PIECEWISE, ROUND

SIZE = 12


@jax.custom_vjp
def doubled(x):
    return 2 * x


doubled.defvjp(lambda x: (2 * x, None), lambda _, g: (2 * g,))


def switched(f):
    return with_switches(trace(lambda t, y: [f(y)], np.zeros(()), np.zeros(SIZE)))


def on_shifts(name):
    """The operation on shifted copies of y, and a threshold that makes its kinks held too."""

    def f(y):
        result = jax.vmap(PIECEWISE[name].written)(
            *(jnp.roll(y, i) for i in range(PIECEWISE[name].arity))
        )
        return result + (result > 0.4)

    return f


FIELDS = {name: on_shifts(name) for name in PIECEWISE} | {
    "sort": lambda y: jnp.sort(y) + (jnp.sort(y) > 0),
    "top values": lambda y: y + jnp.floor(lax.top_k(y, 3)[0]).sum(),
    "extremes": lambda y: y + jnp.ceil(y.reshape(3, 4).max(0).min()),
    "clamp": lambda y: jnp.round(3 * lax.clamp(-0.5, y, 1.0)),
    "angle": lambda y: jnp.arctan2(y, y[::-1]),
    "converging": lambda y: jnp.floor(
        lax.while_loop(lambda x: x.max() > 1, lambda x: jnp.where(x > 0, x / 2, x), y)
    ),
    "reverse rule": lambda y: jnp.floor(doubled(y)),
    "two loops": lambda y: FIELDS["counting"](FIELDS["converging"](y)),
    "copysign": lambda y: jnp.copysign(y[::-1], -y),
    "quotient": lambda y: -2 * jnp.abs(u := y - 0.1) / (u * (5 + y)),
    "branches": lambda y: lax.cond(y[0] > 0, jnp.floor, lambda y: y % 0.3 + jnp.sign(y), y),
    "counting": lambda y: lax.while_loop(
        lambda c: c[0] < 3, lambda c: (c[0] + 1, c[1] + (c[1] > c[0])), (0, y)
    )[1],
}


@pytest.mark.parametrize("name", FIELDS)
def test_held_in_its_true_modes_a_field_is_as_written(name):
    found = switched(FIELDS[name])

    def both(y):
        t, free = np.zeros(()), jnp.full(found.num_modes, jnp.nan)
        modes = evaluate(found.checks, [t, y, free])[0].reshape(3, -1)[2]
        return [evaluate(found.field, [t, y, m])[0] for m in (modes, free)], FIELDS[name](y)

    rng = np.random.default_rng(0)
    points = np.r_[rng.choice(ROUND, (20, SIZE)), rng.normal(0, 2, (20, SIZE))]
    results, written = jax.jit(jax.vmap(both))(points)
    assert found.num_modes > 0
    np.testing.assert_allclose(results, [written, written], atol=1e-14)


@pytest.mark.parametrize(
    ("f", "jumps"),
    [
        (lambda y: jnp.where(y > 0, y, 0.1 * y), False),
        (lambda y: jnp.where(y > 0, y, jnp.exp(y) - 1), False),
        (lambda y: jnp.cumsum(y * (y >= 0)), False),
        (lambda y: jnp.where(y > y[::-1], 3 * (y - y[::-1]), 0), False),
        (lambda y: jnp.sign(y) * jnp.maximum(jnp.abs(y) - 0.5, 0), False),
        (lambda y: jnp.where(y > 0, y, 1), True),
        (lambda y: jnp.where(y > 0, (y + 2) ** 2, 4), False),
        (lambda y: jnp.where(y > 0, (y + 2) ** 3, 4), True),
        (lambda y: jnp.where(y > 0, y, jnp.exp(y)), True),
        (lambda y: jnp.where(y > 0, y / jnp.tanh(y), 0), True),
        (lambda y: y * jnp.sum(y > 0), True),
        (lambda y: y * jnp.roll(y > 0, 1), True),
        (lambda y: jnp.where(y > 0, jnp.roll(2 * y, 1), jnp.roll(3 * y, 1)), True),
    ],
)
def test_many_comparisons_are_held_unless_they_provably_make_no_jump(f, jumps):
    assert (switched(f).num_modes > 0) == jumps


def test_a_switch_on_a_complex_function_of_time_has_no_timetable():
    def has_timetable(clock):
        program = trace(lambda t, y: [y * (clock(t) > 1)], np.zeros(()), np.zeros(1))
        return with_switches(program).has_timetable

    assert has_timetable(lambda t: 2 * t) and not has_timetable(lambda t: (2j * t).imag)
