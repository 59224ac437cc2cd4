"""`communication`: what brain areas share from trial to trial, and which one leads.

Everything is measured on the differences between neighbouring trials of one condition, each less its mean over time.
A stimulus, a condition and a slow change of the session cancel in those.

The method is canonical correlation analysis (Hotelling 1936) with lags. For two areas' latents x and y, the strongest
pair of directions maximises corr(u'x(t), v'y(t + lag)) over the weights u and v and the lag. Each later pair is
uncorrelated with the earlier ones within its own area. All of it is computed from the sums of products of independent
groups of differences, so that a null or a subsample is a weighted sum of those.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import combinations, permutations
from math import ceil, comb, log2, nan
from typing import NamedTuple

import numpy as np
import torch
from numpy.ma import masked_invalid
from numpy.random import Generator, default_rng
from numpy.typing import NDArray
from pandas import DataFrame
from scipy.linalg import null_space
from torch import Tensor
from xarray import DataArray, Dataset

from torch_hsde._utils.parameters import check_seed
from torch_hsde._utils.ridge import regress, squared_error
from torch_hsde._utils.warning import warn
from torch_hsde.analysis.queries import check_results, choose_label, evenly_spread, label_names, z_scores
from torch_hsde.data.chronology import chronology
from torch_hsde.data.names import listed

_LEVEL = 0.01  # the chance of any shared dimension among unrelated areas
_CLEAR = 3  # standard errors for a direction, since a table has many rows and the fits have errors too
_COLUMNS = "first", "second", "correlation", "delay", "delay_std", "p_value", "leader"
_USUAL_DELAY, _FEWEST_LAGS = 0.2, 4  # seconds, and bins
_SUSPECT = 0.2  # the share of a correlation that a label or a behaviour may explain without a warning


class Communication(DataFrame):
    """The table that `communication` returns. A selection of its rows keeps the attributes."""

    _metadata = ["time_courses", "correlograms", "shares", "prediction", "conditions"]  # noqa: RUF012

    @property
    def _constructor(self) -> type:
        return Communication


def communication(
    results: Mapping[str, Dataset],
    by: str | Sequence[str] | None = None,
    max_delay: float | None = None,
    seed: int = 0,
) -> Communication:
    """Finds the dimensions that each two areas share, and their delays. A delay is no proof of a cause.

    What is locked to the trials' time, or to a condition, does not count. Nor does what stays constant for a trial,
    or in an uncut session for ten times `max_delay`. It warns if a behaviour or another label explains a dimension.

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
    reference, random = _checked(results), default_rng(check_seed(seed))
    latents = {name: _latents(area) for name, area in results.items()}
    has_data = np.all([np.isfinite(area[..., 0]) for area in latents.values()], 0)
    labels = DataFrame({label: reference[label] for label in label_names(reference)}, range(len(has_data)))
    by = _repeating(labels) if by is None else [str(choose_label(reference, name)) for name in np.ravel(by).tolist()]
    dt = np.diff(reference.time).mean()  # which `attrs` would miss after `coarsen`
    neighbours = Neighbours(has_data, labels[by], reference.clock_offset.values, dt, max_delay, len(results))
    differences = {name: list(neighbours.differences(area)) for name, area in latents.items()}

    rows, courses, correlograms = [], [], []
    directions = defaultdict(list)
    pairs = list(combinations(results, 2))
    for first, second in pairs:
        groups = zip(differences[first], differences[second], strict=True)
        moments = np.array([_lagged_moments(x, y, neighbours.max_lag) for x, y in groups])
        first_dim = latents[first].shape[2]
        dimensions = _shared_dimensions(moments, first_dim, _LEVEL / len(pairs), random)
        for correlation, delay, delay_std, p_value, weights, correlogram in sorted(dimensions, reverse=True):
            leader = (first if delay > 0 else second) if abs(delay) > _CLEAR * delay_std else nan
            rows.append([first, second, correlation, delay * dt, delay_std * dt, p_value * len(pairs), leader])
            correlograms.append(correlogram)
            for name, direction in zip((first, second), np.split(weights, [first_dim]), strict=True):
                directions[name].append((correlation, direction))
                courses.append(neighbours.fluctuation(latents[name] @ direction))

    table = Communication(rows, columns=_COLUMNS).rename_axis("dimension")
    table.conditions = by
    axes = {"dimension": table.index, "area": ["first", "second"]}
    layout = reference.latents.isel(latent=0, drop=True).drop_vars(axes, errors="ignore").expand_dims(axes)
    table.time_courses = DataArray(np.reshape(courses, layout.shape), layout.coords, layout.dims)
    lags = dt * np.arange(-neighbours.max_lag, neighbours.max_lag + 1)
    table.correlograms = DataArray(np.reshape(correlograms, (-1, len(lags))), [layout.dimension, ("lag", lags)])
    table.shares, table.prediction = DataFrame(), DataFrame(nan, list(results), list(results))
    for name, area in results.items():
        shared = _shared_share(differences[name], neighbours.differences(area.rates.values), directions[name])
        table.shares.loc[name, ["shared", "private"]] = shared, 1 - shared
    for source, target in permutations(results, 2):
        table.prediction.loc[source, target] = _prediction(differences[source], results[target].observed, neighbours)
    _warn_of_common_causes(table, labels.drop(columns=by), reference, neighbours)
    return table


def require_enough(lengths: list[int], dt: float, max_delay: float | None, areas: int) -> None:
    """Refuses, before any fit, trials of those `lengths` if `communication` would, even without conditions."""
    trials = np.arange(len(lengths))
    Neighbours(np.greater.outer(lengths, range(max(lengths))), DataFrame(index=trials), trials, dt, max_delay, areas)


def _checked(results: Mapping[str, Dataset]) -> Dataset:
    """The first area's results, whose trials, times and labels stand for all."""
    usage = "as in {name: infer(fit(area), area) for name, area in recording.by_area().items()}"
    if isinstance(results, Dataset) or not isinstance(results, Mapping) or len(results) < 2:
        raise ValueError(f"Give the results of two or more areas, each fitted alone, {usage}.")
    reference = next(iter(results.values()))
    for name, area in results.items():
        check_results(area)
        if area.latents.shape[:2] != reference.latents.shape[:2] or not np.allclose(area.time, reference.time):
            raise ValueError(f"{name} has other trials or bins than the first area; infer all on the same ones.")
        if "causal" in area.attrs:
            raise ValueError(f"Causal latents lag by amounts that differ between areas; infer {name} without causal.")
    for first, second in combinations(results, 2):
        latents = results[first].latents.variable
        if latents.equals(results[second].latents.variable) and latents.std() > 0:
            raise ValueError(f"{first} and {second} have the latents of one fit; fit each area alone, {usage}.")
    return reference


def _latents(area: Dataset) -> NDArray:
    """Without what inputs drive, and NaN where nothing was recorded. The better one is known, the larger its scale."""
    latents = area.get("undriven_latents", area.latents).where(area.observed.notnull().any("channel"))
    return (latents / area.latent_std.mean(("trial", "time"))).values


def _warn_of_common_causes(table: Communication, labels: DataFrame, results: Dataset, neighbours: "Neighbours") -> None:
    """Names each behaviour and numeric label that both time courses of a dimension follow.

    It may be what the areas tell each other, or it may drive each by itself, and the data cannot say which.
    """
    causes = {name: z_scores(labels[[name]].to_numpy(float)) for name in labels.select_dtypes("number")}
    for name, behavior in results.behavior.groupby("behavior_name") if "behavior" in results else ():
        causes[str(name)] = neighbours.fluctuation(behavior.values[..., 0])
    courses = table.time_courses.values
    for name, cause in causes.items():
        count = np.isfinite(cause).sum().clip(1)
        sums = np.nansum(courses * cause, 2 if name in labels else (2, 3), keepdims=True)  # a label's, bin by bin
        explained = sums.prod(1).sum((1, 2)) / count / np.isfinite(courses[:, 0]).sum((1, 2))
        if any(is_suspect := explained > (_SUSPECT + 3 / count) * table["correlation"]):  # chance gives 1 / count
            warn(
                f"Both areas follow {name!r} in dimension {listed(table.index[is_suspect])}, so it may be a common "
                "cause. To leave it out, make a behaviour an input of each fit, or a label of a few values a condition."
            )


# Which trials are compared.

_REPEATED_ALONE, _REPEATED_TOGETHER = 0.8, 0.5  # shares of the trials that must have a like, for labels to be used
_LAGS_A_PIECE, _LARGEST_BLOCK, _ENOUGH_BLOCKS, _MOST_GROUPS = 10, 5, 30, 50
_FAR_APART = 0.1  # the share of the session that lies between a block's trials
_FEWEST_FOR_MEAN, _TRIALS_A_MEAN = 4, 10


def _repeating(trials: DataFrame) -> list[str]:
    """Those of the trials' labels that can serve as conditions together."""
    labels: list[str] = []
    counts = trials.nunique(dropna=False)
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
    return labels


class Neighbours:
    """Blocks of a few trials of one condition that follow each other, and the differences within each block.

    Long trials are compared piece by piece. The pieces of an uncut session stand in for trials.

    Attributes:
        max_lag: in bins.
        length: of a piece, in bins.
        runs: each condition's trials, in order of time.
        groups: each a list of `_contrasts`. No piece is in two groups, so they are independent.
    """

    def __init__(
        self, has_data: NDArray, conditions: DataFrame, onsets: NDArray, dt: float, max_delay: float | None, areas: int
    ) -> None:
        trials, bins = has_data.shape
        self.max_lag = _max_lag(max_delay, dt, has_data.sum(1))
        self.length = ceil(bins / max(1, bins // (_LAGS_A_PIECE * self.max_lag)))
        ranks = np.array([trial.rank for trial in chronology(trials, conditions.to_dict("list"), list(onsets))])
        alike = conditions.iloc[ranks.argsort()].groupby(list(conditions) or np.zeros(trials), dropna=False)
        self.runs = [run.index.to_numpy() for _, run in alike]

        is_filled = self._cut(has_data[..., None], False).sum((1, 2)) > self.max_lag
        pieces = np.arange(len(is_filled)).reshape(trials, -1)
        sequences = [column for run in self.runs for column in pieces[run].T] if trials > 1 else pieces
        size = np.clip(is_filled.sum() // _ENOUGH_BLOCKS, 2, _LARGEST_BLOCK)
        blocks = [block for run in sequences for block in _split(run[is_filled[run]], size) if len(block) > 1]
        needed = ceil(log2(4 * comb(areas, 2) / _LEVEL))  # with fewer, even the best of all signs is not rare enough
        if len(blocks) < needed:
            raise ValueError(
                f"There is too little data for a test. It needs {needed} pairs of trials, each of one condition, or an "
                f"uncut session {2 * needed * _LAGS_A_PIECE} times as long as max_delay. Give more data, fewer labels "
                "as conditions, or a shorter max_delay."
            )
        blocks.sort(key=min)  # consecutive pieces may be alike, and then mostly fall in one group
        contrasts = [_contrasts(block, ranks[block // pieces.shape[1]], trials) for block in blocks]
        groups = np.array_split(range(len(blocks)), min(len(blocks), _MOST_GROUPS))
        self.groups = [[contrast for index in group for contrast in contrasts[index]] for group in groups]

    def differences(self, series: NDArray) -> Iterator[NDArray]:
        """For each group (contrasts, length, k), from (trial, time, k)."""
        pieces = self._cut(series, nan)
        for group in self.groups:
            yield np.array([np.tensordot(weights, pieces[numbers], 1) for numbers, weights in group])

    def fluctuation(self, course: NDArray) -> NDArray:
        """The z-scores of (trial, time), less the mean of like trials nearby, and less that of the trial or piece."""
        course = course.astype(float)
        for run in self.runs:
            if len(run) >= _FEWEST_FOR_MEAN:  # fewer would mostly mirror each other
                for trials in _split(run, _TRIALS_A_MEAN):
                    course[trials] -= masked_invalid(course[trials]).mean(0).data
        course -= DataFrame(course.T).rolling(2 * self.length, 1, center=True).mean().values.T
        return z_scores(course.ravel()).reshape(course.shape)

    def _cut(self, series: NDArray, padding: float) -> NDArray:
        """(trial, time, k) as (pieces, length, k)."""
        padded = np.pad(series, [(0, 0), (0, -series.shape[1] % self.length), (0, 0)], constant_values=padding)
        return padded.reshape(-1, self.length, series.shape[2])


def _max_lag(max_delay: float | None, dt: float, lengths: NDArray) -> int:
    """In bins, for trials of those `lengths`."""
    if not lengths.any():
        raise ValueError("There is no bin in which all the areas have data; leave out those that were not recorded.")
    longest = int(np.median(lengths[lengths > 0]) / 3)
    if longest < 2:
        raise ValueError("Trials of under six bins are too short to show a delay; use a smaller `bin_size`.")
    if max_delay is None:
        return min(longest, max(_FEWEST_LAGS, round(_USUAL_DELAY / dt)))
    if not 0.5 < max_delay / dt < longest + 0.5:
        raise ValueError(f"max_delay is {max_delay}; give from {dt:g} to {longest * dt:g} seconds, a third of a trial.")
    return round(max_delay / dt)


def _split(run: NDArray, least: int) -> list[NDArray]:
    """Into consecutive blocks of at `least` that many, or else one."""
    return np.array_split(run, max(1, len(run) // least))


def _contrasts(block: NDArray, ranks: NDArray, trials: int) -> list[tuple[NDArray, NDArray]]:
    """Each two pieces of a `block`, with the weights of their difference. `ranks` are their places among the `trials`.

    Between trials that lie far apart, the response itself may have faded. Then each three pieces get weights under
    which a steady change cancels too.
    """
    terms = 2 if len(block) > 2 and np.ptp(ranks) - len(block) > _FAR_APART * trials else 1
    subsets = np.array([*combinations(range(len(block)), terms + 1)])
    scale = np.sqrt((len(block) - terms) / len(subsets))  # so that a block counts by its degrees of freedom
    return [(block[subset], scale * null_space(np.vander(ranks[subset], terms).T)[:, 0]) for subset in subsets]


# Canonical correlation with lags. Lags and delays are the bins by which y follows x, and n is Dx + Dy.

_HALVES, _SWEEPS = 100, 3
_RIDGE = 0.1  # of the mean variance; whitening would otherwise blow up latents that the data hardly move
_MOST_AT_EDGE = 0.1  # the share of halves whose peak may lie at an end of the lags


class Dimension(NamedTuple):
    """A pair of directions.

    Attributes:
        correlation: at the delay, in groups that had no part in choosing the weights or the delay.
        delay: NaN if the correlogram has no peak.
        delay_std: its standard error.
        p_value: of there being no further pair.
        weights: (n,) u and then v, each up to a positive factor.
        correlogram: (lags,) from the most negative lag on.
    """

    correlation: float
    delay: float
    delay_std: float
    p_value: float
    weights: NDArray
    correlogram: NDArray


def _lagged_moments(x: NDArray, y: NDArray, max_lag: int) -> NDArray:
    """The sums of products (lags, n, n) of [x(t), y(t + lag)], from two (rows, time, D) with NaN.

    Each row is centred on just the bins that are used at that lag, and those are as many at every lag. Otherwise a slow
    signal would keep more of its variance at short lags, which pulls a peak towards 0.
    """
    padded, moments = np.pad(y, [(0, 0), (max_lag, max_lag), (0, 0)], constant_values=nan), []
    for start in range(2 * max_lag + 1):
        both = np.dstack([x, padded[:, start : start + x.shape[1]]])
        overlaps = np.isfinite(both).all(2, keepdims=True)
        from_end = np.minimum(overlaps.cumsum(1), overlaps[:, ::-1].cumsum(1)[:, ::-1])
        weights = overlaps * np.clip(from_end - (max_lag - abs(start - max_lag)) / 2, 0, 1)  # trims both ends alike
        both = _centred(both, weights)
        moments.append(np.tensordot(weights * both, both, ((0, 1), (0, 1))))
    return np.array(moments)


def _centred(values: NDArray, weights: NDArray) -> NDArray:
    """(rows, time, k) less each row's weighted mean over time, and 0 where it is NaN."""
    mean = np.nansum(weights * values, 1, keepdims=True) / weights.sum(1, keepdims=True).clip(0.5)
    return np.nan_to_num(values - mean)


def _shared_dimensions(moments: NDArray, x_dim: int, level: float, random: Generator) -> Iterator[Dimension]:
    """The pairs whose p-value is at most `level`, from each group's `_lagged_moments` (groups, lags, n, n).

    The whole search is repeated in random halves of the groups. A half's estimate differs from that of all by about
    the standard error of the latter, and the other half is its held-out data.
    """
    groups, lags, size, _ = moments.shape
    sides = np.eye(2).repeat([x_dim, size - x_dim], 0)  # (n, 2), which area each column is of
    within = sides @ sides.T
    spreads = np.sqrt(np.einsum("glii->li", moments) @ (within / within.sum(0)))
    if not spreads.all():  # a silent area
        return
    moments = moments / spreads[:, None] / spreads[..., None]  # to a mean variance of 1 in each area
    halves = random.permuted(np.tile(np.arange(groups) % 2, (_HALVES, 1)), axis=1)
    samples = np.tensordot(np.r_[np.ones((1, groups)), 2 * halves], moments, 1)  # all the data come first
    covariance, each = samples[:, lags // 2] * within, np.arange(len(samples))

    allowed = np.tile(np.eye(size), (len(samples), 1, 1, 1))  # projects onto weights uncorrelated with the pairs'
    pairs, p_values = [], []
    for _ in range(min(x_dim, size - x_dim)):
        variances = _transformed(samples * within, allowed) + _RIDGE * np.eye(size)
        whitening = np.linalg.solve(np.linalg.cholesky(variances), allowed)
        p_values.append(_flip_signs(_transformed(moments, whitening[0])[..., :x_dim, x_dim:], level, random))
        if p_values[-1] > level:
            break
        weights = _strongest_pair(samples * (1 - within), whitening) * sides.T  # (samples, 2, n)
        pairs.append(weights / np.sqrt((weights @ covariance * weights).sum(2, keepdims=True)))
        patterns = np.linalg.qr(allowed @ (weights @ covariance).swapaxes(1, 2)[:, None])[0]
        allowed = allowed - _transformed(np.eye(2), patterns)

    unmixed = _unmixed(np.array(pairs), samples)
    for pair, p_value in zip(unmixed, np.maximum.accumulate(p_values), strict=False):
        likeness = abs((unmixed * (pair[0] @ covariance[0])).sum(3)).sum(2)
        matched = unmixed[likeness.argmax(0), each]  # a half may find the same pairs in another order
        correlograms = _correlograms(samples, matched)
        held_out = _correlograms(2 * samples[0] - samples[1:], matched[1:])[each[:-1], correlograms[1:].argmax(1)]
        delays = _refined_peaks(correlograms) - lags // 2
        at_edge = abs(delays) == lags // 2
        if at_edge[0] or at_edge.mean() > _MOST_AT_EDGE:
            delays *= nan
        delay_std = np.sqrt(np.mean((delays[1:] - delays[0]) ** 2))
        yield Dimension(held_out.mean(), delays[0], delay_std, p_value, pair[0].sum(0), correlograms[0])


def _transformed(moments: NDArray, rows: NDArray) -> NDArray:
    """The `moments` (..., n, n) of the weighted sums that the `rows` (..., k, n) make."""
    return rows @ moments @ rows.swapaxes(-1, -2)


def _strongest_pair(between: NDArray, whitening: NDArray) -> NDArray:
    """Its weights (samples, 1, n), from the products `between` the areas and a `whitening`, (samples, lags, n, n)."""
    crosses = _transformed(between, whitening)
    peaks = _refined_peaks(np.linalg.eigvalsh(crosses)[..., -1])
    # Weights from the nearest whole lag would draw the delay to it.
    nearness = np.maximum(0, 1 - abs(np.arange(crosses.shape[1]) - peaks[:, None]))
    cross, basis = np.einsum("sl,kslij->ksij", nearness, [crosses, whitening])
    return np.linalg.eigh(cross)[1][:, None, :, -1] @ basis


def _unmixed(pairs: NDArray, samples: NDArray) -> NDArray:
    """Rotates the `pairs` (pairs, samples, 2, n) until one's x is as unrelated as can be to another's y, at all lags.

    Two signals of like strength would otherwise be found as mixtures, with delays between their own. This is joint
    diagonalisation by Jacobi rotations (Cardoso and Souloumiac 1996).
    """
    for first, second in [*combinations(range(len(pairs)), 2)] * _SWEEPS:
        one, other = pairs[[first, second]]
        products = _transformed(samples, np.hstack([one, other])[:, None])  # of x, y, the other x and the other y
        contrast = products[..., 0, 1] - products[..., 2, 3] + 1j * (products[..., 0, 3] + products[..., 2, 1])
        angle = np.angle((contrast**2).sum(1))[:, None, None] / 4
        pairs[first] = np.cos(angle) * one + np.sin(angle) * other
        pairs[second] = np.cos(angle) * other - np.sin(angle) * one
    return pairs


def _flip_signs(products: NDArray, level: float, random: Generator) -> float:
    """The p-value of whitened cross products (groups, lags, Dx, Dy), against those with a random sign for each group.

    The statistic is the sum of the canonical correlations' fourth powers, at the lag where that is greatest. There are
    enough draws for ten to lie beyond the `level`.
    """
    signs = random.choice([-1, 1], (round(10 / level), len(products)))
    signs[0] = 1
    sums = (np.tensordot(signs, at_lag, 1) for at_lag in products.swapaxes(0, 1))
    statistics = np.max([np.square(cross @ cross.swapaxes(1, 2)).sum((1, 2)) for cross in sums], 0)
    # Very slow signals make consecutive groups alike, so that their sum varies more than with independent signs.
    deviations = products - products.mean(0)
    likeness = sum(np.vdot(deviations[step:], deviations[:-step]) for step in (1, 2, 3)) / np.square(deviations).sum()
    return np.mean(statistics * max(1, 1 + 2 * likeness) ** 2 >= statistics[0])


def _correlograms(moments: NDArray, weights: NDArray) -> NDArray:
    """(samples, lags), from `moments` (samples, lags, n, n) and `weights` (samples, 2, n)."""
    products = _transformed(moments, weights[:, None])
    return products[..., 0, 1] / np.sqrt(products[..., 0, 0] * products[..., 1, 1])


def _refined_peaks(curves: NDArray) -> NDArray:
    """Where each of (samples, lags) is greatest: at one of its ends, or else by a parabola through three values."""
    peaks = curves.argmax(1)
    middle = peaks.clip(1, curves.shape[1] - 2)
    before, top, after = np.take_along_axis(curves, middle[:, None] + [-1, 0, 1], 1).T
    return np.where(peaks == middle, peaks + (after - before) / (2 * (2 * top - before - after)), peaks)


# How much is shared. Both measures regress an area's channels on latents, all as each group's differences.

_FOLDS, _PREDICTING_LAGS = 5, 11
_PENALTIES = np.logspace(0, 8, 9).tolist()


def _shared_share(latents: list[NDArray], rates: Iterable[NDArray], directions: list[tuple[float, NDArray]]) -> float:
    """Of the variance that the `latents` give the `rates`, the share along the shared `directions`.

    Each counts by its correlation, as in probabilistic CCA (Bach and Jordan 2005), and only as far as it differs from
    the stronger ones, which it may repeat with a third area.
    """
    if not directions:
        return 0.0
    moments = _fold_moments(latents, rates, 0).sum(0)[1:, 1:].numpy()
    dim = latents[0].shape[2]
    variances, axes = np.linalg.eigh(moments[:dim, :dim])
    root = axes * np.sqrt(abs(variances))
    loadings = np.linalg.pinv(root, 1e-6) @ moments[:dim, dim:]  # of the whitened latents
    correlations, weights = zip(*sorted(directions, key=lambda direction: -direction[0]), strict=True)
    whitened = (weights @ root).T
    basis, overlaps = np.linalg.qr(whitened / np.linalg.norm(whitened, axis=0))
    variances = np.square(basis.T @ loadings).sum(1) * overlaps.diagonal() ** 2
    return variances @ np.maximum(correlations[:dim], 0) / np.square(loadings).sum()


def _prediction(latents: list[NDArray], observed: DataArray, neighbours: Neighbours) -> float:
    """The R2 of what one area `observed` from another's `latents`, with each fold held out in turn."""
    moments = _fold_moments(latents, neighbours.differences(observed.values), neighbours.max_lag)
    channels = observed.shape[2]
    error = sum(held_out_error(moments[np.arange(_FOLDS) != fold], moments[fold], channels) for fold in range(_FOLDS))
    return float(1 - error / moments.sum(0).diagonal()[-channels:].sum())


def _fold_moments(sources: list[NDArray], targets: Iterable[NDArray], max_lag: int) -> Tensor:
    """The `regression_moments` of each fifth of the groups."""
    folds: list = [0] * _FOLDS
    for number, group in enumerate(zip(sources, targets, strict=True)):
        source, target = (_centred(values, np.isfinite(values)) for values in group)
        folds[number * _FOLDS // len(sources)] += regression_moments(source, target, max_lag)
    return torch.stack(folds)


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
