"""Where the command's data come from: a file or a simulator, read as a saved model's own data were.

In the name of a table, a leading `*` stands for the day's path without its suffix.
"""

import inspect
import math
import re
import shutil
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from torch.nn.functional import pad

from lightning_modules.cli.slurm import restarts
from torch_hsde import HSDE
from torch_hsde._utils.memory import require_memory
from torch_hsde._utils.parameters import check_choice, check_seed
from torch_hsde.analysis.results import padded_bins
from torch_hsde.data import Recording, read, simulators
from torch_hsde.data.files import suffix_of
from torch_hsde.data.guides import is_behavior
from torch_hsde.data.inputs import is_in
from torch_hsde.data.kinds import require_same_units
from torch_hsde.data.names import count_up, counted, find_columns, listed, numbered, take_columns
from torch_hsde.data.readers.side_tables import is_table_path
from torch_hsde.data.recording import require_same_step
from torch_hsde.saving.migrations import migrate_data_options
from torch_hsde.streaming import CPU

READ_OPTIONS = {
    name: parameter.default
    for name, parameter in inspect.signature(read).parameters.items()
    if name not in ("source", "verbose")
}
# Lists, which on a command line may be one name or "a,b".
NAME_OPTIONS = {"channels", "behavior", "quality", "angles", "areas", "unit_column"}
_SIMULATORS = ("spikes", "reaches", "turns", "chirp", "lorenz")
_OF_ONE_DAY = ("channels", "min_spikes", "head", "areas")  # a new day has other channels
_MOST_VALUES = 2**25  # of a recording, with its padding, whose results are put together in memory
_WORKING_BYTES = 1e9  # for one mini-batch, or one window of inference

Truth = simulators.Simulated | simulators.SimulatedTask
Section = dict[str, Any]  # the options under `data`, by name


class Source(NamedTuple):
    """The data, with the name of their file, or for simulated ones the truth."""

    recording: Recording
    truth: Truth | None = None
    name: str = "Simulated"


def reading_of(section: Section, path: str | None, num_days: int, head: str | None) -> Section:
    """The `section` for the day at `path`, with that day's own tables, and read as the model's `head` needs it."""
    if path is None:
        return section

    def of_this_day(option: str, value: object) -> object:
        if isinstance(value, str) and is_table_path(value) and value.startswith("*"):
            return _stem(path) + value[1:]
        if num_days > 1 and (is_table_path(value) or isinstance(value, list)):
            raise ValueError(
                f"`{option}` would give every day the same times. Name each day's own table with a * for its path "
                "without the suffix, as in '*/trials.csv' or '*_trials.csv'."
            )
        return value

    kind = "poisson" if head == "negative_binomial" else head  # to a reader, both mean counts
    if kind and (section["head"] or kind).lower() != kind:
        raise ValueError(f"`head` is {section['head']}, but the model's head is {head}; leave it out.")
    return section | {
        "path": path,
        "paths": None,
        "head": section["head"] or kind,
        "trials": of_this_day("trials", section["trials"]),
        "behavior": section["behavior"] and [of_this_day("behavior", name) for name in names_in(section["behavior"])],
    }


def _stem(path: str) -> str:
    path = absolute(path)
    return path if Path(path).is_dir() else path[: path.lower().rindex(suffix_of(path))]


def open_source(options: Section, inputs: Sequence[str] = (), guide: Iterable[str] = ()) -> Source:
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


def _open(options: Section) -> Source:
    reading = {name: options[name] for name, default in READ_OPTIONS.items() if options[name] != default}
    for name in NAME_OPTIONS & reading.keys():
        reading[name] = names_in(reading[name])
    if options["path"] is not None:
        if options["simulate"] is not None:
            raise ValueError("--data.path and --data.simulate are both given; keep one.")
        return Source(read(options["path"], verbose=False, **reading), name=Path(options["path"]).name)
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


def is_large(recording: Recording) -> bool:
    """Whether its results go straight to the disk."""
    return padded_bins(recording) * len(recording.channel_names) > _MOST_VALUES


def require_room(recording: Recording, dim: int, folder: Path) -> None:
    """Refuses a job whose results, of `dim` latents, would not fit in memory, or on the disk of `folder`."""
    if not is_large(recording):
        return
    bins, remedy = sum(map(len, recording.stored)), "use a larger `bin_size`, fewer `channels` or a `window`"
    of_latents = 4 * bins * dim * (dim + 8)
    require_memory(2 * of_latents + _WORKING_BYTES, CPU, remedy)
    needed = of_latents + 12 * bins * len(recording.channel_names)  # the data, the rates and their bands
    place = next(path for path in (folder.absolute(), *folder.absolute().parents) if path.exists())
    # A requeued job passed this at its first start, and its own unfinished results may now take the room.
    if needed > (free := shutil.disk_usage(place).free) and not restarts():
        raise OSError(
            f"The results need about {needed / 1e9:.1f} GB, but {free / 1e9:.1f} GB are free in {place}; give another "
            f"--trainer.default_root_dir, or {remedy}."
        )


def names_in(given: str | int | Sequence[object]) -> list[str]:
    if not isinstance(given, str | int):
        return list(map(str, given))
    text = str(given)
    return [text] if is_table_path(text) and Path(text).expanduser().is_file() else re.split(", *", text)


def absolute(path: str) -> str:
    return str(Path(path).expanduser().absolute())


def suited_to(model: HSDE, recording: Recording) -> Recording:
    """`recording` with the channels that `model` was trained on, in their order. Its step and units must agree."""
    require_same_step(recording.dt, model.dt)
    names, trained = recording.channel_names, model.channel_names
    absent = model.num_channels - len(names)
    if names == numbered("heldin", len(names)) and absent > 0:  # the Neural Latents Benchmark's evaluation file
        whole = names + numbered("heldout", absent)
        if trained in (None, whole):
            names, notes = whole, (*recording.notes, f"{counted(absent, 'held-out neuron')} added as missing")
            trials = [pad(trial, (0, absent), value=math.nan) for trial in recording.stored]
            recording = replace(recording.with_channels(names, trials), notes=notes)
    is_another_session = count_up(names) and len(names) != model.num_channels
    if not is_another_session and (columns := find_columns(names, trained, strict=False)):
        notes = (*recording.notes, "picked the model's channels by name")
        names, trials = list(trained or ()), take_columns(recording.stored, columns)
        recording = replace(recording.with_channels(names, trials), notes=notes)
    if len(names) != model.num_channels:
        raise ValueError(
            f"The data have {len(names)} channels, but the model has {model.num_channels}"
            f"{f' ({listed(trained, 4)})' if trained else ''}; pick the same ones with `channels`. Another day "
            "needs its own model, from hsde adapt."
        )
    require_same_units(recording.stored, model.head)
    return recording


def absolute_paths(options: Section) -> Section:
    """The `data` section as plain data that holds in any working folder."""

    def anchored(name: object) -> object:
        return absolute(name) if isinstance(name, str) and is_table_path(name) and not name.startswith("*") else name

    plain = {name: list(value) if isinstance(value, tuple) else value for name, value in options.items()}
    if options["paths"]:
        plain["paths"] = list(map(absolute, options["paths"]))
    if options["path"] is not None:
        plain |= {"path": absolute(options["path"]), "trials": anchored(plain["trials"])}
        behavior = names_in(options["behavior"] or [])
        if any(map(is_table_path, behavior)):
            plain["behavior"] = list(map(anchored, behavior))
    return plain


def kept_options(options: Section, recording: Recording) -> Section:
    """The `data` section as a model's file keeps it, such that it gives the same channels."""
    lasting = absolute_paths(options)
    if options["path"] is not None:
        lasting["head"] = recording.head
        if options["channels"] or options["min_spikes"] or options["behavior"]:
            lasting |= {"channels": recording.channel_names, "min_spikes": 0}
    return lasting


def _same_format(*sections: Section) -> bool:
    """Whether these `data` sections all have a path, with one suffix. A dot in a folder's name makes none."""
    paths = [Path(section["path"]).expanduser() for section in sections if section.get("path")]
    return len(paths) == len(sections) and len({"" if path.is_dir() else path.suffix.lower() for path in paths}) == 1


def inherited_options(trained: Section, given: Section) -> Section:
    """Those of a training run's kept `data` options that should hold for the source that is `given` now."""
    if given["path"] is None and given["simulate"] is None:
        return migrate_data_options(trained)
    names = {"seed", "batch_size", "val_fraction"}
    if given["path"] is not None:
        names |= {"channels", "bin_size", "head", "deconvolve", "decay"}
        if _same_format(trained, given):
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


def inherited_by_new_day(trained: Section, given: Section) -> Section:
    """Like `inherited_options`, for a day with other channels, whose tables lie by it as the `trained` day's did."""

    def counterpart(table: str | None) -> str | None:
        if not (table and is_table_path(table) and trained.get("path")):
            return None
        rest = table[1:] if table.startswith("*") else table.removeprefix(_stem(trained["path"]))
        return f"*{rest}" if rest != table and Path(_stem(given["path"]) + rest).is_file() else None

    trials = counterpart(trained.get("trials"))
    inherited = inherited_options(trained, given | {"trials": given["trials"] or trials})
    inherited = {name: value for name, value in inherited.items() if name not in _OF_ONE_DAY}
    if trials and given["trials"] in (None, trials):
        inherited |= {"trials": trials} | {name: trained.get(name) for name in ("align", "window")}
    # A table's columns of behaviour would otherwise be read as channels.
    names = names_in(trained.get("behavior") or [])
    alike = _same_format(trained, given)
    behavior = [counterpart(name) if is_table_path(name) else alike and name for name in names]
    return inherited | {"behavior": list(filter(None, behavior)) or None}
