"""Columns and frames as input."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxcomp as jc
from tests.helpers.options import ONE_STEP

FRAME = pd.DataFrame({"a": [1.0, 2, 3], "b": [10, 20, 30]}, index=[7, 5, 6])


@pytest.mark.parametrize(
    ("f", "args"),
    [
        (lambda t, y, p: p["a"] + p["b"], {"a": FRAME.a, "b": FRAME.b.astype("Int64")}),
        (lambda t, y, p: p[0] + p[1], FRAME),
        (lambda t, y, p: p["a"] + p.b, FRAME.assign(name=["x", "y", "z"])),
        (lambda t, y, p: p, FRAME.a + FRAME.b),
    ],
)
def test_members_may_be_rows(f, args):
    sol = jc.ensemble(f, (0, 1), FRAME.a, args, in_axes=0, **ONE_STEP)
    np.testing.assert_array_equal(sol.y, [12, 24, 36])


@pytest.mark.parametrize(
    ("f", "args"),
    [
        (lambda t, y, k: k * y, FRAME.a),
        (lambda t, y, k: y * k["a"], FRAME),
        (lambda t, y, k: y * k.loc[:, "a"].to_numpy(), FRAME),
    ],
)
def test_a_single_solve_takes_columns(f, args):
    times = pd.Series([0.0, 1.0], index=["start", "end"])
    sol = jc.solve(f, times, FRAME.b, args, saveat=times, **ONE_STEP)
    np.testing.assert_array_equal(sol.ys, [[10, 20, 30], [20, 60, 120]])


def test_a_series_that_is_changed_in_place_is_read_afresh():
    rates = pd.Series({"k": 1.0})
    for rates["k"] in (1.0, 2.0):
        assert jc.solve(lambda t, y, p: p.k + y, (0, 1), 0, rates, **ONE_STEP).y == rates.k


def test_dates_are_refused_by_name():
    days = pd.Series(pd.to_timedelta([0, 1], "D"))
    for given in ({"span": days}, {"saveat": days}, {"stops": pd.date_range("2020", periods=2)}):
        with pytest.raises(TypeError, match="timedelta or datetime"):
            jc.solve(lambda t, y, a: y, **{"span": (0, 1), "y0": 1} | given)


def test_a_missing_column_is_named():
    with pytest.raises(AttributeError, match="'c'") as caught:
        jc.solve(lambda t, y, p: p.c, (0, 1), 0.0, FRAME, **ONE_STEP)
    assert "no column of numbers named 'c'" in caught.value.__notes__[-1]


def test_a_refusal_is_not_tried_in_other_forms():
    def f(t, y, p):
        jax.debug.print("{}", y, ordered=True)
        return y

    with pytest.raises(jc.UnsupportedOperationError, match="ordered=True") as refusal:
        jc.solve(f, (0, 1), 0.0, FRAME, **ONE_STEP)
    assert "With pandas" not in str(getattr(refusal.value, "__notes__", ""))
