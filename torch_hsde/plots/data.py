"""Panels of observations, alone and against predictions.

Observations and predictions are one trial (time, channels), or many, (batch, time, channels) or a list, of
which `trial` picks one. `lengths` (batch,) cuts off padding. `start` is the time of the first bin.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torch_hsde.analysis.colors import color_map, colors_of
from torch_hsde.analysis.figure_data import block_means, block_size
from torch_hsde.plots.canvas import (
    DATA_COLOR,
    MOST_POINTS,
    are_results,
    as_list,
    channel_index,
    color,
    data_of,
    figure_of,
    is_counts,
    is_events,
    label_rows,
    legend,
    matched,
    one_trial,
    outline,
    scale_bar,
    shades_of,
    stack_height,
    time_axes,
    trial_of,
)

_MOST_LINES = 3
_MOST_COLUMNS = 600  # of an image, so that a single spike is still a pixel wide
_DEFAULT_CHANNELS = 4
_COUNT_WINDOWS = 50


def observations(
    z: Any,
    dt: float | None = None,
    trial: int = 0,
    ax: Axes | None = None,
    lengths: Any = None,
    *,
    start: float = 0.0,
    colors: Any = None,
) -> Figure:
    """The data: lines for up to three channels, a raster for more counts or events, and otherwise a heat map.

    `colors` are those of the lines, or the image's colour map.

    Example:
        >>> figure = plots.observations(spikes, dt=0.02)
    """
    z, _, dt, start, names = data_of(z, None, dt, trial, start)
    z = one_trial("z", z, trial, lengths)
    steps, channels = z.shape
    if channels <= _MOST_LINES:
        names = names or [f"channel {index}" for index in range(channels)]
        ax, time = time_axes(ax, "value" if channels > 1 else names[0], start=start), start + dt * np.arange(steps)
        shades = colors_of(names, colors) if channels > 1 else shades_of(names, colors, DATA_COLOR)
        lines = [ax.plot(*outline(time, z[:, n]), color=shade, linewidth=0.9)[0] for n, shade in enumerate(shades)]
        legend(ax, dict(zip(names, lines, strict=True)) if channels > 1 else {})
        return figure_of(ax)
    ax, image = time_axes(ax, "channel", start=start), block_means(z, block_size(steps, _MOST_COLUMNS))
    if is_counts(z) or is_events(z):
        if not is_counts(z):  # each cell has units of its own
            image = image / np.fmax.reduce(image, initial=1e-300)
        positive = image[image > 0]
        palette, low, high = "Greys", 0.0, np.quantile(positive, 0.9) if positive.size else 1.0
    else:
        image = image - block_means(image, len(image))
        spread = np.sqrt(block_means(image**2, len(image)))
        image = image / np.where(spread > 0, spread, 1)
        palette, low, high = "RdBu_r", -3.0, 3.0
    ax.imshow(
        # Smoothing keeps every spike when pixels are scarce, and repeating keeps the cells' edges sharp.
        image.T.repeat(block_size(_MOST_COLUMNS // 2, channels), 0).repeat(_MOST_COLUMNS // len(image), 1),
        cmap=color_map(colors, palette).with_extremes(bad="wheat"),
        vmin=low,
        vmax=high,
        aspect="auto",
        interpolation="hanning",
        extent=(start - 0.5 * dt, start + (steps - 0.5) * dt, channels - 0.5, -0.5),
    )
    rows = [int(row) for row in MaxNLocator(5, integer=True).tick_values(0, channels - 1) if 0 <= row < channels]
    label_rows(ax, rows, [names[row] for row in rows] if names else rows)
    return figure_of(ax)


def prediction(
    z: Any,
    expected: Any = None,
    dt: float | None = None,
    trial: int = 0,
    ax: Axes | None = None,
    lengths: Any = None,
    channels: Sequence[int | str] | None = None,
    channel_names: Sequence[str] | None = None,
    *,
    start: float = 0.0,
    colors: Any = None,
) -> Figure:
    """Data against `model.predict`. Several channels are stacked, each on its own scale.

    Counts and events are averaged over about 50 windows, since single bins say little about a rate.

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
    z, expected, dt, start, names = data_of(z, expected, dt, trial, start)
    z, expected = _paired(z, expected, trial, lengths)
    channels = channels if channels is None else as_list(channels)
    names = (names or [f"channel {index}" for index in range(z.shape[1])]) if channel_names is None else channel_names
    if len(names) != z.shape[1]:
        raise ValueError(f"channel_names has {len(names)} names; give one for each of {z.shape[1]} channels.")
    chosen = _liveliest(z, expected)[:_DEFAULT_CHANNELS] if channels is None else channels
    chosen = [channel_index(channel, names, z.shape[1]) for channel in chosen]
    if not chosen:
        raise ValueError("channels is empty; give at least one, or leave it out.")
    time = start + dt * np.arange(len(z))
    counts = is_counts(z)
    size = block_size(len(z), _COUNT_WINDOWS if counts or is_events(z) else MOST_POINTS)
    data, expected = block_means(z[:, chosen], size), expected[:, chosen]
    ax = time_axes(ax, str(names[chosen[0]]) if len(chosen) == 1 else "", stack_height(len(chosen)), start)
    if len(chosen) > 1:
        rows, both = -1.15 * np.arange(len(chosen)), np.concatenate([data, expected])
        low, span = np.fmin.reduce(both), np.fmax.reduce(both) - np.fmin.reduce(both)
        span = np.where(span > 0, span, 1)
        data, expected = ((own - low) / span + rows - 0.25 for own in (data, expected))  # no peak enters another row
        label_rows(ax, rows.tolist(), [names[channel] for channel in chosen])
        for row, own in zip(rows, span, strict=True):
            scale_bar(ax, row + 0.25, (dt if counts else 1) / own, 0.9, " Hz" * counts)
    dots = ax.plot(block_means(time, size), data, ".", color=DATA_COLOR, markersize=3)
    shades = shades_of([names[channel] for channel in chosen], colors, color(3))
    lines = [ax.plot(*outline(time, expected[:, n]), color=shade, linewidth=1.2)[0] for n, shade in enumerate(shades)]
    legend(ax, {"data" if size == 1 else f"data, mean of {size} bins": dots[0], "prediction": lines[0]})
    return figure_of(ax)


def firing_rate(
    z: Any,
    expected: Any = None,
    dt: float | None = None,
    trial: int = 0,
    ax: Axes | None = None,
    lengths: Any = None,
    channel: int | str | None = None,
    *,
    start: float = 0.0,
    colors: Any = None,
) -> Figure:
    """One neuron's rate above its spikes. `expected` is in counts per bin; by default the liveliest one.

    Data other than counts keep their own units, and calcium has its events marked.

    Example:
        >>> figure = plots.firing_rate(spikes, model.predict(posterior), dt=0.02, channel=3)
    """
    z, expected, dt, start, names = data_of(z, expected, dt, trial, start)
    z, expected = _paired(z, expected, trial, lengths)
    channel = _liveliest(z, expected)[0] if channel is None else channel_index(channel, names, z.shape[1])
    own, name = z[:, channel], names[channel] if names else f"channel {channel}"
    counts = is_counts(own if np.nansum(own) else z)  # a silent cell of calcium would pass for counts
    ax, time = time_axes(ax, "spikes per s" if counts else "value", start=start), start + dt * np.arange(len(z))
    rate, (shade,) = expected[:, channel] / (dt if counts else 1), shades_of([name], colors, color(3))
    entries = {f"{'rate' if counts else 'expected value'} of {name}": ax.plot(*outline(time, rate), color=shade)[0]}
    if counts or is_events(own):
        (ticks,) = ax.plot(time[own > 0], 0 * time[own > 0], "k|", markersize=9, rasterized=True)
        entries[f"bins with {'spikes' if counts else 'events'}"] = ticks
    legend(ax, entries)
    return figure_of(ax)


def comparison(
    z: Any,
    predictions: Mapping[str, Any],
    dt: float | None = None,
    trial: int = 0,
    ax: Axes | None = None,
    channel: int | str = 0,
    *,
    colors: Any = None,
) -> Figure:
    """One channel against named predictions, each with its mean squared error to that channel's data.

    A prediction may be the results of `infer` too.

    Example:
        >>> figure = plots.comparison(spikes, {"model": model.predict(posterior)}, dt=0.02, channel=3)
    """
    own = trial_of(z, trial) if are_results(z) else None
    z, _, dt, start, names = data_of(z, None, dt, trial, 0.0)
    data, shades = one_trial("z", z, trial), colors_of(list(predictions), colors)
    channel = channel_index(channel, names, data.shape[1])
    label = (names[channel] if names else f"channel {channel}") + " (count per bin)" * is_counts(data)
    ax, time = time_axes(ax, label, start=start), start + dt * np.arange(len(data))
    entries = {"data": ax.plot(*outline(time, data[:, channel]), ".", color=DATA_COLOR, markersize=3)[0]}
    for index, (name, values) in enumerate(predictions.items()):
        if are_results(values):
            values = (trial_of(values, trial).rates if own is None else matched(values.rates, own, name)).values
        series = _paired(data, values, trial, None)[1][:, channel]
        error = block_means((series - data[:, channel]) ** 2, len(data))[0]
        (entries[f"{name} (MSE {error:.3g})"],) = ax.plot(*outline(time, series), color=shades[index], linewidth=1.1)
    legend(ax, entries)
    return figure_of(ax)


def _paired(z: Any, expected: Any, trial: int, lengths: Any) -> tuple[np.ndarray, np.ndarray]:
    if expected is None:
        raise TypeError("expected is missing; give model.predict(posterior), or pass the results of infer as z.")
    data = one_trial("z", z, trial, lengths)
    values = one_trial("The prediction", expected, trial)[: len(data)]
    if values.shape != data.shape:
        raise ValueError(
            f"The prediction has the shape {values.shape} and the data {data.shape}; predict these trials."
        )
    return data, values


def _liveliest(z: np.ndarray, expected: np.ndarray) -> list[int]:
    """Channels by the variance of their prediction over that of their data, with flat or unseen ones last."""
    variance = block_means((z - block_means(z, len(z))) ** 2, len(z))[0]
    return np.argsort(-expected.var(0) / np.where(variance > 0, variance, np.inf), kind="stable").tolist()
