"""Draws the gallery by running the code of docs/plots.md: python docs/images/gallery.py"""

import io
import re
from pathlib import Path

from PIL import Image

FOLDER = Path(__file__).parent
variables = {}
for code, image in re.findall(
    r"```python\n(.*?)```\n+(?:!\[.*?\]\(images/(.*?)\))?", (FOLDER.parent / "plots.md").read_text(), re.DOTALL
):
    exec(code, variables)
    if image:
        variables["figure"].savefig(file := io.BytesIO(), dpi=80)
        small = Image.open(file).convert("RGB").quantize(192, Image.Quantize.FASTOCTREE)
        small.putpalette([255 if value > 245 else value for value in small.getpalette()])  # keeps the paper white
        small.save(FOLDER / image, optimize=True)
