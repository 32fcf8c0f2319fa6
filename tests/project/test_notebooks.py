"""The notebooks run from top to bottom, and are stored with small, clean outputs."""

import os
import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

FOLDER = Path(__file__).parents[2] / "notebooks"
NOTEBOOKS = sorted(path.stem for path in FOLDER.glob("*.ipynb"))
# From least squares and its standard errors in scipy, from the theory of composition, and from
# the coefficients that made the data.
MUST_PRINT = {
    "3_your_own_method": [r"Verlet \[.* 2\.0* *\]", r"composed \[.* 4\.0* *\]"],
    "4_ensemble": [r"(\d+) members: \1 SUCCESS"],
    "5_fitting_data": [r"2\.01866\d at last", r"α = 0\.540 ± 0\.059", r"δ = 0\.0237 ± 0\.0033"],
    "6_patterns": [r"r = 0\.30 and g = 0\.6[01]"],
    "7_stiff_fit_from_many_starts": [
        r"constant 0\.(19|20|21) ",
        r"catalysis (0\.9[7-9]|1\.0[0-3]) ",
    ],
}


def read(name):
    return nbformat.read(FOLDER / f"{name}.ipynb", as_version=4)


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def count_pictures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


def printed(notebook):
    return "\n".join(o.get("text") or o.data["text/plain"] for o in outputs(notebook))


def test_the_notebooks_are_found():
    assert set(MUST_PRINT) < set(NOTEBOOKS)


@pytest.mark.parametrize("name", NOTEBOOKS)
@pytest.mark.slow
def test_notebook_runs(name, tmp_path):
    notebook = read(name)
    stored_pictures = count_pictures(notebook)
    client = NotebookClient(notebook, timeout=600, resources={"metadata": {"path": FOLDER}})
    client.km = client.create_kernel_manager()
    # With no installed kernels to choose from, "python3" is the interpreter that runs this test.
    client.km.kernel_spec_manager.kernel_dirs = []
    environment = {k: v for k, v in os.environ.items() if k != "MPLBACKEND"}
    client.execute(env=environment | {"IPYTHONDIR": str(tmp_path)})
    assert count_pictures(notebook) == stored_pictures
    assert "Warning" not in printed(notebook)
    for pattern in MUST_PRINT.get(name, []):
        assert re.search(pattern, printed(notebook)), printed(notebook)


@pytest.mark.parametrize("name", NOTEBOOKS)
def test_notebook_is_stored_executed_and_clean(name):
    notebook = read(name)
    counts = [cell.execution_count for cell in notebook.cells if cell.cell_type == "code"]
    assert counts == list(range(1, len(counts) + 1))
    assert count_pictures(notebook) > 0
    assert all(output.get("name") != "stderr" for output in outputs(notebook))
    assert not re.search(r"/\w+/\w+", printed(notebook)), "an output holds a path"
    assert (FOLDER / f"{name}.ipynb").stat().st_size < 300_000
