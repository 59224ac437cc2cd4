"""What the analyses, the figures and the report ask of `infer`'s results: units, conditions, means and points."""

from collections.abc import Iterable, Sequence
from math import ceil, inf, nan
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.linalg import norm
from numpy.ma import masked_invalid
from numpy.typing import NDArray

from torch_hsde.analysis.colors import Colors, as_number, colors_of
from torch_hsde.data.inputs import label_text
from torch_hsde.data.names import listed, natural_key

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

COUNT_UNITS, DATA_UNITS = "spikes per bin", "as the data"
BAND = 1.96  # standard deviations on either side, for 95%


def check_results(results: object) -> None:
    if not {"trial", "time"} <= set(getattr(results, "dims", ())) or "latents" not in getattr(results, "data_vars", ()):
        raise TypeError(
            "Expected the Dataset that infer(model, recording) returns, with its trial and time dimensions; "
            "pick a single trial with a list, as in results.isel(trial=[0])."
        )


def inside_trials(results: "Dataset") -> NDArray:
    """(trial, time) bool, the bins that are not padding."""
    return results.latents.notnull().any("latent").values


def holds_counts(results: "Dataset", name: str = "rates") -> bool:
    return results[name].attrs.get("units") == COUNT_UNITS


def per_second(results: "Dataset", name: str) -> "DataArray":
    """That series, in Hz if it holds counts."""
    return (results[name] / results.dt).assign_attrs(units="Hz") if holds_counts(results, name) else results[name]


def behavior_of(results: "Dataset", names: str | list[str]) -> NDArray:
    """(trial, time) for one name, and (trial, time, k) for a list."""
    return results.behavior.sel(behavior_name=names).values


def latent_names(results: "Dataset") -> list[str]:
    return [f"latent {number}" for number in results.latent.values]


def named_channels(names: Sequence[str] | None, count: int) -> list[str]:
    """The given `names` of `count` channels, or else their numbers."""
    if names is None:
        return [f"channel {index}" for index in range(count)]
    if len(names) != count:
        raise ValueError(f"channel_names has {len(names)} names; give one for each of the {count} channels.")
    return list(map(str, names))


def time_label(results: "Dataset") -> str:
    return f"time from {results.attrs['align']} (s)" if "align" in results.attrs else "time (s)"


# Means and samples, all of which skip NaN.


def evenly_spread(count: int, most: int) -> NDArray:
    """At most `most` of the positions below `count`."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def thinned(values: NDArray, most: int) -> NDArray:
    """(time, ...) averaged in runs of equal length, down to at most `most` rows."""
    starts = np.arange(0, len(values), ceil(len(values) / most) or 1)
    seen = ~np.isnan(values)
    count = np.add.reduceat(seen, starts, dtype=float)
    return np.add.reduceat(np.where(seen, values, 0), starts) / np.where(count, count, nan)


def trial_mean(values: NDArray) -> NDArray:
    """The mean (time, ...) of (trials, time, ...). It is NaN where fewer than half as many have a value as at best.

    The few longest trials would otherwise end every curve in noise.
    """
    count = np.isfinite(values).sum(0)
    enough = 2 * count >= count.max(0).clip(1)
    return np.nansum(values, 0, float) / np.where(enough, count, nan)


def z_scores(values: NDArray) -> NDArray:
    """Of each column of (time, channels). A constant one is 0."""
    count = np.isfinite(values).sum(0, values.dtype).clip(1)
    centered = values - np.nansum(values, 0) / count
    spread = np.sqrt(np.nansum(centered**2, 0) / count)
    return centered / np.where(spread, spread, 1)


def liveliest(expected: NDArray, observed: NDArray) -> list[int]:
    """The channels of two (n, channels), by the variance of their prediction over that of their data."""
    share = np.nanvar(expected, 0) / masked_invalid(observed).var(0)  # flat or unseen ones are masked
    return np.argsort(-share.filled(0), kind="stable").tolist()


# Conditions.

_MOST_CONDITIONS = 12  # in a label that is chosen unasked
MISSING = "(missing)"


class Group(NamedTuple):
    """One condition, with the positions of its `trials`, and how its lines are drawn."""

    name: str
    trials: NDArray
    color: str
    dashes: str = "-"


def label_names(results: "Dataset") -> list[str]:
    others = "trial", "clock_offset", "log_evidence", "is_training"
    return [str(name) for name, values in results.variables.items() if values.dims == ("trial",) and name not in others]


def choose_label(results: "Dataset", by: str | None) -> str | None:
    """`by`; or else the first of the `condition_labels`."""
    check_results(results)
    if by not in (None, *label_names(results)):
        raise ValueError(f"There is no label {by!r}; the labels are: {listed(label_names(results))}.")
    return by or next(iter(condition_labels(results)), None)


def condition_labels(results: "Dataset") -> list[str]:
    """Any label called "condition", and then those whose few values each mark several trials."""
    counts = {name: len(np.unique(results[name])) for name in label_names(results)}
    most = min(_MOST_CONDITIONS, len(results.trial) / 2)
    named = [name for name in counts if name.lower() == "condition"]
    return [name for name in named + [name for name in counts if counts[name] <= most] if counts[name] > 1]


def group_trials(results: "Dataset", by: str | None, colors: Colors = None, most: int | None = None) -> list[Group]:
    """By that label; without one, all trials are one group."""
    labels = ["all trials"] * len(results.trial) if by is None else results[by].values
    return grouped(labels, by, colors, most)


def grouped(labels: Iterable, by: str | None, colors: Colors, most: int | None = None) -> list[Group]:
    """The `most` largest groups of equal `labels`: numbers by value, even as text, then words, then missing ones."""
    members: dict[str, list[int]] = {}
    for trial, label in enumerate(labels):
        members.setdefault(_as_text(label), []).append(trial)

    def place(name: str) -> tuple:
        return name == MISSING, np.nan_to_num(as_number(name), nan=inf), natural_key(name), name

    largest = sorted(members, key=lambda name: -len(members[name]))[:most]
    names = sorted(largest, key=place)
    shades = colors_of(names, colors, name=by)
    return [Group(name, np.array(members[name]), shades[index]) for index, name in enumerate(names)]


def _as_text(label: object) -> str:
    """As the names of inputs spell it."""
    text = label_text(label.item() if hasattr(label, "item") else label) or MISSING
    return "0" if text == "-0" else text


# Trials, or an uncut session?

SAMPLED_TRIALS = 200
_LONG, _FEWEST_TRIALS, _COMPARED_BINS = 1000, 4, 20


def is_aligned(results: "Dataset") -> bool:
    """Whether its time passes an event at 0."""
    return bool(results.time[0] < 0 <= results.time[-1])


def has_task(results: "Dataset", by: str | None) -> bool:
    """Whether the trials are aligned to an event, or are several and have a label to go `by`."""
    return "align" in results.attrs or is_aligned(results) or (len(results.trial) > 1 and bool(by))


def is_session(results: "Dataset", by: str | None) -> bool:
    """Whether it is uncut, or cut into pieces whose mean says nothing."""
    is_few = len(results.trial) < _FEWEST_TRIALS
    if has_task(results, by):
        return is_few and len(results.time) >= _LONG
    return is_few or not _share_a_course(results.observed.values)


def session_time(results: "Dataset") -> "DataArray":
    """(trial, time) on the source's clock. Pieces that have none are laid end to end."""
    offsets = results.clock_offset
    if len(np.unique(offsets)) < len(offsets):
        durations = (results.time + results.dt).where(results.latents.notnull().any("latent")).max("time")
        offsets = durations.cumsum() - durations
    return offsets + results.time


def _share_a_course(observed: NDArray) -> bool:
    """Whether the trials of (trial, time, channel) are more alike in time than they would be with random signs.

    It takes the data, since the latents of all trials start from one prior, and so are alike even for noise.
    """
    sample = [thinned(observed[trial], _COMPARED_BINS) for trial in evenly_spread(len(observed), SAMPLED_TRIALS)]
    courses = masked_invalid(sample)
    courses -= courses.mean(1, keepdims=True)
    rows = (courses / courses.std((0, 1))).filled(0).reshape(len(courses), -1)
    pairs = (rows @ rows.T)[np.triu_indices(len(rows), 1)]
    # Three of chance's standard deviations, or nearly all that so few pairs can reach.
    return pairs.sum() > min(3, 0.9 * len(pairs) ** 0.5) * norm(pairs)


# What `event_probability` says about the times of the inducing points.

NEAR = 2  # bins on either side of a point
_LIKELY, _CLEAR_SHARE = 0.5, 0.2


def likely_points(probability: NDArray) -> NDArray:
    """The peaks of (time,) within two bins of which a point is likelier than not, and twice as likely as usual."""
    around = sliding_window_view(np.pad(np.nan_to_num(probability), NEAR), 2 * NEAR + 1)
    mass = around.sum(1)
    return np.flatnonzero((around.argmax(1) == NEAR) & (mass > max(_LIKELY, 2 * mass.mean())))


def are_informative(probability: NDArray) -> bool:
    """Whether (trial, time) probabilities differ from the prior's.

    The prior's are flat once a few waits have passed. From then on, a fifth of the expected points must be likely ones.
    """
    wait = 1 / (np.nanmean(probability) + 1e-9)
    later = probability[:, min(round(3 * wait), probability.shape[1] // 2) :]
    trials = (trial[np.isfinite(trial)] for trial in later)
    return sum(len(likely_points(trial)) for trial in trials if len(trial)) > _CLEAR_SHARE * np.nansum(later)
