"""Inputs as one (time, k) tensor a trial: from arrays, or by name from a `Recording`.

A model remembers one name for each input: that of a series, that of an event column, or `label=value`.
An event is an impulse in the bin in which it falls, and a label's value is one at the trial's alignment event.
"""

from collections.abc import Sequence
from math import isnan, nan
from numbers import Real
from typing import Any, TypeGuard

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_hsde._utils.warning import warn
from torch_hsde.data.clock import lengths_of, slack
from torch_hsde.data.names import (
    counted,
    has_role,
    like,
    listed,
    natural_key,
    no_match,
    numbered,
    ticks_per_second,
)
from torch_hsde.data.recording import Recording
from torch_hsde.data.samples import as_list
from torch_hsde.data.trials import as_trials, pad_trials

_KINDS = ("event", "label")  # prefixes that settle what a column of the trial table is

Source = Recording | list[Tensor]  # trials that have been checked; only a `Recording` has names for other things


def trials_of(source: Source) -> list[Tensor]:
    return source.stored if isinstance(source, Recording) else source


def label_text(value: object) -> str:
    """A label's value as text that is the same for 1 and 1.0; empty for a missing one."""
    if isinstance(value, Real) and not isinstance(value, bool):
        if isnan(value):
            return ""
        return str(value).removesuffix(".0") if value % 1 == 0 else f"{value:.7g}"
    return "" if value is None else str(value)


def _as_time(value: Any) -> float:
    """NaN unless it is a number. One word such as "missed" makes text of a whole column."""
    try:
        return nan if isinstance(value, bool | np.bool_) else float(value)
    except (TypeError, ValueError):
        return nan


def _filled(recording: Recording, name: str) -> int:
    """The number of trials that have a value in this column."""
    return sum(map(bool, map(label_text, recording.labels[name])))


def _event_bins(recording: Recording, name: str) -> NDArray:
    """(trials,) the bin of each trial's event, which may lie outside it; NaN where there is none."""
    times = np.array(list(map(_as_time, recording.labels[name]))) / (ticks_per_second(name) or 1.0)
    first = np.array(recording.onsets or [trial_times[0] for trial_times in recording.times])
    return np.floor((times + slack(times) - first) / recording.dt + 1e-6)


def _lies_inside(recording: Recording, bins: NDArray) -> NDArray:
    return (bins >= 0) & (bins < lengths_of(recording.stored))


def is_event(recording: Recording, name: str) -> bool:
    """Whether a column holds times. Where trials share a clock, a few repeated numbers are taken for a label."""
    inside = _lies_inside(recording, _event_bins(recording, name))
    if not inside.any():
        return False
    distinct = len({value for value, ok in zip(recording.labels[name], inside, strict=True) if ok})
    if has_role(name, "time", "start") or ticks_per_second(name) or name == recording.align:
        return True
    return bool(2 * inside.sum() >= _filled(recording, name) and 2 * distinct > inside.sum())


def alignment_bins(recording: Recording) -> list[int]:
    """Each trial's bin at time 0, or else its first."""
    bins = np.floor(-np.array([times[0] for times in recording.times]) / recording.dt + 1e-6)
    return np.where(_lies_inside(recording, bins), bins, 0).astype(int).tolist()


def events_inside(recording: Recording, name: str) -> list[tuple[int, int]]:
    """Each trial that holds the event, and its bin."""
    bins = _event_bins(recording, name)
    inside = _lies_inside(recording, bins)
    if early := int((bins < 0).sum()):
        warn(
            f"In {counted(early, 'trial')}, {name} comes before the first bin, and is left out. Check that its times "
            "are seconds on the recording's clock, or start the `window` earlier."
        )
    elif _filled(recording, name) and not inside.any():
        warn(
            f"No value of {name} is a time within its trial, so this input never acts here. Check that they are "
            "seconds on the recording's clock, or end the `window` later."
        )
    return [(int(trial), int(bins[trial])) for trial in np.flatnonzero(inside)]


def are_names(inputs: object) -> TypeGuard[str | Sequence[str]]:
    listed_names = isinstance(inputs, list | tuple) and bool(inputs) and all(isinstance(item, str) for item in inputs)
    return listed_names or isinstance(inputs, str)


def input_names(source: Source, inputs: object) -> list[str]:
    """One name for each input of the trials in `source`, given as arrays or as names and glob patterns, or None."""
    if inputs is None:
        return []
    if not are_names(inputs):
        return numbered("input", from_arrays(inputs, source)[0].shape[1])
    if not isinstance(source, Recording):
        raise ValueError("Inputs can be named only for a Recording; give one (time, k) array for each trial instead.")
    return list(dict.fromkeys(name for pattern in as_list(inputs) for name in _expand(source, pattern)))


def inputs_for(names: Sequence[str], source: Source, inputs: object = None) -> list[Tensor] | None:
    """The values in `source` of the inputs that a model knows by `names`; None if it has none.

    `inputs` are arrays. Without them, or if they are names, a `Recording` is searched for the model's.
    """
    if not names:
        if inputs is not None:
            raise ValueError("This model takes no inputs; leave them out, or build it with inputs=...")
        return None
    is_named = list(names) != numbered("input", len(names))
    if isinstance(source, Recording) and is_named and (inputs is None or are_names(inputs)):
        if are_names(inputs):
            _require_same_sources(source, names, inputs)
        return _from_recording(source, names)
    if inputs is None:
        alternative = ", or give a Recording that holds them" if is_named else ""
        raise ValueError(
            f"This model needs its inputs ({listed(names, 4)}); pass inputs=..., one (time, {len(names)}) array "
            f"for each trial{alternative}."
        )
    if are_names(inputs):
        inputs = _from_recording(source, input_names(source, inputs))  # type: ignore[arg-type]
    values = from_arrays(inputs, source)
    if values[0].shape[1] != len(names):
        raise ValueError(f"The model has {counted(len(names), 'input')}, but {values[0].shape[1]} were given.")
    return values


def pad_inputs(inputs: Sequence[Tensor] | None) -> Tensor | None:
    """(batch, time, k) from each trial's (time, k), if there are any."""
    return pad_trials(inputs)[0] if inputs else None


def describe_inputs(recording: Recording, names: Sequence[str]) -> str:
    """Says what kind of input each of `names` was taken for."""
    kinds: dict[str, list[str]] = {}
    for name in names:
        kind = (
            "series" if name in recording.behavior_names else "events" if name in recording.labels else "label values"
        )
        kinds.setdefault(kind, []).append(name)
    return "; ".join(f"{kind}: {listed(of_kind, 6)}" for kind, of_kind in kinds.items())


def label_span(recording: Source, names: Sequence[str]) -> float:
    """The seconds from the alignment event to the last trial's end if a label is among the inputs, and else 0."""
    if not isinstance(recording, Recording) or not any(_label_of(recording, name) for name in names):
        return 0.0
    return recording.dt * max(
        len(trial) - step for trial, step in zip(recording.stored, alignment_bins(recording), strict=True)
    )


def from_arrays(inputs: Any, source: Source, option: str = "inputs") -> list[Tensor]:
    """One (time, k) tensor for each trial of `source`, from the arrays that were given as that `option`."""
    trials = trials_of(source)
    noun = option if option == "inputs" else f"{option} values"
    if getattr(inputs, "ndim", None) == 2 and 1 < len(trials) == len(inputs):
        inputs = list(inputs)  # (batch, time), of one input
    try:
        values = as_trials(inputs)
    except ValueError as error:
        raise ValueError(f"`{option}` must be one (time, k) array for each trial. {error}") from error
    if len(values) != len(trials):
        raise ValueError(
            f"There are {noun} for {counted(len(values), 'trial')}, but data for {len(trials)}; give one (time, k) "
            "array for each trial."
        )
    if isinstance(source, Recording) and all(len(given) == source.padded_length for given in values):
        values = [given[: len(trial)] for given, trial in zip(values, trials, strict=True)]
    for index, (given, trial) in enumerate(zip(values, trials, strict=True)):
        if len(given) != len(trial):
            remedy = "transpose them" if given.shape[1] == len(trial) else "put them on the data's bins"
            raise ValueError(
                f"Trial {index} has {counted(len(trial), 'bin')}, but its {noun} have the shape {tuple(given.shape)}; "
                f"{remedy}, so that they are (time, k)."
            )
    return [given.detach() for given in values]


def _parse(recording: Recording, pattern: str) -> tuple[str, list[str]]:
    """The kind of input that `pattern` insists on, if any, and the series and columns that it picks."""
    kind, _, rest = pattern.partition(":")
    if names := like(pattern, [*recording.behavior_names, *recording.labels]):
        return "", names
    if kind in _KINDS:
        return kind, like(rest, recording.labels)
    if _label_of(recording, pattern):
        return "value", [pattern]
    return "", like(f"{pattern}_*", recording.behavior_names)  # a variable that has several columns


def _label_of(recording: Recording, name: str) -> str | None:
    """The label in an input's name of the form `label=value`."""
    return next((label for label in recording.labels if name.startswith(f"{label}=")), None)


def _require_same_sources(recording: Recording, names: Sequence[str], given: str | Sequence[str]) -> None:
    """Refuses `given` patterns that pick other series and columns than those behind a model's `names`."""
    picked = [name for pattern in as_list(given) for name in _parse(recording, pattern)[1] or [pattern]]
    asked, fitted = ({_label_of(recording, name) or name for name in group} for group in (picked, names))
    if asked != fitted:
        raise ValueError(
            f"`inputs` names {listed(picked, 6)}, but the model's are {listed(names, 6)}. Leave `inputs` out, and it "
            "finds its own by name, or pass arrays to put other values in their place."
        )


def is_in(recording: Recording, pattern: str) -> bool:
    """Whether `pattern` names an input that `recording` holds."""
    return bool(_parse(recording, pattern)[1])


def _expand(recording: Recording, pattern: str) -> list[str]:
    """The inputs that one name or pattern stands for."""
    kind, picked = _parse(recording, pattern)
    if not picked:
        if pattern in recording.channel_names:
            raise ValueError(f"`inputs`: {pattern!r} was read as a channel; read the data with `behavior` {pattern!r}.")
        raise no_match(pattern, [*recording.behavior_names, *recording.labels], "inputs")
    names = []
    for name in picked:
        if kind in ("event", "value") or (not kind and (name in recording.behavior_names or is_event(recording, name))):
            names.append(name)
            continue
        values = sorted(set(map(label_text, recording.labels[name])) - {""}, key=natural_key)
        if not values or (not kind and len(values) > max(8, len(recording) // 2)):
            raise ValueError(
                f"`inputs`: {name!r} has {counted(len(values), 'value')} in {counted(len(recording), 'trial')}, "
                "which suits no label, and they are not times within the trials. An event's times must be on the "
                f"recording's clock; 'event:{name}' or 'label:{name}' takes the column all the same."
            )
        names += [f"{name}={value}" for value in values]
    return names


def _from_recording(recording: Recording, names: Sequence[str]) -> list[Tensor]:
    values = [torch.zeros(len(trial), len(names), dtype=torch.float64) for trial in recording.stored]
    alignment, taken = alignment_bins(recording), dict[str, set[str]]()
    for column, name in enumerate(names):
        label = _label_of(recording, name)
        if recording.behavior and name in recording.behavior_names:
            for inputs, series in zip(values, recording.behavior, strict=True):
                inputs[:, column] = series[:, recording.behavior_names.index(name)]
        elif name in recording.labels:
            for trial, step in events_inside(recording, name):
                values[trial][step, column] = 1
        elif label is not None:
            text = name.removeprefix(f"{label}=")
            taken.setdefault(label, {""}).add(text)
            for inputs, step, value in zip(values, alignment, recording.labels[label], strict=True):
                inputs[step, column] = label_text(value) == text
        else:
            raise ValueError(
                f"The model needs the input {name!r}, which this recording lacks; its series and labels are: "
                f"{listed([*recording.behavior_names, *recording.labels])}. Read it with the same `behavior` and "
                "`trials` as the training data, or pass arrays as `inputs`."
            )
    for label, known in taken.items():
        if unknown := set(map(label_text, recording.labels[label])) - known:
            warn(
                f"The model was not fitted with {label} = {listed(sorted(unknown), 5)}, so those trials get no input "
                "from that label."
            )
    return values
