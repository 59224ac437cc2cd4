"""The manifold that the latents trace, and how channels are tuned over it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from torch_hsde.analysis.colors import CYCLIC, ORDERED, circle_of, color_map, colors_of
from torch_hsde.analysis.figure_data import group_trials, grouped, label_names, time_label
from torch_hsde.analysis.results import COUNT_UNITS, per_second
from torch_hsde.data.channels import model_names
from torch_hsde.data.names import listed
from torch_hsde.heads.groups import spike_sizes
from torch_hsde.model import HSDE
from torch_hsde.plots.canvas import (
    are_results,
    as_array,
    as_list,
    channel_index,
    check_by,
    check_index,
    figure_of,
    legend,
    matched,
    name_of,
    panels,
)
from torch_hsde.plots.state_space import label_space
from torch_hsde.posterior import Posterior

_MOST_POINTS = 20_000
_COLUMNS = 3
_UNITS = {True: "spikes/s", False: "expected value"}


class _Cloud(NamedTuple):
    """The bins of all trials, of which each `every`th is drawn.

    Attributes:
        points: (n, D) those that are drawn.
        axes: the names of their D coordinates.
        tunings: for each chosen channel its name, its (n,) expected values, and their unit.
    """

    points: np.ndarray
    axes: list[str]
    lengths: list[int]
    every: int
    dt: float
    tunings: list[tuple[str, np.ndarray, str]]


@torch.no_grad()
def manifold(
    model: Any,
    posterior: Any = None,
    color: Any = None,
    channels: Sequence[int | str] = (),
    channel_names: Sequence[str] | None = None,
    dims: Sequence[int] | None = None,
    label: str | None = None,
    cmap: str | None = None,
    *,
    by: str | None = None,
    embedding: Any = None,
    ax: Any = None,
    colors: Any = None,
) -> Figure:
    """Every bin's latent as a dot: once coloured by `color`, and once by each chosen channel's expected value.

    Args:
        model: the results of `infer`; or a model.
        posterior: that model's.
        color: the name of a behaviour or a label of the results; a behaviour, as (batch, time) or one (time,) series
            for each trial; or one label for each trial. By default the time in the trial.
        channels: indices or names.
        channel_names: of all the channels; by default the model's.
        dims: two or three latent dimensions, from 0; by default the first two.
        label: what `color` is.
        cmap: matplotlib's colour map for a behaviour; by default a cyclic one for an angle, and otherwise "viridis".
        by: the name of a label of the results, in place of `color`.
        embedding: `analysis.embed(results)`, to draw in place of the latents.
        ax: one Axes for each panel.
        colors: of the labels; for a behaviour, a colour map or a list of colours to pass through.

    Example:
        >>> figure = plots.manifold(results, by="condition", channels=["unit_3"])
    """
    results, channels = model if are_results(model) else None, as_list(channels)
    if results is not None and posterior is not None:
        raise TypeError("The results of infer need no posterior; give the rest by name, as in color='speed'.")
    check_by(by, model, color, "color")
    color = color if by is None else model[group_trials(model, by)[0]]
    label, is_time, unit = label or (color if isinstance(color, str) else name_of(color)), color is None, "time (s)"
    if results is not None:
        cloud, color, unit = _of_results(results, embedding, channels), _color_in(results, color), time_label(results)
    elif embedding is not None or posterior is None:
        raise TypeError("Give the results of infer, with any embedding; or a model and its posterior.")
    else:
        cloud = _of_posterior(model, posterior, channels, channel_names)
    size = len(cloud.axes)
    dims = list(range(min(2, size))) if dims is None else [check_index("A dimension", dim, size) for dim in dims]
    if len(dims) not in (2, 3):
        raise ValueError("A manifold is drawn in two or three latent dimensions; for one, use plots.latents.")
    values, kinds = _colors(color, cloud.lengths, cloud.dt)
    ends = None if is_time or kinds else circle_of(values, label or "", results)
    points, values = cloud.points[:, dims], values[:: cloud.every]
    axes = panels(ax, 1 + len(channels), _COLUMNS, (4.2, 3.2), projection="3d" if len(dims) == 3 else None)

    def panel(title: str) -> Any:
        own = next(axes)
        if (own.name == "3d") != (len(dims) == 3):
            raise ValueError(f"Cannot draw {len(dims)} dimensions here: flat axes take two, 3-D ones three.")
        own.set_title(title, parse_math=False)
        label_space(own, [cloud.axes[dim] for dim in dims])
        return own

    def shade(own: Any, shades: np.ndarray, order: np.ndarray, unit: str, **palette: Any) -> None:
        dots = own.scatter(*points[order].T, c=shades[order], s=5, linewidths=0, rasterized=True, **palette)
        own.figure.colorbar(dots, ax=own, shrink=0.8, pad=0.15 if len(dims) == 3 else 0.05).set_label(
            unit, parse_math=False
        )

    first = panel(label or ("time in the trial" if is_time else ""))
    entries = {}
    if kinds is None:
        palette = color_map(cmap or colors, CYCLIC if ends else ORDERED)
        limits = dict(zip(("vmin", "vmax"), ends or (), strict=False))
        shade(first, values, np.flatnonzero(np.isfinite(values)), unit * is_time, cmap=palette, **limits)
    else:
        for code, (kind, own) in enumerate(zip(kinds, colors_of(kinds, colors, label), strict=True)):
            first.plot(*points[values == code].T, ".", color=own, markersize=3)
            entries[kind] = Line2D([], [], color=own, marker="o", linestyle="")  # large enough to show its colour
    for name, tuning, unit in cloud.tunings:
        shade(panel(name), tuning, tuning.argsort(), unit, cmap="magma_r")
    legend(first, entries, beside=True)
    return figure_of(first)


def _of_posterior(model: HSDE, posterior: Posterior, channels: Sequence[int | str], given_names: Any) -> _Cloud:
    names, lengths = [f"channel {index}" for index in range(model.num_channels)], posterior.lengths.tolist()
    if model.channel_names or given_names is not None:
        names = model_names(model.channel_names, given_names, model.num_channels)
    if len(channels) and len(names) != model.num_channels:
        raise ValueError(
            f"channel_names has {len(names)} names; give one for each of the {model.num_channels} channels."
        )
    chosen = [channel_index(channel, names, model.num_channels) for channel in channels]
    inside = torch.arange(posterior.mean.shape[1], device=posterior.lengths.device) < posterior.lengths[:, None]
    every, tunings = -(-sum(lengths) // _MOST_POINTS), []
    mean, covariance = posterior.mean[inside][::every], posterior.covariance[inside][::every]
    if chosen:
        pieces = zip(mean.split(1000), covariance.split(1000), strict=True)
        expected = as_array(torch.cat([model.head.predict(*part)[:, chosen] for part in pieces]))
        for channel, tuning in zip(chosen, expected.T, strict=True):
            is_count = bool(spike_sizes(model.head)[channel] == 1)
            tunings.append((str(names[channel]), tuning / (model.dt if is_count else 1), _UNITS[is_count]))
    return _Cloud(as_array(mean), [f"latent {dim}" for dim in range(mean.shape[1])], lengths, every, model.dt, tunings)


def _inside(results: Any) -> np.ndarray:
    return np.isfinite(results.latents.values[..., 0])


def _of_results(results: Any, embedding: Any, channels: Sequence[int | str]) -> _Cloud:
    inside, names = _inside(results), list(map(str, results.channel.values))
    space = results.latents if embedding is None else embedding
    if getattr(space, "dims", ())[:2] != ("trial", "time"):
        raise ValueError("embedding must be analysis.embed of these same results.")
    space = space if embedding is None else matched(space, results, "embedding")
    every, unit = -(-int(inside.sum()) // _MOST_POINTS), _UNITS[results.rates.attrs.get("units") == COUNT_UNITS]
    tunings = [
        (names[index], per_second(results.isel(channel=index), "rates").values[inside][::every], unit)
        for index in (channel_index(channel, names, len(names)) for channel in channels)
    ]
    axes = [f"{space.dims[2]} {own}" for own in space[space.dims[2]].values]
    return _Cloud(space.values[inside][::every], axes, inside.sum(1).tolist(), every, results.attrs["dt"], tunings)


def _color_in(results: Any, color: Any) -> Any:
    """`color` as `_colors` takes it, if it is a name, or a series on the time axis of the `results`."""
    behaviors = list(results.behavior_name.values) if "behavior" in results else []
    if color is None:
        color = np.broadcast_to(results.time.values, _inside(results).shape)
    if isinstance(color, str):
        if color not in (names := [*behaviors, *label_names(results)]):
            raise ValueError(f"There is no behaviour or label {color!r}; they are: {listed(names)}.")
        color = results.behavior.sel(behavior_name=color) if color in behaviors else results[color]
    if getattr(color, "shape", None) == (inside := _inside(results)).shape:
        return [series[own] for series, own in zip(np.asarray(color), inside, strict=True)]
    return color.values if hasattr(color, "dims") else color


def _colors(color: Any, lengths: list[int], dt: float) -> tuple[np.ndarray, list[Any] | None]:
    """A value (N,) for each bin of all trials; for labels, an index into the kinds that are returned too."""
    if color is None:
        return np.concatenate([dt * np.arange(length) for length in lengths]), None
    if len(lengths) == 1 and len(color) > 1:
        color = [color]
    if len(color) == len(lengths) and all(np.ndim(part) == 0 for part in color):
        groups, codes = grouped(color, len(lengths)), np.empty(len(lengths), int)
        for code, trials in enumerate(groups.values()):
            codes[trials] = code
        return np.repeat(codes, lengths), list(groups)
    series = [as_array(part) for part in color]
    if len(series) != len(lengths) or any(
        part.ndim == 0 or part.size != len(part) or len(part) < length
        for part, length in zip(series, lengths, strict=True)
    ):
        raise ValueError(
            f"color must hold one label, or one series with a single value in every bin, for each of the "
            f"{len(lengths)} trials."
        )
    return np.concatenate([part.ravel()[:length] for part, length in zip(series, lengths, strict=True)]), None
