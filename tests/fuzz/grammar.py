"""Random piecewise programs. Their constants are round, so that ties are exact."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

T1 = 4.0
TABLE = np.array([1.0, -0.5, 2.0, 0.0, 0.5, 1.5, -1.0])
KNOTS = np.array([-1.0, 0.0, 0.5, 1.0, 1.25, 2.0, 3.0])
STARTS = np.arange(-1, 3, 0.5)
ROUND = [-1.0, -0.5, 0.0, 0.0, 0.25, 0.5, 1.0, 1.0, 1.5, 2.0, 3.0]


class Operation(NamedTuple):
    """As a user writes it, and in NumPy as the choice of a piece and that piece's formula."""

    arity: int
    written: Callable
    choose: Callable | None
    piece: Callable


def _smooth(arity, formula):
    return Operation(arity, lambda *x: formula(jnp, *x), None, lambda _, *x: formula(np, *x))


def _stepwise(arity, written, choose):
    return Operation(arity, written, choose, lambda value, *x: 1.0 * value)


def _either(written, test):
    return Operation(2, written, test, np.where)


def _branching(written, test):
    return Operation(4, written, lambda a, b, *_: test(a, b), lambda k, a, b, *x: np.where(k, *x))


def _stack(*x):
    return np.stack(np.broadcast_arrays(*x))


def _interpolated(k, x):
    inner = np.clip(k, 1, len(KNOTS) - 1)
    slope = (np.diff(TABLE) / np.diff(KNOTS))[inner - 1] * (inner == k)
    return TABLE[np.maximum(k - 1, 0)] + slope * (x - KNOTS[inner - 1])


def _windows_in_a_loop(x):
    def add(i, total):
        return total + ((x >= jnp.asarray(STARTS)[i]) & (x < jnp.asarray(STARTS)[i] + 0.125))

    return lax.fori_loop(0, len(STARTS), add, 0.0)


def _edges_passed(x):
    return np.searchsorted(np.sort(np.r_[STARTS, STARTS + 0.125]), x, "right")


SMOOTH = {
    "add": _smooth(2, lambda _, a, b: a + b),
    "sub": _smooth(2, lambda _, a, b: a - b),
    "mul": _smooth(2, lambda lib, a, b: a * lib.tanh(b)),
    "double": _smooth(1, lambda _, a: 2 * a),
    "sin": _smooth(1, lambda lib, a: lib.sin(a)),
}
PIECEWISE = {
    "gt": _stepwise(2, lambda a, b: 1.0 * (a > b), np.greater),
    "le": _stepwise(2, lambda a, b: 1.0 * (a <= b), np.less_equal),
    "floor": _stepwise(1, jnp.floor, np.floor),
    "ceil": _stepwise(1, jnp.ceil, np.ceil),
    "round": _stepwise(1, jnp.round, np.round),
    "cast": _stepwise(1, lambda a: 1.0 * a.astype(int), np.trunc),
    "sign": _stepwise(1, jnp.sign, np.sign),
    "heaviside": _stepwise(1, lambda a: jnp.heaviside(a, 0.5), lambda a: np.heaviside(a, 0.5)),
    "signbit": _stepwise(1, lambda a: 1.0 * jnp.signbit(a - 0.75), lambda a: a < 0.75),
    "argmax": _stepwise(
        3, lambda *x: 1.0 * jnp.argmax(jnp.array(x)), lambda *x: np.argmax(_stack(*x), 0)
    ),
    "argsort": _stepwise(
        3,
        lambda *x: 1.0 * jnp.argsort(jnp.array(x))[1],
        lambda *x: np.argsort(_stack(*x), 0, kind="stable")[1],
    ),
    "top_k": _stepwise(
        3,
        lambda *x: 1.0 * lax.top_k(jnp.array(x) + 8, 2)[1][1],  # it would put -0.0 below 0.0
        lambda *x: np.argsort(-(_stack(*x) + 8), 0, kind="stable")[1],
    ),
    "table": Operation(
        1,
        lambda a: jnp.asarray(TABLE)[jnp.floor(a).astype(int) % 7],
        np.floor,
        lambda k, a: TABLE[np.asarray(k, int) % 7],
    ),
    "loop": Operation(1, _windows_in_a_loop, _edges_passed, lambda k, a: k % 2 * 1.0),
    "mod": Operation(1, lambda a: a % 0.5, lambda a: np.floor(2 * a), lambda k, a: a - k / 2),
    "parity": Operation(1, lambda a: jnp.floor(a) % 2, np.floor, lambda k, a: k % 2),
    "where": _branching(lambda a, b, *x: jnp.where(a >= b, *x), np.greater_equal),
    "cond": _branching(lambda a, b, u, v: lax.cond(a < b, lambda: u, lambda: v), np.less),
    "is_empty": _stepwise(1, lambda a: 1.0 * (jnp.maximum(a, 0) == 0), lambda a: a <= 0),
    "abs": Operation(1, jnp.abs, lambda a: a >= 0, lambda k, a: np.where(k, a, -a)),
    "relu": Operation(1, jax.nn.relu, lambda a: a > 0, lambda k, a: k * a),
    "maximum": _either(jnp.maximum, np.greater),
    "minimum": _either(jnp.minimum, np.less),
    "clip": Operation(
        1,
        lambda a: jnp.clip(a, 0, 1),
        lambda a: np.digitize(a, [0, 1]),
        lambda k, a: np.where(k == 1, a, k / 2),
    ),
    "interp": Operation(
        1,
        lambda a: jnp.interp(a, KNOTS, TABLE),
        lambda a: np.searchsorted(KNOTS, a, "right"),
        _interpolated,
    ),
}
OPERATIONS = SMOOTH | PIECEWISE


class Program(NamedTuple):
    """Expressions are nested tuples `(operation, *operands)` over numbers and t, x, z, p, q."""

    field: tuple  # x' and z'
    g: tuple | None
    is_terminal: bool  # otherwise a root of g lowers z by 1
    doses: int  # each adds to x


def _pick(rng, items):
    return items[rng.integers(len(items))]


def expression(rng, depth, variables):
    if depth == 0:
        return _pick(rng, variables)
    name = _pick(rng, list(PIECEWISE if rng.random() < 0.75 else SMOOTH))
    operands = [
        _pick(rng, [*ROUND, *"ppqq"]) if rng.random() < 0.5 else None
        for _ in range(OPERATIONS[name].arity)
    ]
    main = rng.integers(min(2, len(operands)))
    operands = [
        expression(rng, rng.integers(depth), variables) if x is None else x for x in operands
    ]
    operands[main] = expression(rng, depth - 1, variables)
    return (name, *operands)


def random_program(rng):
    """x drives z. Most forms cannot slide along a switch, which leaves nothing to compare."""
    level = ("sub", "x", _pick(rng, [0.0, 0.5, "q"]))
    is_full = _pick(
        rng, [("gt", level, 0.0), ("gt", ("relu", level), 0.0), ("ceil", ("clip", level))]
    )
    drivers = [
        "p",
        ("double", ("sin", ("add", "t", "p"))),
        expression(rng, 2, ["t", ("sub", "t", "q")]),
        ("add", 1.5, ("sin", expression(rng, 2, ["x", "x", "t"]))),
        ("where", is_full, 0.5, ("sub", -0.5, ("abs", "p")), 0.0),
    ]
    variables = _pick(rng, [["t"], ["x"], ["t", "x"], ["t", "x", "z"]])
    forcing = expression(rng, rng.integers(1, 4), [*variables, ("sub", variables[-1], "q")])
    g = ("sub", _pick(rng, ["x", "z", "t", ("add", "x", "t")]), _pick(rng, [1.0, 1.5, 2.0, 2.3]))
    return Program(
        field=(_pick(rng, drivers), _pick(rng, [forcing, ("sub", forcing, "z")])),
        g=g if rng.random() < 0.3 else None,
        is_terminal=rng.random() < 0.5,
        doses=_pick(rng, [0, 0, 2]),
    )


def random_inputs(rng):
    """x0, z0, p, q and the times of two doses. Some are off the round values, to have a slope."""
    inputs = np.r_[rng.choice(ROUND, 4), rng.choice([0.3, 0.5, 1.0]), rng.choice([1.2, 2.0, 2.8])]
    return inputs + (rng.random() < 0.4) * rng.uniform(-0.1, 0.1, 6)


def written(node, values):
    """The value of an expression in JAX."""
    if not isinstance(node, tuple):
        return jnp.asarray(values.get(node, node), float)
    return OPERATIONS[node[0]].written(*(written(x, values) for x in node[1:]))
