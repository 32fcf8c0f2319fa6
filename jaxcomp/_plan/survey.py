"""Choose the rough solve that scales the probe of a derivative. See `_derivatives/survey.py`."""

from __future__ import annotations

import dataclasses

import jax.numpy as jnp
from jax import Array

from .._control.tolerances import Tolerances
from .._methods.implicit import RadauIIA
from .._methods.runge_kutta import BS3
from .._system.system import Saving, System
from .derivatives import MAX_PER_LANE, with_method
from .making import with_steps
from .plan import Plan

_RTOL = 3e-2  # only the order of magnitude of an effect matters
_MAX_LOOSENING = 2e3  # of atol, since small components may matter to the others
# At rest the rough solve would take a few steps only, and pass over what a parameter does between.
# With many parameters each step costs more, and no one of them matters as much.
LEAST_STEPS, _LEAST_STEPS_IF_LARGE = 32, 3


def roughened(system: System, plan: Plan, duration: Array, entries: int) -> tuple[System, Plan]:
    """Take a cheap method and loose tolerances, and save nothing.

    The parameters that are measured have so many entries in all.
    """
    control, method, is_large = plan.adaptive, plan.method, entries > MAX_PER_LANE
    if not method.may_outrun_polynomials:  # no other method could take its long steps
        method = RadauIIA(2) if method.is_implicit else BS3()
    precision = control.tolerances.precision(system.y0)
    rtol = jnp.maximum(precision, _RTOL)
    atol = control.tolerances.atol * jnp.minimum(rtol / precision, _MAX_LOOSENING)
    least_steps = _LEAST_STEPS_IF_LARGE if is_large else LEAST_STEPS
    longest = jnp.minimum(control.dt_max, duration / least_steps)
    tolerances, dt0 = Tolerances(rtol, atol), longest if is_large else None
    control = dataclasses.replace(control, tolerances=tolerances, dt0=dt0, dt_max=longest)
    system = system.replace(saving=Saving())
    rough = with_method(plan.replace(control=control, hand_over=None, derivative=None), method)
    return system, with_steps(system, rough)
