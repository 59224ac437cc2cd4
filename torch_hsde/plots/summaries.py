"""Figures that sum up many trials: PSTHs, responses to inputs, slow gains, what areas share, and models' scores."""

from collections.abc import Sequence
from itertools import cycle
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torch_hsde._utils.warning import warn
from torch_hsde.analysis import dynamics
from torch_hsde.analysis.curves import (
    DOTS,
    LINE,
    RED,
    THIN,
    Curve,
    Panel,
    communication_panels,
    psth_panels,
    response_panels,
    with_band,
)
from torch_hsde.analysis.queries import (
    BAND,
    Colors,
    Group,
    choose_label,
    colors_of,
    group_trials,
    is_session,
    named_channels,
    time_label,
)
from torch_hsde.data.names import match
from torch_hsde.model import HSDE
from torch_hsde.plots.canvas import (
    Panels,
    as_list,
    channel_index,
    draw,
    label_rows,
    legend,
    new_figure,
    panels,
    time_axes,
)

if TYPE_CHECKING:
    from pandas import DataFrame
    from xarray import Dataset

    from torch_hsde.analysis.areas import Communication

_DASHES = "-", "--", ":", "-."
_MOST_CHANNELS, _MOST_GAINS = 60, 9


def psth(
    results: "Dataset",
    by: str | Sequence[str] | None = None,
    channels: str | Sequence[str | int] | None = None,
    *,
    ax: Panels = None,
    colors: Colors = None,
) -> Figure:
    """Each condition's mean data (dots, with their standard error) against the model (lines), one panel a channel.

    The lines rise before their cause, unless the results are `causal`, and borrow tuning from the other channels.
    Take latencies from causal results, the dots or `inputs`, and test a single neuron on `observed`.

    Args:
        results: from `infer`. Counts are shown in Hz.
        by: as for `condition_trajectories`; or two labels, of which the second sets the style of the line.
        channels: names, glob patterns or positions. By default the six that the model finds most modulated.
        ax: one Axes for each channel.
        colors: as for `condition_trajectories`.

    Example:
        >>> figure = plots.psth(results, by="condition", channels=["unit_3"])
    """
    labels = [choose_label(results, label) for label in as_list(by)]
    if len(labels) not in (1, 2):
        raise ValueError(f"by takes one label or two, not {len(labels)}.")
    by = labels[0]
    groups = group_trials(results, by, colors)
    if len(labels) == 2:
        by, groups = f"{by}, {labels[1]}", _divided(groups, results, labels[1])
    if is_session(results, by):
        warn(
            "A PSTH says little here: the session is uncut, or its trials are too few or too unlike in their course. "
            "Cut trials around an event with read(..., align=..., window=...), or use plots.prediction."
        )
    shown = psth_panels(results, groups, _positions(results, channels))
    nowhere = np.empty((2, 0))  # these two are only for the legend
    shown[-1].curves.extend([Curve("(data)", "k", DOTS, nowhere), Curve("(model)", "k", THIN, nowhere)])
    return _draw_panels(shown, ax, time_label(results), by, float(results.time[0]))


def _divided(groups: list[Group], results: "Dataset", label: str | None) -> list[Group]:
    """Each of the `groups` by a second `label`, whose values get styles of line."""
    others = group_trials(results, label)
    if len(others) > len(_DASHES):
        raise ValueError(f"{label!r} has {len(others)} values, and lines have {len(_DASHES)} styles; name it first.")
    pairs = [
        Group(f"{name}, {other.name}", np.intersect1d(trials, other.trials), color, _DASHES[index])
        for name, trials, color, _ in groups
        for index, other in enumerate(others)
    ]
    return [group for group in pairs if len(group.trials)]


def responses(
    found: "Dataset", channels: str | Sequence[str | int] | None = None, *, ax: Panels = None, colors: Colors = None
) -> Figure:
    """Each input's response with its 95% band: in up to three latents, and then in some channels.

    Args:
        found: the results of `infer`, or `analysis.responses`. Of its latents and inputs, the clearest 3 and 12 are
            drawn; pick others with `found.sel`.
        channels: names, glob patterns or positions. By default the three that respond most clearly.
        ax: one Axes for each latent and channel.
        colors: of the inputs.

    Example:
        >>> driven = fit(recording, latent_dim=2, inputs="condition", input_span=0.3)
        >>> figure = plots.responses(infer(driven, recording))
    """
    fitted = dynamics.responses(found) if hasattr(found, "data_vars") and "lag" not in found.dims else found
    if not {"input", "lag", "latent", "channel"} <= set(getattr(fitted, "dims", ())):
        raise TypeError(
            "Expected the Dataset that infer or analysis.responses returns, with all its dimensions; pick a single "
            "input with a list, as in found.isel(input=[0])."
        )
    shown = response_panels(fitted, _positions(fitted, channels), colors)
    axes = panels(ax, len(shown))
    for panel in axes:
        panel.axhline(0, color="k", linewidth=0.5)
    return _draw_panels(shown, axes, "lag (s)", "input")


def gains(model: HSDE, *, ax: Panels = None) -> Figure:
    """The gain or offset over the training session, with 95% bands, of the channels that changed most clearly.

    Args:
        model: a fitted model.
        ax: one Axes for each channel to draw; by default up to nine are.

    Example:
        >>> fading = torch.poisson(torch.linspace(3, 0.5, 40)[:, None, None] ** torch.eye(6)[0].expand(40, 30, 6))
        >>> figure = plots.gains(HSDE(PoissonHead(6, 1), dt=0.02, gains="slow").initialize(fading))
    """
    if not isinstance(model, HSDE):
        raise TypeError(f"gains takes the fitted model, not a {type(model).__name__}; results have theirs in `gain`.")
    if model.gains is None:
        raise ValueError("This model's gains are fixed; fit one with gains='slow'.")
    gains, names = model.gains, named_channels(model.channel_names, model.num_channels)
    time = (gains.knots - gains.knots[:1]).numpy(force=True) * model.dt
    shown = []
    for channel in gains.changed_channels()[: _MOST_GAINS if ax is None else np.array(ax, object).size]:
        is_gain = gains.is_scaled[channel] or (gains.gain[:, channel] != 1).any()
        values = (gains.gain if is_gain else gains.offset)[:, channel].numpy(force=True)
        error = (gains.variance[:, channel].sqrt() * (gains.is_scaled[channel] == is_gain)).numpy(force=True)
        curves = with_band("", RED, time, values, BAND * error, LINE)
        shown.append(Panel(names[channel], "gain" if is_gain else "offset", curves))
    return _draw_panels(shown or [Panel("No channel changed clearly", "gain", [])], ax, "session (s)", None)


def _positions(results: "Dataset", channels: object) -> list[int] | None:
    """Of any `channels` that are given as names, glob patterns or positions."""
    if channels is None:
        return None
    names, chosen = list(map(str, results.channel.values)), []
    for channel in as_list(channels):
        chosen += match([channel], names, "channels") if isinstance(channel, str) else [channel_index(channel, names)]
    if not 1 <= len(chosen) <= _MOST_CHANNELS:
        raise ValueError(f"channels picks {len(chosen)}; one figure holds from 1 to {_MOST_CHANNELS}.")
    return chosen


def _draw_panels(shown: list[Panel], given: Panels, x_name: str, by: str | None, start: float = 0) -> Figure:
    """Into any `given` axes, with one legend for all, of the label `by`."""
    axes = panels(given, len(shown))
    for ax, (title, unit, curves) in zip(axes, shown, strict=True):
        time_axes(ax, unit, start).set_title(title, fontsize="medium", parse_math=False)
        cell = ax.get_subplotspec()
        ax.set_xlabel("" if cell and not cell.is_last_row() else x_name, parse_math=False)
        entries = draw(ax, curves)
    return legend(ax, entries, beside=True, title=by, among=axes)


def communication(table: "Communication", *, colors: Colors = None) -> Figure:
    """What areas share: their shares and predictions, and then a row for each of the six strongest dimensions.

    A row has the correlation at each lag, with the delay's 95% interval, and the time courses in the first trials.

    Args:
        table: from `analysis.communication`, or some of its rows.
        colors: of the areas.

    Example:
        >>> figure = plots.communication(analysis.communication(area_results))
    """
    if not hasattr(table, "correlograms") or table.index.name != "dimension":
        raise TypeError("Expected the table that analysis.communication returns, or some of its rows with their index.")
    names = list(map(str, table.shares.index))
    shades = colors_of(names, colors)
    shown = communication_panels(table, dict(zip(table.shares.index, shades, strict=True)))
    figure = new_figure(2 + 0.2 * len(names) + len(shown))
    heights = [1 + 0.2 * len(names)] + [1.4] * (len(shown) // 2)
    predictions, shares, *axes = figure.subplots(len(heights), 2, width_ratios=(2, 3), height_ratios=heights).flat
    shares.barh(range(len(names)), 1, color="0.9")
    shares.barh(range(len(names)), table.shares.shared, color=shades)
    shares.set(xlim=(0, 1), xlabel="shared (colour) and private (grey) latent variance")
    predictions.imshow(
        table.prediction, "Greys", vmin=0, vmax=max(0.02, table.prediction.max(axis=None)), alpha=0.4, aspect="auto"
    )
    for (source, target), r2 in np.ndenumerate(table.prediction):
        predictions.text(target, source, "" if source == target else f"{r2:.3f}", ha="center", va="center")
    predictions.set_xticks(range(len(names)), names, parse_math=False)
    predictions.set(xlabel="to (held-out R2 of its channels)", ylabel="from")
    for ax in predictions, shares:
        ax.set_ylim(len(names) - 0.5, -0.5)
        label_rows(ax, range(len(names)), names)
    for ax, (title, unit, curves), x_name in zip(axes, shown, cycle(("lag (s)", "time (s), trials end to end"))):
        time_axes(ax, unit, curves[0].points[0][0]).set_xlabel(x_name)
        ax.set_title(title, loc="left", fontsize="medium", parse_math=False)
        legend(ax, draw(ax, curves))
    return figure


def latent_dim_scores(scores: "DataFrame", ax: Axes | None = None, *, colors: Colors = None) -> Figure:
    """The table of `select_latent_dim`: each score with its standard error, and the dimension that it chose.

    Example:
        >>> figure = plots.latent_dim_scores(select_latent_dim(recording, [1, 2], folds=2))
    """
    ax = ax or new_figure(3.6, 6).add_subplot()
    best, chosen = scores.iloc[scores.score.argmax()], scores[scores.chosen]
    band = ax.axhspan(best.score - best.std_error, best.score, color="0.88")
    compared = [name for name in ("head", "manifold", "dynamics") if name in scores]  # by `hsde select`
    kinds = scores.groupby(compared, sort=False) if compared else [(["mean ± standard error"], scores)]
    tables = {", ".join(kind): table for kind, table in kinds}
    bars = {
        name: ax.errorbar(table.index, table.score, table.std_error, marker="o", color=shade, capsize=3)
        for (name, table), shade in zip(tables.items(), colors_of(list(tables), colors), strict=True)
    }
    (ring,) = ax.plot(chosen.score, "ko", fillstyle="none", markersize=14)
    unit = scores.attrs.get("unit", "score")
    ax.set(xlabel="latent dimensions", ylabel=f"held-out {unit}", xticks=scores.index.unique())
    ax.spines[["top", "right"]].set_visible(False)
    return legend(ax, bars | {"as good as the best": band, "chosen": ring}, beside=bool(compared))
