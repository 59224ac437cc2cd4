"""`communication`: what brain areas share from trial to trial, and which one leads.

Everything is measured on the differences between neighbouring trials of one condition, each less its mean over time.
A stimulus, a condition and a slow change of the session cancel in those.
"""

from collections.abc import Iterable, Mapping, Sequence
from itertools import combinations, permutations
from math import ceil, log2, nan
from typing import NamedTuple

import numpy as np
import torch
from numpy.ma import masked_invalid
from numpy.typing import NDArray
from pandas import DataFrame
from torch import Tensor
from xarray import DataArray, Dataset

from torch_hsde._utils.parameters import check_seed
from torch_hsde._utils.ridge import regress, squared_error
from torch_hsde._utils.warning import warn
from torch_hsde.analysis.canonical import lagged_moments, shared_dimensions
from torch_hsde.analysis.queries import check_results, choose_label, evenly_spread, label_names
from torch_hsde.data.names import listed

LEVEL = 0.01  # the chance of any shared dimension among unrelated areas
_CLEAR = 3  # standard errors for a direction, since a table has many rows and the fits have errors too
_COLUMNS = "first", "second", "correlation", "delay", "delay_std", "p_value", "leader"
_USUAL_DELAY, _FEWEST_LAGS = 0.2, 4  # seconds, and bins
_REPEATED_ALONE, _REPEATED_TOGETHER = 0.8, 0.5  # shares of the trials that must have a like, for labels to be used
_LAGS_A_PIECE, _LARGEST_BLOCK, _ENOUGH_BLOCKS, _MOST_GROUPS = 10, 5, 30, 50
_FEWEST_FOR_MEAN, _TRIALS_A_MEAN = 4, 10
_FOLDS, _PREDICTING_LAGS = 5, 11
_PENALTIES = np.logspace(0, 8, 9).tolist()


class Communication(DataFrame):
    """The table that `communication` returns. A selection of its rows keeps the attributes."""

    _metadata = ["time_courses", "correlograms", "shares", "prediction", "conditions"]  # noqa: RUF012

    @property
    def _constructor(self) -> type:
        return Communication


class Neighbours(NamedTuple):
    """Which pieces of the trials are compared.

    Attributes:
        length: of a piece, in bins.
        groups: each (pairs, 2) numbers of pieces. No piece is in two groups, so they are independent.
    """

    length: int
    groups: list[NDArray]

    def differences(self, series: DataArray) -> Iterable[NDArray]:
        """For each group (pairs, length, k), from (trial, time, k)."""
        pieces = _cut(series.values, self.length)
        return (pieces[pairs[:, 0]].astype(float) - pieces[pairs[:, 1]] for pairs in self.groups)


def communication(
    results: Mapping[str, Dataset],
    by: str | Sequence[str] | None = None,
    max_delay: float | None = None,
    seed: int = 0,
) -> Communication:
    """Finds the dimensions that each two areas share, and their delays. A delay is no proof of a cause.

    What is locked to the trials' time, or to a condition, does not count. Nor does what stays constant for a trial,
    or in an uncut session for ten times `max_delay`.

    Args:
        results: for each area's name, what `infer` gives under a model of that area alone, on the same trials.
        by: the labels whose combinations are the conditions. By default all whose values repeat; with [], none.
        max_delay: the longest delay to look for, in seconds. By default 0.2 s or four bins, whichever is longer, but
            at most a third of a trial.
        seed: of the null and of the random halves of the data.

    Returns:
        A DataFrame with a row for each shared dimension. `first` and `second` are the areas, and `correlation` is
        that of their time courses, on held-out data. `delay` is the seconds by which `second` follows, or NaN if the
        correlation has no peak, and `delay_std` its standard error. `p_value` allows for all lags and pairs of areas,
        and is at most 0.01. `leader` is missing unless the delay is over three standard errors from 0.
        Its attributes are:

        - `time_courses` (dimension, area, trial, time), as z-scores, where `area` is "first" or "second";
        - `correlograms` (dimension, lag), on the data that chose the dimension;
        - `shares`, each area's `shared` and `private` share of its latent variance;
        - `prediction`, the held-out R2 with which each area (row) predicts the channels of each other (column);
        - `conditions`, the labels that were used.

    Example:
        >>> table = analysis.communication(area_results)
        >>> list(table.shares)
        ['shared', 'private']
    """
    reference, random = _checked(results), np.random.default_rng(check_seed(seed))
    latents = {name: _latents(area) for name, area in results.items()}
    has_data = np.any([area[..., 0].notnull() for area in latents.values()], 0)
    max_lag, dt = _max_lag(max_delay, reference.dt, has_data.sum(1)), reference.dt
    labels, runs = _conditions(reference, by)
    pairs = list(combinations(results, 2))
    neighbours = _neighbours(has_data, runs, max_lag, LEVEL / len(pairs))
    differences = {name: list(neighbours.differences(area)) for name, area in latents.items()}
    fluctuations = {name: _fluctuations(area, runs) for name, area in latents.items()}

    rows, courses, correlograms = [], [], []
    directions: dict[str, list] = {name: [] for name in results}
    for first, second in pairs:
        groups = zip(differences[first], differences[second], strict=True)
        moments = np.array([lagged_moments(x, y, max_lag) for x, y in groups])
        first_dim = latents[first].shape[2]
        dimensions = shared_dimensions(moments, first_dim, LEVEL / len(pairs), random)
        strongest_first = sorted(dimensions, key=lambda dimension: -dimension.correlation)
        for weights, correlogram, correlation, delay, delay_std, p_value in strongest_first:
            leader = (first if delay > 0 else second) if abs(delay) > _CLEAR * delay_std else nan
            rows.append([first, second, correlation, delay * dt, delay_std * dt, p_value * len(pairs), leader])
            correlograms.append(correlogram)
            for name, direction in zip((first, second), np.split(weights, [first_dim]), strict=True):
                directions[name].append((correlation, direction))
                course = fluctuations[name] @ direction
                courses.append(course / np.nanstd(course))

    table = Communication(rows, columns=_COLUMNS).rename_axis("dimension")
    table.conditions = labels
    axes = {"dimension": table.index, "area": ["first", "second"]}
    layout = reference.latents.isel(latent=0, drop=True).drop_vars(axes, errors="ignore").expand_dims(axes)
    table.time_courses = DataArray(np.reshape(courses, layout.shape), layout.coords, layout.dims)
    lags = dt * np.arange(-max_lag, max_lag + 1)
    table.correlograms = DataArray(np.reshape(correlograms, (-1, len(lags))), [layout.dimension, ("lag", lags)])
    table.shares, table.prediction = DataFrame(), DataFrame(nan, list(results), list(results))
    for name, area in results.items():
        shared = _shared_share(differences[name], neighbours.differences(area.rates), directions[name])
        table.shares.loc[name, ["shared", "private"]] = shared, 1 - shared
    for source, target in permutations(results, 2):
        observed = neighbours.differences(results[target].observed)
        table.prediction.loc[source, target] = _prediction(differences[source], observed, max_lag)
    return table


def require_enough(lengths: list[int], dt: float, max_delay: float | None) -> None:
    """Refuses, before any fit, trials of those `lengths` if `communication` would, even without conditions."""
    bins = np.array(lengths)
    _neighbours(np.arange(bins.max()) < bins[:, None], [np.arange(len(bins))], _max_lag(max_delay, dt, bins), LEVEL)


def _checked(results: Mapping[str, Dataset]) -> Dataset:
    """The first area's results, whose trials, times and labels stand for all."""
    if isinstance(results, Dataset) or not isinstance(results, Mapping) or len(results) < 2:
        raise ValueError(
            "Give the results of two or more areas, each fitted alone, as in "
            "{name: infer(fit(area), area) for name, area in recording.by_area().items()}."
        )
    reference = next(iter(results.values()))
    for name, area in results.items():
        check_results(area)
        if area.latents.shape[:2] != reference.latents.shape[:2] or not np.allclose(area.time, reference.time):
            raise ValueError(f"{name} has other trials or bins than the first area; infer all on the same ones.")
        if "causal" in area.attrs:
            raise ValueError(
                f"Causal latents lag by an amount that differs between areas; infer {name} without causal."
            )
    return reference


def _latents(area: Dataset) -> DataArray:
    """Without what inputs drive, and NaN where nothing was recorded. The better one is known, the larger its scale."""
    latents = area.get("undriven_latents", area.latents).where(area.observed.notnull().any("channel"))
    return latents / area.latent_std.mean(("trial", "time"))


def _fluctuations(latents: DataArray, runs: list[NDArray]) -> NDArray:
    """(trial, time, latent) less each trial's mean, and that of the trials around it in its condition's run."""
    values = latents.values.astype(float)
    for run in runs:
        if len(run) >= _FEWEST_FOR_MEAN:  # fewer would mostly mirror each other
            for trials in _split(run, _TRIALS_A_MEAN):
                values[trials] -= masked_invalid(values[trials]).mean(0).data
    return np.where(np.isnan(values), nan, centred(values))


def _split(run: NDArray, least: int) -> list[NDArray]:
    """Into consecutive blocks of at `least` that many, or else one."""
    return np.array_split(run, max(1, len(run) // least))


def _max_lag(max_delay: float | None, dt: float, lengths: NDArray) -> int:
    """In bins, for trials of those `lengths`."""
    longest = int(np.median(lengths[lengths > 0]) / 3)
    if longest < 2:
        raise ValueError("Trials of under six bins are too short to show a delay; use a smaller `bin_size`.")
    if max_delay is None:
        return min(longest, max(_FEWEST_LAGS, round(_USUAL_DELAY / dt)))
    if not 0.5 < max_delay / dt < longest + 0.5:
        raise ValueError(f"max_delay is {max_delay}; give from {dt:g} to {longest * dt:g} seconds, a third of a trial.")
    return round(max_delay / dt)


def _conditions(results: Dataset, by: str | Sequence[str] | None) -> tuple[list[str], list[NDArray]]:
    """The labels that are used, and for each combination of their values the run of its trials, in order of time."""
    trials = DataFrame({label: results[label] for label in label_names(results)}, range(len(results.trial)))
    order = results.clock_offset.values.argsort(kind="stable")

    def runs(labels: list[str]) -> list[NDArray]:
        groups = trials.iloc[order].groupby(labels or np.zeros(len(order)), dropna=False)
        return [group.index.to_numpy() for _, group in groups]

    if by is not None:
        labels = [str(choose_label(results, label)) for label in ([by] if isinstance(by, str) else by)]
        return labels, runs(labels)
    labels, counts = [], trials.nunique(dropna=False)
    for label in sorted(trials, key=lambda label: (label.lower() != "condition", counts[label])):
        if counts[label] == 1 or trials.duplicated([label], keep=False).mean() < _REPEATED_ALONE:
            continue
        if trials.duplicated([*labels, label], keep=False).mean() >= _REPEATED_TOGETHER:
            labels.append(label)
        else:
            warn(
                f"Too few trials are alike in {listed([*labels, label])} together, so what {label!r} does to several "
                "areas may pass for communication. Name the labels that matter as `by`."
            )
    return labels, runs(labels)


def centred(values: NDArray) -> NDArray:
    """(rows, time, k) less each row's mean over time, and 0 where it is NaN."""
    count = np.isfinite(values).sum(1, keepdims=True).clip(1)
    return np.nan_to_num(values - np.nansum(values, 1, keepdims=True) / count)


def _cut(values: NDArray, length: int) -> NDArray:
    """(trial, time, k) as (pieces, length, k), with NaN after each trial."""
    padded = np.pad(values, [(0, 0), (0, -values.shape[1] % length), (0, 0)], constant_values=nan)
    return padded.reshape(-1, length, values.shape[2])


def _neighbours(has_data: NDArray, runs: list[NDArray], max_lag: int, level: float) -> Neighbours:
    """Blocks of a few trials that follow each other in one of the `runs`, and all the pairs within each block.

    Long trials are compared piece by piece. The pieces of an uncut session stand in for trials.
    """
    trials, bins = has_data.shape
    length = ceil(bins / max(1, bins // (_LAGS_A_PIECE * max_lag)))
    is_filled = np.nansum(_cut(1.0 * has_data[..., None], length), (1, 2)) > max_lag
    pieces = np.arange(len(is_filled)).reshape(trials, -1)
    alike = [column for run in runs for column in pieces[run].T] if trials > 1 else pieces
    size = np.clip(is_filled.sum() // _ENOUGH_BLOCKS, 2, _LARGEST_BLOCK)
    blocks = [block for run in alike for block in _split(run[is_filled[run]], size) if len(block) > 1]
    needed = ceil(log2(4 / level))  # with fewer, even the best of all signs would not be rare enough
    if len(blocks) < needed:
        raise ValueError(
            f"There is too little data for a test. It needs {needed} pairs of trials, each of one condition, or an "
            f"uncut session {2 * needed * _LAGS_A_PIECE} times as long as max_delay. Give more data, fewer labels "
            "as conditions, or a shorter max_delay."
        )
    blocks.sort(key=min)  # consecutive pieces may be alike, and then mostly fall in one group
    groups = np.array_split(range(len(blocks)), min(len(blocks), _MOST_GROUPS))
    pairs = [np.array([pair for index in group for pair in combinations(blocks[index], 2)]) for group in groups]
    return Neighbours(length, pairs)


def _shared_share(latents: list[NDArray], rates: Iterable[NDArray], directions: list[tuple[float, NDArray]]) -> float:
    """Of the variance that the `latents` give the `rates`, both as differences, the share along shared `directions`.

    Each counts by its correlation, as in probabilistic CCA (Bach and Jordan 2005), and only as far as it differs from
    the stronger ones, which it may repeat with a third area.
    """
    if not directions:
        return 0.0
    rows = [np.concatenate(centred(group)) for group in latents]
    products = sum(x.T @ np.concatenate(centred(group)) for x, group in zip(rows, rates, strict=True))
    _, spreads, axes = np.linalg.svd(np.vstack(rows), full_matrices=False)
    loadings = np.linalg.pinv(axes.T * spreads) @ products  # of the whitened latents
    correlations, weights = zip(*sorted(directions, key=lambda direction: -direction[0]), strict=True)
    whitened = spreads[:, None] * axes @ np.transpose(weights)
    basis, overlaps = np.linalg.qr(whitened / np.linalg.norm(whitened, axis=0))
    variances = np.square(basis.T @ loadings).sum(1) * overlaps.diagonal() ** 2
    return variances @ np.maximum(correlations[: len(variances)], 0) / np.square(loadings).sum()


def _prediction(latents: list[NDArray], observed: Iterable[NDArray], max_lag: int) -> float:
    """The R2 of one area's `observed` differences from another's `latents`, with each fifth of the groups held out."""
    folds: dict[int, Tensor] = {}
    for number, (source, target) in enumerate(zip(latents, observed, strict=True)):
        fold = number * _FOLDS // len(latents)
        folds[fold] = folds.get(fold, 0) + regression_moments(centred(source), centred(target), max_lag)
    moments, channels = torch.stack([*folds.values()]), target.shape[2]
    error = sum(held_out_error(moments[np.arange(_FOLDS) != fold], moments[fold], channels) for fold in folds)
    return float(1 - error / moments.sum(0).diagonal()[-channels:].sum())


def regression_moments(source: NDArray, target: NDArray, max_lag: int) -> Tensor:
    """Of [1, `source` at some lags up to `max_lag` either way, `target`], from two (trials, time, k)."""
    padded = np.pad(source, [(0, 0), (max_lag, max_lag), (0, 0)])
    lagged = [padded[:, start : start + source.shape[1]] for start in evenly_spread(2 * max_lag + 1, _PREDICTING_LAGS)]
    rows = np.concatenate(np.dstack([np.ones(source.shape[:2]), *lagged, target]))
    return torch.from_numpy(rows.T @ rows)


def held_out_error(folds: Tensor, test: Tensor, num_targets: int) -> Tensor:
    """A ridge regression's squared error on the moments `test`. The training `folds` also choose its penalty."""
    training = folds.sum(0)
    errors = torch.stack([squared_error(fold, regress(training - fold, num_targets, _PENALTIES)) for fold in folds])
    return squared_error(test, regress(training, num_targets, _PENALTIES)[errors.sum((0, 2)).argmin()]).sum()
