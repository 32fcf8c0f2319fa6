"""Error estimates that detect a kink between an end of the step and the nearest stage.

A kink is a jump in the field's derivative, and no stage samples the field beyond one that lies
there. These estimates have a low order, so they count only in a step that has crossed a kink.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial.polynomial import polyvander

from .._tracing.rewrites.switches import crosses_kink
from .field import Field
from .tableau import Row, Tableau


@functools.cache
def unseen_ends(tableau: Tableau) -> list[tuple[int, float, Row]]:
    """List the ends of the step, 0 and 1, at which the tableau has no node.

    Each comes with its distance from the nearest node, and the weights that extrapolate the stages
    to it.
    """
    c = tableau.c
    degree = len(set(np.round(c, 8))) - 1
    fit = np.linalg.pinv(polyvander(c, degree))
    gaps = {0: float(c.min()), 1: float(1 - c.max())}
    wide = {x: gap for x, gap in gaps.items() if gap > 1e-8}
    return [(x, gap, tuple(polyvander(x, degree)[0] @ fit)) for x, gap in wide.items()]


def trapezoid_defect(field: Field, t: Array, y: Array, tau: Array, y_next: Array) -> Array:
    """Return the defect of the step in the trapezoidal rule.

    It needs no stages, and exceeds the error that a kink anywhere in the step can cause.
    """
    return y_next - y - tau / 2 * (field(t, y) + field(t + tau, y_next))


def across_kinks(
    estimates: Sequence[Array], field: Field, t: Array, y: Array, tau: Array, y_next: Array
) -> tuple[Array, ...]:
    """Return the estimates, zeroed where the step crosses no kink or they are not finite."""
    if not estimates:
        return ()
    crosses = crosses_kink(field, t, y, tau, y_next)
    return tuple(jnp.where(crosses & jnp.isfinite(x), x, 0) for x in estimates)
