"""Every notebook runs at small size, both without the public recordings and with them."""

from pathlib import Path

import matplotlib
import pytest

nbformat = pytest.importorskip("nbformat")
nbclient = pytest.importorskip("nbclient")

FOLDER = Path(__file__).resolve().parent.parent / "notebooks"
NOTEBOOKS = sorted(path.name for path in FOLDER.glob("*.ipynb"))
RECORDINGS = {
    "encoder.ipynb": "mc_maze_small.h5",
    "mc_maze.ipynb": "mc_maze_trial_748.csv",
    "reaches.ipynb": "mc_maze_small.h5",
    "inputs.ipynb": "clicks.npz",
    "manifolds.ipynb": "place_cells.npz",
}


@pytest.fixture(autouse=True)
def small(monkeypatch):
    monkeypatch.setenv("HSDE_SMALL", "1")


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


@pytest.mark.parametrize("name", NOTEBOOKS)
def test_is_stored_with_small_figures_and_runs_without_data(name, monkeypatch, tmp_path):
    monkeypatch.setenv("HSDE_DATA", str(tmp_path))
    monkeypatch.delenv("MPLBACKEND", raising=False)  # it would turn the kernel's inline figures off
    notebook = nbformat.read(FOLDER / name, as_version=4)
    assert any("image/png" in own.get("data", {}) for cell in code_cells(notebook) for own in cell.outputs)
    assert (FOLDER / name).stat().st_size < 400_000
    nbclient.NotebookClient(notebook, timeout=1200, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in code_cells(notebook) for output in cell.outputs]
    figures = [output.data for output in outputs if "Figure" in output.get("data", {}).get("text/plain", "")]
    assert figures
    assert all("image/png" in figure for figure in figures)
    if name in RECORDINGS:
        assert any("SIMULATED" in output.get("text", "") for output in outputs)


@pytest.mark.filterwarnings("ignore:.*non-interactive")
@pytest.mark.parametrize(("name", "recording"), RECORDINGS.items())
def test_runs_on_the_public_recording(name, recording, public_data, monkeypatch, capsys):
    monkeypatch.setenv("HSDE_DATA", str(public_data(recording).parent))
    matplotlib.use("agg")
    variables = {}
    for cell in code_cells(nbformat.read(FOLDER / name, as_version=4)):
        exec(cell.source, variables)  # in this process, which spares starting a kernel
    assert "SIMULATED" not in capsys.readouterr().out
    assert variables["posterior"].mean.isfinite().all() if "posterior" in variables else variables["figure"].axes
