"""What all the figures share: checks of their arguments, and then axes, legends and the drawing of curves.

A `Posterior` is turned into results like those of `infer`, so that each figure is written once.
"""

import io
import numbers
from collections.abc import Iterable, Mapping, Sequence
from math import ceil, floor, log10
from typing import TYPE_CHECKING, Any, TypeAlias, TypeGuard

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
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from torch_hsde._utils.parameters import check_positive
from torch_hsde.analysis.curves import AREA, UNLISTED, Curve
from torch_hsde.analysis.posteriors import drift_std
from torch_hsde.analysis.queries import Colors, as_hex, as_number, check_results, inside_trials, named_channels, thinned
from torch_hsde.posterior import Posterior

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

Inferred: TypeAlias = "Dataset | Posterior"
Arrays: TypeAlias = "ArrayLike | Tensor | Dataset | None"  # one trial or many; results only where a figure says so
Lengths = Sequence[int] | Tensor | None


def are_results(source: object) -> TypeGuard["Dataset"]:
    if is_labelled := hasattr(source, "data_vars"):
        check_results(source)  # type: ignore[arg-type]
    return is_labelled


def as_results(source: Inferred, dt: float | None, start: float = 0.0) -> "Dataset":
    """Results whose bins are consecutive. Those of a `Posterior` begin at `start`, and have no channels.

    They have what those of `infer` lack: `drift_std`, and the draws of inducing points as `point_bin` and `point_mark`.
    """
    import xarray

    if are_results(source):
        if dt not in (None, source.dt):  # mostly a trial's number in the wrong place
            raise TypeError("The results of infer know their dt; give the other arguments by name, as in trial=2.")
        if not np.allclose(np.diff(source.time), source.dt, rtol=1e-3):
            raise ValueError("This figure needs consecutive bins; select times with a slice, and without a step.")
        return source
    if not isinstance(source, Posterior):
        raise TypeError(f"Expected the results of infer, or a Posterior, not a {type(source).__name__}.")
    dt, dims = _step(dt), ("trial", "time", "latent")
    series = {
        "latents": source.mean,
        "latent_std": source.std,
        "drift": source.drift_mean,
        "drift_std": drift_std(source),
        "event_probability": source.event_probability,
    }
    results = xarray.Dataset({name: (dims[: values.ndim], as_array(values)) for name, values in series.items()})
    results = results.where(results.time < xarray.Variable("trial", as_array(source.lengths)))
    results["point_bin"] = ("trial", "draw", "point"), (as_array(source.events.times) / dt).round().astype(int)
    results["point_mark"] = ("trial", "draw", "point", "latent"), as_array(source.events.marks)
    return results.assign_coords(time=start + dt * results.time, latent=results.latent).assign_attrs(dt=dt)


def trial_of(results: "Dataset", trial: int) -> "Dataset":
    """The bins of the trial at that position."""
    selected = results.isel(trial=check_index("trial", trial, len(results.trial)))
    bins = np.flatnonzero(inside_trials(selected))
    if not len(bins):
        raise ValueError(f"Trial {trial} has no bin among these times; select others.")
    return selected.isel(time=slice(bins[0], bins[-1] + 1))


def as_channels(z: Arrays, expected: Arrays, dt: float | None, trial: int, lengths: Lengths, start: float) -> tuple:
    """That `trial` of results or arrays: its time, dt, observed and expected values (time, channels), and names.

    A figure that shows no prediction gives `z` as `expected`.
    """
    if not are_results(z):
        dt, observed = _step(dt), one_trial("z", z, trial, lengths)
        time, names = start + dt * np.arange(len(observed)), named_channels(None, observed.shape[1])
        return time, dt, observed, prediction_of(observed, expected, trial), names
    if expected is not None and expected is not z:
        raise TypeError("The results of infer hold their prediction; give the other arguments by name, as in trial=2.")
    bins = trial_of(as_results(z, dt), trial)
    return bins.time.values, z.dt, as_array(bins.observed), as_array(bins.rates), list(map(str, z.channel.values))


def prediction_of(observed: NDArray, expected: Arrays, trial: int) -> NDArray:
    """That `trial` of the `expected` values, in the shape of the `observed` (time, channels)."""
    if expected is None:
        raise TypeError("expected is missing; give model.predict(posterior), or pass the results of infer as z.")
    values = one_trial("The prediction", expected, trial)[: len(observed)]
    if values.shape != observed.shape:
        raise ValueError(
            f"The prediction has the shape {values.shape} and the data {observed.shape}; predict these trials."
        )
    return values


def one_trial(name: str, values: Any, trial: int, lengths: Lengths = None) -> NDArray:
    """(time, k) from one trial, (time,) or (time, k), or from many: (batch, time, k) or a list."""
    is_list = isinstance(values, list | tuple) and values and np.ndim(values[0]) == 2
    if is_list or np.ndim(values) == 3:
        values = values[check_index("trial", trial, len(values))]
    array = as_array(values)
    if array.ndim not in (1, 2) or not array.size:
        raise ValueError(f"{name} must be (time, k) or (batch, time, k), not {array.shape}.")
    length = None if lengths is None else int(lengths[check_index("trial", trial, len(lengths))])
    return array.reshape(len(array), -1)[:length]


def as_array(values: Arrays) -> NDArray:
    return np.asarray(values.detach().cpu().double() if isinstance(values, Tensor) else values, float)


def matched(series: "DataArray", results: "Dataset", what: str) -> "DataArray":
    """At the trials, times and any channels of `results`."""
    try:
        return series.sel({name: results[name].values for name in ("trial", "time", "channel") if name in series.dims})
    except KeyError:
        raise ValueError(
            f"{what} lacks some of the trials, times or channels of the results; select the same."
        ) from None


def check_index(name: str, index: int, count: int) -> int:
    if not isinstance(index, numbers.Integral) or not -count <= index < count:
        raise ValueError(f"{name} must be a whole number from 0 to {count - 1}, not {index!r}.")
    return int(index) % count


def as_list(channels: object) -> list:
    return list(channels) if isinstance(channels, Iterable) and not isinstance(channels, str) else [channels]


def channel_index(channel: int | str, names: list[str]) -> int:
    if not isinstance(channel, str):
        return check_index("A channel", channel, len(names))
    if channel not in names:
        raise ValueError(f"No channel is named {channel!r}; give channel_names, or the channel's index.")
    return names.index(channel)


def _step(dt: float | None) -> float:
    if dt is None:
        raise TypeError("dt is missing; give the seconds in a bin, or pass the results of infer, which know them.")
    return check_positive("dt", dt)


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


def panels(ax: Panels, count: int, size: tuple[float, float] = (2.9, 2.2), projection: str | None = None) -> list[Axes]:
    """The user's axes, one for each of `count` panels; or a new figure's, three in a row, each of that `size`."""
    if ax is None:
        rows, columns = ceil(count / 3), min(3, count)
        figure = new_figure(0.8 + size[1] * rows, 0.5 + size[0] * columns)
        return [figure.add_subplot(rows, columns, index + 1, projection=projection) for index in range(count)]
    axes = np.array(ax, object).ravel()
    if len(axes) != count:
        raise ValueError(f"ax must hold one Axes for each panel, {count} here, but it holds {len(axes)}.")
    return list(axes)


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
