"""Groups the trials of `infer`'s results by a label, for the figures and the report."""

from typing import TYPE_CHECKING, Any

import numpy as np

from torch_hsde.analysis.colors import as_number
from torch_hsde.analysis.curves import Groups, evenly_spread, thinned, trial_mean
from torch_hsde.analysis.results import check_results
from torch_hsde.data.names import listed, natural_key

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
