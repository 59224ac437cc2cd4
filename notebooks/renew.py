"""Runs the notebooks, and stores them with small figures: make notebooks, or python notebooks/renew.py [NAME ...]

Set HSDE_DATA to the folder of public recordings; without it, the notebooks that use them simulate their data.
"""

import base64
import io
import sys
import tempfile
from pathlib import Path

import nbclient
import nbformat
from PIL import Image

WIDTH, COLORS = 800, 96


def shrunk(png: str) -> str:
    image, file = Image.open(io.BytesIO(base64.b64decode(png))).convert("RGB"), io.BytesIO()
    image.thumbnail((WIDTH, 4 * WIDTH))
    image.quantize(COLORS, Image.Quantize.FASTOCTREE).save(file, "png", optimize=True)
    return base64.b64encode(file.getvalue()).decode()


def renew(path: Path) -> None:
    notebook = nbformat.read(path, as_version=4)
    metadata = dict(notebook.metadata)
    with tempfile.TemporaryDirectory() as folder:
        options = {"record_timing": False, "coalesce_streams": True, "resources": {"metadata": {"path": folder}}}
        nbclient.NotebookClient(notebook, timeout=None, **options).execute()
    for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
        # Progress bars and warnings name the machine's own paths.
        cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
        for data in (output.data for output in cell.outputs if "data" in output):
            data.pop("text/html", None)
            if "image/png" in data:
                data["image/png"] = shrunk(data["image/png"])
    notebook.metadata = nbformat.from_dict(metadata)
    nbformat.write(notebook, path)
    print(f"{path.name}: {path.stat().st_size / 1000:.0f} kB", flush=True)


if __name__ == "__main__":
    for path in sorted(Path(__file__).parent.glob("*.ipynb")):
        if path.stem in sys.argv[1:] or len(sys.argv) == 1:
            renew(path)
