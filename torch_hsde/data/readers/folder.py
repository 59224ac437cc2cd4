"""A folder with one file for each trial."""

from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np

from torch_hsde.data.cutting.windows import ask_for_one_clock
from torch_hsde.data.files import load_npy
from torch_hsde.data.names import listed, natural_key
from torch_hsde.data.options import Options
from torch_hsde.data.readers.arrays import read_arrays
from torch_hsde.data.readers.axes import is_vector, usual_order
from torch_hsde.data.readers.spike_times import find_spike_times, read_files_of_spike_times
from torch_hsde.data.readers.table import read_table_files
from torch_hsde.data.samples import Samples, pick_channels
from torch_hsde.data.tables.files import TABLE_SUFFIXES, TEXT

Reader = Callable[[Path, Options], Samples]

# Beside files of these kinds, a workbook or the like is taken for notes on the data.
_MAIN_KINDS = (".nwb", ".h5", ".hdf5", ".mat", ".npy", ".npz", *TEXT)


def read_folder(folder: Path, options: Options, readers: Mapping[str, Reader]) -> Samples:
    """Reads the files in natural order, and labels each trial with its file."""
    paths = _data_files(folder, readers)
    suffix = paths[0].suffix.lower()
    if suffix in TABLE_SUFFIXES:
        return read_table_files(paths, options)
    if suffix == ".npy":
        data = [load_npy(path) for path in paths]
        if all(map(is_vector, data)) and find_spike_times(data, options) is data:
            return read_files_of_spike_times(data, [path.name for path in paths], options)
        samples = read_arrays(data, options, usual_order(data), "The folder")
        if len(samples.trials) == len(paths):
            samples.labels["file"] = [path.name for path in paths]
        return samples
    if len(paths) > 1 and (isinstance(options.trials, dict) or options.behavior_tables):
        raise ask_for_one_clock(len(paths))
    return _join({path.name: readers[suffix](path, options) for path in paths}, options)


def _data_files(folder: Path, readers: Mapping[str, Reader]) -> list[Path]:
    # Left aside: hidden files, Office's lock files, and notes on the data.
    paths = [
        path
        for path in folder.iterdir()
        if path.is_file()
        and path.suffix.lower() in readers
        and not path.name.lower().startswith((".", "~$", "readme", "license"))
    ]
    paths = [path for path in paths if path.suffix.lower() in _MAIN_KINDS] or paths
    suffixes = sorted({path.suffix.lower() for path in paths})
    if not paths:
        raise ValueError(f"{folder} is empty of data: no file in it ends with {listed(readers)}.")
    if len(suffixes) > 1:
        raise ValueError(f"{folder} mixes {listed(suffixes)} files; name one file, or keep one kind in it.")
    return sorted(paths, key=lambda path: natural_key(path.name))


def _join(parts: dict[str, Samples], options: Options) -> Samples:
    first_name, first = next(iter(parts.items()))
    for part in parts.values():
        pick_channels(part, options)
    # A cell that only some of the files reject is missing in those.
    whole = first.source_channels or first.channel_names
    if all((part.source_channels or part.channel_names) == whole for part in parts.values()):
        kept = {name for part in parts.values() for name in part.channel_names}
        for part in parts.values() if any(set(own.channel_names) != kept for own in parts.values()) else ():
            first.notes.append("cells that only some files reject are missing in those")
            places = {name: index for index, name in enumerate(part.channel_names)}
            part.trials = [np.c_[own, np.full(len(own), np.nan, "f4")] for own in part.trials]
            part.trials = [own[:, [places.get(name, -1) for name in whole if name in kept]] for own in part.trials]
            part.channel_names = [name for name in whole if name in kept]
    for name, part in parts.items():
        for attribute in ("channel_names", "behavior_names", "step"):
            if getattr(part, attribute) != getattr(first, attribute):
                raise ValueError(
                    f"{name} and {first_name} differ in their {attribute.removesuffix('_names')}s, "
                    "so they are not trials of one recording; read them one by one."
                )
    shared = [label for label in first.labels if all(label in part.labels for part in parts.values())]
    labels = {label: [value for part in parts.values() for value in part.labels[label]] for label in shared}
    return Samples(
        [trial for part in parts.values() for trial in part.trials],
        first.channel_names,
        first.step,
        [values for part in parts.values() for values in part.behavior or []] or None,
        first.behavior_names,
        {"file": [name for name, part in parts.items() for _ in part.trials], **labels},
        first.notes,
        [start for part in parts.values() for start in part.starts],
        [edges for part in parts.values() for edges in part.edges],
        first.behavior_units,
        first.is_deconvolved,
        source_channels=whole if len(first.channel_names) < len(whole) else [],
        clocks={name: clocks for name, part in parts.items() for clocks in part.clocks.values()},
    )
