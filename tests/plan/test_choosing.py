"""The method of a solve that names none."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcomp as jc
from tests.helpers.drivers import gpu_host
from tests.helpers.fields import decay

COMPOSED, WEIGHTS = jc.compose(jc.Dop853()), np.eye(20)


def by_callback(t, y, _):
    return jax.pure_callback(np.negative, y, y, vmap_method="broadcast_all")


def network(t, y, _):
    return -WEIGHTS @ y


# name: (a form of y' = -y, the size of y, options, the method)
CASES = {
    "small": (lambda t, y, _: -y, 3, {}, COMPOSED),
    "exponentials": (lambda t, y, _: -jnp.exp(jnp.log(y)), 3, {}, jc.Dop853()),
    "callback": (by_callback, 3, {}, jc.Dop853()),
    "large": (lambda t, y, _: -y, 100, {}, jc.Dop853()),
    "table": (lambda t, y, _: y * jnp.interp(t, np.arange(3), -np.ones(3)), 1, {}, jc.Tsit5()),
    "loose network": (network, 20, {"rtol": 1e-6}, jc.Tsit5()),
    "tight network": (network, 20, {}, jc.Dop853()),
    "fixed step": (network, 20, {"dt": 0.5}, COMPOSED),
    "named": (network, 20, {"method": jc.Taylor(6)}, jc.Taylor(6)),
}


@pytest.mark.parametrize("name", CASES)
def test_the_choice_is_made_and_shown(name):
    f, size, options, method = CASES[name]
    sol = jc.solve(f, (0, 1), np.ones(size), **options)
    np.testing.assert_allclose(sol.y, np.exp(-1), rtol=1e-6)
    assert sol.method == method and repr(method) in repr(sol)


def test_a_gpu_gets_a_pair_that_fits_its_registers():
    def chosen(size, backend):
        return jc.solve(lambda t, y, _: -y, (0, 1), np.ones(size), backend=backend).method

    assert (chosen(3, "fused"), chosen(8, "fused")) == (jc.Dop853(), jc.Tsit5())
    with gpu_host():
        assert (chosen(8, "xla"), chosen(8, "auto")) == (jc.Dop853(), jc.Tsit5())
    with gpu_host(seen=0):
        assert chosen(8, "auto") == jc.Dop853()


def test_the_choice_and_the_value_are_the_same_under_transformations():
    def solved(y0):
        sol = jc.solve(network, (0, 1), y0, rtol=1e-5)
        return sol.y[0], sol

    (value, sol), _ = jax.jit(jax.value_and_grad(solved, has_aux=True))(np.ones(20))
    assert sol.method == jc.Tsit5() and abs(value - solved(np.ones(20))[0]) < 1e-15


def test_solutions_by_different_methods_have_one_structure():
    first, second = (jc.solve(decay, (0, 1), 1, 1, method=x) for x in (jc.BS3(), None))
    assert jax.lax.cond(True, lambda: first, lambda: second).method == jc.BS3()
    assert jax.lax.cond(False, lambda: first, lambda: second).method == COMPOSED


def test_a_stiff_field_with_no_derivative_stays_explicit():
    def f(t, y, _):
        return 4e3 * by_callback(t, y - jnp.cos(t), _) - jnp.sin(t)

    sol = jc.solve(f, (0, 2), 1.0, rtol=1e-5)
    assert sol.method == jc.Dop853() and sol.y == pytest.approx(np.cos(2), abs=1e-4)


def test_methods_print_as_they_are_written():
    for text in ("Auto()", "RK2(1.0)", "Gauss(3)", "compose(Taylor(4), guard=False)"):
        assert repr(eval(text, vars(jc).copy())) == text
