"""`infer`: a recording's latents and rates, with their times, names and labels."""

from collections.abc import Callable, Container, Iterable
from math import nan
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from torch_hsde._utils.memory import explain_exhaustion, require_memory
from torch_hsde._utils.parameters import check_count, check_seed
from torch_hsde.analysis.cosmoothing import GivenScores, score_given
from torch_hsde.analysis.dynamics import IN_RESULTS, responses
from torch_hsde.analysis.posteriors import Stretch, infer_trials
from torch_hsde.analysis.queries import units_of
from torch_hsde.data import Recording, infer_head
from torch_hsde.data.batches import TrialBatch
from torch_hsde.data.chronology import timing_of
from torch_hsde.data.inputs import inputs_for
from torch_hsde.data.kinds import require_same_units
from torch_hsde.data.names import are_unnamed, find_columns, numbered, take_columns
from torch_hsde.data.recording import expanded, require_same_step
from torch_hsde.data.trials import blank_padding, channel_names_of, recorded_bins, stored_trials
from torch_hsde.inference.gains import changing
from torch_hsde.model import HSDE
from torch_hsde.streaming import CPU

if TYPE_CHECKING:
    from xarray import Dataset

# Each series' third dimension, its meaning, and its units unless they are the data's.
_SERIES = {
    "latents": (("latent",), "posterior mean of the latents", "latent units"),
    "latent_std": (("latent",), "posterior standard deviation of the latents", "latent units"),
    "drift": (("latent",), "posterior mean of the latents' velocity", "latent units per second"),
    "rates": (("channel",), "expected observation; it borrows from all channels and from both sides in time", None),
    "rate_std": (("channel",), "posterior standard deviation of the expected observation", None),
    "gain": (("channel",), "slow gain over the session, which the rates include", "1"),
    "offset": (("channel",), "slow offset over the session, which the rates include", None),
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
SLOW_SERIES = "gain", "offset"  # which are constant for most channels
_TAKEN_NAMES = {
    *_SERIES,
    *IN_RESULTS.values(),
    *("trial", "time", "latent", "channel", "input", "behavior_name", "guide_name", "clock_offset"),
    *("log_evidence", "channel_score", "guide_turn", "is_training", "is_angle", "dt"),
}


def infer(
    model: HSDE,
    recording: object,
    seed: int = 0,
    *,
    inputs: object = None,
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
            due. Otherwise it seems to begin before its cause, so latencies need this. It runs bin by bin.

    Returns:
        `latents`, `latent_std`, `drift`, `rates`, `rate_std`, `gain`, `event_probability`, `observed`, `log_evidence`,
        `channel_score`, any `behavior`, and for continuous channels `offset`. The rates include the gain or offset.
        For spikes, `rates` are counts per bin, as `observed` is. All channels'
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
    if not isinstance(causal, bool):
        raise TypeError(f"causal must be True or False, not {causal!r}.")
    seed, batch_size = check_seed(seed), None if batch_size is None else check_count("batch_size", batch_size)
    matched, data = with_trials(recording, model, inputs)
    given = data.trials, matched.behavior, data.inputs
    bytes_a_bin = sum(expanded(trials[0][0]).nbytes for trials in given if trials)
    of_channels = (4 if changing(model.gains) else 2) * model.num_channels
    bytes_a_bin += model.explained_variance.itemsize * (of_channels + 3 * model.latent_dim + 1)
    remedy = "results are padded to the longest trial, so infer fewer trials at a time, or trials of similar length"
    require_memory(padded_bins(matched) * bytes_a_bin, CPU, remedy)
    with explain_exhaustion():
        scores = score_given(model, matched, data.inputs)
        stretches = infer_trials(model, data, seed, batch_size, progress, causal)
        results = as_dataset(model, matched, stretches, scores)
    if causal:
        results.rates.attrs["long_name"] = "expected observation; it borrows from all channels, and from earlier bins"
        results.attrs["causal"] = 1
    return results


def padded_bins(recording: Recording) -> int:
    return len(recording) * max(map(len, recording.stored))


def as_recording(data: object, model: HSDE) -> Recording:
    """`data` with the model's channels, step and units, and with any padding missing. Channels go by their names."""
    if isinstance(data, list | tuple):
        data = [as_recording(source, model) if isinstance(source, Recording) else source for source in data]
    trials, names = blank_padding(stored_trials(data), recorded_bins(data)), channel_names_of(data)
    if columns := find_columns(names, model.channel_names):
        trials, names = take_columns(trials, columns), list(model.channel_names or ())
    if (channels := trials[0].shape[1]) != model.num_channels:
        raise ValueError(
            f"The data have {channels} channels, but the model has {model.num_channels}; give trials of shape "
            "(time, channels) with the channels that it was fitted to, and NaN for those that are missing."
        )
    require_same_step(data.dt if isinstance(data, Recording) else None, model.dt)
    require_same_units(trials, model.head)
    if isinstance(data, Recording):
        return data.with_channels(names or [], trials)
    names = names if names and not are_unnamed(names) else numbered("channel", channels)
    return Recording(trials, model.dt, names, infer_head(trials))


def with_trials(data: object, model: HSDE, inputs: object) -> tuple[Recording, TrialBatch]:
    """`as_recording`, and its trials with their timing and the model's inputs. See `infer` for the arguments."""
    recording = as_recording(data, model)
    values = inputs_for(model.input_names, recording if isinstance(data, Recording) else recording.stored, inputs)
    return recording, TrialBatch(recording.stored, inputs=values, timing=timing_of(recording))


def as_dataset(
    model: HSDE,
    recording: Recording,
    stretches: Iterable[tuple[tuple[int, int], Stretch]],
    scores: GivenScores,
    on_disk: Callable | None = None,
) -> "Dataset":
    """Lays the `stretches` of `infer_trials` out on one time axis, holding no more than one of them at a time.

    `on_disk(name, dims, shape, dtype, attributes)` makes the array that a series is written to, in place of one in
    memory. The Dataset then lacks the series.
    """
    import xarray

    time, first_bins, clock_offsets = time_axis(recording)
    variables: dict[str, Any] = {}
    arrays, evidence = {}, np.zeros(len(recording))
    for (trial, first), stretch in stretches:
        evidence[trial] += stretch["log_evidence"].item()
        steps, start = len(stretch["latents"]), first_bins[trial] + first
        for name, trials in ("observed", recording.stored), ("behavior", recording.behavior):
            if trials:
                stretch[name] = expanded(trials[trial][first : first + steps])
        for name, (columns, meaning, units) in _SERIES.items():
            if name not in stretch:
                continue
            values = stretch[name].numpy(force=True)
            if name not in arrays:
                dims, shape = ("trial", "time", *columns), (len(recording), len(time), *values.shape[1:])
                attributes = {"long_name": meaning, "units": units or units_of(model.head)}
                whole = (*shape[:2], model.num_channels) if name in SLOW_SERIES else shape
                if on_disk:
                    arrays[name] = on_disk(name, dims, whole, values.dtype, attributes)
                else:
                    arrays[name] = np.full(shape, nan, values.dtype)
                    view = arrays[name] if shape == whole else np.broadcast_to(arrays[name], whole)
                    variables[name] = dims, view, attributes, {"zlib": True, "complevel": 1} if shape != whole else {}
            # HDF5 would broadcast by compressing each chunk anew for every channel.
            arrays[name][trial, start : start + steps] = np.broadcast_to(values, (steps, *arrays[name].shape[2:]))

    meaning_of_scores = {"long_name": f"each channel as the others predict it, on {scores.where}", "units": scores.unit}
    variables["log_evidence"] = "trial", evidence, {"units": "nats"}
    variables["channel_score"] = "channel", scores.channel_scores.numpy().copy(), meaning_of_scores
    coordinates: dict[str, Any] = {
        "trial": np.arange(len(recording)),
        "time": ("time", time, {"long_name": "time", "units": "s"}),
        "latent": np.arange(model.latent_dim),
        "channel": recording.channel_names,
        "clock_offset": ("trial", clock_offsets, {"long_name": "the source's clock at time 0", "units": "s"}),
    }
    if recording.areas:
        coordinates["area"] = "channel", recording.areas
    if recording.behavior:
        names = recording.behavior_names or numbered("behavior", recording.behavior[0].shape[1])
        coordinates["behavior_name"] = names
        if recording.angles:
            coordinates["is_angle"] = "behavior_name", np.isin(names, recording.angles)
    if model.input_names:
        coordinates["input"] = model.input_names
        fitted = responses(model).astype(np.float32).rename(IN_RESULTS)
        variables |= {name: fitted[name].variable for name in IN_RESULTS.values()}
    if model.guide:
        turns = [ends[1] - ends[0] if ends else nan for ends in model.guide.ranges.values()]
        coordinates["guide_name"] = model.guide.names
        variables["guide_turn"] = "guide_name", turns, {"long_name": "a whole turn of an angle; NaN for the rest"}
        variables["is_training"] = "trial", scores.is_training, {"long_name": "whether the trial holds training data"}
    for label, labels in recording.labels.items():
        coordinates[label_coordinate(recording, label)] = "trial", _label_array(labels)
    alignment = {"align": recording.align} if recording.align else {}
    return xarray.Dataset(variables, coordinates, {"dt": recording.dt, **alignment})


def time_axis(recording: Recording) -> tuple[NDArray, NDArray, NDArray]:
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


def label_coordinate(recording: Recording, label: str) -> str:
    """A label's name in the results. One such as "time" is taken, and becomes "label_time"."""
    taken = _TAKEN_NAMES | {"area"} if recording.areas else _TAKEN_NAMES
    return free_name(label, taken | recording.labels.keys() - {label})


def free_name(name: str, taken: Container) -> str:
    """A label's name, with a prefix if it is `taken`."""
    while name in taken:
        name = f"label_{name}"
    return name


def plain_label(label: object) -> object:
    """A number that a file can hold, NaN for None, or else text."""
    if label is None:
        return nan
    is_number = isinstance(label, float | np.number | np.bool_) or (isinstance(label, int) and abs(label) < 2**63)
    return label if is_number else str(label)


def _label_array(labels: list) -> NDArray:
    """Numbers with NaN for a missing one, or else text with "" for a missing one."""
    plain = list(map(plain_label, labels))
    if any(isinstance(label, str) for label in plain):
        plain = [str(label) if label == label else "" for label in plain]
    return np.array(plain)
