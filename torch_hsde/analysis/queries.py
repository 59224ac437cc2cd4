"""What the analyses and the figures ask of `infer`'s results: colours, units, means, conditions and points."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from math import ceil, inf, nan, pi
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.linalg import norm
from numpy.ma import masked_invalid
from numpy.typing import NDArray

from torch_hsde.data.angles import angle_range, whole_turn
from torch_hsde.data.inputs import label_text
from torch_hsde.data.names import has_role, listed, natural_key
from torch_hsde.heads.base import Head

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

Colors = Sequence | Mapping | Callable | None  # a colour map or its name, a colour, a list, or one for each label
Circle = tuple[float, float] | None  # the ends of an angle's range

ORDERED, CYCLIC = "viridis", "hsv"
_MISSING = "#999999"
_MOST_DISTINCT = 20  # a colour map of no more colours is a list of distinct ones


def colors_of(labels: Sequence, given: Colors = None, default: str | None = None, name: str | None = None) -> list[str]:
    """One for each of the sorted `labels`, of the label called `name`.

    Unless they are `given`, or a figure has a `default` colour or colour map, directions go round a cyclic map, three
    or more numbers along an ordered one, and other labels get distinct colours.
    """
    from matplotlib import colormaps

    count, given = len(labels), default if given is None else given
    if isinstance(given, Mapping):
        known = {_key(label): shade for label, shade in given.items()}
        if absent := [label for label in labels if _key(label) not in known]:
            raise ValueError(f"colors has none for: {listed(absent)}.")
        shades: Sequence = [known[_key(label)] for label in labels]
    elif isinstance(given, str) or callable(given):
        palette = given if callable(given) else colormaps.get(given, lambda _: given)
        size = getattr(palette, "N", 256)
        shades = [palette(index % size if size <= _MOST_DISTINCT else (index + 0.5) / count) for index in range(count)]
    elif given is None:
        shades = _default_colors(labels, name or "")
    elif len(given) < count:
        raise ValueError(f"colors has {len(given)}, but {count} are needed.")
    else:
        shades = given[:count]
    return list(map(as_hex, shades))


def _default_colors(labels: Sequence, name: str) -> Sequence:
    from matplotlib import colormaps

    count = len(labels)
    prefixes = {str(label).rpartition("=")[0] for label in labels}
    if len(prefixes) == 1 and all(prefixes):  # inputs that were made of one label keep its colours
        return _default_colors([label.rpartition("=")[2] for label in labels], *prefixes)
    values = np.array(list(map(as_number, labels)))
    is_number = np.isfinite(values)
    if is_number.sum() < max(3, count - 1):
        return list(colormaps["tab10"](range(count)) if count <= 10 else colormaps["turbo"](np.linspace(0, 1, count)))
    if turn := _turn(values[is_number], name):
        shades = 0.85 * colormaps[CYCLIC](values % turn / turn)[:, :3]
    else:
        shades = colormaps[ORDERED](0.9 * np.arange(count) / (is_number.sum() - 1))
    return [shade if is_number[index] else _MISSING for index, shade in enumerate(shades)]


def as_hex(color: object) -> str:
    from matplotlib.colors import is_color_like, to_hex

    if not is_color_like(color):
        raise ValueError(f"{color!r} is no colour or colour map of matplotlib; give one such as 'red' or 'viridis'.")
    return to_hex(color)  # type: ignore[arg-type]


def as_number(label: object) -> float:
    """NaN unless it is a number, or one written as text."""
    try:
        return float(str(label))
    except ValueError:
        return nan


def _key(label: object) -> str:
    """The same for 1, 1.0 and "1"."""
    return label_text(as_number(label)) or str(label)


def _turn(values: NDArray, name: str) -> float | None:
    """The period, if sorted `values` step evenly around a circle, or are named like an angle and span half of one."""
    is_angle = has_role(name, "angle")
    halves = [pi, 180.0] if is_angle and "orientation" in name.lower() else []  # which repeats after those
    for turn in sorted([*halves, 2 * pi, 360.0]):
        steps = np.diff(values, append=values[0] + turn) / turn
        is_named = is_angle and -0.001 < steps[-1] < 0.501 and (turn >= 180 or any(values % 1))
        is_compass = turn == 360 and 0 < steps[-1] <= 0.25 and not any(values % 45)  # some points may be unused
        if is_named or is_compass or np.allclose(steps, 1 / len(values), rtol=0.01):
            return turn
    return None


def is_declared_angle(results: "Dataset", name: object) -> bool:
    return "is_angle" in results and results.is_angle.to_series().get(name, False)


def circle_of(values: NDArray, name: str, results: "Dataset") -> Circle:
    """The ends of the circle if the `values` are angles: by their `name`, by `results`, or as they wrap around."""
    values = values.ravel()
    return angle_range(values, name, "angle" if is_declared_angle(results, name) or whole_turn(values) else "")


COUNT_UNITS = "spikes per bin"
BAND = 1.96  # standard deviations on either side, for 95%


def check_results(results: "Dataset") -> "Dataset":
    """The `results`, with each series as (trial, time, ...). xarray's arithmetic may have changed that order."""
    if not {"trial", "time"} <= set(getattr(results, "dims", ())) or "latents" not in getattr(results, "data_vars", ()):
        raise TypeError(
            "Expected the Dataset that infer(model, recording) returns, with its trial and time dimensions; "
            "pick a single trial with a list, as in results.isel(trial=[0])."
        )
    return results.transpose("trial", "time", ...)


def inside_trials(results: "Dataset") -> NDArray:
    """(trial, time) bool, the bins that are not padding."""
    return results.latents.notnull().any("latent").values


def units_of(head: Head) -> str:
    return COUNT_UNITS if head.takes_counts else "as the data"


def holds_counts(results: "Dataset", name: str = "rates") -> bool:
    return results[name].attrs.get("units") == COUNT_UNITS


def per_second(results: "Dataset", name: str) -> "DataArray":
    """That series, in Hz if it holds counts."""
    return (results[name] / results.dt).assign_attrs(units="Hz") if holds_counts(results, name) else results[name]


def behavior_of(results: "Dataset", names: str | list[str]) -> NDArray:
    """(trial, time) for one name, and (trial, time, k) for a list."""
    return results.behavior.sel(behavior_name=names).values


def column_names(series: "DataArray") -> list:
    """Of (trial, time, k)."""
    return series[series.dims[2]].values.tolist()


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


def spread_along(dim: str, results: "Dataset", most: int) -> "Dataset":
    """At `most` so many of their trials or times, `evenly_spread`."""
    return results.isel({dim: evenly_spread(len(results[dim]), most)})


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
        text = label_text(label.item() if hasattr(label, "item") else label) or MISSING  # as inputs' names spell it
        members.setdefault("0" if text == "-0" else text, []).append(trial)

    def place(name: str) -> tuple:
        return name == MISSING, np.nan_to_num(as_number(name), nan=inf), natural_key(name), name

    largest = sorted(members, key=lambda name: -len(members[name]))[:most]
    names = sorted(largest, key=place)
    shades = colors_of(names, colors, name=by)
    return [Group(name, np.array(members[name]), shades[index]) for index, name in enumerate(names)]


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
