"""Where the command's data come from: a file or a simulator."""

import inspect
import math
import re
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from torch.nn.functional import pad

from torch_hsde import HSDE
from torch_hsde._utils.parameters import check_choice, check_seed
from torch_hsde.data import Recording, read, simulators
from torch_hsde.data.channels import count_up, find_columns, take_columns
from torch_hsde.data.guides import is_behavior
from torch_hsde.data.inputs import is_in
from torch_hsde.data.names import counted, listed, numbered
from torch_hsde.data.readers.side_tables import is_table_path
from torch_hsde.data.recording import lacks_rejected

READ_OPTIONS = {
    name: parameter.default
    for name, parameter in inspect.signature(read).parameters.items()
    if name not in ("source", "verbose")
}
NAME_OPTIONS = {"channels", "behavior", "quality", "angles"}  # lists, which on a command line may be one name or "a,b"
_SIMULATORS = ("spikes", "reaches", "turns", "chirp", "lorenz")
_READ_WITH: WeakKeyDictionary[Recording, dict[str, Any]] = WeakKeyDictionary()  # for reading more of its channels


class Source(NamedTuple):
    """The data, and for simulated ones the truth."""

    recording: Recording
    truth: simulators.Simulated | simulators.SimulatedTask | None


def read_for_head(options: dict[str, Any], head: str | None) -> None:
    """Has a path read as the model's `head` needs it."""
    if options["path"] is not None:
        kind = "poisson" if head == "negative_binomial" else head  # to a reader, both mean counts
        if kind and (options["head"] or kind).lower() != kind:
            raise ValueError(f"`head` is {options['head']}, but the model's head is {head}; leave it out.")
        options["head"] = options["head"] or kind


def check_condition(name: str | None, recording: Recording) -> None:
    if name is not None and name not in recording.labels:
        raise ValueError(f"--condition is {name!r}, but the recording's labels are: {listed(recording.labels)}.")


def open_source(options: dict[str, Any], inputs: Sequence[str] = (), guide: Iterable[str] = ()) -> Source:
    """The data that the `data` section describes. What they lack of the `inputs` and `guide` is read as `behavior`."""
    source = _open(options)
    absent = [name for name in inputs if not is_in(source.recording, name)]
    guides = [name for name in guide if not is_behavior(source.recording, name)]
    if options["path"] is None or not (absent or guides):
        return source
    # Naming any behaviour leaves out what the reader had found by itself.
    evident = [name for name in (*inputs, *guide) if is_behavior(source.recording, name)]
    options["behavior"] = [*names_in(options["behavior"] or evident), *absent, *guides]
    try:
        return _open(options)
    except ValueError as error:
        if not absent:
            raise ValueError(f"The guide {listed(guides)} could not be read as behaviour. {error}") from error
        raise ValueError(
            f"The inputs {listed(absent)} are not among the data's labels ({listed(source.recording.labels)}), and "
            f"could not be read as series. {error}"
        ) from error


def _open(options: dict[str, Any]) -> Source:
    reading = {name: options[name] for name, default in READ_OPTIONS.items() if options[name] != default}
    for name in NAME_OPTIONS & reading.keys():
        reading[name] = names_in(reading[name])
    if options["path"] is not None:
        if options["simulate"] is not None:
            raise ValueError("--data.path and --data.simulate are both given; keep one.")
        recording = read(options["path"], verbose=False, **reading)
        _READ_WITH[recording] = options
        return Source(recording, None)
    if reading:
        raise ValueError(f"`{next(iter(reading))}` applies to a file; give --data.path, or leave it out.")
    name = (options["simulate"] or "spikes").lower()
    check_choice("--data.simulate", name, *_SIMULATORS)
    if name == "reaches":
        return Source(*simulators.reaches(check_seed(options["seed"])))
    truth = getattr(simulators, name)(check_seed(options["seed"]))
    names = numbered("channel", truth.observations.shape[-1])
    head = "poisson" if truth.noise_variance is None else "gaussian"
    labels = {"condition": truth.conditions} if isinstance(truth, simulators.SimulatedTask) else {}
    return Source(Recording(list(truth.observations), truth.dt, names, head, labels=labels), truth)


def names_in(given: Any) -> list[str]:
    if isinstance(given, list):
        return list(map(str, given))
    return [given] if is_table_path(given) and Path(given).expanduser().is_file() else re.split(", *", str(given))


def absolute(path: str) -> str:
    return str(Path(path).expanduser().absolute())


def match_channels(recording: Recording, model: HSDE) -> Recording:
    """`recording` with the channels that `model` was trained on, in their order."""
    if recording in _READ_WITH and lacks_rejected(recording, model.num_channels, model.channel_names):
        everything = {"channels": list(recording.source_channels), "min_spikes": 0}
        recording = _open(_READ_WITH[recording] | everything).recording
        warnings.warn(
            "The model was fitted with channels that the source marks as noise or as no cell, so those are read too; "
            "fit it again to leave them out.",
            stacklevel=2,
        )
    names, trained = recording.channel_names, model.channel_names
    if names == numbered("heldin", len(names)) and (absent := model.num_channels - len(names)) > 0:
        whole = names + numbered("heldout", absent)
        if trained in (None, whole):
            names, notes = whole, (*recording.notes, f"{counted(absent, 'held-out neuron')} added as missing")
            trials = [pad(trial, (0, absent), value=math.nan) for trial in recording.stored]
            recording = replace(recording, trials=trials, channel_names=names, notes=notes)
    is_another_session = count_up(names) and len(names) != model.num_channels
    if not is_another_session and (columns := find_columns(names, trained, strict=False)):
        notes = (*recording.notes, "picked the model's channels by name")
        names, trials = list(trained or ()), take_columns(recording.stored, columns)
        recording = replace(recording, trials=trials, channel_names=names, notes=notes)
    if len(names) != model.num_channels:
        raise ValueError(
            f"The data have {len(names)} channels, but the model has {model.num_channels}"
            f"{f' ({listed(trained, 4)})' if trained else ''}; pick the same ones with `channels`."
        )
    return recording


def absolute_paths(options: dict[str, Any]) -> dict[str, Any]:
    """The `data` section of one path as plain data that holds in any working folder."""

    def anchored(item: Any) -> Any:
        return absolute(item) if is_table_path(item) and not item.startswith("*") else item

    plain = {name: list(value) if isinstance(value, tuple) else value for name, value in options.items()}
    if options["path"] is not None:
        plain |= {"path": absolute(options["path"]), "trials": anchored(plain["trials"])}
        if any(map(is_table_path, behavior := names_in(options["behavior"] or []))):
            plain["behavior"] = list(map(anchored, behavior))
    return plain


def kept_options(options: dict[str, Any], recording: Recording, inputs: list[str]) -> dict[str, Any]:
    """What a model's file keeps of its data: above all the `data` section, such that it gives the same channels."""
    lasting = absolute_paths(options)
    if options["path"] is not None:
        lasting["head"] = recording.head
        if options["channels"] or options["min_spikes"] or options["behavior"]:
            lasting |= {"channels": recording.channel_names, "min_spikes": 0}
    return {"data": lasting, "inputs": inputs}


def same_format(*sections: dict[str, Any]) -> bool:
    """Whether these `data` sections all have a path, with one suffix. A dot in a folder's name makes none."""
    paths = [Path(section["path"]).expanduser() for section in sections if section.get("path")]
    return len(paths) == len(sections) and len({"" if path.is_dir() else path.suffix.lower() for path in paths}) == 1


def inherited_options(trained: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    """Those of a training run's kept `data` options that should hold for the source that is `given` now."""
    if given["path"] is None and given["simulate"] is None:
        # A run that knew no `as_is` took its files so.
        return {"as_is": bool(trained.get("path") or trained.get("paths"))} | trained
    names = {"seed", "batch_size", "val_fraction"}
    if given["path"] is not None:
        names |= {"channels", "bin_size", "head", "deconvolve", "decay"}
        if same_format(trained, given):
            names |= READ_OPTIONS.keys() - {"split", "behavior"}
        if not isinstance(trained.get("lengths"), str) and absolute(given["path"]) != trained.get("path"):
            names -= {"lengths"}
        # The times of one session's trials say nothing of another's.
        are_times = trained.get("trials") is not None and (
            is_table_path(trained["trials"]) or not isinstance(trained["trials"], str)
        )
        if are_times and given["trials"] is None and absolute(given["path"]) != trained["path"]:
            names -= {"trials", "align", "window"}
        if isinstance(given["trials"], list):
            names -= {"align"}
    return {name: value for name, value in trained.items() if name in names}
