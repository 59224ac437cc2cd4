"""Figures, colours and text that the panels share.

Picks series out of batches, and reduces long ones to what a screen can show.

Lets every figure take the results of `infer` in place of arrays or a posterior.
"""

import io
import math
import numbers
from collections.abc import Iterator, Mapping, Sequence
from itertools import permutations
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from torch.nn.utils.rnn import pad_sequence

from torch_hsde._utils.parameters import check_positive
from torch_hsde.analysis.colors import as_number, colors_of
from torch_hsde.analysis.figure_data import block_means, block_size, likely_points
from torch_hsde.analysis.results import check_results
from torch_hsde.posterior import Events, Posterior

MOST_POINTS = 4000


def as_array(values: Any) -> np.ndarray:
    if isinstance(values, torch.Tensor):
        return values.detach().cpu().double().numpy()
    return np.asarray(values, dtype=np.float64)


def check_index(name: str, index: Any, count: int) -> int:
    if not isinstance(index, numbers.Integral) or not -count <= int(index) < count:
        raise ValueError(f"{name} must be a whole number from 0 to {count - 1}, not {index!r}.")
    return int(index) % count


def as_list(channels: Any) -> list[Any]:
    return [channels] if isinstance(channels, str | numbers.Integral) else list(channels)


def channel_index(channel: int | str, names: Any, count: int) -> int:
    if not isinstance(channel, str):
        return check_index("A channel", channel, count)
    if names is None or channel not in list(names):
        raise ValueError(f"No channel is named {channel!r}; give channel_names, or the channel's index.")
    return list(names).index(channel)


def one_trial(name: str, values: Any, trial: int, lengths: Any = None) -> np.ndarray:
    """(time, k) from one trial, (time,) or (time, k), or from many: (batch, time, k) or a list."""
    is_list = isinstance(values, list | tuple) and len(values) > 0 and np.ndim(values[0]) == 2
    if is_list or np.ndim(values) == 3:
        values = values[check_index("trial", trial, len(values))]
    array = as_array(values)
    if array.ndim not in (1, 2) or array.size == 0:
        raise ValueError(f"{name} must be (time, k) or (batch, time, k), not {array.shape}.")
    length = None if lengths is None else int(lengths[check_index("trial", trial, len(lengths))])
    return array.reshape(len(array), -1)[:length]


def is_counts(values: np.ndarray) -> bool:
    seen = values[~np.isnan(values)]
    return bool(((seen >= 0) & (seen == seen.round())).all())


def is_events(values: np.ndarray) -> bool:
    """Whether they are mostly zeros and never negative, like deconvolved calcium."""
    return not (values < 0).any() and np.sum(values == 0) > np.sum(values > 0)


def envelope(time: np.ndarray, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A band, all (time,), on at most `MOST_POINTS` points; it still holds every peak."""
    size = block_size(len(time), MOST_POINTS)
    starts = np.arange(0, len(time), size)
    return block_means(time, size), np.fmin.reduceat(low, starts), np.fmax.reduceat(high, starts)


def outline(time: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A line, both (time,), on few enough points to draw quickly; it still reaches every peak."""
    if len(time) <= 2 * MOST_POINTS:
        return time, values
    middle, low, high = envelope(time, values, values)
    return middle.repeat(2), np.stack([low, high], 1).ravel()


if TYPE_CHECKING:
    from xarray import Dataset


class Inferred(NamedTuple):
    """A `posterior` with what a figure needs beside it.

    Attributes:
        trial: which of its trials to draw.
        start: the time of that trial's first bin.
        names: of the latents.
        points: what its events are.
    """

    posterior: Posterior
    dt: float
    trial: int
    start: float
    names: list[str]
    points: str = "inducing points (one draw)"


def are_results(value: Any) -> bool:
    if is_labelled := hasattr(value, "data_vars"):
        check_results(value)
    return is_labelled


def check_by(by: str | None, source: Any, other: Any, name: str) -> None:
    """`other` is the argument, called `name`, that gives the labels themselves."""
    if by is not None and (other is not None or not are_results(source)):
        raise TypeError(f"by names a label of the results of infer; give either those and by, or labels as {name}.")


def name_of(values: Any) -> str | None:
    """That of a DataArray or a Series."""
    return name if isinstance(name := getattr(values, "name", None), str) else None


def step(dt: float | None) -> float:
    if dt is None:
        raise TypeError("dt is missing; give the seconds in a bin, or pass the results of infer, which know them.")
    return check_positive("dt", dt)


def with_bins(results: "Dataset") -> "Dataset":
    """Without the trials that a selection has left empty."""
    if not (kept := results.latents.notnull().any(("time", "latent")).values).any():
        raise ValueError("No trial has a bin among these times; select others.")
    return results if kept.all() else results.isel(trial=kept)


def matched(series: Any, results: "Dataset", what: str) -> Any:
    """A DataArray at the trials, times and any channels of `results`."""
    try:
        return series.sel({name: results[name].values for name in ("trial", "time", "channel") if name in series.dims})
    except KeyError:
        raise ValueError(
            f"{what} lacks some of the trials, times or channels of the results; select the same."
        ) from None


def trial_of(results: "Dataset", trial: int) -> "Dataset":
    """The bins of the trial at that position."""
    own = results.isel(trial=check_index("trial", trial, results.sizes["trial"]))
    if not len(inside := np.flatnonzero(np.isfinite(own.latents.values).any(1))):
        raise ValueError(f"Trial {trial} has no bin among these times; select others.")
    return own.isel(time=slice(inside[0], inside[-1] + 1))


def step_of(results: "Dataset", dt: float | None) -> float:
    """Refuses a `dt` that is not theirs, which is mostly a trial's number in the wrong place."""
    if dt is not None and dt != results.attrs["dt"]:
        raise TypeError("The results of infer know their dt; give the other arguments by name, as in trial=2.")
    if not np.allclose(np.diff(results.time.values), results.attrs["dt"], rtol=1e-3):
        raise ValueError("This figure needs consecutive bins; select times with a slice, and without a step.")
    return results.attrs["dt"]


def data_of(z: Any, expected: Any, dt: float | None, trial: int, start: float) -> tuple[Any, Any, float, float, Any]:
    """`z`, `expected`, `dt` and `start` as they are, and no names; or those of one trial, if `z` are results."""
    if not are_results(z):
        return z, expected, step(dt), start, None
    if expected is not None:
        raise TypeError("The results of infer hold their prediction; give the other arguments by name, as in trial=2.")
    own = trial_of(z, trial)
    return own.observed.values, own.rates.values, step_of(z, dt), float(own.time[0]), list(map(str, z.channel.values))


def inferred(source: Any, dt: float | None, trial: int | None, start: float = 0.0) -> Inferred:
    """Of a posterior, or of results: of that `trial`, or of all. Results have no draws, and no band on the drift."""
    if not are_results(source):
        if not hasattr(source, "drift_mean"):
            raise TypeError(f"Expected the results of infer, or a Posterior, not a {type(source).__name__}.")
        names = [f"latent {dim}" for dim in range(source.mean.shape[-1])]
        return Inferred(source, step(dt), check_index("trial", trial or 0, len(source.mean)), start, names)
    source, dt = source[["latents", "latent_std", "drift", "event_probability"]], step_of(source, dt)
    trials = [trial_of(source, own) for own in (range(source.sizes["trial"]) if trial is None else [trial])]

    def padded(parts: Any) -> torch.Tensor:
        return pad_sequence([torch.tensor(part) for part in parts], batch_first=True)

    mean, std, drift, probability = (padded(own[name].values for own in trials) for name in source.data_vars)
    steps = [likely_points(own.event_probability.values) for own in trials]
    times = padded(dt * own for own in steps)[:, None]
    marks = padded(own.drift.values[at] for own, at in zip(trials, steps, strict=True))[:, None]
    events = Events(times, times.diff(prepend=times.new_zeros(len(times), 1, 1)), marks, (times > 0).sum(2))
    covariance, lengths = std.square().diag_embed(), torch.tensor([own.sizes["time"] for own in trials])
    unknown = torch.zeros(()).expand_as(covariance)
    posterior = Posterior._make([mean, covariance, drift, unknown, probability, events, None, None, lengths])
    names = [f"latent {dim}" for dim in source.latent.values]
    return Inferred(posterior, dt, 0, float(trials[0].time[0]), names, "likely inducing points")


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
