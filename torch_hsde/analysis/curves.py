"""What the figures show, prepared once for matplotlib and for the report: curves in panels, rasters and tuning."""

import re
from collections.abc import Sequence
from math import ceil, nan, prod
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from torch_hsde.analysis.queries import (
    BAND,
    SAMPLED_TRIALS,
    Colors,
    Group,
    behavior_of,
    colors_of,
    evenly_spread,
    holds_counts,
    is_aligned,
    latent_names,
    likely_points,
    liveliest,
    per_second,
    thinned,
    trial_mean,
    z_scores,
)

if TYPE_CHECKING:
    from xarray import Dataset

    from torch_hsde.analysis.areas import Communication


Points = Sequence[NDArray] | NDArray  # one array for each coordinate


class Style(NamedTuple):
    """In matplotlib's terms, which the report translates."""

    linewidth: float
    marker: str = ""
    markersize: float = 0
    alpha: float = 1
    zorder: int = 2
    fillstyle: str = "full"
    linestyle: str = "-"


THIN, LINE, DOTTED_LINE, BOLD = Style(1.1), Style(1.5), Style(1.5, ".", 6), Style(2.2, zorder=3)
DOTS, START, RING = Style(0, ".", 4), Style(0, "o", 5, 1, 4), Style(0, "o", 6, 1, 5, "none")
DASHED = Style(0.7, linestyle="--", zorder=3)
FAINT, MEANS, AREA = Style(0.6, alpha=0.2), Style(0, ".", 4, 0.6), Style(0, alpha=0.2)
UNLISTED = FAINT, MEANS, AREA, START  # in a legend, since they go with a line of the same name
_MEAN_POINTS, _ALL_MEAN_POINTS = 600, 1200  # of one mean over trials, and of all those in a small panel
GREY, RED = "#888888", "#d62728"


class Curve(NamedTuple):
    """Its `points` are (n,) each: x, y and any z; or for an `AREA`, x and the lower and upper edges."""

    name: str
    color: str
    style: Style
    points: Points


class Panel(NamedTuple):
    """`unit` names the y axis. The report may put plotly's own traces among the `curves`."""

    title: str
    unit: str
    curves: list


def with_band(name: str, color: str, x: NDArray, y: NDArray, reach: NDArray, style: Style) -> list[Curve]:
    return [Curve(name, color, AREA, (x, y - reach, y + reach)), Curve(name, color, style, (x, y))]


def against_time(time: NDArray, paths: NDArray) -> NDArray:
    """(..., time, k) with the `time` as a first column, which is NaN where they are."""
    return np.concatenate([0 * paths[..., :1] + time[:, None], paths], -1)


def mean_curves(
    time: NDArray, values: NDArray, groups: list[Group], most: int = _MEAN_POINTS, style: Style = LINE
) -> list[Curve]:
    """Each group's mean of `values` (trial, time) with its standard error over trials, on at `most` so many points."""
    curves = []
    for name, trials, color, _ in groups:
        blocks = thinned(values[trials].T, most).T  # first within each trial, whose bins are dependent
        mean, count = trial_mean(blocks), np.isfinite(blocks).sum(0)
        error = np.sqrt(trial_mean((blocks - mean) ** 2) / np.where(count > 1, count - 1, nan))
        curves += with_band(name, color, thinned(time, most), mean, error, style)
    return curves


def latent_panels(results: "Dataset", groups: list[Group]) -> list[Panel]:
    """The `mean_curves` of each latent."""
    series = zip(latent_names(results), np.moveaxis(results.latents.values, 2, 0), strict=True)
    most = _ALL_MEAN_POINTS // max(8, len(groups))
    return [Panel(name, "", mean_curves(results.time.values, values, groups, most)) for name, values in series]


def condition_curves(results: "Dataset", groups: list[Group], paths: NDArray, most_trials: int) -> list[Curve]:
    """Each group's mean of `paths` (trial, time, 2 or 3) over faint trials, with its start and any time 0 marked."""
    curves, at_zero = [], []
    for name, trials, color, _ in groups:
        shown = trials[evenly_spread(len(trials), ceil(most_trials / len(groups)))]
        curves += [Curve(name, color, FAINT, path.T) for path in paths[shown]]
        mean = trial_mean(paths[trials])
        start = mean[np.isfinite(mean).all(1)][:1]
        curves += [Curve(name, color, BOLD, mean.T), Curve(name, color, START, start.T)]
        at_zero.append(mean[abs(results.time.values).argmin()])
    if is_aligned(results):
        curves.append(Curve(f"{results.attrs.get('align', 'event')} (time 0)", "black", RING, np.transpose(at_zero)))
    return curves


_MOST_MARKERS = 40  # more would hide the line that they sit on


def points_of(trial: "Dataset") -> tuple[str, NDArray, NDArray]:
    """What its inducing points are called; their bins (draws, n), with 0 for none; and their marks (draws, n, D)."""
    if "point_bin" in trial:
        bins = trial.point_bin.values
        return "inducing points (one draw)", bins * (bins < len(trial.time)), trial.point_mark.values
    bins = likely_points(trial.event_probability.values)[None]
    return "likely inducing points", bins, trial.drift.values[bins]


def marked_points(trial: "Dataset", path: NDArray) -> list[Curve]:
    """The first draw's points on its `path` (time, 2 or 3), unless they are none or too many."""
    name, (bins, *_), _ = points_of(trial)
    bins = bins[bins > 0]
    return [Curve(name, "black", RING, path[bins].T)] if 0 < len(bins) <= _MOST_MARKERS else []


def latent_curves(trial: "Dataset", offsets: ArrayLike, colors: Colors = None) -> tuple[list[Curve], list[Curve]]:
    """Each latent with its 95% band, raised by its `offsets`; and on those, the `trial`'s `marked_points`."""
    time, paths, reach = trial.time.values, (trial.latents.values + offsets).T, BAND * trial.latent_std.values.T
    curves, marks = [], []
    for dim, color in enumerate(colors_of(trial.latent.values.tolist(), colors, "tab10")):
        curves += with_band(latent_names(trial)[dim], color, time, paths[dim], reach[dim], THIN)
        marks += marked_points(trial, np.c_[time, paths[dim]])
    return curves, marks


_PSTH_CHANNELS = 6
_COUNT_POINTS = 30  # single bins of counts say little about a rate


def psth_panels(results: "Dataset", groups: list[Group], channels: list[int] | None = None) -> list[Panel]:
    """Each group's mean data, with its standard error over trials, against its mean rates; in Hz for spikes.

    By default they are of the `channels` whose mean rates vary most, over time and groups, beside their data.
    """
    if channels is None:
        means = np.concatenate([trial_mean(results.rates.values[group.trials]) for group in groups])
        sample = results.observed.values[evenly_spread(len(results.trial), SAMPLED_TRIALS)]
        channels = liveliest(means, np.concatenate(sample))[:_PSTH_CHANNELS]
    unit, data_points = ("rate (Hz)", _COUNT_POINTS) if holds_counts(results) else ("value", _MEAN_POINTS)
    centers = results.time.values + results.dt / 2

    panels = []
    for channel in channels:
        selected = results.isel(channel=channel)
        observed, rates = (per_second(selected, name).values for name in ("observed", "rates"))
        if np.isfinite(observed).any():
            rates = rates + 0 * observed  # so that both are averaged over the same trials
        curves = mean_curves(centers, observed, groups, data_points, MEANS)
        for name, trials, color, dashes in groups:
            model = thinned(np.c_[centers, trial_mean(rates[trials])], _MEAN_POINTS).T
            curves.append(Curve(name, color, LINE._replace(linestyle=dashes), model))
        panels.append(Panel(str(selected.channel.values), unit, curves))
    return panels


_CLEAREST, _MOST_INPUTS = 3, 12


def response_panels(responses: "Dataset", channels: list[int] | None = None, colors: Colors = None) -> list[Panel]:
    """The clearest inputs' `analysis.responses` with their bands: in the clearest latents, then in the `channels`."""
    responses = responses.isel(input=_clearest(responses, "input", _MOST_INPUTS))
    inputs, lags = responses.input.values.tolist(), responses.lag.values
    shades, style = colors_of(inputs, colors), DOTTED_LINE if len(lags) < 8 else LINE
    panels = []
    for dim, mean_name, std_name, chosen in (
        ("latent", "latents", "latent_std", None),
        ("channel", "rates", "rate_std", channels),
    ):
        means, reach = per_second(responses, mean_name).values, BAND * per_second(responses, std_name).values
        for index in chosen or _clearest(responses, dim, _CLEAREST):
            curves = []
            for row, name in enumerate(inputs):
                curves += with_band(name, shades[row], lags, means[row, :, index], reach[row, :, index], style)
            number_or_name = responses[dim].values[index]
            title = f"latent {number_or_name}" if dim == "latent" else str(number_or_name)
            panels.append(Panel(title, "change (Hz)" if holds_counts(responses, mean_name) else "change", curves))
    return panels


def _clearest(responses: "Dataset", dim: str, count: int) -> list[int]:
    """The `count` inputs, latents or channels whose responses stand out most from their uncertainty."""
    ratio = responses.rates / responses.rate_std if dim == "channel" else responses.latents / responses.latent_std
    clarity = (ratio.where(np.isfinite(ratio)) ** 2).sum(set(ratio.dims) - {dim})
    return sorted(np.argsort(-clarity.values, kind="stable")[:count])


def is_counts(values: NDArray) -> bool:
    return not ((values < 0) | (values % 1 > 0)).any()


def is_sparse(values: NDArray) -> bool:
    """Whether they are counts; or mostly zeros and never negative, like deconvolved calcium."""
    return is_counts(values) or (not (values < 0).any() and (values == 0).sum() > (values > 0).sum())


def raster(z: NDArray, most_bins: int) -> NDArray:
    """(bins, channels) shades of `z`, which are full at 1: from 0 if it `is_sparse`, and otherwise from -1."""
    image = thinned(z, most_bins)
    if not is_sparse(z):
        return z_scores(image) / 3
    if not is_counts(z):  # each cell has units of its own
        image /= np.fmax.reduce(image, initial=1e-30)
    positive = image[image > 0]
    return image / np.quantile(positive, 0.9) if positive.size else image


_CELLS = {1: 24, 2: 16}  # along each axis, by the number of behaviours
_FEWEST_BINS = 5  # in a cell that is shown
_X = re.compile(r"(?i:(?<![a-z])x(?![a-z])|x(?=pos)|(?<=pos)x|(?<=position)x)|(?<=[a-z])X(?![a-z])")
_FIRST = re.compile(r"(?i)((?:pos|spatial_?series).*_)0$")


def position_of(names: list[str]) -> list[str]:
    """Two `names` that are a place's coordinates, such as x and y, or position_0 and position_1; an eye's come last."""
    for name in sorted(names, key=lambda name: bool(re.search("(?i)eye|gaze|pupil", name))):
        for partner in _X.sub(lambda letter: "y" if letter[0] == "x" else "Y", name), _FIRST.sub(r"\g<1>1", name):
            if partner != name and partner in names and not re.search("(?i)vel|speed|acc", name):
                return [name, partner]
    return []


def tuning(results: "Dataset", names: list[str]) -> tuple[NDArray, NDArray, NDArray, NDArray]:
    """Tuning curves or place fields: each channel's mean in each cell of a grid over one behaviour or two.

    Returns:
        The cells' centres (behaviours, cells). The means (*cells, channels) of the data, and then of the rates, in Hz
        for spikes, and NaN where the animal seldom was. And (channels,) the share of the data's variance that lies
        between the cells, less chance's.
    """
    from pandas import DataFrame

    places = np.concatenate(behavior_of(results, names))
    known, count = np.isfinite(places).all(1), _CELLS[len(names)]
    shape = [count] * len(names)
    low, high = np.quantile(places[known], [0.002, 0.998], 0)
    edges = np.linspace(low, high, count + 1).T
    cells = np.ravel_multi_index(list(map(np.digitize, places[known].T, edges[:, 1:-1])), shape)
    observed, rates = (
        DataFrame(np.concatenate(per_second(results, name).values)[known]) for name in ("observed", "rates")
    )
    visits = observed.groupby(cells).count().reindex(range(prod(shape)))
    data, model = (
        series.groupby(cells).mean().reindex(visits.index).where(visits >= _FEWEST_BINS)
        for series in (observed, rates + 0 * observed)
    )
    between = (visits * (data - observed.mean()) ** 2).sum() / observed.var()
    strength = ((between - data.count()) / visits.sum()).fillna(-1)
    centers = (edges[:, 1:] + edges[:, :-1]) / 2
    return centers, data.values.reshape(*shape, -1), model.values.reshape(*shape, -1), strength.values


_MOST_DIMENSIONS, _COURSE_BINS = 6, 200


def communication_panels(table: "Communication", shades: dict[str, str]) -> list[Panel]:
    """For each of the strongest shared dimensions, its correlogram and then its time courses in the first trials."""
    panels, lags = [], table.correlograms.lag.values
    for row in table.sort_values("correlation", ascending=False)[:_MOST_DIMENSIONS].itertuples():
        correlogram, reach = table.correlograms.values[row.Index], BAND * row.delay_std
        curves = [Curve("", "black", DOTTED_LINE, (lags, correlogram))]
        verdict = "no peak"
        if np.isfinite(row.delay):
            band = row.delay + np.array([-reach, reach]), np.full(2, correlogram.min()), np.full(2, correlogram.max())
            curves.append(Curve("", shades.get(row.leader, GREY), AREA, band))
            direction = f"{row.leader} leads" if row.leader in shades else "no direction"
            verdict = f"{1000 * row.delay:.0f} ± {1000 * reach:.0f} ms, {direction}"
        panels.append(Panel(f"{row.second} after {row.first}: {verdict}", "correlation", curves))

        courses = np.pad(table.time_courses.values[row.Index], [(0, 0), (0, 0), (0, 1)], constant_values=nan)
        is_inside = np.isfinite(courses).all(0)
        shown = courses[:, is_inside | np.roll(is_inside, 1, 1)][:, :_COURSE_BINS]  # a NaN lifts the pen after a trial
        time = (lags[1] - lags[0]) * np.arange(shown.shape[1])
        sides = zip((row.first, row.second), shown, strict=True)
        curves = [Curve(str(name), shades[name], THIN, (time, course)) for name, course in sides]
        panels.append(Panel(f"Dimension {row.Index}, held-out r = {row.correlation:.2f}", "z-score", curves))
    return panels
