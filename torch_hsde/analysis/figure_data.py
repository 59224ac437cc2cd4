"""How well a guided model's results predict the behaviour that was measured.

Averages and thins series into curves that a figure can show, for matplotlib and for the report alike.

Groups the trials of `infer`'s results by a label, for the figures and the report.

What `event_probability` says about the times of the inducing points.
"""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from torch_hsde.analysis.colors import as_number
from torch_hsde.analysis.results import COUNT_UNITS, check_results, per_second
from torch_hsde.data.angles import r_squared
from torch_hsde.data.names import listed, natural_key
from torch_hsde.model import HSDE

if TYPE_CHECKING:
    from xarray import Dataset

_DATA_POINTS, _MODEL_POINTS = 30, 600  # in a PSTH; single bins say little about a rate

Groups = dict[str, np.ndarray]  # the positions of each condition's trials


class Curves(NamedTuple):
    """A PSTH. Each curve is its times and its values, both (points,).

    `error` (points,) is the standard error of the `data` over trials, and NaN for a single one.
    """

    data: tuple[np.ndarray, np.ndarray]
    model: tuple[np.ndarray, np.ndarray]
    error: np.ndarray


def block_size(steps: int, most: int) -> int:
    return -(-steps // most)


def block_means(values: np.ndarray, size: int) -> np.ndarray:
    """Means (ceil(time / size), ...) of what is not NaN in each run of `size` rows of (time, ...)."""
    starts, seen = np.arange(0, len(values), size), ~np.isnan(values)
    count = np.add.reduceat(seen, starts, dtype=np.float64)
    return np.add.reduceat(np.where(seen, values, 0), starts) / np.where(count > 0, count, np.nan)


def thinned(values: np.ndarray, most: int) -> np.ndarray:
    """(time, ...) averaged down to at most `most` rows."""
    return block_means(values, block_size(len(values), most))


def evenly_spread(count: int, most: int) -> np.ndarray:
    """At most `most` of the positions below `count`."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def trial_mean(values: np.ndarray) -> np.ndarray:
    """The mean (time, ...) of (trials, time, ...). It is NaN where fewer than half as many have a value as at best.

    The few longest trials would otherwise end every curve in noise.
    """
    count = (~np.isnan(values)).sum(0)
    enough = (count > 0) & (2 * count >= count.max(0))
    return np.nansum(values, 0, dtype=np.float64) / np.where(enough, count, np.nan)


def psth_curves(results: "Dataset", groups: Groups, channel: int) -> dict[str, Curves]:
    """One channel's PSTH in each group, at the bins' centres; in Hz for spikes."""
    one, time = results.isel(channel=channel), results.time.values + results.attrs["dt"] / 2
    observed, rates = per_second(one, "observed").values, per_second(one, "rates").values
    if not np.isnan(observed).all():  # so that both are averaged over the same trials
        rates = np.where(np.isnan(observed), np.nan, rates)
    points = _DATA_POINTS if results.rates.attrs.get("units") == COUNT_UNITS else _MODEL_POINTS

    def curve(values: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
        mean = trial_mean(values)
        return thinned(np.where(np.isnan(mean), np.nan, time), most), thinned(mean, most)

    def error(values: np.ndarray) -> np.ndarray:
        blocks = thinned(values.T, points).T  # first within each trial, whose bins are not independent
        count = np.isfinite(blocks).sum(0)
        return np.sqrt(trial_mean((blocks - trial_mean(blocks)) ** 2) / np.where(count > 1, count - 1, np.nan))

    return {
        name: Curves(curve(observed[trials], points), curve(rates[trials], _MODEL_POINTS), error(observed[trials]))
        for name, trials in groups.items()
    }


def time_label(results: "Dataset") -> str:
    return f"time from {results.attrs['align']} (s)" if "align" in results.attrs else "time (s)"


if TYPE_CHECKING:
    from xarray import Dataset

_MOST_CONDITIONS = 12  # in a label that is chosen unasked
_SAMPLED_TRIALS = 200
_MISSING = "(missing)"
_LONG, _FEWEST_TRIALS, _COMPARED_BINS = 1000, 4, 20


def label_names(results: "Dataset") -> list[str]:
    others = ("trial", "clock_offset", "log_evidence", "is_training")
    return [str(name) for name, values in results.variables.items() if values.dims == ("trial",) and name not in others]


def default_label(results: "Dataset") -> str | None:
    """The label called "condition", or else the first whose few values each mark several trials."""
    for name in sorted(label_names(results), key=lambda name: name.lower() != "condition"):
        count = len(np.unique(results[name].values))
        if 1 < count <= (np.inf if name.lower() == "condition" else min(_MOST_CONDITIONS, results.sizes["trial"] / 2)):
            return name
    return None


def group_trials(results: "Dataset", by: str | None) -> tuple[str | None, Groups]:
    """The label, which is `by` or the default, and its groups in order. Without one, all trials are one group."""
    check_results(results)
    by = default_label(results) if by is None else by
    if by is None:
        return None, {"all trials": np.arange(results.sizes["trial"])}
    if by not in label_names(results):
        raise ValueError(f"There is no label {by!r}; the labels are: {listed(label_names(results))}.")
    return by, grouped(results[by].values, results.sizes["trial"])


def grouped(labels: Any, trials: int) -> Groups:
    """Of one label for each of the `trials`: numbers by value, even as text, then words, then the missing ones."""
    if len(labels) != trials:
        raise ValueError(f"conditions has {len(labels)} labels; give one for each of the {trials} trials.")
    members: dict[str, list[int]] = {}
    for trial, label in enumerate(labels):
        members.setdefault(_name(label), []).append(trial)

    def place(name: str) -> tuple[Any, ...]:
        return name == _MISSING, number if np.isfinite(number := as_number(name)) else np.inf, natural_key(name), name

    return {name: np.array(members[name]) for name in sorted(members, key=place)}


def _name(label: Any) -> str:
    if hasattr(label, "item"):  # as NumPy's scalar, which prints a float32 without spurious digits
        label = np.asarray(label.cpu() if hasattr(label, "cpu") else label).ravel()[0]
    if label is None or str(label) == "" or label != label:
        return _MISSING
    return str(label + 0).removesuffix(".0") if isinstance(label, float | np.floating) else str(label)


def is_aligned(results: "Dataset") -> bool:
    """Whether its time passes an event at 0."""
    return bool(results.time[0] < 0 <= results.time[-1])


def has_task(results: "Dataset", by: str | None) -> bool:
    """Whether the trials are aligned to an event, or are several and have conditions."""
    return (
        "align" in results.attrs
        or is_aligned(results)
        or (results.sizes["trial"] > 1 and bool(by or default_label(results)))
    )


def is_session(results: "Dataset", by: str | None) -> bool:
    """Whether it is uncut, or cut into pieces whose mean says nothing."""
    is_few = results.sizes["trial"] < _FEWEST_TRIALS
    if has_task(results, by):
        return is_few and results.sizes["time"] >= _LONG
    return is_few or not _share_a_course(results.observed.values)


def _share_a_course(observed: np.ndarray) -> bool:
    """Whether the trials of (trial, time, channel) are more alike in time than they would be with random signs.

    It takes the data, since the latents of all trials start from one prior, and so are alike even for noise.
    """
    sample = [thinned(observed[trial], _COMPARED_BINS) for trial in evenly_spread(len(observed), _SAMPLED_TRIALS)]
    courses = np.ma.masked_invalid(sample).astype(np.float64)
    courses = courses - courses.mean(1, keepdims=True)
    rows = (courses / courses.std((0, 1))).filled(0).reshape(len(courses), -1)
    pairs = (rows @ rows.T)[np.triu_indices(len(rows), 1)]
    # Three of chance's standard deviations, or nearly all that so few pairs can reach.
    return bool(pairs.sum() > min(3, 0.9 * len(pairs) ** 0.5) * np.linalg.norm(pairs))


def best_modulated(results: "Dataset", groups: Groups, count: int) -> list[int]:
    """The positions of the `count` channels whose mean rates vary most, over time and groups, beside their data."""
    rates, observed = results.rates.values, results.observed.values
    means = np.concatenate([trial_mean(rates[trials]) for trials in groups.values()])
    sample = observed[evenly_spread(len(observed), _SAMPLED_TRIALS)].reshape(-1, observed.shape[-1])
    spread = np.ma.masked_invalid(sample).var(0).filled(0)
    return np.argsort(-np.nanvar(means, 0) / np.where(spread > 0, spread, np.inf), kind="stable")[:count].tolist()


_NEAR, _LIKELY = 2, 0.5  # bins on either side of a peak, and the probability that they must hold
_CLEAR = 0.2


def mean_wait(model: HSDE) -> float:
    """The prior's, in seconds."""
    return float(model.process.waits.mean.detach().mean())


def likely_points(probability: np.ndarray) -> np.ndarray:
    """The peaks of (time,) within two bins of which a point is likelier than not, and twice as likely as usual."""
    around = np.lib.stride_tricks.sliding_window_view(np.pad(np.nan_to_num(probability), _NEAR), 2 * _NEAR + 1)
    mass = around.sum(1)
    return np.flatnonzero((around.argmax(1) == _NEAR) & (mass > max(_LIKELY, 2 * mass.mean())))


def are_informative(probability: np.ndarray, wait: float) -> bool:
    """Whether (trial, time) probabilities differ from the prior's, whose mean `wait` is in bins.

    The prior's are flat once a few waits have passed. From then on, a fifth of the expected points must be likely ones.
    """
    later = probability[:, min(round(3 * wait), probability.shape[1] // 2) :]
    return sum(
        len(likely_points(own[np.isfinite(own)])) for own in later if np.isfinite(own).any()
    ) > _CLEAR * np.nansum(later)


if TYPE_CHECKING:
    from xarray import Dataset


class GuideScores(NamedTuple):
    """Of `predicted_behavior`, by name: its `r2`, and the `coverage` of its 95% bands, on that many new `trials`."""

    r2: dict[str, float]
    coverage: dict[str, float]
    trials: int


def score_guide(results: "Dataset") -> GuideScores | None:
    """On the trials that the fit never saw. None without any, or without a measured guide."""
    if "guide_name" not in results.coords or "behavior" not in results:
        return None
    fresh = np.flatnonzero(~results.is_training.values)
    scores = GuideScores({}, {}, len(fresh))
    for name, turn in results.guide_turn.to_series().items():
        if name not in results.behavior_name.values.tolist():
            continue
        truth, predicted, deviation = (
            results[series].sel({results[series].dims[2]: name}).values[fresh].ravel()
            for series in ("behavior", "predicted_behavior", "predicted_behavior_std")
        )
        if len(np.unique(truth[known := np.isfinite(truth)])) > 1:
            miss = (predicted - truth + turn / 2) % turn - turn / 2 if turn > 0 else predicted - truth
            scores.r2[name] = r_squared(truth, predicted, (0, turn) if turn > 0 else None)
            scores.coverage[name] = float((np.abs(miss) <= 1.96 * deviation)[known].mean())
    return scores if scores.r2 else None
