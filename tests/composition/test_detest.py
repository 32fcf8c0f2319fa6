"""The default method on the 25 DETEST problems."""

import numpy as np
import pytest

import jaxcomp as jc
from tests.helpers.reference import DETEST, END_VALUES, PROBLEMS


@pytest.mark.parametrize("name", DETEST)
def test_error_follows_the_tolerance(name):
    f, t0, t1, y0 = PROBLEMS[name]
    truth = END_VALUES[name]
    for tol in (1e-4, 1e-6, 1e-8, 1e-10, 1e-12):
        y = jc.solve(f, (t0, t1), y0, rtol=tol, atol=tol).y
        assert np.max(abs(y - truth) / (tol * (1 + abs(truth)))) < 1000
