"""Figures, axes, legends and the drawing of curves, which all the panels share."""

import io
from collections.abc import Iterable, Iterator, Mapping, Sequence
from math import ceil, floor, log10
from typing import Any

import numpy as np
from matplotlib import colormaps, rc_context
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import BoundaryNorm, Colormap, LinearSegmentedColormap, ListedColormap
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import Bbox
from numpy.typing import NDArray

from torch_hsde.analysis.colors import Colors, as_hex, as_number
from torch_hsde.analysis.curves import AREA, UNLISTED, Curve
from torch_hsde.analysis.queries import thinned

Panels = Axes | Sequence[Axes] | NDArray | None  # the user's axes, one for each panel

MOST_POINTS, _MOST_OF_A_PATH = 4000, 50_000  # of a series in time, and of a path in space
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


def new_figure(height: float, width: float = 9) -> Figure:
    """In inches."""
    return DisplayedFigure(figsize=(width, height), layout="constrained")


def time_axes(ax: Axes | None, label: str, start: float, rows: int = 1) -> Axes:
    """`ax`, or the axes of a new figure, labelled for `rows` series in time. A `start` before 0 marks that."""
    ax = ax or new_figure(stack_height(rows)).add_subplot()
    ax.set_xlabel("time (s)")
    ax.set_ylabel(label, parse_math=False)
    ax.spines[["top", "right"]].set_visible(False)
    ax.margins(x=0)
    if start < 0:
        ax.axvline(0, color="k", linestyle=":", linewidth=1)
    return ax


def panels(
    ax: Panels, count: int, size: tuple[float, float] = (2.9, 2.2), projection: str | None = None
) -> Iterator[Axes]:
    """The user's axes, one for each of `count` panels; or a new figure's, three in a row, each of that `size`."""
    if ax is None:
        rows, columns = ceil(count / 3), min(3, count)
        figure = new_figure(0.8 + size[1] * rows, 0.5 + size[0] * columns)
        return (figure.add_subplot(rows, columns, index + 1, projection=projection) for index in range(count))
    axes = np.array(ax, object).ravel()
    if len(axes) != count:
        raise ValueError(f"ax must hold one Axes for each panel, {count} here, but it holds {len(axes)}.")
    return iter(axes)


def draw(ax: Axes, curves: Iterable[Curve]) -> dict[str, Line2D]:
    """Returns the entries for a `legend`. A long curve is reduced to what a screen can show."""
    entries: dict[str, Line2D] = {}
    for name, color, style, points in curves:
        if style is AREA:
            ax.fill_between(*_envelope(*points), color=color, alpha=style.alpha, linewidth=0)
            continue
        if len(points[0]) > 2 * MOST_POINTS:
            if len(points) == 2 and (np.diff(points[0]) > 0).all():  # a series in time still reaches every peak
                time, low, high = _envelope(points[0], points[1], points[1])
                points = time.repeat(2), np.c_[low, high].ravel()
            else:
                points = thinned(np.transpose(points), _MOST_OF_A_PATH).T
        (line,) = ax.plot(*points, color=color, **style._asdict())
        if name and style not in UNLISTED:
            entries.setdefault(name, line)
    return entries


def _envelope(time: NDArray, low: NDArray, high: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """A band, all (time,), on at most `MOST_POINTS` points; it still holds every peak."""
    starts = np.arange(0, len(time), ceil(len(time) / MOST_POINTS))
    return thinned(time, MOST_POINTS), np.fmin.reduceat(low, starts), np.fmax.reduceat(high, starts)


def color_map(given: Colors, default: str) -> Colormap:
    """For values: `given` as a colour map, one through a list of colours, or one from white to a single colour."""
    if isinstance(given, Mapping):
        raise ValueError("These are values without labels; give colors as a colour map's name or a list.")
    if given is None or callable(given) or (isinstance(given, str) and given in colormaps):
        return colormaps.get_cmap(given or default)  # type: ignore[arg-type]
    shades = list(map(as_hex, [given] if isinstance(given, str) else given))
    return LinearSegmentedColormap.from_list("colors", ["white"] * (2 - len(shades)) + shades)


def stack_height(rows: int) -> float:
    """Inches for `rows` series, one above the other."""
    return min(14.0, max(2.6, 0.9 + 0.5 * rows))


def label_rows(ax: Axes, positions: Sequence | NDArray, names: Sequence) -> None:
    every = ceil(len(names) / 32)
    ax.set_yticks(positions[::every], names[::every], parse_math=False)


def scale_bar(ax: Axes, center: float, stretch: float, reach: float, unit: str = "") -> None:
    """A bar of a round size beside a stacked series, which is drawn `stretch` times its size, within `reach`."""
    power = 10.0 ** floor(log10(reach / stretch))
    size = max(step * power for step in (1, 2, 5) if step * power <= reach / stretch or step == 1)
    half, place = size * stretch / 2, ax.get_yaxis_transform()
    ax.add_artist(Line2D([1.01] * 2, [center - half, center + half], color="k", transform=place, clip_on=False))
    ax.text(1.02, center, f"{size:g}{unit}", transform=place, va="center", fontsize="small")


def legend(
    ax: Axes, entries: Mapping, beside: bool = False, title: str | None = None, among: Sequence[Axes] = ()
) -> Figure:
    """Labels the artists in `entries` by their names, above the panel, and returns the finished figure.

    One `beside` the panel takes its room from all the panels that it is `among`. Many numbers get a colour bar.
    """
    figure, among = ax.figure.figure, among or [ax]  # the whole figure, even of a subfigure
    place: dict[str, Any] = {"loc": "lower right", "bbox_to_anchor": (1, 1), "ncols": min(len(entries), 5)}
    numbers = [name for name in entries if np.isfinite(as_number(name))]
    if beside and len(numbers) > _MOST_NUMBERS:
        _color_bar(among, {float(name): entries[name].get_color() for name in numbers}, title)
        entries = {name: entries[name] for name in entries if name not in numbers}
        place, beside, title = {"loc": "upper right"}, False, None
    if not entries:
        return figure
    is_ours, is_first = isinstance(ax.figure, DisplayedFigure) and ax is figure.axes[-1], not ax.get_legend()
    if beside:
        rows = max(1, int(3.5 * figure.get_figheight() if is_ours else 5 * ax.bbox.height / figure.dpi))
        anchor, columns = (1.15 if ax.name == "3d" else 1.02, 0.5), ceil(len(entries) / rows)
        place = {"loc": "center left", "bbox_to_anchor": anchor, "ncols": columns, "columnspacing": 1}
    with rc_context({"text.parse_math": False}):  # matplotlib would typeset `$...$` in the user's names
        box = ax.legend(entries.values(), entries, title=title, frameon=False, fontsize="small", borderpad=0, **place)
    if beside and is_ours:
        _make_room(figure, box)
    elif beside and is_first and not figure.get_layout_engine():
        _squeeze(among, box.get_window_extent().x1 - ax.bbox.x1)
    return figure


def _color_bar(axes: Sequence[Axes], shades: dict[float, str], title: str | None) -> None:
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
    left, _, whole_width, _ = Bbox.union([ax.get_position(True) for ax in axes]).bounds
    share = max(0.3, 1 - pixels / axes[0].figure.bbox.width / whole_width)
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
    figure.set_layout_engine("constrained", rect=(0, 0, width / (width + extra), 1))
