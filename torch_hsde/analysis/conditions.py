"""Groups the trials of `infer`'s results by a label, for the figures and the report."""

from typing import TYPE_CHECKING, Any

import numpy as np

from torch_hsde.analysis.colors import as_number
from torch_hsde.analysis.curves import Groups, evenly_spread, trial_mean
from torch_hsde.analysis.results import check_results
from torch_hsde.data.names import listed, natural_key

if TYPE_CHECKING:
    from xarray import Dataset

_MOST_CONDITIONS = 12  # in a label that is chosen unasked
_SAMPLED_TRIALS = 200
_MISSING = "(missing)"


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


def best_modulated(results: "Dataset", groups: Groups, count: int) -> list[int]:
    """The positions of the `count` channels whose mean rates vary most, over time and groups, beside their data."""
    rates, observed = results.rates.values, results.observed.values
    means = np.concatenate([trial_mean(rates[trials]) for trials in groups.values()])
    sample = observed[evenly_spread(len(observed), _SAMPLED_TRIALS)].reshape(-1, observed.shape[-1])
    spread = np.ma.masked_invalid(sample).var(0).filled(0)
    return np.argsort(-np.nanvar(means, 0) / np.where(spread > 0, spread, np.inf), kind="stable")[:count].tolist()
