"""Keyword arguments for a solve, and for `pytest.param`."""

import pytest

import jaxcomp as jc

ONE_STEP = {"method": jc.Euler(), "dt": 1.0}
SLOW = {"marks": pytest.mark.slow}
