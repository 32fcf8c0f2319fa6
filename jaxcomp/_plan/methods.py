"""Choose the method of a solve that names none. `hand_over.py` may change it to a stiff one."""

from __future__ import annotations

import numpy as np

from .._composition.auto import Alternating
from .._composition.composed import compose
from .._methods.implicit import RadauIIA
from .._methods.method import Method
from .._methods.rosenbrock import Rodas5P
from .._methods.runge_kutta import Dop853, Tsit5
from .._tracing.continuation.evaluate import can_continue
from .._tracing.cost import per_program, work_of, work_of_products
from .._tracing.history import reads_solution
from .._tracing.jaxprs import Program
from .._tracing.primitives import TRANSCENDENTAL
from .._tracing.rewrites.scalars import MAX_STATE
from .._tracing.rewrites.switches import switches_on_state
from .backends import expects_kernel
from .devices import default_platform

# With a fixed `dt`, with `controller="paper"` and in `stepper`, this is taken whatever the field.
DEFAULT_METHOD = compose(Dop853())
_FIFTH, _EIGHTH, _PLAIN_RADAU = Tsit5(), Dop853(), RadauIIA(3)
RADAU, RODAS = compose(_PLAIN_RADAU), Rodas5P()

_MAX_SMALL_PRODUCTS = 64  # of work: a matrix of 16 by 16
_WORK_OF_FUNCTION = 20  # one sine or exponential, as work
_LOOSE = 1e-6  # from this tolerance up, order 5 beats order 8 on a large state
_MAX_IN_REGISTERS = 5  # numbers in the state, for a GPU thread that holds the stages of order 8
# Up to each size, Rodas5P runs as fast as Radau from about that rtol up.
_RODAS_FROM = {MAX_STATE: 0.9e-7, 32: 0.9e-6, 64: 0.9e-5}
_RODAS_ONCE_FROM = 0.9e-8  # it may then run twice as long, but compiles in a third of the time


class Auto(Alternating):
    """`compose(Dop853())`, and a stiff method wherever stability would limit its steps.

    Each member changes between the two by itself, in both directions. It needs adaptive steps.
    The stiff method is `Rodas5P()` or `compose(RadauIIA(3))`, by the size and the tolerance.

    Examples:
        >>> sol = jc.solve(lambda t, y, args: -y, (0, 1), 1.0, method=jc.Auto())
        >>> print(f"{sol.y:.3f}")
        0.368
    """

    def __init__(self) -> None:
        self.explicit, self.stiff, self.is_stiff = DEFAULT_METHOD, RADAU, None

    def __repr__(self) -> str:
        return "Auto()"


def explicit_method(field: Program, rtol: np.ndarray | None, backend: str) -> Method:
    """Choose by the first of these rules that fits. `rtol` is None if it is traced.

    A table, or over 5 numbers in the fused kernel    Tsit5
    A small, arithmetic field on a CPU                compose(Dop853)
    Float32, or a large field at a loose tolerance    Tsit5
    Any other                                         Dop853
    """
    state, is_gpu = field.inputs[1], default_platform() == "gpu"
    is_fused = expects_kernel(field, backend)
    # The knots of a table keep steps too short for a high order to pay.
    if _looks_up_table(field) or (is_fused and state.size > _MAX_IN_REGISTERS):
        return _FIFTH
    is_network = work_of_products(field) > _MAX_SMALL_PRODUCTS
    is_large = is_network or state.size > MAX_STATE
    # A composed step needs twice the registers of a pair, and several times the memory traffic.
    if not (is_large or is_fused or is_gpu) and _is_cheap_if_complex(field):
        return DEFAULT_METHOD
    # Networks are seldom solved tightly, so that is the guess for them.
    is_loose = is_network if rtol is None else is_large and rtol >= _LOOSE
    # Dop853's large coefficients amplify round-off.
    return _FIFTH if is_loose or state.dtype == np.float32 else _EIGHTH


def stiff_method(
    field: Program, rtol: np.ndarray | None, backend: str = "xla", finest: float = 0
) -> Method:
    """Choose `Rodas5P` where it is as fast as composed Radau, and as safe.

    `rtol` is None if it is traced. For one plain solve, `finest` is the least of all tolerances.
    """
    if expects_kernel(field, backend):  # a composed step would spill most of its registers
        return RODAS if _has_true_jacobian(field) else _PLAIN_RADAU
    size, asked = field.inputs[1].size, 0 if rtol is None else float(rtol)
    is_fast = any(size <= most and asked >= least for most, least in _RODAS_FROM.items())
    is_sooner = size <= MAX_STATE and finest >= _RODAS_ONCE_FROM
    return RODAS if (is_fast or is_sooner) and _has_true_jacobian(field) else RADAU


@per_program
def _has_true_jacobian(field: Program) -> bool:
    """Tell whether a Jacobian holds across a step, as a Rosenbrock method needs.

    It does not past a kink, and may not if it comes from a rule of the user's.
    """
    has_rule = any(op.name.startswith("custom_") and not op.is_jaxs_own for op in field.walk())
    return not (has_rule or switches_on_state(field, field.inputs[1:2]))


@per_program
def _looks_up_table(field: Program) -> bool:
    """Tell whether the field has knots, other than the cells of a dense solution."""
    return not reads_solution(field) and any(op.name == "searchsorted" for op in field.walk())


@per_program
def _is_cheap_if_complex(field: Program) -> bool:
    """Tell whether the field is mostly arithmetic, and all of it has a complex continuation."""
    if reads_solution(field):  # its polynomials are costly, and good only near the real axis
        return False
    functions = sum(op.outputs[0].size for op in field.walk() if op.name in TRANSCENDENTAL)
    return _WORK_OF_FUNCTION * functions <= work_of(field) and all(map(can_continue, field.walk()))
