"""The longest stable step of an explicit Runge-Kutta method, composed or not."""

from __future__ import annotations

import functools

import numpy as np
from numpy.polynomial import Polynomial

from .._methods.method import Method
from .._methods.runge_kutta import ExplicitRungeKutta
from .composed import Composed


@functools.cache
def stability_limit(method: Method) -> float:
    """Return the largest |τλ| up to which the method is stable on the negative real axis."""
    base, fractions = method, [1 + 0j]
    if isinstance(method, Composed):
        base, fractions = method.base, [method.gamma, method.gamma.conjugate()]
    assert isinstance(base, ExplicitRungeKutta)
    a, b = np.array(base.tableau.a), np.array(base.tableau.b)
    factor = Polynomial([1, *(b @ np.linalg.matrix_power(a, k).sum(axis=1) for k in range(len(b)))])
    x = np.linspace(0.1, 4 * len(b), 1000)
    return float(x[np.argmax(abs(np.prod([factor(-part * x) for part in fractions], axis=0)) > 1)])
