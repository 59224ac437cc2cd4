"""`infer`: a recording's latents and rates, with their times, names and labels."""

from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from torch_hsde._utils.memory import explain_exhaustion, require_memory
from torch_hsde._utils.parameters import check_count, check_seed
from torch_hsde.analysis.held_out import GivenScores, score_given
from torch_hsde.analysis.impulses import IN_RESULTS, responses
from torch_hsde.analysis.posteriors import Trial, infer_trials
from torch_hsde.analysis.units import COUNT_UNITS, DATA_UNITS
from torch_hsde.data import Recording, infer_head
from torch_hsde.data.channels import are_unnamed, find_columns, take_columns
from torch_hsde.data.compact import expanded
from torch_hsde.data.inputs import inputs_for
from torch_hsde.data.kinds import require_same_units
from torch_hsde.data.names import numbered
from torch_hsde.data.recording import require_same_step, with_rejected
from torch_hsde.data.trials import blank_padding, channel_names_of, recorded_bins, stored_trials
from torch_hsde.heads.base import working_dtype
from torch_hsde.model import HSDE

if TYPE_CHECKING:
    from xarray import Dataset

# Each series' third dimension, its meaning, and its units unless they are the data's.
_SERIES = {
    "latents": (("latent",), "posterior mean of the latents", "latent units"),
    "latent_std": (("latent",), "posterior standard deviation of the latents", "latent units"),
    "drift": (("latent",), "posterior mean of the latents' drift", "latent units per second"),
    "rates": (("channel",), "expected observation; it borrows from all channels and from both sides in time", None),
    "rate_std": (("channel",), "posterior standard deviation of the expected observation", None),
    "event_probability": ((), "probability of an inducing point in the bin", "1"),
    "chain_weight": ((), "share of the training trajectories in the posterior, beside the SDE", "1"),
    "observed": (("channel",), "observation", None),
    "behavior": (("behavior_name",), "behaviour", "as the source"),
    "predicted_behavior": (
        ("guide_name",),
        "behaviour from the channels alone; flattered on training data",
        "as the source",
    ),
    "predicted_behavior_std": (("guide_name",), "standard deviation of the predicted behaviour", "as the source"),
    "inputs": (("input",), "input", "as the source"),
    "driven_latents": (("latent",), "what the inputs add to the latents", "latent units"),
    "undriven_latents": (("latent",), "the latents without what the inputs add", "latent units"),
}
WIDE = "rates", "rate_std", "observed"  # the series of all channels
_OF_INPUTS = {"inputs", "driven_latents", "undriven_latents"}
_OWN_NAMES = {*_SERIES, "input", "log_evidence", "trial", "time", "latent", "channel", "behavior_name", "clock_offset"}
_OF_GUIDE = {"predicted_behavior", "predicted_behavior_std"}
_OWN_NAMES |= {"guide_name", "guide_turn", "is_training", "channel_score", "is_angle", *IN_RESULTS.values()}


def infer(
    model: HSDE,
    recording: Any,
    seed: int = 0,
    *,
    inputs: Any = None,
    batch_size: int | None = None,
    progress: bool = True,
    causal: bool = False,
) -> "Dataset":
    """Infers every trial. Each series is (trial, time, ...), and NaN outside its trial.

    Args:
        model: a fitted model.
        recording: a `Recording`, a list of (time, channels) arrays, or one array (batch, time, channels). Named
            channels are put in the model's order, and those that are absent count as missing.
        seed: the same seed gives the same results, whichever other trials are inferred beside a trial.
        inputs: one (time, k) array for each trial, for a model with inputs that it cannot find in `recording` by name.
        batch_size: the most trials to infer at once. By default as many as make 50,000 bins.
        progress: whether work that lasts more than a few seconds shows a progress bar.
        causal: infers each bin from those up to it, and without the learned dynamics, which know when a response is
            due. Otherwise it seems to begin before its cause, so latencies need this.

    Returns:
        `latents`, `latent_std`, `drift`, `rates`, `rate_std`, `event_probability`, `observed`, `log_evidence`,
        `channel_score` and any `behavior`. For spikes, `rates` are counts per bin, as `observed` is. All channels'
        rates come from the same latents, so test single neurons on `observed`. Labels are coordinates of `trial`.
        `channel_score` is held out: it is of the trials that the fit never saw, or else from the fit's own test.
        A model with inputs adds `inputs`, `driven_latents`, `undriven_latents`, and `latent_response` and
        `rate_response` with their `_std`, which `analysis.responses` reads. One with nonlinear dynamics adds
        `chain_weight`. A guided one adds `predicted_behavior` and `predicted_behavior_std`, which come from the
        channels alone, and `is_training`, which marks the trials that hold training data and so flatter them.

    Example:
        >>> results = infer(model, recording)
        >>> results.latents.groupby("condition").mean().dims
        ('condition', 'time', 'latent')
    """
    if not isinstance(model, HSDE):
        raise TypeError(f"infer takes a model and then the data, but got a {type(model).__name__} first.")
    is_named, recording = isinstance(recording, Recording), as_recording(recording, model)
    values = inputs_for(model.input_names, recording if is_named else recording.stored, inputs)
    size = None if batch_size is None else check_count("batch_size", batch_size)
    if not isinstance(causal, bool):
        raise TypeError(f"causal must be True or False, not {causal!r}.")
    with explain_exhaustion():
        inferred = infer_trials(model, recording.stored, check_seed(seed), size, progress, values, causal)
        results = as_dataset(model, recording, inferred, score_given(model, recording, values))
    if causal:
        results.rates.attrs["long_name"] = "expected observation; it borrows from all channels, and from earlier bins"
    return results.assign_attrs(causal=1) if causal else results


def as_recording(data: Any, model: HSDE) -> Recording:
    """`data` with the model's channels, step and units, and with any padding missing. Channels go by their names."""
    if isinstance(data, Recording):
        data = with_rejected(data, model.num_channels, model.channel_names)
    elif isinstance(data, list | tuple):
        data = [as_recording(part, model) if isinstance(part, Recording) else part for part in data]
    trials, names = blank_padding(stored_trials(data), recorded_bins(data)), channel_names_of(data)
    if columns := find_columns(names, model.channel_names):
        trials, names = take_columns(trials, columns), list(model.channel_names or ())
    if (channels := trials[0].shape[1]) != model.num_channels:
        raise ValueError(
            f"The data have {channels} channels, but the model has {model.num_channels}; give trials of shape "
            "(time, channels) with the channels that it was fitted to, and NaN for those that are missing."
        )
    if isinstance(data, Recording):
        require_same_step(data.dt, model.dt)
    require_same_units(trials, model.head)
    if isinstance(data, Recording):
        return replace(data, trials=trials, channel_names=names or [])
    names = names if names and not are_unnamed(names) else numbered("channel", channels)
    return Recording(trials, model.dt, names, infer_head(trials))


def as_dataset(
    model: HSDE,
    recording: Recording,
    inferred: Iterable[tuple[int, Trial]],
    scores: GivenScores,
    wide: bool = True,
) -> "Dataset":
    """Lays the numbered trials of `inferred` out on one time axis, holding no more than one of them at a time.

    The `WIDE` series are left out unless `wide`.
    """
    import xarray

    time, first_bins, clock_offsets = time_axis(recording)
    arrays, evidence = _empty_series(model, recording, len(time), wide), np.empty(len(recording))
    for index, trial in inferred:
        given = {"observed": recording.stored, "behavior": recording.behavior}
        series = trial | {name: trials[index].detach().cpu() for name, trials in given.items() if trials}
        for name, array in arrays.items():
            array[index, first_bins[index] : first_bins[index] + len(series[name])] = series[name].numpy()
        evidence[index] = float(trial["log_evidence"])

    variables: dict[str, Any] = {
        name: (("trial", "time", *dims), arrays[name], described(model, name))
        for name, (dims, *_) in _SERIES.items()
        if name in arrays
    }
    variables["log_evidence"] = ("trial", evidence, {"units": "nats"})
    meaning = {"long_name": f"each channel as the others predict it, on {scores.where}", "units": scores.unit}
    variables["channel_score"] = ("channel", scores.channel_scores.numpy().copy(), meaning)
    coordinates: dict[str, Any] = {
        "trial": np.arange(len(recording)),
        "time": ("time", time, {"long_name": "time", "units": "s"}),
        "latent": np.arange(model.latent_dim),
        "channel": list(recording.channel_names),
        "clock_offset": ("trial", clock_offsets, {"long_name": "the source's clock at time 0", "units": "s"}),
    }
    if recording.behavior:
        coordinates["behavior_name"] = recording.behavior_names or numbered("behavior", arrays["behavior"].shape[2])
    if recording.behavior and recording.angles:
        coordinates["is_angle"] = ("behavior_name", [name in recording.angles for name in recording.behavior_names])
    if model.input_names:
        coordinates["input"] = model.input_names
        found = responses(model).astype(np.float32).rename(IN_RESULTS)
        variables |= {name: found[name].variable for name in IN_RESULTS.values()}
    if model.guide is not None:
        turns = [np.nan if ends is None else ends[1] - ends[0] for ends in model.guide.ranges.values()]
        coordinates["guide_name"] = model.guide.names
        variables["guide_turn"] = ("guide_name", turns, {"long_name": "a whole turn of an angle; NaN for the rest"})
        variables["is_training"] = ("trial", scores.is_training, {"long_name": "whether the trial holds training data"})
    for label, name in label_coordinates(recording).items():
        coordinates[name] = ("trial", _label_array(recording.labels[label]))
    attributes = {"dt": recording.dt} | ({"align": recording.align} if recording.align else {})
    return xarray.Dataset(variables, coordinates, attributes)


def described(model: HSDE, name: str) -> dict[str, str]:
    """The attributes of a series."""
    _, meaning, units = _SERIES[name]
    return {"long_name": meaning, "units": units or (COUNT_UNITS if model.head.takes_counts else DATA_UNITS)}


def time_axis(recording: Recording) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The bins' left edges (time,); and for each trial (trials,), its first bin and the source's clock at time 0."""
    dt, starts = recording.dt, np.array(recording.starts or [0.0] * len(recording))
    steps = (starts - starts.min()) / dt
    # Trials that each hold a time 0 are aligned on it, however early each begins.
    aligned = all(times[0] <= 0 < times[-1] + dt / 2 for times in recording.times)
    shared = np.allclose(steps, steps.round(), rtol=0, atol=1e-3) and (aligned or steps.max() < 0.5)
    origin, first_bins = (starts.min(), steps.round().astype(int)) if shared else (0.0, np.zeros(len(starts), int))
    count = max(first + len(trial) for first, trial in zip(first_bins, recording.stored, strict=True))
    time = (origin + dt * np.arange(count)).round(12) + 0.0  # so that sel(time=0.1) finds its bin
    return time, first_bins, np.array(recording.onsets or starts) - time[first_bins]


def _empty_series(model: HSDE, recording: Recording, steps: int, wide: bool) -> dict[str, np.ndarray]:
    sizes = {"latent": model.latent_dim, "channel": model.num_channels, "input": len(model.input_names)}
    names = _SERIES.keys() - {"behavior"} - (set() if model.input_names else _OF_INPUTS)
    names -= {"chain_weight"} if model.dynamics == "linear" else set()
    if model.guide is None:
        names -= _OF_GUIDE
    else:
        sizes["guide_name"] = len(model.guide.names)
    dtypes = dict.fromkeys(names, working_dtype(model.explained_variance))
    dtypes["observed"] = expanded(recording.stored[0][:0]).dtype
    dtypes = {name: dtype for name, dtype in dtypes.items() if wide or name not in WIDE}
    if recording.behavior:
        sizes["behavior_name"], dtypes["behavior"] = recording.behavior[0].shape[1], torch.float64
    shapes = {name: (len(recording), steps, *(sizes[dim] for dim in _SERIES[name][0])) for name in dtypes}
    require_memory(
        sum(float(np.prod(shapes[name])) * dtype.itemsize for name, dtype in dtypes.items()),
        torch.device("cpu"),
        "results are padded to the longest trial, so infer fewer trials at a time, or trials of similar length",
    )
    return {name: torch.full(shapes[name], torch.nan, dtype=dtype).numpy() for name, dtype in dtypes.items()}


def label_coordinates(recording: Recording) -> dict[str, str]:
    """The name of each label in the results. One such as "time" is taken, and becomes "label_time"."""
    taken = {*_OWN_NAMES, *recording.labels}
    return {label: free_name(label, taken) if label in _OWN_NAMES else label for label in recording.labels}


def free_name(name: str, taken: set[Any]) -> str:
    """A label's name, with a prefix if it is `taken`."""
    while name in taken:
        name = f"label_{name}"
    return name


def plain_label(value: Any) -> Any:
    """A number that a file can hold, NaN for None, or else text."""
    if value is None:
        return np.nan
    is_number = isinstance(value, float | np.number | np.bool_) or (isinstance(value, int) and abs(value) < 2**63)
    return value if is_number else str(value)


def _label_array(values: list[Any]) -> np.ndarray:
    """Numbers with NaN for a missing one, or else text with "" for a missing one."""
    items = list(map(plain_label, values))
    if not any(isinstance(item, str) for item in items):
        return np.array(items)
    return np.array(["" if isinstance(item, float) and np.isnan(item) else str(item) for item in items])


def check_results(results: Any) -> None:
    if not {"trial", "time"} <= set(getattr(results, "dims", ())) or "latents" not in getattr(results, "data_vars", ()):
        raise TypeError(
            "Expected the Dataset that infer(model, recording) returns, with its trial and time dimensions; "
            "pick a single trial with a list, as in results.isel(trial=[0])."
        )


def per_second(results: "Dataset", name: str) -> Any:
    """The DataArray `rates` or `observed`, in Hz if it holds counts."""
    series = results[name]
    if series.attrs.get("units") != COUNT_UNITS:
        return series
    return (series / results.attrs["dt"]).assign_attrs(units="Hz")
