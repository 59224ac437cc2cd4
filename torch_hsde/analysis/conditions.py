"""Groups the trials of `infer`'s results by a label, for the figures and the report."""

from typing import TYPE_CHECKING

import numpy as np

from torch_hsde.analysis.curves import Groups, evenly_spread, trial_mean
from torch_hsde.analysis.results import check_results
from torch_hsde.data.names import listed, natural_key

if TYPE_CHECKING:
    from xarray import Dataset

_MOST_CONDITIONS = 12  # in a label that is chosen unasked
_SAMPLED_TRIALS = 200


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
    values, codes = np.unique(results[by].values, return_inverse=True)
    groups = {_name(value): np.flatnonzero(codes == code) for code, value in enumerate(values.tolist())}
    return by, groups if values.dtype.kind in "biuf" else {
        name: groups[name] for name in sorted(groups, key=natural_key)
    }


def _name(value: object) -> str:
    if value == "" or value != value:
        return "(missing)"
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value)


def best_modulated(results: "Dataset", groups: Groups, count: int) -> list[int]:
    """The positions of the `count` channels whose mean rates vary most, over time and groups, beside their data."""
    rates, observed = results.rates.values, results.observed.values
    means = np.concatenate([trial_mean(rates[trials]) for trials in groups.values()])
    sample = observed[evenly_spread(len(observed), _SAMPLED_TRIALS)].reshape(-1, observed.shape[-1])
    spread = np.ma.masked_invalid(sample).var(0).filled(0)
    return np.argsort(-np.nanvar(means, 0) / np.where(spread > 0, spread, np.inf), kind="stable")[:count].tolist()
