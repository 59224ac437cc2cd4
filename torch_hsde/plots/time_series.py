"""One trial against time: its data, their prediction, its latents and its inducing points, and all in one figure.

Observations and predictions are one trial (time, channels), or many, (batch, time, channels) or a list, of which
`trial` picks one. `lengths` (batch,) cuts off padding. `start` is the time of the first bin, in seconds.
"""

from collections.abc import Mapping, Sequence
from math import ceil
from typing import TYPE_CHECKING

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.linalg import lstsq
from numpy.typing import NDArray

from torch_hsde.analysis.curves import (
    DASHED,
    DOTS,
    LINE,
    RED,
    THIN,
    Curve,
    Style,
    is_counts,
    is_sparse,
    latent_curves,
    points_of,
    raster,
)
from torch_hsde.analysis.queries import (
    BAND,
    Colors,
    are_informative,
    colors_of,
    latent_names,
    liveliest,
    named_channels,
    thinned,
)
from torch_hsde.data import Recording
from torch_hsde.data.names import find_columns, take_columns
from torch_hsde.heads.groups import has_given_loadings
from torch_hsde.model import HSDE
from torch_hsde.plots.canvas import (
    MOST_POINTS,
    Arrays,
    Inferred,
    Lengths,
    Panels,
    are_results,
    as_array,
    as_channels,
    as_list,
    as_results,
    channel_index,
    check_index,
    color_map,
    draw,
    label_rows,
    legend,
    matched,
    new_figure,
    one_trial,
    panels,
    prediction_of,
    scale_bar,
    stack_height,
    time_axes,
    trial_of,
)
from torch_hsde.posterior import Posterior, map_trials

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

_MOST_OVERLAID = 3  # channels or latents
_MOST_COLUMNS = 600  # of an image, so that a single spike is still a pixel wide
_DEFAULT_CHANNELS, _COUNT_WINDOWS = 4, 50
_MOST_STEMS, _MOST_BARS = 400, 1000
_ROW = 1.45  # from one stacked channel to the next, each of which spans 1
_DATA_COLOR = "0.6"


def overview(
    model: "Dataset | HSDE",
    z: Arrays = None,
    posterior: Posterior | None = None,
    trial: int = 0,
    truth: Arrays = None,
    *,
    start: float = 0.0,
    channel_names: Sequence[str] | None = None,
    true_events: Arrays = None,
    ax: Panels = None,
    colors: Colors = None,
) -> Figure:
    """The data, the latents, their velocity (the drift), where inducing points lie, and the prediction.

    The points are drawn only if the data locate them, or the true ones are given.

    Args:
        model: the results of `infer`; or a model, with the next two.
        z: the observations, (batch, time, channels), a list of trials or a `Recording`.
        posterior: `model(z)`.
        trial: which one to draw.
        truth: the true latents, (time, k) or (batch, time, k); aligned to the model's unless `W` is given.
        start: the time of the first bin, in seconds. If it is negative, time 0 is marked.
        channel_names: those of `z`, which are matched to the model's; by default the model's own.
        true_events: (n,) the times of this trial's true inducing points, in seconds from its first bin.
        ax: five Axes, one for each panel.
        colors: of the latents.

    Example:
        >>> figure = plots.overview(results, trial=2)
    """
    if truth is not None:
        truth = one_trial("truth", truth, trial)
    if isinstance(model, HSDE) and z is not None and posterior is not None:
        trial = check_index("trial", trial, len(posterior.mean))
        if isinstance(z, Recording):
            channel_names, z = channel_names or z.channel_names, z.trials
        z = one_trial("z", z, trial, posterior.lengths)
        if columns := find_columns(channel_names, model.channel_names, strict=False):
            z = take_columns([torch.tensor(z)], columns)
        if columns or channel_names is None:
            channel_names = model.channel_names
        posterior = map_trials(posterior, lambda tensor: tensor[trial : trial + 1])  # so that no other is predicted
        with torch.no_grad():
            expected = model.predict(posterior)
        results, align = as_results(posterior, model.dt, start), not has_given_loadings(model.head)
        shows_points = are_informative(results.event_probability.values)
    elif are_results(model):
        if z is not None:
            raise TypeError("The results of infer hold their data; give the other arguments by name, as in trial=2.")
        trial_of(model, trial)  # to refuse a wrong one by its own number
        z = results = model.isel(trial=[trial])
        expected, align = None, not model.attrs.get("has_given_loadings")
        shows_points = model.attrs.get("locates_points", are_informative(model.event_probability.values))
    else:
        raise TypeError("Give the results of infer alone, or a model with z and its posterior.")

    shows_points |= true_events is not None
    if not shows_points:  # what is little more than the prior would pass for a finding
        results = results.drop_vars("point_bin", errors="ignore").assign(
            event_probability=0 * results.event_probability
        )
    of_latents = 0.8 * stack_height(len(results.latent))
    heights = [1.8, of_latents, of_latents, 1.3 if shows_points else 0.1, 3]
    if ax is None:
        ax = new_figure(sum(heights) + 0.5).subplots(len(heights), sharex=True, height_ratios=heights)
    axes = panels(ax, len(heights))
    observations(z, results.dt, ax=axes[0], start=start)
    latents(results, ax=axes[1], truth=truth, align=align, colors=colors)
    drift(results, ax=axes[2], colors=colors)
    if shows_points:
        event_probability(results, ax=axes[3], trial=0, truth=true_events)
    else:
        axes[3].set_axis_off()
        axes[3].annotate(
            "The data say little about when the inducing points occur.", (0, 0), xycoords="axes fraction", color="0.4"
        )
    figure = prediction(z, expected, results.dt, ax=axes[4], channel_names=channel_names, start=start)
    for panel in axes:
        panel.label_outer()
    return figure


def observations(
    z: Arrays,
    dt: float | None = None,
    trial: int = 0,
    ax: Axes | None = None,
    lengths: Lengths = None,
    *,
    start: float = 0.0,
    colors: Colors = None,
) -> Figure:
    """The data: lines for up to three channels, a raster of spikes or calcium transients, or else a heat map.

    `colors` are those of the lines, or the image's colour map.

    Example:
        >>> figure = plots.observations(spikes, dt=0.02)
    """
    time, dt, observed, _, names = as_channels(z, z, dt, trial, lengths, start)
    count = len(names)
    if count <= _MOST_OVERLAID:
        ax, shades = (
            time_axes(ax, "value", time[0]),
            colors_of(names, colors, "tab10" if count > 1 else _DATA_COLOR),
        )
        curves = [Curve(name, shades[column], THIN, (time, observed[:, column])) for column, name in enumerate(names)]
        return legend(ax, draw(ax, curves))
    ax, image = time_axes(ax, "channel", time[0]), raster(observed, _MOST_COLUMNS)
    palette, lowest = ("Greys", 0) if is_sparse(observed) else ("RdBu_r", -1)
    ax.imshow(
        # Smoothing keeps every spike when pixels are scarce, and repeating keeps the cells' edges sharp.
        image.T.repeat(ceil(_MOST_COLUMNS / 2 / count), 0).repeat(_MOST_COLUMNS // len(image), 1),
        color_map(colors, palette).with_extremes(bad="wheat"),
        clim=(lowest, 1),
        aspect="auto",
        interpolation="hanning",
        extent=(time[0] - dt / 2, time[-1] + dt / 2, count - 0.5, -0.5),
    )
    rows = [int(row) for row in MaxNLocator(5, integer=True).tick_values(0, count - 1) if 0 <= row < count]
    label_rows(ax, rows, [names[row].removeprefix("channel ") for row in rows])
    return ax.figure.figure


def prediction(
    z: Arrays,
    expected: Arrays = None,
    dt: float | None = None,
    trial: int = 0,
    ax: Axes | None = None,
    lengths: Lengths = None,
    channels: Sequence[int | str] | None = None,
    channel_names: Sequence[str] | None = None,
    *,
    start: float = 0.0,
    colors: Colors = None,
) -> Figure:
    """Data against `model.predict`. Several channels are stacked, each on its own scale.

    Counts and calcium transients are averaged over about 50 windows, since single bins say little about a rate.

    Args:
        z: the observations.
        expected: their expected values.
        dt: the step in seconds.
        trial: which one to draw.
        ax: where to draw.
        lengths: (batch,).
        channels: those to draw; by default the four whose prediction varies most beside their data.
        channel_names: one for every channel of `z`.
        start: the time of the first bin, in seconds.
        colors: of each channel's prediction.

    Example:
        >>> figure = plots.prediction(spikes, model.predict(posterior), dt=0.02, channels=[0, 3])
    """
    time, dt, observed, predicted, names = as_channels(z, expected, dt, trial, lengths, start)
    if channel_names is not None:
        names = named_channels(channel_names, len(names))
    chosen = liveliest(predicted, observed)[:_DEFAULT_CHANNELS] if channels is None else as_list(channels)
    chosen = [channel_index(channel, names) for channel in chosen]
    if not chosen:
        raise ValueError("channels is empty; give at least one, or leave it out.")
    windows, names = _COUNT_WINDOWS if is_sparse(observed) else MOST_POINTS, [names[channel] for channel in chosen]
    data, predicted = thinned(observed[:, chosen], windows), predicted[:, chosen]
    ax = time_axes(ax, names[0] if len(names) == 1 else "", time[0], len(names))
    if len(names) > 1:
        rows, both = -_ROW * np.arange(len(names)), np.r_[data, predicted]
        low, high = np.fmin.reduce(both), np.fmax.reduce(both)
        span = np.where(high > low, high - low, 1)
        data, predicted = ((values - low) / span + rows - 0.5 for values in (data, predicted))
        label_rows(ax, rows, names)
        second, unit = (dt, " Hz") if is_counts(observed) else (1, "")
        for row, stretch in zip(rows, second / span, strict=True):
            ax.axhspan(row - 0.6, row + 0.6, color="0.92")  # whose row a dot lies in
            scale_bar(ax, row, stretch, 0.9, unit)
    data_name = "data" if len(observed) <= windows else f"data, mean of {ceil(len(observed) / windows)} bins"
    curves = [Curve(data_name, _DATA_COLOR, DOTS, (thinned(time, windows), means)) for means in data.T]
    for column, shade in enumerate(colors_of(names, colors, RED)):
        curves.append(Curve("prediction", shade, THIN, (time, predicted[:, column])))
    return legend(ax, draw(ax, curves))


def firing_rate(
    z: Arrays,
    expected: Arrays = None,
    dt: float | None = None,
    trial: int = 0,
    ax: Axes | None = None,
    lengths: Lengths = None,
    channel: int | str | None = None,
    *,
    start: float = 0.0,
    colors: Colors = None,
) -> Figure:
    """One neuron's rate above its spikes. `expected` is in counts per bin; by default the liveliest one.

    Data other than counts keep their own units, and calcium has its transients marked.

    Example:
        >>> figure = plots.firing_rate(spikes, model.predict(posterior), dt=0.02, channel=3)
    """
    time, dt, observed, predicted, names = as_channels(z, expected, dt, trial, lengths, start)
    channel = liveliest(predicted, observed)[0] if channel is None else channel_index(channel, names)
    data, rate, name = observed[:, channel], predicted[:, channel], names[channel]
    if is_counts(data if np.nansum(data) else observed):  # a silent cell of calcium would pass for counts
        rate, unit, quantity, activity = rate / dt, "spikes per s", "rate", "spikes"
    else:
        unit, quantity, activity = "value", "expected value", "transients"
    ax = time_axes(ax, unit, time[0])
    entries = draw(ax, [Curve(f"{quantity} of {name}", colors_of([name], colors, RED)[0], LINE, (time, rate))])
    if is_sparse(data):
        ticks = time[data > 0]
        (entries[f"bins with {activity}"],) = ax.plot(ticks, 0 * ticks, "k|", markersize=9, rasterized=True)
    return legend(ax, entries)


def comparison(
    z: Arrays,
    predictions: Mapping[str, Arrays],
    dt: float | None = None,
    trial: int = 0,
    ax: Axes | None = None,
    channel: int | str = 0,
    *,
    colors: Colors = None,
) -> Figure:
    """One channel against named predictions, each with its mean squared error to that channel's data.

    A prediction may be the results of `infer` too.

    Example:
        >>> figure = plots.comparison(spikes, {"model": model.predict(posterior)}, dt=0.02, channel=3)
    """
    time, _, observed, _, names = as_channels(z, z, dt, trial, None, 0)
    channel = channel_index(channel, names)
    curves = [Curve("data", _DATA_COLOR, DOTS, (time, observed[:, channel]))]
    for name, shade in zip(predictions, colors_of(list(predictions), colors), strict=True):
        expected = predictions[name]
        if are_results(expected):
            expected = (
                matched(expected.rates, trial_of(z, trial), name) if are_results(z) else trial_of(expected, trial).rates
            )
        series = prediction_of(observed, expected, trial)[:, channel]
        (error,) = thinned((series - observed[:, channel]) ** 2, 1)
        curves.append(Curve(f"{name} (MSE {error:.3g})", shade, THIN, (time, series)))
    ax = time_axes(ax, names[channel] + (" (count per bin)" if is_counts(observed) else ""), time[0])
    return legend(ax, draw(ax, curves))


def latents(
    posterior: Inferred,
    dt: float | None = None,
    trial: int = 0,
    ax: Axes | None = None,
    truth: Arrays = None,
    align: bool = False,
    *,
    start: float = 0.0,
    colors: Colors = None,
) -> Figure:
    """The latents with 95% bands, and their inducing points if those are few. More than three latents are stacked.

    Args:
        posterior: the results of `infer`, of which the likely points are marked; or a `Posterior`, with one draw.
        dt: the step in seconds.
        trial: which one to draw.
        ax: where to draw.
        truth: the true latents, (time, D) or (batch, time, D).
        align: maps `truth`, of any dimension, affinely onto the latents. A learned `W` calls for that.
        start: the time of the first bin, in seconds.
        colors: of the latents.

    Example:
        >>> figure = plots.latents(results, trial=1)
    """
    bins = trial_of(as_results(posterior, dt, start), trial)
    return _bands("latents", bins, ax, _matched_truth(truth, trial, bins.latents, align), colors)


def drift(
    posterior: Inferred,
    dt: float | None = None,
    trial: int = 0,
    ax: Axes | None = None,
    truth: Arrays = None,
    *,
    start: float = 0.0,
    colors: Colors = None,
) -> Figure:
    """The drift, which is the latents' velocity, drawn as `latents` draws them.

    `truth` is the true drift, (time, D) or (batch, time, D). The results of `infer` hold no band for it.

    Example:
        >>> figure = plots.drift(posterior, dt=0.02, trial=1)
    """
    bins = trial_of(as_results(posterior, dt, start), trial)
    bins = bins.assign(latents=bins.drift, latent_std=bins.get("drift_std", 0 * bins.drift))
    return _bands("latents' velocity (per s)", bins, ax, _matched_truth(truth, trial, bins.drift, False), colors)


def _matched_truth(truth: Arrays, trial: int, mean: "DataArray", align: bool) -> NDArray | None:
    """That `trial` of any `truth`, in the shape of `mean` (time, D)."""
    if truth is None:
        return None
    truth = one_trial("truth", truth, trial)[: len(mean)]
    if len(truth) < len(mean) or not (align or truth.shape == mean.shape):
        raise ValueError(
            f"truth has the shape {truth.shape} and the latents {mean.shape}; give one row for each bin, and "
            "align=True to compare latents of another dimension."
        )
    if not align:
        return truth
    design = np.c_[truth, np.ones(len(truth))]
    known = np.isfinite(design).all(1)
    return design @ lstsq(design[known], mean.values[known], rcond=None)[0]


def _bands(label: str, bins: "Dataset", ax: Axes | None, truth: NDArray | None, colors: Colors) -> Figure:
    """Of the latents and any `truth` (time, D), in the `bins` of one trial."""
    time, mean, count, offsets = bins.time.values, bins.latents.values, len(bins.latent), 0
    ax = time_axes(ax, label, time[0], count)
    if is_stacked := count > _MOST_OVERLAID:
        spacing = np.median(np.ptp(mean, 0) + 2 * BAND * bins.latent_std.values.mean(0)) or 1
        rows = -spacing * np.arange(count)
        offsets = rows - mean.mean(0)
        label_rows(ax, rows, bins.latent.values.tolist())
        scale_bar(ax, rows[-1], 1, spacing)
    curves, marks = latent_curves(bins, offsets, colors)
    if truth is not None:
        marks[:0] = [Curve("truth", "k", DASHED, (time, path)) for path in (truth + offsets).T]
    entries = draw(ax, curves)
    return legend(ax, ({} if is_stacked else entries) | draw(ax, marks))


def inducing_points(
    posterior: Inferred, dt: float | None = None, trial: int = 0, ax: Axes | None = None, *, colors: Colors = None
) -> Figure:
    """The marks against their times: one draw as stems, and the other draws faintly.

    From the results of `infer`, the stems are the drift at the likely points, of which there may be none.

    Example:
        >>> figure = plots.inducing_points(posterior, dt=0.02)
    """
    bins = trial_of(as_results(posterior, dt), trial)
    time, (kind, steps, marks) = bins.time.values, points_of(bins)
    inside = steps > 0
    first_times, first_marks = time[steps[0, inside[0]]], marks[0, inside[0]]
    ax, curves = time_axes(ax, "velocity at the point (per s)", time[0]), []
    ax.axhline(0, color="0.8", linewidth=0.8)
    has_stems = len(first_times) <= _MOST_STEMS
    for dim, shade in enumerate(colors_of(bins.latent.values.tolist(), colors, "tab10")):
        if has_stems:
            curves.append(Curve("", shade, Style(0, ".", 3, 0.2), (time[steps[inside]], marks[inside][:, dim])))
            ax.vlines(first_times, 0, first_marks[:, dim], shade, linewidth=0.6)
        style = Style(0, "o", 4) if has_stems else Style(0.5)
        curves.append(Curve(latent_names(bins)[dim], shade, style, (first_times, first_marks[:, dim])))
    ax.set_xlim(time[0], time[-1] + bins.dt / 2)
    if not inside.any():
        ax.text(0.5, 0.65, f"This trial has no {kind}.", transform=ax.transAxes, ha="center")
        ax.set_yticks([])
        return ax.figure.figure
    return legend(ax, draw(ax, curves), beside=len(bins.latent) > 5)


def event_probability(
    posterior: Inferred,
    dt: float | None = None,
    ax: Axes | None = None,
    trial: int | None = None,
    *,
    start: float = 0.0,
    truth: Arrays = None,
    colors: Colors = None,
) -> Figure:
    """The chance of an inducing point in a bin, averaged over the trials that reach it, or in one `trial`.

    `truth` (n,) are the times of true inducing points, in seconds from the first bin.

    Example:
        >>> figure = plots.event_probability(posterior, dt=0.02)
    """
    results = as_results(posterior, dt, start)
    probability = (
        results.event_probability.mean("trial") if trial is None else trial_of(results, trial).event_probability
    )
    time, heights = probability.time.values, thinned(probability.fillna(0).values, _MOST_BARS)
    edges = np.r_[time[:: ceil(len(time) / _MOST_BARS)], time[-1] + results.dt] - results.dt / 2
    ax, (shade,) = (
        time_axes(ax, "probability of an\ninducing point", time[0]),
        colors_of(["probability"], colors, "0.35"),
    )
    ax.stairs(heights, edges, fill=True, color=shade)
    if truth is None:
        return ax.figure.figure
    above_the_bars = np.broadcast_arrays(time[0] + as_array(truth), 1.15 * heights.max())
    return legend(ax, draw(ax, [Curve("true inducing points", RED, Style(0, "v", 6), above_the_bars)]))
