"""The responses to inputs."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from matplotlib.figure import Figure

from torch_hsde.analysis import impulses
from torch_hsde.analysis.colors import colors_of
from torch_hsde.analysis.impulses import clearest
from torch_hsde.analysis.units import BAND, COUNT_UNITS
from torch_hsde.plots.canvas import figure_of, label_edges, legend, new_figure, panels, time_axes
from torch_hsde.plots.conditions import channel_positions

if TYPE_CHECKING:
    from xarray import Dataset

_COLUMNS, _MOST_INPUTS = 3, 12


def responses(
    found: "Dataset", channels: str | Sequence[str | int] | None = None, *, ax: Any = None, colors: Any = None
) -> Figure:
    """Each input's response with its 95% band: in three latents above, and in some channels below.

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
    if hasattr(found, "data_vars") and "lag" not in found.dims:
        found = impulses.responses(found)
    if not {"input", "lag", "latent", "channel"} <= set(getattr(found, "dims", ())):
        raise TypeError(
            "Expected the Dataset that infer or analysis.responses returns, with all its dimensions; pick a single "
            "input with a list, as in found.isel(input=[0])."
        )
    found = found.isel(input=clearest(found, "input", _MOST_INPUTS))
    chosen = clearest(found, "channel", _COLUMNS) if channels is None else channel_positions(found, channels)
    factor, unit = (1 / found.attrs["dt"], "change (Hz)") if found.rates.units == COUNT_UNITS else (1.0, "change")
    shown = [
        (position, f"latent {found.latent.values[dim]}", "change", found.latents[..., dim], found.latent_std[..., dim])
        for position, dim in enumerate(clearest(found, "latent", _COLUMNS))
    ]
    columns = min(_COLUMNS, max(len(shown), len(chosen)))
    for position, index in enumerate(chosen, columns):
        rates = (factor * series[..., index] for series in (found.rates, found.rate_std))
        shown.append((position, str(found.channel.values[index]), unit, *rates))  # type: ignore[arg-type]
    rows = 1 - (-len(chosen) // columns)
    if ax is None:
        figure = new_figure(0.8 + 2.2 * rows, 0.5 + 2.9 * columns)
        ax = [figure.add_subplot(rows, columns, panel[0] + 1) for panel in shown]
    entries, shades = {}, colors_of(found.input.values.tolist(), colors)
    axes = list(panels(ax, len(shown), 1, (0, 0)))
    for own, (_, title, label, means, deviations) in zip(axes, shown, strict=True):
        ax = time_axes(own, label)
        ax.set_title(title, fontsize="medium", parse_math=False)
        ax.set_xlabel("lag (s)")
        ax.axhline(0, color="k", linewidth=0.5)
        for mean, deviation, shade in zip(means, deviations, shades, strict=True):
            ax.fill_between(found.lag, mean - BAND * deviation, mean + BAND * deviation, color=shade, alpha=0.2, lw=0)
            (entries[mean.input.item()],) = ax.plot(found.lag, mean, color=shade, marker="." * (len(mean) < 8))
    label_edges(axes)
    legend(ax, entries, beside=True, title="input", among=axes)
    return figure_of(ax)
