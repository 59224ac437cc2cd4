"""Lets every figure take the results of `infer` in place of arrays or a posterior."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch.nn.utils.rnn import pad_sequence

from torch_hsde._utils.parameters import check_positive
from torch_hsde.analysis.points import likely_points
from torch_hsde.analysis.results import check_results
from torch_hsde.plots.series import check_index
from torch_hsde.posterior import Events, Posterior

if TYPE_CHECKING:
    from xarray import Dataset


class Inferred(NamedTuple):
    """A `posterior` with what a figure needs beside it.

    Attributes:
        trial: which of its trials to draw.
        start: the time of that trial's first bin.
        names: of the latents.
        points: what its events are.
    """

    posterior: Posterior
    dt: float
    trial: int
    start: float
    names: list[str]
    points: str = "inducing points (one draw)"


def are_results(value: Any) -> bool:
    if is_labelled := hasattr(value, "data_vars"):
        check_results(value)
    return is_labelled


def check_by(by: str | None, source: Any, other: Any, name: str) -> None:
    """`other` is the argument, called `name`, that gives the labels themselves."""
    if by is not None and (other is not None or not are_results(source)):
        raise TypeError(f"by names a label of the results of infer; give either those and by, or labels as {name}.")


def name_of(values: Any) -> str | None:
    """That of a DataArray or a Series."""
    return name if isinstance(name := getattr(values, "name", None), str) else None


def step(dt: float | None) -> float:
    if dt is None:
        raise TypeError("dt is missing; give the seconds in a bin, or pass the results of infer, which know them.")
    return check_positive("dt", dt)


def with_bins(results: "Dataset") -> "Dataset":
    """Without the trials that a selection has left empty."""
    if not (kept := results.latents.notnull().any(("time", "latent")).values).any():
        raise ValueError("No trial has a bin among these times; select others.")
    return results if kept.all() else results.isel(trial=kept)


def matched(series: Any, results: "Dataset", what: str) -> Any:
    """A DataArray at the trials, times and any channels of `results`."""
    try:
        return series.sel({name: results[name].values for name in ("trial", "time", "channel") if name in series.dims})
    except KeyError:
        raise ValueError(
            f"{what} lacks some of the trials, times or channels of the results; select the same."
        ) from None


def trial_of(results: "Dataset", trial: int) -> "Dataset":
    """The bins of the trial at that position."""
    own = results.isel(trial=check_index("trial", trial, results.sizes["trial"]))
    if not len(inside := np.flatnonzero(np.isfinite(own.latents.values).any(1))):
        raise ValueError(f"Trial {trial} has no bin among these times; select others.")
    return own.isel(time=slice(inside[0], inside[-1] + 1))


def step_of(results: "Dataset", dt: float | None) -> float:
    """Refuses a `dt` that is not theirs, which is mostly a trial's number in the wrong place."""
    if dt is not None and dt != results.attrs["dt"]:
        raise TypeError("The results of infer know their dt; give the other arguments by name, as in trial=2.")
    if not np.allclose(np.diff(results.time.values), results.attrs["dt"], rtol=1e-3):
        raise ValueError("This figure needs consecutive bins; select times with a slice, and without a step.")
    return results.attrs["dt"]


def data_of(z: Any, expected: Any, dt: float | None, trial: int, start: float) -> tuple[Any, Any, float, float, Any]:
    """`z`, `expected`, `dt` and `start` as they are, and no names; or those of one trial, if `z` are results."""
    if not are_results(z):
        return z, expected, step(dt), start, None
    if expected is not None:
        raise TypeError("The results of infer hold their prediction; give the other arguments by name, as in trial=2.")
    own = trial_of(z, trial)
    return own.observed.values, own.rates.values, step_of(z, dt), float(own.time[0]), list(map(str, z.channel.values))


def inferred(source: Any, dt: float | None, trial: int | None, start: float = 0.0) -> Inferred:
    """Of a posterior, or of results: of that `trial`, or of all. Results have no draws, and no band on the drift."""
    if not are_results(source):
        if not hasattr(source, "drift_mean"):
            raise TypeError(f"Expected the results of infer, or a Posterior, not a {type(source).__name__}.")
        names = [f"latent {dim}" for dim in range(source.mean.shape[-1])]
        return Inferred(source, step(dt), check_index("trial", trial or 0, len(source.mean)), start, names)
    source, dt = source[["latents", "latent_std", "drift", "event_probability"]], step_of(source, dt)
    trials = [trial_of(source, own) for own in (range(source.sizes["trial"]) if trial is None else [trial])]

    def padded(parts: Any) -> torch.Tensor:
        return pad_sequence([torch.tensor(part) for part in parts], batch_first=True)

    mean, std, drift, probability = (padded(own[name].values for own in trials) for name in source.data_vars)
    steps = [likely_points(own.event_probability.values) for own in trials]
    times = padded(dt * own for own in steps)[:, None]
    marks = padded(own.drift.values[at] for own, at in zip(trials, steps, strict=True))[:, None]
    events = Events(times, times.diff(prepend=times.new_zeros(len(times), 1, 1)), marks, (times > 0).sum(2))
    covariance, lengths = std.square().diag_embed(), torch.tensor([own.sizes["time"] for own in trials])
    unknown = torch.zeros(()).expand_as(covariance)
    posterior = Posterior._make([mean, covariance, drift, unknown, probability, events, None, None, lengths])
    names = [f"latent {dim}" for dim in source.latent.values]
    return Inferred(posterior, dt, 0, float(trials[0].time[0]), names, "likely inducing points")
