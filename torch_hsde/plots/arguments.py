"""The door of every figure: checks its arguments, and turns a `Posterior` into results like those of `infer`."""

import numbers
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias, TypeGuard

import numpy as np
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from torch_hsde._utils.parameters import check_positive
from torch_hsde.analysis.posteriors import drift_std
from torch_hsde.analysis.queries import check_results, inside_trials, named_channels
from torch_hsde.posterior import Posterior

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

Inferred: TypeAlias = "Dataset | Posterior"
Arrays: TypeAlias = "ArrayLike | Tensor | Dataset | None"  # one trial or many; results only where a figure says so
Lengths = Sequence[int] | Tensor | None


def are_results(source: object) -> TypeGuard["Dataset"]:
    if is_labelled := hasattr(source, "data_vars"):
        check_results(source)
    return is_labelled


def as_results(source: Inferred, dt: float | None, start: float = 0.0) -> "Dataset":
    """Results whose bins are consecutive. Those of a `Posterior` begin at `start`, and have no channels.

    They have what those of `infer` lack: `drift_std`, and the draws of inducing points as `point_bin` and `point_mark`.
    """
    import xarray

    if are_results(source):
        if dt not in (None, source.dt):  # mostly a trial's number in the wrong place
            raise TypeError("The results of infer know their dt; give the other arguments by name, as in trial=2.")
        if not np.allclose(np.diff(source.time), source.dt, rtol=1e-3):
            raise ValueError("This figure needs consecutive bins; select times with a slice, and without a step.")
        return source
    if not isinstance(source, Posterior):
        raise TypeError(f"Expected the results of infer, or a Posterior, not a {type(source).__name__}.")
    dt, dims = _step(dt), ("trial", "time", "latent")
    series = {
        "latents": source.mean,
        "latent_std": source.std,
        "drift": source.drift_mean,
        "drift_std": drift_std(source),
        "event_probability": source.event_probability,
    }
    results = xarray.Dataset({name: (dims[: values.ndim], as_array(values)) for name, values in series.items()})
    results = results.where(results.time < xarray.Variable("trial", as_array(source.lengths)))
    results["point_bin"] = ("trial", "draw", "point"), (as_array(source.events.times) / dt).round().astype(int)
    results["point_mark"] = ("trial", "draw", "point", "latent"), as_array(source.events.marks)
    return results.assign_coords(time=start + dt * results.time, latent=results.latent).assign_attrs(dt=dt)


def trial_of(results: "Dataset", trial: int) -> "Dataset":
    """The bins of the trial at that position."""
    selected = results.isel(trial=check_index("trial", trial, len(results.trial)))
    bins = np.flatnonzero(inside_trials(selected))
    if not len(bins):
        raise ValueError(f"Trial {trial} has no bin among these times; select others.")
    return selected.isel(time=slice(bins[0], bins[-1] + 1))


def as_channels(z: Arrays, expected: Arrays, dt: float | None, trial: int, lengths: Lengths, start: float) -> tuple:
    """That `trial` of results or arrays: its time, dt, observed and expected values (time, channels), and names.

    A figure that shows no prediction gives `z` as `expected`.
    """
    if not are_results(z):
        dt, observed = _step(dt), one_trial("z", z, trial, lengths)
        time, names = start + dt * np.arange(len(observed)), named_channels(None, observed.shape[1])
        return time, dt, observed, prediction_of(observed, expected, trial), names
    if expected is not None and expected is not z:
        raise TypeError("The results of infer hold their prediction; give the other arguments by name, as in trial=2.")
    bins = trial_of(as_results(z, dt), trial)
    return bins.time.values, z.dt, as_array(bins.observed), as_array(bins.rates), list(map(str, z.channel.values))


def prediction_of(observed: NDArray, expected: Arrays, trial: int) -> NDArray:
    """That `trial` of the `expected` values, in the shape of the `observed` (time, channels)."""
    if expected is None:
        raise TypeError("expected is missing; give model.predict(posterior), or pass the results of infer as z.")
    values = one_trial("The prediction", expected, trial)[: len(observed)]
    if values.shape != observed.shape:
        raise ValueError(
            f"The prediction has the shape {values.shape} and the data {observed.shape}; predict these trials."
        )
    return values


def one_trial(name: str, values: Any, trial: int, lengths: Lengths = None) -> NDArray:
    """(time, k) from one trial, (time,) or (time, k), or from many: (batch, time, k) or a list."""
    is_list = isinstance(values, list | tuple) and values and np.ndim(values[0]) == 2
    if is_list or np.ndim(values) == 3:
        values = values[check_index("trial", trial, len(values))]
    array = as_array(values)
    if array.ndim not in (1, 2) or not array.size:
        raise ValueError(f"{name} must be (time, k) or (batch, time, k), not {array.shape}.")
    length = None if lengths is None else int(lengths[check_index("trial", trial, len(lengths))])
    return array.reshape(len(array), -1)[:length]


def as_array(values: Arrays) -> NDArray:
    return np.asarray(values.detach().cpu().double() if isinstance(values, Tensor) else values, float)


def matched(series: "DataArray", results: "Dataset", what: str) -> "DataArray":
    """At the trials, times and any channels of `results`."""
    try:
        return series.sel({name: results[name].values for name in ("trial", "time", "channel") if name in series.dims})
    except KeyError:
        raise ValueError(
            f"{what} lacks some of the trials, times or channels of the results; select the same."
        ) from None


def check_index(name: str, index: int, count: int) -> int:
    if not isinstance(index, numbers.Integral) or not -count <= index < count:
        raise ValueError(f"{name} must be a whole number from 0 to {count - 1}, not {index!r}.")
    return int(index) % count


def as_list(channels: object) -> list:
    return list(channels) if isinstance(channels, Iterable) and not isinstance(channels, str) else [channels]


def channel_index(channel: int | str, names: list[str]) -> int:
    if not isinstance(channel, str):
        return check_index("A channel", channel, len(names))
    if channel not in names:
        raise ValueError(f"No channel is named {channel!r}; give channel_names, or the channel's index.")
    return names.index(channel)


def _step(dt: float | None) -> float:
    if dt is None:
        raise TypeError("dt is missing; give the seconds in a bin, or pass the results of infer, which know them.")
    return check_positive("dt", dt)
