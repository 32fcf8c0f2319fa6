"""The explicit method for an adaptive solve that names none."""

from __future__ import annotations

import enum

import jax
import numpy as np

from .._backends.cuda import suits_a_thread
from .._methods.method import Method
from .._methods.runge_kutta import Dop853, Tsit5
from .._tracing.continuation.evaluate import RULES
from .._tracing.cost import per_program, work_of, work_of_products
from .._tracing.interpreter import is_inexact
from .._tracing.jaxprs import Op, Program
from .._tracing.primitives import ELEMENTWISE, TRANSCENDENTAL
from .._tracing.rewrites.scalars import MAX_STATE
from .inputs.arrays import known
from .inputs.options import DEFAULT_METHOD
from .inputs.request import Request

_MAX_SMALL_PRODUCTS = 64  # in the units of `work_of`: a matrix of 16 by 16
_WORK_OF_FUNCTION = 20  # one sine or exponential, in the same units
_LOOSE = 1e-6  # from this tolerance up, order 5 beats order 8 on a large state
_MAX_IN_REGISTERS = 5  # numbers in the state, for a GPU thread that holds the stages of order 8
_FIFTH, _EIGHTH = Tsit5(), Dop853()


class _Ruled(enum.Enum):
    """By what the cost of a field is ruled."""

    ARITHMETIC = enum.auto()
    FUNCTIONS = enum.auto()  # or by operations that have no complex continuation
    SIZE = enum.auto()
    PRODUCTS = enum.auto()
    KNOTS = enum.auto()  # of a table, which keep steps too short for a high order to pay


def chosen_method(request: Request, field: Program) -> Method:
    ruled, size = _ruled_by(field), field.inputs[1].size
    if _is_fused(request, field) and size > _MAX_IN_REGISTERS:
        return _FIFTH
    # A composed step needs twice the registers of a pair, and several times the memory traffic.
    is_for_gpu = request.backend == "fused" or jax.default_backend() == "gpu"
    if ruled is _Ruled.ARITHMETIC and not is_for_gpu:
        return DEFAULT_METHOD
    # Dop853's large coefficients amplify round-off.
    if ruled is _Ruled.KNOTS or field.inputs[1].dtype == np.float32:
        return _FIFTH
    if ruled in (_Ruled.ARITHMETIC, _Ruled.FUNCTIONS):
        return _EIGHTH
    rtol = known(request.rtol)  # networks are seldom solved tightly, so that is the guess for them
    is_loose = ruled is _Ruled.PRODUCTS if rtol is None else rtol >= _LOOSE
    return _FIFTH if is_loose else _EIGHTH


def _is_fused(request: Request, field: Program) -> bool:
    if request.backend == "auto":
        return jax.default_backend() == "gpu" and suits_a_thread(field)
    return request.backend == "fused"


@per_program
def _ruled_by(field: Program) -> _Ruled:
    ops = list(field.walk())
    if any(op.name == "searchsorted" for op in ops):
        return _Ruled.KNOTS
    if work_of_products(field) > _MAX_SMALL_PRODUCTS:
        return _Ruled.PRODUCTS
    if field.inputs[1].size > MAX_STATE:
        return _Ruled.SIZE
    functions = sum(op.outputs[0].size for op in ops if op.name in TRANSCENDENTAL)
    if _WORK_OF_FUNCTION * functions > work_of(field) or not all(map(_has_rule, ops)):
        return _Ruled.FUNCTIONS
    return _Ruled.ARITHMETIC


def _has_rule(op: Op) -> bool:
    if op.name == "bitcast_convert_type" or "callback" in op.name:
        return op.name == "debug_callback"
    is_known = op.name in RULES or op.name in ELEMENTWISE or bool(op.bodies)
    return is_known or not any(map(is_inexact, op.inputs)) or not any(map(is_inexact, op.outputs))
