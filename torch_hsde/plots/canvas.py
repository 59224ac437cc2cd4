"""Figures, colours and text that the panels share."""

import io
from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

WIDTH = 9.0  # inches
DATA_COLOR = "0.6"


class DisplayedFigure(Figure):
    """A notebook shows a plain `Figure` only after pyplot has been set up."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def new_figure(height: float, width: float = WIDTH) -> Figure:
    return DisplayedFigure(figsize=(width, height), layout="constrained")


def time_axes(ax: Axes | None, label: str, height: float = 2.6) -> Axes:
    """`ax`, or the axes of a new figure, labelled for a series in time."""
    ax = new_figure(height).add_subplot() if ax is None else ax
    ax.set_xlabel("time (s)")
    ax.set_ylabel(label, parse_math=False)
    ax.spines[["top", "right"]].set_visible(False)
    ax.margins(x=0)
    return ax


def figure_of(ax: Axes) -> Figure:
    figure: Any = ax.figure
    return figure.figure  # a subfigure's is the whole figure, and a figure's is itself


def color(index: int) -> Any:
    return colormaps["tab10"](index % 10)


def distinct_colors(count: int) -> list[Any]:
    if count <= 10:
        return [color(index) for index in range(count)]
    return [colormaps["turbo"](index / (count - 1)) for index in range(count)]


def stack_height(rows: int) -> float:
    """Inches for `rows` series, one above the other."""
    return min(14.0, max(2.6, 0.9 + 0.5 * rows))


def label_rows(ax: Axes, positions: Sequence[float], names: Sequence[Any]) -> None:
    every = -(-len(names) // 32)
    ax.set_yticks(positions[::every], [str(name) for name in names[::every]], parse_math=False)


def legend(ax: Axes, entries: Mapping[Any, Any], beside: bool = False) -> None:
    """Labels artists literally: matplotlib would typeset `$...$` and drop names that start with `_`."""
    if not entries:
        return
    place: dict[str, Any] = (
        {"loc": "center left", "bbox_to_anchor": (1.08, 0.5), "ncols": -(-len(entries) // 16)}
        if beside
        else {"loc": "lower right", "bbox_to_anchor": (1, 1), "ncols": min(len(entries), 5), "borderpad": 0}
    )
    box = ax.legend(list(entries.values()), ["-"] * len(entries), frameon=False, fontsize="small", **place)
    for text, name in zip(box.get_texts(), entries, strict=True):
        text.set(text=str(name), parse_math=False)
