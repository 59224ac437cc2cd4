"""Figures, colours and text that the panels share."""

import io
import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import permutations
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from torch_hsde.analysis.colors import as_number, colors_of

WIDTH = 9.0  # inches
DATA_COLOR = "0.6"
_MOST_NUMBERS = 24  # in a legend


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


def shades_of(names: Sequence[Any], colors: Any, default: Any) -> list[Any]:
    """The user's `colors` of the named series, or one `default` for all."""
    return [default] * len(names) if colors is None else colors_of(names, colors)


def panels(ax: Any, count: int, columns: int, size: tuple[float, float], **kind: Any) -> Iterator[Any]:
    """The user's axes, one for each of `count` panels; or a new figure's, each of that `size` in inches."""
    if ax is None:
        rows = -(-count // (columns := min(columns, count)))
        figure = new_figure(0.8 + size[1] * rows, 0.5 + size[0] * columns)
        return (figure.add_subplot(rows, columns, index + 1, **kind) for index in range(count))
    if len(axes := list(np.ravel(np.array(ax, dtype=object)))) != count:
        raise ValueError(f"ax must hold one Axes for each panel, {count} here, but it holds {len(axes)}.")
    return iter(axes)


def label_edges(axes: Sequence[Axes]) -> None:
    """Drops an axis' name where the panel below, or the one to the left, has the same."""
    for ax, other in permutations(axes, 2):
        x, y = ax.get_position().p0 - other.get_position().p0
        if abs(x) < 1e-6 < y and other.get_xlabel() in (ax.get_xlabel(), ""):
            ax.set_xlabel("")
            if np.allclose(ax.get_xlim(), other.get_xlim()):
                ax.tick_params(labelbottom=False)
        if abs(y) < 1e-6 < x and other.get_ylabel() in (ax.get_ylabel(), ""):
            ax.set_ylabel("")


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


def legend(
    ax: Axes, entries: Mapping[Any, Any], beside: bool = False, title: str | None = None, among: Sequence[Axes] = ()
) -> None:
    """Labels artists literally: matplotlib would typeset `$...$` and drop names that start with `_`.

    One `beside` the panel takes its room from all the panels that it is `among`. Many numbers get a colour bar.
    """
    place: dict[str, Any] = {"loc": "lower right", "bbox_to_anchor": (1, 1), "ncols": min(len(entries), 5)}
    numbers = {name: value for name in entries if np.isfinite(value := as_number(name))}
    if beside and len(numbers) > _MOST_NUMBERS:
        _color_bar(among or [ax], {value: entries[name].get_color() for name, value in numbers.items()}, title)
        entries = {name: artist for name, artist in entries.items() if name not in numbers}
        place, beside, title = {"loc": "upper right"}, False, None
    if not entries:
        return
    figure, is_first = figure_of(ax), ax.get_legend() is None
    is_ours = isinstance(ax.figure, DisplayedFigure) and ax is figure.axes[-1]
    if beside:
        rows = max(1, int(3.5 * figure.get_figheight() if is_ours else 5 * ax.bbox.height / figure.dpi))
        anchor = 1.15 if ax.name == "3d" else 1.02, 0.5
        place = {"loc": "center left", "bbox_to_anchor": anchor, "ncols": -(-len(entries) // rows), "columnspacing": 1}
    names = [f"{numbers[name]:.4g}" if name in numbers and _is_long(name) else str(name) for name in entries]
    box = ax.legend(list(entries.values()), ["-"] * len(names), frameon=False, fontsize="small", borderpad=0, **place)
    for text, name in zip(box.get_texts(), names if len({*names}) == len(names) else entries, strict=True):
        text.set(text=str(name), parse_math=False)
    if title is not None:
        box.set_title(title)
        box.get_title().set_parse_math(False)
    if beside and is_ours:
        _make_room(figure, box)
    elif beside and is_first and figure.get_layout_engine() is None:
        _squeeze(among or [ax], box.get_window_extent().x1 - ax.bbox.x1)


def _is_long(number: Any) -> bool:
    return len(str(number).partition(".")[2]) > 8


def _color_bar(axes: Sequence[Axes], shades: dict[float, Any], title: str | None) -> None:
    """Each value's colour reaches halfway to its neighbours."""
    values = np.array(sorted(shades))
    edges = np.r_[values[0], (values[1:] + values[:-1]) / 2, values[-1]]
    scale = ScalarMappable(BoundaryNorm(edges, len(values)), ListedColormap([shades[value] for value in values]))
    pad = 0.12 if axes[0].name == "3d" else 0.04
    bar = axes[0].figure.colorbar(scale, ax=axes, shrink=0.8, pad=pad, spacing="proportional", ticks=MaxNLocator(5))
    bar.minorticks_off()
    bar.set_label(title or "", parse_math=False)


def _squeeze(axes: Sequence[Axes], pixels: float) -> None:
    """Frees that much at the right of `axes`, as a colour bar does, in a figure that has no layout to do it."""
    left, right = min(ax.get_position(True).x0 for ax in axes), max(ax.get_position(True).x1 for ax in axes)
    share = max(0.3, 1 - pixels / axes[0].figure.bbox.width / (right - left))
    for ax in axes:
        x, y, width, height = ax.get_position(True).bounds
        ax.set_position((left + share * (x - left), y, share * width, height))
        ax.set_in_layout(True)  # so that a later tight_layout still moves it


def _make_room(figure: Figure, box: Legend) -> None:
    """Widens the figure by a legend at its side. The layout alone lets 3-D axes push one over the edge."""
    width, extra = figure.get_figwidth(), box.get_window_extent().width / figure.dpi + 0.2
    figure.set_figwidth(width + extra)
    box.set_in_layout(False)
    box.set_loc("center right")
    box.set_bbox_to_anchor((1, 0.5), figure.transFigure)
    engine: Any = figure.get_layout_engine()
    engine.set(rect=(0, 0, width / (width + extra), 1))
