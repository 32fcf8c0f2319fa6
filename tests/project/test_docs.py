"""The code in the README, the manual and the examples runs, and the layers import one way."""

import ast
import doctest
import inspect
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import fsolve

import jaxcomp as jc
from tests.helpers.refusals import REFUSALS

ROOT = Path(__file__).parents[2]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]
MODULES = jc, jc.analysis, jc.problems, jc.plot
PUBLIC = {f"{x.__name__}.{name}": getattr(x, name) for x in MODULES for name in x.__all__}
ARCHITECTURE = (ROOT / "docs" / "architecture.md").read_text("utf-8")
LAYERS = re.findall(r"^\| `(_\w+)` \|", ARCHITECTURE, re.MULTILINE)


def code_of(page):
    return re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", list(filter(code_of, PAGES)), ids=lambda x: x.relative_to(ROOT).as_posix()
)
def test_code_runs_and_its_solves_succeed(page):
    names = {}
    # As a reader would run it: in float32, unless it asks for more.
    jax.config.update("jax_enable_x64", False)
    try:
        with jax.numpy_rank_promotion("allow"):
            for block in code_of(page):
                exec(block, names)
    finally:
        jax.config.update("jax_enable_x64", True)
    assert names["jc"] is jc
    solutions = [x for name, x in names.items() if isinstance(x, jc.Solution) and name != "partial"]
    assert all(solution.success.all() for solution in solutions)


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def build_site(config):
    command = [sys.executable, "-m", "mkdocs", "build", "--config-file", config]
    return subprocess.run(command, capture_output=True, text=True, cwd=ROOT)


@pytest.mark.slow
def test_the_site_has_every_public_name_and_a_broken_link_fails_its_build(tmp_path):
    shutil.copytree(ROOT / "docs", tmp_path / "docs")
    config = shutil.copy(ROOT / "mkdocs.yml", tmp_path)
    assert (built := build_site(config)).returncode == 0, built.stderr
    index = (tmp_path / "build/site/search/search_index.json").read_text("utf-8")
    named = [name for name, x in PUBLIC.items() if not inspect.ismodule(x)]
    assert [name for name in named if f'#{name}"' not in index] == []
    with (tmp_path / "docs" / "index.md").open("a") as page:
        page.write("[a heading that is not there](interface.md#nowhere)")
    assert (built := build_site(config)).returncode != 0 and "#nowhere" in built.stderr


# Modules, and the types that only jaxcomp makes, have no example.
NOT_CALLED = ("analysis", "problems", "Method", "Error", "WorkPrecision")


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in PUBLIC if not name.endswith(NOT_CALLED)])
def test_the_example_in_a_docstring_holds(name):
    names = {"jc": jc, "np": np}
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, names, name, None, 0)
    with jax.enable_x64(False):
        failed, attempted = doctest.DocTestRunner(verbose=False).run(example)
    assert attempted and not failed


def test_the_interface_page_lists_every_public_name():
    text = (ROOT / "docs" / "interface.md").read_text("utf-8")
    public = [name.rpartition(".")[2] for name in PUBLIC]
    assert [name for name in public if not re.search(rf"[`.]{name}\b", text)] == []


@pytest.mark.slow
def test_the_demo_reaches_the_published_fit(tmp_path, monkeypatch, capsys):
    monkeypatch.syspath_prepend(ROOT / "examples")
    runpy.run_path(f"{ROOT}/examples/demo.py")["main"](tmp_path / "demo.png")
    printed = capsys.readouterr().out
    assert "Sum of squares: 2.01866" in printed and "10000 SUCCESS" in printed
    assert re.search(r"alpha +0\.54015\d \+/- 0\.059", printed) and (tmp_path / "demo.png").exists()


@pytest.mark.slow
def test_the_neural_example_learns(capsys):
    runpy.run_path(f"{ROOT}/examples/neural_ode.py")["main"](100)
    first, last = map(float, re.findall(r"error ([\d.]+)", capsys.readouterr().out))
    assert last < first / 30


@pytest.mark.slow
def test_many_starts_find_the_rates_and_a_bad_one_fails_alone(capsys):
    runpy.run_path(f"{ROOT}/examples/many_starts.py")["main"](16, 30)
    best, _, failed, constant, catalysis = map(
        float, re.findall(r"\d[\d.]*", capsys.readouterr().out)
    )
    assert best > 3 and failed == 1
    assert (constant, catalysis) == pytest.approx((0.2, 3), rel=0.05)


@pytest.mark.slow
def test_the_population_fit_finds_the_values_that_made_its_data():
    example = runpy.run_path(f"{ROOT}/examples/population.py")
    fitted = example["main"]()
    assert list(fitted.typical) == pytest.approx(example["TYPICAL"], rel=0.1)
    assert fitted.correlation["clearance"] > 0.9


@pytest.mark.slow
def test_the_amplifier_agrees_with_scipy_on_the_voltages_across_its_capacitors():
    example = runpy.run_path(f"{ROOT}/examples/circuit.py")
    (rest, ts, output), joins = example["main"](), example["JOINS"]
    currents = jax.jit(example["currents"])

    def volts(t, across):
        def unmet(lows):
            found = currents(t, across @ lift + lows @ floating, 0.4)
            return 1e4 * floating @ np.asarray(found)

        lows[:] = fsolve(unmet, lows, xtol=1e-10)
        return across @ lift + lows @ floating

    def slope(t, across):
        return lift @ np.asarray(currents(t, volts(t, across), 0.4)) / [1e-6, 2e-6, 3e-6]

    lift, floating, lows = np.maximum(joins, 0), abs(joins[::2]), np.array(rest)[[1, 4]]
    start = joins @ np.array(rest)
    truth = solve_ivp(slope, ts[[0, 40]], start, "LSODA", rtol=1e-9, atol=1e-10, max_step=1e-4)
    assert output[40] == pytest.approx(volts(ts[40], truth.y[:, -1])[-1], abs=1e-5)


@pytest.mark.slow
def test_the_fit_from_a_resting_state_is_within_its_standard_errors():
    example = runpy.run_path(f"{ROOT}/examples/resting_fit.py")
    logs, errors = example["main"]()
    assert (abs(logs - np.log(example["TRUE"])) < 4 * errors).all() and np.median(errors) < 0.2


def test_the_architecture_page_lists_every_layer_and_names_real_files():
    folders = [path.parent.name for path in (ROOT / "jaxcomp").glob("_*/__init__.py")]
    assert sorted(LAYERS) == sorted(folders)
    paths = [
        path.as_posix() for path in (*ROOT.glob("jaxcomp/**/*.py"), *ROOT.glob("tests/**/*.py"))
    ]
    named = re.findall(r"`([\w/]+\.py)`", ARCHITECTURE + (ROOT / "CONTRIBUTING.md").read_text())
    assert [name for name in named if not any(x.endswith(f"/{name}") for x in paths)] == []


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_from_those_above(layer):
    for path in (ROOT / "jaxcomp" / layer).rglob("*.py"):
        source, depth = path.read_text("utf-8"), len(path.relative_to(ROOT / "jaxcomp").parts)
        imports = [x for x in ast.walk(ast.parse(source)) if isinstance(x, ast.ImportFrom)]
        others = {x.module.split(".")[0] for x in imports if x.level == depth}
        assert others <= {"_types", *LAYERS[: LAYERS.index(layer)]}, path
        assert "jax._src" not in source and "import jaxcomp" not in source, path


def imported_names(path):
    """Each part of each dotted name in the file's import statements."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            for name in (getattr(node, "module", None) or "", *(x.name for x in node.names)):
                yield from name.split(".")


def test_no_test_file_is_imported():
    """What two files share belongs in `tests/helpers`."""
    test_files = {path.stem for path in (ROOT / "tests").rglob("test_*.py")}
    for path in (ROOT / "tests").rglob("*.py"):
        assert not test_files.intersection(imported_names(path)), path


def test_each_expected_refusal_names_one_file():
    """Its id has no folder. That the file holds the test is checked when it is collected."""
    files = [path.name for path in (ROOT / "tests").rglob("test_*.py")]
    assert [name for name in REFUSALS if files.count(name.partition("::")[0]) != 1] == []
