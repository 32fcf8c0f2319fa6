"""Members with their own spans, times and data, and the padding of those."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxcomp as jc
from tests.helpers.backends import compilations
from tests.helpers.doses import amount_at, bolus, elimination
from tests.helpers.options import SLOW

NAN = np.nan
RATES, ENDS = np.array([0.1, 0.2, 0.3]), [24, 6, 12]
TIMES, AMOUNTS = [[0, 12, 12], [], [3, 1]], [[100.0, 50, 25], [], [10.0, 20]]
SAVES = [[13, 1], [5], [2, 4, 12]]
RK4 = {"method": jc.RK4(), "dt": 0.05}


def padded(rows):
    return np.array([row + [NAN] * (3 - len(row)) for row in rows])


def study(at, data, saveat, ends=ENDS, rates=RATES, **options):
    options |= {"events": jc.Event(at=at, data=data, jump=bolus), "saveat": saveat}
    return jc.ensemble(elimination, (0, jc.each(ends)), 0.0, rates, in_axes=(None, 0), **options)


def assert_is_the_study(sol):
    np.testing.assert_array_equal(sol.t, ENDS)
    np.testing.assert_array_equal(sol.ts, padded(SAVES))
    np.testing.assert_array_equal(sol.events[0].num_fired, [3, 0, 2])
    exact = [list(amount_at(*member)) for member in zip(SAVES, RATES, TIMES, AMOUNTS, strict=True)]
    np.testing.assert_allclose(sol.ys, np.nan_to_num(padded(exact), nan=1), rtol=1e-6)


def test_lists_arrays_and_pandas_objects_share_one_program():
    assert_is_the_study(study(*map(jc.each, (TIMES, AMOUNTS, SAVES)), **RK4))
    forms = padded, pd.Series, lambda x: pd.DataFrame(padded(x)), lambda x: tuple(map(np.array, x))
    with compilations() as seen:
        for form in forms:
            assert_is_the_study(study(*(jc.each(form(x)) for x in (TIMES, AMOUNTS, SAVES)), **RK4))
    assert not seen


def test_vmap_takes_trailing_nan_as_padding_and_refuses_any_other():
    @jax.jit
    @jax.vmap
    def run(rate, end, times, amounts, saves):
        options = {"events": jc.Event(at=times, data=amounts, jump=bolus), "saveat": saves}
        return jc.solve(elimination, (0, end), 0.0, rate, throw=False, **options, **RK4)

    given = RATES, np.array(ENDS), padded(TIMES), padded(AMOUNTS)
    assert_is_the_study(run(*given, padded(SAVES)))
    sol = run(*given, padded(SAVES)[:, ::-1])
    assert list(sol.success) == [False, False, True] and "saveat must not hold NaN" in sol.message


RECORDS = [
    [{"amount": 1.0, "place": 1}, {"amount": 2.0, "place": 0}],
    [],
    [{"amount": 4.0, "place": 1}],
]


@pytest.mark.parametrize(
    "data",
    [
        jc.each(RECORDS),
        jc.each([pd.DataFrame(rows) for rows in RECORDS]),
        jc.each([{"amount": [1.0, 2], "place": [1, 0]}, None, {"amount": [4.0], "place": [1]}]),
        {"amount": jc.each([[1.0, 2], [], [4.0]]), "place": [1, 0]},
    ],
    ids=["records", "frames", "columns", "partly shared"],
)
def test_data_may_be_pytrees_and_keeps_its_integers(data):
    def into(t, y, args, row):
        return y.at[row["place"]].add(row["amount"])

    doses = jc.Event(at=jc.each([[0, 0], [], [0.5]]), data=data, jump=into)
    sol = jc.ensemble(elimination, (0, 1), [0, 0], 0.0, in_axes=None, events=doses, **RK4)
    np.testing.assert_array_equal(sol.y, [[2, 1], [0, 0], [0, 4]])


def test_own_starts_stops_and_directions_with_shared_dose_times():
    doses = jc.Event(at=[1, 2], data=jc.each(np.array([[1, 2], [4, 8]])), jump=bolus)
    span, stops = (jc.each([0, 3]), jc.each([3, 1.5])), jc.each([[0.25, 0.5], [2.5]])
    options = {"events": doses, "stops": stops, "saveat": "steps", "max_steps": 5}
    sol = jc.ensemble(elimination, span, [0, 0], 0.0, method=jc.Euler(), dt=9, **options)
    np.testing.assert_array_equal(sol.ts, [[0, 0.25, 0.5, 1, 2, 3], [3, 2.5, 2, 1.5, NAN, NAN]])
    np.testing.assert_array_equal(sol.y, [3, 8])


def test_one_number_for_each_member_is_one_row():
    doses = jc.Event(at=0, data=jc.each([100, 50]), jump=bolus)
    sol = jc.ensemble(elimination, (0, 1), [0, 0], 0.0, events=doses, saveat=jc.each([0, 1]), **RK4)
    assert sol.y.tolist() == [100, 50] and sol.ys.tolist() == [[0], [50]]


def test_many_members_in_threads_with_no_method_named():
    rng = np.random.default_rng(0)
    counts, ends = rng.integers(0, 4, 1100), rng.uniform(1, 2, 1100)
    at, data = jc.each([np.zeros(n) for n in counts]), jc.each([np.ones(n) for n in counts])
    sol = study(at, data, jc.each(ends / 2), ends, np.ones(1100))
    np.testing.assert_allclose(sol.ys[:, 0], counts * np.exp(-ends / 2), atol=1e-7)


@pytest.mark.parametrize(
    ("mode", "options"),
    [
        (jax.grad, {}),
        pytest.param(jax.jacfwd, {}, **SLOW),
        pytest.param(jax.grad, {"backend": "fused"}, **SLOW),
    ],
)
def test_random_studies_match_the_closed_form(mode, options):
    """The padding of the data is NaN, and so is the loss wherever it is masked."""
    rng, members, width = np.random.default_rng(1), 7, 4

    def ours(rate, ends, times, amounts, saves):
        doses = jc.Event(at=jc.each(times), data=jc.each(amounts), jump=scaled)
        given = {"events": doses, "saveat": jc.each(saves), "method": jc.Tsit5(), "rtol": 1e-10}
        span = 0, jc.each(ends)
        sol = jc.ensemble(elimination, span, 0.0, rate, in_axes=None, **given, **options)
        return sol.y, sol.ys

    def scaled(t, y, rate, amount):
        return y + rate * amount**2

    def exact(rate, ends, times, amounts, saves):
        is_given = times >= 0
        table = jnp.where(is_given, times, 0), rate * jnp.where(is_given, amounts, 0) ** 2
        ts = jnp.column_stack([ends, jnp.nan_to_num(saves)])
        ys = jax.vmap(amount_at, (0, None, 0, 0))(ts, rate, *table)
        return ys[:, 0], jnp.where(jnp.isnan(saves), 1, ys[:, 1:])

    def results_and_slopes(model, mode):
        def loss(point, observed):
            y, ys = model(*point)
            return jnp.sum(y**2) + jnp.nansum((ys - observed) ** 2), (y, ys)

        return jax.jit(mode(loss, has_aux=True))

    def padding():
        return np.where(np.arange(width) < rng.integers(0, width + 1, (members, 1)), 0, NAN)

    found, wanted = results_and_slopes(ours, mode), results_and_slopes(exact, jax.grad)
    for _ in range(20):
        ends, of_doses, of_saves = rng.uniform(2, 6, members), padding(), padding()
        # Few distinct times, so that many coincide. Some lie outside the span.
        times = rng.integers(-1, 6, (members, width)) + 0.5 + of_doses
        amounts = rng.uniform(1, 2, times.shape) + of_doses
        saves = ends[:, None] * rng.uniform(size=times.shape) + of_saves
        given = (rng.uniform(0.1, 1), ends, times, amounts, saves), 1 + of_saves
        for x, y in zip(*(jax.tree.leaves(f(*given)) for f in (found, wanted)), strict=True):
            np.testing.assert_allclose(x, y, rtol=1e-5, atol=1e-6, equal_nan=False)


def test_padding_is_never_saved_and_has_no_error():
    def loss(y0):
        options = {"saveat": jc.each([[1, 2], [2]]), "save": lambda t, y, rate: jnp.log(t * y)}
        return jc.ensemble(elimination, (0, 2), y0, 1.0, method=jc.BS3(), **options).ys.sum()

    np.testing.assert_allclose(jax.jit(jax.grad(loss))(np.array([1.0, 4])), [2, 1 / 4], rtol=1e-6)
    options = {"saveat": jc.each([[1, 2], [2]]), "global_error": True, "method": jc.Euler()}
    errors = jc.ensemble(elimination, (0, 2), [1, 1], 1.0, dt=0.1, **options).global_errors
    np.testing.assert_array_equal(np.sign(errors), [[1, 1], [1, 0]])


def test_traced_lengths_that_differ_fail_that_member_alone():
    run = jax.jit(lambda at, data: study(at, data, None, **RK4))
    sol = run(jc.each(TIMES), jc.each([[1.0, 2, 3], [], [1.0]]))
    assert list(sol.success) == [True, True, False]
    assert "data of event 0 must have one row for each time" in sol.message


def run_with(span=(0, 2), y0=(1, 1), args=1.0, **options):
    return jc.ensemble(elimination, span, np.array(y0), args, **options)


def event(at, data):
    return jc.Event(at=jc.each(at), data=jc.each(data), jump=bolus)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: run_with((0, jc.each([1, 2, 3]))), "each in t1 gives 3, in_axes gives 2"),
        (lambda: run_with(events=event([[0]], [[1]])), "each in event 0 gives 1, in_axes gives 2"),
        (lambda: run_with(in_axes=None), "one number of members"),
        (lambda: run_with(jc.each([(0, 1), (0, 2)])), "inside the span"),
        (lambda: run_with((0, jc.each([[1], [2]]))), "t1 must be one number for each member"),
        (lambda: run_with(saveat=jc.each([[1], [NAN, 1]])), r"saveat .* NaN.* member 1 has"),
        (lambda: run_with(events=event([[NAN, 1], []], [[1, 1], []])), r"`at` .* member 0 has"),
        (lambda: run_with(saveat=[1, NAN]), "pads only in each or under vmap"),
        (lambda: run_with((0, jc.each([2, 1])), saveat=[2]), r"\(0.0, 1.0\) of member 1"),
        (lambda: run_with(stops=jc.each(np.ones((2, 2, 2)))), "list of times for each member"),
        (lambda: run_with(stops=jc.each([{"t": [1]}] * 2)), "stops must hold times"),
        (lambda: run_with(rtol=jc.each([1e-3, 1e-4])), "rtol cannot hold each"),
        (lambda: run_with(args=jc.each([1, 2])), "args cannot hold each"),
        (
            lambda: run_with((0, 1e9), np.ones(2, "f"), saveat=jc.each([[1], [1e8, 1e8 + 1]])),
            "float32 cannot resolve",
        ),
        (lambda: jc.solve(elimination, (0, 1), 1, 1, saveat=jc.each([[1]])), "saveat .* ensemble"),
        (
            lambda: jc.solve(elimination, (0, 1), 1, 1, events=event([[0]], [[1]])),
            "only for ensemble",
        ),
        (lambda: event([[0, 1], [0]], [[1, 2], [1, 2]]), "member 1 has 2 rows for 1 times"),
        (lambda: event([[0], [0]], [[1]]), r"members in at and data differ: \[1, 2\]"),
        (lambda: event([[0], [0]], np.ones((2, 3))), r"each of the 1 times .* shape \(3,\)"),
        (lambda: jc.each([{"a": [1], "b": [1, 2]}]), "columns of item 0 of each differ"),
        (lambda: jc.each([{"a": [1]}, {"b": [1]}]), "rows of one form"),
        (lambda: jc.each([[1], 2]), "item 1 of each must hold lists"),
        (lambda: jc.each({"first": [1]}), "an array or a list"),
        (lambda: jc.each(pd.Series([1, 2]).groupby([0, 0])), "a list, .* not SeriesGroupBy"),
        (lambda: jc.each([jc.each([1])]), "another each"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
