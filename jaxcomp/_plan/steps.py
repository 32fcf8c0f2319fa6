"""Choose how a step is carried out: its linear solver, and which of its loops are written out."""

from __future__ import annotations

import math

from .._composition.auto import Alternating
from .._composition.composed import Composed
from .._linalg.dense import Dense
from .._linalg.elimination import elimination_of
from .._linalg.sparse import Sparse
from .._methods.field import Stepping
from .._methods.implicit import ImplicitRungeKutta
from .._methods.method import Method
from .._methods.rosenbrock import Rodas5P
from .._methods.runge_kutta import ExplicitRungeKutta
from .._methods.taylor import Taylor
from .._tracing.cost import per_program, work_of
from .._tracing.function import Function
from .._tracing.jaxprs import Program
from .._tracing.rewrites.regrouping import regrouped
from .._tracing.sparsity import jacobian_pattern
from .plan import Backend, BlockLayout

_MAX_UNROLLED_OPS = 200  # in all stages; written out they run a little faster, and compile slower
# Operations of a series that are written out. Composition and derivatives multiply the code
# several times over, so they get fewer.
_PLAIN_BUDGET, _TRANSFORMED_BUDGET = 8000, 1000

_MAX_SMALL = 16  # unknowns; so few are always dense, and new factors in each step cost little
_MAX_INVERTED_ROWS = 48  # an inverse keeps the solve in one kernel, but LAPACK wins on more
_MAX_FULL_SIZE = 3000  # unknowns in all stages; the full Newton method needs their square
_MAX_DIRECT_SIZE = 64  # the same; for more, iterating for derivatives is cheaper
_MAX_DENSE = 10_000  # unknowns; the factors of three stages then take 5 GB
# The sparse LU goes entry by entry. Only the tuned CPU back end runs such loops natively.
_MAX_DENSE_WITH_SLOW_LOOPS = 2000
_SLOWDOWN = 8  # even there, one of its multiplications takes as long as so many of LAPACK's
_ALWAYS_CHEAP = 20_000  # updates; calling LAPACK costs more
_MAX_UPDATES = 100_000_000  # an elimination lists each, in 4 bytes
_MAX_UNANALYSED = 100  # unknowns; a dense estimate of their work will do
_WORK_OF_UPDATE = 30  # in the units of `work_of`


def stepping_for(
    field: Function, method: Method, layout: BlockLayout, is_derivative: bool, watches_growth: bool
) -> Stepping:
    # A GPU needs every stage written out, to keep it in registers.
    unrolls = layout.backend in (Backend.FUSED, Backend.UNSTACKED)
    # Elsewhere the derivative of a single solve takes far longer to compile than to run.
    is_single_derivative = is_derivative and layout.lanes == 1
    is_plain = isinstance(method, Taylor) and not is_derivative
    size, has_fast_loops = max(1, field.size), layout.backend is Backend.TUNED_CPU
    parts = [method.explicit, method.stiff] if isinstance(method, Alternating) else [method]
    loops_field = has_fast_loops and all(map(_has_real_base, parts))
    return Stepping(
        is_differentiated=is_derivative,
        loops_field=loops_field,
        loops_stages=loops_field
        and is_derivative
        and not any(isinstance(x, Composed) for x in parts),
        # Each scalar that is moved out is compiled apart, and saves next to nothing in such steps.
        hoists=not (field.is_scalar and (is_single_derivative or method.is_implicit)),
        unrolls_step=unrolls or (not is_single_derivative and _is_short(field, method)),
        unrolls_substeps=unrolls,
        taylor_budget=_PLAIN_BUDGET if is_plain else _TRANSFORMED_BUDGET,
        series_budget=_TRANSFORMED_BUDGET,
        dense=Dense(_MAX_INVERTED_ROWS),
        sparse=_sparse_solver(field, has_fast_loops) if method.is_implicit else None,
        watches_growth=watches_growth,
        keeps_factors=size > _MAX_SMALL,
        max_full_stages=_MAX_FULL_SIZE // size,
        max_direct_stages=_MAX_DIRECT_SIZE // size,
    )


def stepping_alone(field: Function, method: Method) -> Stepping:
    """Choose for a step outside our loop, which its caller may differentiate."""
    layout = BlockLayout(Backend.XLA, 1)
    stepping = stepping_for(field, method, layout, is_derivative=False, watches_growth=False)
    return stepping._replace(is_differentiated=True, taylor_budget=_TRANSFORMED_BUDGET)


def _has_real_base(method: Method) -> bool:
    """Tell whether only a composition evaluates the field on other numbers than real ones."""
    base = method.base if isinstance(method, Composed) else method
    return isinstance(base, ExplicitRungeKutta | ImplicitRungeKutta | Rodas5P)


def _is_short(field: Function, method: Method) -> bool:
    method = method.explicit if isinstance(method, Alternating) else method
    stages = len(method.tableau.b) if isinstance(method, ExplicitRungeKutta) else 0
    return stages * len(field.program.ops) <= _MAX_UNROLLED_OPS


def _sparse_solver(field: Function, has_fast_loops: bool) -> Sparse | None:
    """Return the sparse solver, or None where a dense matrix serves better."""
    if field.size <= (_MAX_SMALL if has_fast_loops else _MAX_DENSE_WITH_SLOW_LOOPS):
        return None
    solver = _if_cheaper(field.program)
    if solver is None and field.size > _MAX_DENSE:
        raise ValueError(
            f"An implicit method cannot take these {field.size:,} unknowns. Their Jacobian is "
            f"dense or its factors would be, and the limit for that is {_MAX_DENSE:,}. An FFT, a "
            "mean over all components, a long loop, or a matrix or indices passed in args make it "
            "dense; close over those that are constant. Otherwise use an explicit method such as "
            "jaxcomp.Tsit5(), a coarser grid, or `ensemble` for independent systems."
        )
    return solver


@per_program
def _if_cheaper(field: Program) -> Sparse | None:
    """Return the sparse solver, if the Jacobian has a pattern that makes it beat LAPACK."""
    if (pattern := jacobian_pattern(regrouped(field))) is None:
        return None
    size = pattern.shape[0]
    budget = min(max(size**3 // (3 * _SLOWDOWN), _ALWAYS_CHEAP), _MAX_UPDATES)
    is_crowded = pattern.nnz**2 > 4 * budget * size  # it needs more than that even with no fill
    if is_crowded or (elimination := elimination_of(pattern, budget)) is None:
        return None
    solver = Sparse.of(pattern, elimination)
    return solver if (solver.num_colours - 1) * size <= _MAX_DENSE**2 else None


def work_of_matrix(field: Program, has_fast_loops: bool) -> float:
    """Estimate the work of a Jacobian and its factors for three stages, as `work_of` does."""
    size = field.outputs[0].size
    is_tried = has_fast_loops or size > _MAX_DENSE_WITH_SLOW_LOOPS
    if size > _MAX_UNANALYSED and is_tried and (sparse := _if_cheaper(field)):
        updates = sparse.elimination.num_updates + len(sparse.places)
        return 2 * sparse.num_colours * work_of(field) + _WORK_OF_UPDATE * updates
    dense = 2 * size * work_of(field) + _WORK_OF_UPDATE * size**3 / (3 * _SLOWDOWN)
    return dense if size <= _MAX_DENSE else math.inf
