"""Figures, colours and text that the panels share."""

import io
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.lines import Line2D

WIDTH = 9.0  # inches
DATA_COLOR = "0.6"


class DisplayedFigure(Figure):
    """A notebook shows a plain `Figure` only after pyplot has been set up."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()

    def show(self, warn: bool = True) -> None:
        """Hands the figure to pyplot, which shows it as it would its own."""
        from matplotlib import pyplot

        if self.canvas.manager is None:
            pyplot.figure(FigureClass=lambda *_, **__: self)  # type: ignore[arg-type]
        pyplot.show()


def new_figure(height: float, width: float = WIDTH) -> Figure:
    return DisplayedFigure(figsize=(width, height), layout="constrained")


def time_axes(ax: Axes | None, label: str, height: float = 2.6, start: float = 0.0) -> Axes:
    """`ax`, or the axes of a new figure, labelled for a series in time. If it starts before 0, that is marked."""
    ax = new_figure(height).add_subplot() if ax is None else ax
    ax.set_xlabel("time (s)")
    ax.set_ylabel(label, parse_math=False)
    ax.spines[["top", "right"]].set_visible(False)
    ax.margins(x=0)
    if start < 0:
        ax.axvline(0, color="k", linestyle=":", linewidth=1)
    return ax


def figure_of(ax: Axes) -> Figure:
    figure: Any = ax.figure
    return figure.figure  # a subfigure's is the whole figure, and a figure's is itself


def color(index: int) -> Any:
    return colormaps["tab10"](index % 10)


def panels(ax: Any, count: int, columns: int, size: tuple[float, float], **kind: Any) -> Iterator[Any]:
    """The user's axes, one for each of `count` panels; or a new figure's, each of that `size` in inches."""
    if ax is None:
        rows = -(-count // (columns := min(columns, count)))
        figure = new_figure(0.8 + size[1] * rows, 0.5 + size[0] * columns)
        return (figure.add_subplot(rows, columns, index + 1, **kind) for index in range(count))
    if len(axes := list(np.ravel(np.array(ax, dtype=object)))) != count:
        raise ValueError(f"ax must hold one Axes for each panel, {count} here, but it holds {len(axes)}.")
    return iter(axes)


def stack_height(rows: int) -> float:
    """Inches for `rows` series, one above the other."""
    return min(14.0, max(2.6, 0.9 + 0.5 * rows))


def label_rows(ax: Axes, positions: Sequence[float], names: Sequence[Any]) -> None:
    every = -(-len(names) // 32)
    ax.set_yticks(positions[::every], [str(name) for name in names[::every]], parse_math=False)


def scale_bar(ax: Axes, center: float, stretch: float, reach: float, unit: str = "") -> None:
    """A bar of a round size beside a stacked series, which is drawn `stretch` times its size, within `reach`."""
    power = 10.0 ** math.floor(math.log10(reach / stretch))
    size = max(step * power for step in (1, 2, 5) if step == 1 or step * power <= reach / stretch)
    half, place = size * stretch / 2, ax.get_yaxis_transform()
    ax.add_artist(Line2D([1.01] * 2, [center - half, center + half], color="k", transform=place, clip_on=False))
    ax.text(1.02, center, f"{size:g}{unit}", transform=place, va="center", fontsize="small")


def legend(ax: Axes, entries: Mapping[Any, Any], beside: bool = False, title: str | None = None) -> None:
    """Labels artists literally: matplotlib would typeset `$...$` and drop names that start with `_`."""
    if not entries:
        return
    place: dict[str, Any] = {"loc": "lower right", "bbox_to_anchor": (1, 1), "ncols": min(len(entries), 5)}
    if beside:
        rows = max(1, int(3.5 * figure_of(ax).get_figheight()))
        place = {"loc": "center left", "bbox_to_anchor": (1.08, 0.5), "ncols": -(-len(entries) // rows)}
    blanks = ["-"] * len(entries)
    box = ax.legend(list(entries.values()), blanks, frameon=False, fontsize="small", borderpad=0, **place)
    for text, name in zip(box.get_texts(), entries, strict=True):
        text.set(text=str(name), parse_math=False)
    if title is not None:
        box.set_title(title)
        box.get_title().set_parse_math(False)
    if beside and isinstance(figure := ax.figure, DisplayedFigure):
        _make_room(figure, box)


def _make_room(figure: Figure, box: Legend) -> None:
    """Widens the figure by a legend at its side. The layout alone lets 3-D axes push one over the edge."""
    width, extra = figure.get_figwidth(), box.get_window_extent().width / figure.dpi + 0.2
    figure.set_figwidth(width + extra)
    box.set_in_layout(False)
    box.set_loc("center right")
    box.set_bbox_to_anchor((1, 0.5), figure.transFigure)
    engine: Any = figure.get_layout_engine()
    engine.set(rect=(0, 0, width / (width + extra), 1))
