"""Every notebook runs at small size, both without the public recordings and with them."""

import os
from pathlib import Path

import matplotlib
import pytest

nbformat = pytest.importorskip("nbformat")
nbclient = pytest.importorskip("nbclient")
jupyter_client = pytest.importorskip("jupyter_client")

FOLDER = Path(__file__).resolve().parent.parent / "notebooks"
# They share a kernel. Those without pyplot come first, since their figures must show before it has been set up.
NOTEBOOKS = [path.name for path in sorted(FOLDER.glob("*.ipynb"), key=lambda at: (b"pyplot" in at.read_bytes(), at))]
RECORDINGS = {
    "encoder.ipynb": "mc_maze_small.h5",
    "mc_maze.ipynb": "mc_maze_trial_748.csv",
    "reaches.ipynb": "mc_maze_small.h5",
    "inputs.ipynb": "clicks.npz",
    "manifolds.ipynb": "place_cells.npz",
}


@pytest.fixture(scope="module")
def kernel(tmp_path_factory):
    """It finds no recordings. Importing the libraries takes it longer than any notebook does."""
    folder = str(tmp_path_factory.mktemp("notebooks"))
    environment = {**os.environ, "HSDE_SMALL": "1", "HSDE_DATA": folder}
    environment.pop("MPLBACKEND", None)  # it would turn the inline figures off
    manager = jupyter_client.KernelManager(client_class="jupyter_client.AsyncKernelClient")
    manager.start_kernel(cwd=folder, env=environment)
    yield manager
    manager.shutdown_kernel(now=True)


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


@pytest.mark.parametrize("name", NOTEBOOKS)
def test_is_stored_with_small_figures_and_runs_without_data(name, kernel):
    notebook = nbformat.read(FOLDER / name, as_version=4)
    assert any("image/png" in own.get("data", {}) for cell in code_cells(notebook) for own in cell.outputs)
    assert (FOLDER / name).stat().st_size < 400_000
    notebook.cells.insert(0, nbformat.v4.new_code_cell("%reset -f"))  # no name is left from the notebook before
    client = nbclient.NotebookClient(notebook, kernel, timeout=1200)
    try:
        client.execute()
    finally:
        client.kc.stop_channels()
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
    monkeypatch.setenv("HSDE_SMALL", "1")
    matplotlib.use("agg")
    variables = {}
    for cell in code_cells(nbformat.read(FOLDER / name, as_version=4)):
        exec(cell.source, variables)  # in this process, which spares starting a kernel
    assert "SIMULATED" not in capsys.readouterr().out
    assert variables["posterior"].mean.isfinite().all() if "posterior" in variables else variables["figure"].axes
