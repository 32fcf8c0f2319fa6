"""Record the facts of each primitive, and the families that tables of rules treat alike."""

from __future__ import annotations

import enum
import math
from collections.abc import Callable
from typing import NamedTuple

from .jaxprs import Op


def names(text: str) -> frozenset[str]:
    return frozenset(text.split())


ELEMENTWISE = names("""
    abs acos acosh add add_any and asin asinh atan atan2 atanh cbrt ceil clamp complex conj
    convert_element_type copy cos cosh digamma div eq erf erf_inv erfc exp exp2 expm1 floor ge gt
    imag integer_pow is_finite le lgamma log log1p logistic lt max min mul ne neg nextafter not or
    pow real rem round rsqrt select_n shift_left shift_right_arithmetic shift_right_logical sign
    sin sinh sqrt square stop_gradient sub tan tanh xor
    exp2m1 log2 log2p1 one_minus_square
""")

# These only move elements about.
MOVEMENT = names("""
    broadcast_in_dim concatenate dynamic_slice dynamic_update_slice gather pad reshape rev scatter
    slice split squeeze stack tile transpose unstack
""")

# These are linear over the reals, jointly in their floating-point operands.
LINEAR = MOVEMENT | names("""
    add add_any complex conj copy cumsum fft imag neg optimization_barrier real reduce_sum
    reduce_window_sum scatter-add scatter-sub select_n stop_gradient sub
""")

# These are linear in each of two operands.
BILINEAR = names("mul dot_general conv_general_dilated")

ORDERINGS = names("lt le gt ge")

# For a real operand, these are constant between their jumps.
STEPWISE = names("ceil floor round sign")


class Cost(enum.Enum):
    """These classes say how much one evaluation of a function costs."""

    CHEAP = enum.auto()  # about as much as a multiplication
    DIVISION = enum.auto()  # a division or a square root, which is one slow instruction
    POLYNOMIAL = enum.auto()  # a common transcendental, which the CPU back end may write out
    LIBRARY = enum.auto()  # any other transcendental, which is left to XLA


class Domain(NamedTuple):
    """A real function is NaN outside this interval."""

    low: float
    high: float = math.inf
    is_closed: bool = True  # whether the function is finite at the ends


class Facts(NamedTuple):
    """These say how an elementwise function behaves on the real line, and what it costs."""

    cost: Cost = Cost.CHEAP
    domain: Domain | None = None  # None for the whole line
    infinite_slope_at: tuple[float, ...] = ()  # the branch points, as 0 is for a root or a log
    has_poles: bool = False  # its slope is infinite there too
    overflows: bool = False  # it grows exponentially, so its slope is ∞ for a modest operand
    absorbs_infinity: bool = False  # an infinite operand can give a finite result

    @property
    def is_defined_everywhere(self) -> bool:
        return self.domain is None and not self.has_poles


_POSITIVE = Domain(0, is_closed=False)
_ABOVE_MINUS_ONE = Domain(-1, is_closed=False)

# The facts of `div` concern its divisor. Those of `pow` concern its base, at the worst exponent.
_TABLE = {
    "one_minus_square square": Facts(),
    "div": Facts(Cost.DIVISION, has_poles=True, absorbs_infinity=True),
    "sqrt": Facts(Cost.DIVISION, Domain(0), (0,)),
    "rsqrt": Facts(Cost.DIVISION, _POSITIVE, has_poles=True, absorbs_infinity=True),
    "cbrt": Facts(Cost.LIBRARY, None, (0,)),
    "pow": Facts(Cost.POLYNOMIAL, Domain(0), (0,), has_poles=True, absorbs_infinity=True),
    "exp expm1": Facts(Cost.POLYNOMIAL, overflows=True, absorbs_infinity=True),
    "exp2 exp2m1": Facts(Cost.LIBRARY, overflows=True, absorbs_infinity=True),
    "cosh sinh": Facts(Cost.LIBRARY, overflows=True),
    "log": Facts(Cost.POLYNOMIAL, _POSITIVE, (0,)),
    "log2": Facts(Cost.LIBRARY, _POSITIVE, (0,)),
    "log1p": Facts(Cost.POLYNOMIAL, _ABOVE_MINUS_ONE, (-1,)),
    "log2p1": Facts(Cost.LIBRARY, _ABOVE_MINUS_ONE, (-1,)),
    "cos sin": Facts(Cost.POLYNOMIAL),
    "logistic tanh": Facts(Cost.POLYNOMIAL, absorbs_infinity=True),
    "atan atan2 erf erfc": Facts(Cost.LIBRARY, absorbs_infinity=True),
    "acos asin": Facts(Cost.LIBRARY, Domain(-1, 1), (-1, 1)),
    "acosh": Facts(Cost.LIBRARY, Domain(1), (1,)),
    "asinh": Facts(Cost.LIBRARY),
    "atanh erf_inv": Facts(Cost.LIBRARY, Domain(-1, 1, is_closed=False), (-1, 1)),
    "digamma lgamma tan": Facts(Cost.LIBRARY, has_poles=True),
}
FACTS = {name: facts for group, facts in _TABLE.items() for name in names(group)}


def names_where(holds: Callable[[Facts], object]) -> frozenset[str]:
    """Return the names of the functions whose facts pass a test."""
    return frozenset(name for name, facts in FACTS.items() if holds(facts))


# Each of these costs as much as tens of multiplications, and several times that if complex.
TRANSCENDENTAL = names_where(lambda facts: facts.cost in (Cost.POLYNOMIAL, Cost.LIBRARY))

DOMAINS = {name: facts.domain for name, facts in FACTS.items() if facts.domain}


def is_negative_power(op: Op) -> bool:
    return op.name == "integer_pow" and op.params["y"] < 0


def has_poles(op: Op) -> bool:
    return FACTS.get(op.name, Facts()).has_poles or is_negative_power(op)


def absorbs_infinity(op: Op) -> bool:
    """Return whether this is a smooth function that can be finite for an infinite operand."""
    return FACTS.get(op.name, Facts()).absorbs_infinity or is_negative_power(op)
