"""Every notebook runs, and is stored as it ran: with its pictures, and clean."""

import importlib.util
import os
import re
from pathlib import Path

import matplotlib.pyplot as plt
import nbclient
import nbformat
import pytest

from tests.docs.reader import needs_a_new_process, new_program
from tests.problems import exhaustive

NOTEBOOKS = sorted((Path(__file__).parents[2] / "notebooks").glob("*.ipynb"))
LOCAL_PATH = re.compile(r"site-packages|(?<![\w.:/])/(home|Users|tmp|work|root|opt|usr)/")
SLOW = {"learning", "many-seeds", "tempering", "tuning"}  # other tests make the same calls
MODELS = {"atmosphere": "dinosaur", "ocean": "pyqg_jax"}

each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def pictures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


def skip_without_its_model(path):
    if path.stem in MODELS and not importlib.util.find_spec(MODELS[path.stem]):
        pytest.skip(f"needs the extra '{path.stem}'")


def test_there_are_notebooks():
    assert NOTEBOOKS


@each_notebook
def test_stored_outputs(path):
    notebook = nbformat.read(path, as_version=4)
    counts = [cell.execution_count for cell in notebook.cells if cell.cell_type == "code"]
    assert counts == list(range(1, len(counts) + 1)), "restart, run all cells, and save"
    assert pictures(notebook) > 0
    assert path.stat().st_size < 400_000
    for output in outputs(notebook):
        text = output.get("text", "") + output.get("data", {}).get("text/plain", "")
        assert output.output_type != "error"
        assert "Warning" not in text
        assert not LOCAL_PATH.search(text)


@pytest.mark.parametrize(
    "path",
    [exhaustive(path) if path.stem in SLOW else path for path in NOTEBOOKS],
    ids=lambda path: path.stem,
)
def test_runs(path, tmp_path, capsys):
    skip_without_its_model(path)
    stored, drawn = nbformat.read(path, as_version=4), 0
    cells = [cell.source for cell in stored.cells if cell.cell_type == "code"]
    if any(map(needs_a_new_process, cells)):
        test_runs_in_a_new_kernel(path, tmp_path)
        return
    with new_program(tmp_path) as run:
        for cell in cells:
            run(cell)
            for number in plt.get_fignums():
                plt.figure(number).draw_without_rendering()
                drawn += 1
            plt.close("all")
    assert drawn == pictures(stored)
    assert "Warning" not in "".join(capsys.readouterr())


@each_notebook
@pytest.mark.exhaustive
def test_runs_in_a_new_kernel(path, tmp_path):
    skip_without_its_model(path)
    stored, notebook = (nbformat.read(path, as_version=4) for _ in range(2))
    # Without the tests' backend, so that pictures are drawn as they are for a reader.
    environment = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    environment["IPYTHONDIR"] = str(tmp_path / "ipython")
    environment["JAXDA_QUICK"] = "1"  # a slow notebook takes fewer steps
    client = nbclient.NotebookClient(notebook, timeout=600, startup_timeout=300)
    client.execute(cwd=tmp_path, env=environment)
    assert pictures(notebook) == pictures(stored)
    assert not [output.text for output in outputs(notebook) if "Warning" in output.get("text", "")]
