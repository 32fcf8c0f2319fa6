"""What the plots draw, read back from their Axes."""

import subprocess
import sys

import jax
import numpy as np
import pytest
from matplotlib import pyplot as plt

import jaxcomp as jc
from jaxcomp import analysis, plot, problems

CUBIC = problems.cubic()
METHOD = jc.compose(jc.Euler())


@pytest.fixture(autouse=True)
def _figures_off_screen():
    plt.switch_backend("agg")
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def steps():
    return CUBIC.solve(method=METHOD, dt=0.3, saveat="steps")


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_the_global_error_is_a_band(steps):
    options = {"method": jc.Euler(), "dt": 0.1, "saveat": [1, 0], "global_error": True}
    sol = jc.solve(lambda t, y, _: 1j * y, (0, 1), 1 + 0j, **options)
    for band, factor in ((None, 1), (3, 3)):
        heights = plot.solution(sol, band=band).collections[1].get_paths()[0].vertices[:, 1]
        assert heights.max() == pytest.approx(float(sol.y.imag + factor * sol.global_error))
    assert not plot.solution(sol, band=False).collections
    with pytest.raises(ValueError, match="global_error=True"):
        plot.solution(steps, band=True)


def test_solution_names_components_and_sorts_times():
    def turn(t, y, _):
        return {"x": -y["x"], "z": 1j * y["z"]}

    y0 = {"x": np.array([1.0, 2.0]), "z": 1 + 0j}
    ax = plot.solution(jc.solve(turn, (0, 1), y0, method=jc.BS3(), saveat=[1, 0, 0.5]))
    assert legend(ax) == ["y['x'][0]", "y['x'][1]", "Re y['z']", "Im y['z']"]
    ts = np.array([0, 0.5, 1])
    expected = [np.exp(-ts), 2 * np.exp(-ts), np.cos(ts), np.sin(ts)]
    np.testing.assert_allclose([line.get_ydata() for line in ax.lines], expected, atol=1e-6)


def test_solution_from_dense_output():
    ts, ys = plot.solution(CUBIC.solve(method=jc.BS3(), dense=True)).lines[0].get_data()
    assert (ts[0], ts[-1]) == CUBIC.span
    np.testing.assert_allclose(ys, CUBIC.exact(ts), atol=1e-6)


def test_solution_drops_the_padding_and_draws_where_asked(steps):
    _, (other, ax) = plt.subplots(2)
    assert plot.solution(steps, ax=ax, label="mine", color="red") is ax
    assert (len(ax.lines[0].get_xdata()), ax.lines[0].get_color()) == (8, "red")
    assert legend(ax) == ["mine"] and not other.lines


def test_step_sizes(steps):
    edges, lengths = plot.step_sizes(steps).lines[0].get_data()
    np.testing.assert_allclose(edges[::2], 0.3 * np.arange(7))
    np.testing.assert_allclose(edges[1::2], edges[::2] + lengths[::2])
    np.testing.assert_allclose(lengths, [0.3] * 12 + [0.2] * 2)


def test_error_estimate(steps):
    ax = plot.error_estimate(steps, CUBIC.exact, label="Euler", lw=3)
    true, estimate = ax.lines
    np.testing.assert_allclose(true.get_ydata(), abs(steps.ys - CUBIC.exact(steps.ts))[1:8])
    np.testing.assert_allclose(estimate.get_ydata(), steps.errors[1:8])
    assert (estimate.get_color(), estimate.get_linewidth()) == (true.get_color(), 3)
    assert legend(ax) == ["Euler: true error", "Euler: estimate"]


def test_stability_region_of_euler_is_a_disc():
    ax = plot.stability_region(jc.Euler(), label="Euler")
    shading, outline = (collection.get_paths()[0] for collection in ax.collections)
    np.testing.assert_allclose(abs(outline.vertices @ [1, 1j] + 1), 1, atol=1e-3)
    assert shading.contains_point((-1, 0)) and not shading.contains_point((0.5, 0))
    assert legend(ax) == ["Euler"]


def test_a_second_region_keeps_the_first_in_view():
    ax = plot.stability_region(jc.Euler(), real=(-9, 1), imag=(-5, 5))
    plot.stability_region(jc.Euler(), ax=ax)
    assert (ax.get_xlim()[0], ax.get_ylim()) == (-9, (-5, 5))


def test_work_precision():
    runs = analysis.WorkPrecision(np.array([1e-3, 1e-6]), np.array([0.1, 0.2]), np.array([5, 50]))
    assert plot.work_precision(runs).lines[0].get_xydata().tolist() == [[1e-3, 0.1], [1e-6, 0.2]]
    assert plot.work_precision(runs, work="steps").lines[0].get_ydata().tolist() == [5, 50]
    with pytest.raises(ValueError, match="work must be"):
        plot.work_precision(runs, work="joules")


def test_solutions_that_cannot_be_drawn(steps):
    final = CUBIC.solve(method=METHOD, dt=0.3)
    with pytest.raises(ValueError, match="saveat or dense"):
        plot.solution(final)
    with pytest.raises(ValueError, match='saveat="steps"'):
        plot.step_sizes(final)
    with pytest.raises(ValueError, match="ensemble"):
        plot.solution(jax.tree.map(lambda x: x[None], steps))
    with pytest.raises(TypeError, match="result of jaxcomp.solve"):
        plot.solution(steps.ys)
    assert not plt.get_fignums()


def test_matplotlib_is_needed_only_to_draw():
    code = """
import sys
sys.modules["matplotlib"] = None
from jaxcomp import analysis, plot, problems
plot.work_precision(analysis.WorkPrecision([], [], []))
"""
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert 'Plots need matplotlib: pip install "jaxcomp[plot]"' in result.stderr.splitlines()[-1]


def test_a_negative_band_is_refused(steps):
    with pytest.raises(ValueError, match="band must be"):
        plot.solution(steps, band=-1)
