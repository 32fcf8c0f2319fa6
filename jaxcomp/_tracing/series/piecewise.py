"""Expand a piecewise operation on the piece that holds as the step begins."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..interpreter import Results, Rule
from ..jaxprs import Op
from ..primitives import STEPWISE, names
from .algebra import add, divide, scaled, square, subtract
from .powers import square_root
from .tape import Operand, Order, Series, Term, derived, head_of, or_zeros, several

# These are linear between their kinks.
_SELECTIONS = names("""
    cummax cummin reduce_max reduce_min reduce_window_max reduce_window_min rem
    scatter-max scatter-min sort top_k
""")
KINKED = _SELECTIONS | names("abs clamp max min")


def _larger(margin: Series, if_positive: Operand, otherwise: Operand, head: Array) -> Series:
    """Choose an operand by the first nonzero term of the margin, so a step may start on a kink."""

    def first_nonzero(at: Order) -> Term:
        earlier = or_zeros(at.previous(leading), margin.head)
        return jnp.where(earlier == 0, at.filled(margin), earlier)

    def term(at: Order) -> Term:
        return jnp.where(at.filled(leading) >= 0, at.filled(if_positive), at.filled(otherwise))

    leading = derived([margin], margin.head, first_nonzero)
    return derived([margin], head, term)


def _max(a: Operand, b: Operand) -> Operand:
    head = lax.max(head_of(a), head_of(b))
    varies = isinstance(a, Series) or isinstance(b, Series)
    return _larger(subtract(a, b), a, b, head) if varies else head


def _min(a: Operand, b: Operand) -> Series:
    return _larger(subtract(b, a), a, b, lax.min(head_of(a), head_of(b)))


def _abs(a: Series) -> Series:
    if not jnp.iscomplexobj(a.head):
        return _larger(a, a, scaled(a, -1), lax.abs(a.head))
    real = derived([a], lax.real(a.head), lambda at: lax.real(at.filled(a)))
    imaginary = derived([a], lax.imag(a.head), lambda at: lax.imag(at.filled(a)))
    return square_root(add(square(real), square(imaginary)))


def _sign(op: Op, a: Series) -> Results[Operand]:
    if not jnp.iscomplexobj(a.head):
        return op.bind(a.head)
    size = _abs(a)
    head = jnp.where(size.head == 0, 1, size.head).astype(a.head.dtype)
    return divide(a, derived([a], head, lambda at: at.filled(size).astype(head.dtype)))


def _selection(op: Op, *args: Operand) -> list[Operand]:
    """Expand a piecewise linear operation by applying its derivative to each term."""
    varying = [i for i, x in enumerate(args) if isinstance(x, Series)]

    def of_varying(*values: Array) -> list[Array]:
        given = dict(zip(varying, values, strict=True))
        return op.bind(*[given.get(i, head_of(x)) for i, x in enumerate(args)])

    heads = [head_of(args[i]) for i in varying]

    def terms(at: Order) -> list[Array]:
        return jax.jvp(of_varying, heads, [at.filled(args[i]) for i in varying])[1]

    return several(args, of_varying(*heads), terms)


RULES: dict[str, Rule[Operand]] = {
    **dict.fromkeys(STEPWISE, lambda op, a: op.bind(a.head)),
    **dict.fromkeys(_SELECTIONS, _selection),
    "nextafter": lambda op, a, b: derived(
        (a, b), op.bind(head_of(a), head_of(b))[0], lambda at: at(a)
    ),
    "sign": _sign,
    "abs": lambda op, a: _abs(a),
    "max": lambda op, a, b: _max(a, b),
    "min": lambda op, a, b: _min(a, b),
    "clamp": lambda op, low, x, high: _min(_max(x, low), high),
}
