"""`read`: picks the reader for a file, a folder or data in memory, and sends its result down the one path."""

import re
from collections.abc import Callable
from dataclasses import replace
from inspect import Signature, signature
from math import nan
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from torch_hsde.data.chronology import clock_of
from torch_hsde.data.cutting.trials import cut, cut_if_timed, pick_channels, to_recording
from torch_hsde.data.files import existing, is_data_frame, library_of, load_npy, refuse_other_format, suffix_of
from torch_hsde.data.names import listed, natural_key, without
from torch_hsde.data.options import Options, ReadOptions
from torch_hsde.data.orientation import is_one_channel, join_files
from torch_hsde.data.readers.array_files import read_hdf5, read_npy, read_npz
from torch_hsde.data.readers.arrays import read_arrays, read_dict
from torch_hsde.data.readers.matlab import read_eeglab, read_matlab
from torch_hsde.data.readers.nwb import read_nwb
from torch_hsde.data.readers.objects import MNE_SUFFIXES, read_mne, read_mne_file, read_neo, read_pynapple, read_xarray
from torch_hsde.data.readers.side_tables import add_side_tables
from torch_hsde.data.readers.sorters import (
    TRACES,
    is_alf_folder,
    is_phy_folder,
    read_alf,
    read_phy,
    read_suite2p,
    suite2p_planes,
)
from torch_hsde.data.readers.table import read_data_frames, read_table_files
from torch_hsde.data.recording import Recording
from torch_hsde.data.samples import Samples, as_list, ask_for_one_clock
from torch_hsde.data.table_files import TABLE_SUFFIXES, TEXT

_FILES: dict[str, Callable[..., Samples]] = {
    ".nwb": read_nwb,
    ".h5": read_hdf5,
    ".hdf5": read_hdf5,
    ".mat": read_matlab,
    ".npy": read_npy,
    ".npz": read_npz,
    **dict.fromkeys(TABLE_SUFFIXES, lambda path, options: read_table_files([path], options)),
    ".set": read_eeglab,
    **dict.fromkeys(MNE_SUFFIXES, read_mne_file),
}
_FOLDERS = {is_phy_folder: read_phy, is_alf_folder: read_alf, suite2p_planes: read_suite2p}
_OBJECTS: dict[str | None, Callable[..., Samples]] = {
    "neo": read_neo,
    "pynapple": read_pynapple,
    "mne": read_mne,
    "xarray": read_xarray,
}
# Beside files of these kinds, a workbook or the like is taken for notes on the data.
_MAIN_KINDS = (".nwb", ".h5", ".hdf5", ".mat", ".npy", ".npz", *TEXT)
_NO_DATA = (".", "~$", "readme", "license")  # how the names of hidden files, Office's locks and notes begin


def read(source: object, **keywords: Any) -> Recording:
    """Reads a recording from a file, a folder or memory.

    Args:
        source: The path of a file or a folder; an array, a tensor, a DataFrame, a list of trials or of spike times;
            or an object of neo, pynapple, MNE or xarray. docs/data.md lists the formats.
        dt: The seconds between the source's samples, where it does not state them or they are uneven.
        bin_size: The seconds in a bin. Spike times need it. For samples it is a multiple of their step:
            counts are summed, and other values averaged.
        head: "poisson", "gaussian" or "events". By default it is the one that suits the values.
        deconvolve: Whether the data are calcium fluorescence or dF/F, to be turned into events before trials are cut.
        decay: The seconds in which a calcium transient falls to 37%. By default this is estimated.
        channels: Names or glob patterns of the channels to keep, in this order.
        min_spikes: Keep only the channels with at least this many spikes.
        quality: Keep only the units with this label, such as "good", or with one of several. By default, all but
            those that the source marks as noise or as no cell.
        areas: The column of the source's units, or its variable, that holds each channel's brain area; or one name
            a channel. By default, one that is named like area, region or location.
        behavior: Names or glob patterns of the columns, variables or series to carry as behaviour; or a table
            with a time column of its own, alone or in a list with the names to take from it. Tracking from
            DeepLabCut or SLEAP is such a table.
        angles: Names or glob patterns of the behaviour that is an angle, where its name or unit does not say so.
        frame_rate: Frames a second, where behaviour or trials are timed by frame numbers. Frame 0 is time 0.
        lengths: For padded trials, each one's number of the source's bins, or the variable that holds those.
            By default they are found from the zeros that pad them.
        variable: The array or NWB series that holds the recording, where a file has several. A pattern
            that matches several arrays reads each as a trial.
        axes: The order of an array's axes or of a table's rows and columns, such as "channels,time". In a folder,
            that of its files may come first, as in "channels,trials,time".
        split: The trials of a Neural Latents Benchmark or lfads-torch file: "train" (the default),
            "eval" or "test".
        trials: When the trials were: a table file, or the name of a table in the source; in Python also a
            DataFrame, an IntervalSet, event times or rows of (start, stop). Times are seconds on the source's clock.
        align: The column of the trials that `window` is measured from; by default their start.
        window: The start and stop, in seconds, of what to keep of each trial.
        time_column: The table's column of times, where its name does not give it away.
        trial_column: The table's column that says which trial a row is from.
        unit_column: The column that says which unit fired, in a table with one row a spike; or several, such as
            a tetrode's and its cluster's.
        time_unit: The unit of a time column or of spike times: "s", "ms" or "us".
        sample_rate: Samples a second, where times are sample numbers, as in a Kilosort/Phy folder.
        header: Whether a text table has a row of column names. By default this is detected.
        decimal: The decimal mark of a text table, "." or ",". By default this is detected.
        encoding: The encoding of a text table that is not Unicode, such as "cp1251".
        as_is: Whether to conclude nothing from the values: zeros are no padding, only names and units make
            an angle, and the default head is "poisson" for whole counts and "gaussian" for all else.
        max_gigabytes: The size above which the binned data are refused.
        verbose: Whether to print one line on what was read.

    Returns:
        The trials, each (time, channels), with their step, names, behaviour and labels.

    Raises:
        ValueError: The data are damaged, unfit or ambiguous. The message names the option that settles it.
        FileNotFoundError: The path does not exist.
        ImportError: The format needs an extra that is not installed.

    Example:
        >>> session = read("session.nwb", bin_size=0.02, align="move_onset_time", window=(-0.2, 0.4), verbose=False)
        >>> len(session.trials[0])
        30
    """
    given = ReadOptions(**keywords)
    options = Options(**vars(given))
    with options.open_files:
        add_side_tables(options)
        samples = _read_path(source, options) if isinstance(source, str | PathLike) else _read_memory(source, options)
        cut(samples, options)
    recording = to_recording(samples, options)
    if isinstance(source, str | PathLike) and (samples.is_one_clock or len(recording) == 1):
        recording = replace(
            recording, trials=recording.stored, clock=clock_of(Path(source), given.variable, given.split)
        )
    if options.verbose:
        print(f"Read {recording.summary()}")
    return recording


# `help`, the reference and the command take the options from the signature.
_SOURCE, _ = signature(read).parameters.values()
_PARAMETERS = [_SOURCE, *signature(ReadOptions).parameters.values()]
read.__signature__ = Signature(_PARAMETERS, return_annotation=Recording)  # type: ignore[attr-defined]


def _read_memory(source: Any, options: Options) -> Samples:
    first = source
    while isinstance(first, list | tuple | dict) and first and not library_of(first):
        first = next(iter(first.values() if isinstance(first, dict) else first))
    library = library_of(first)
    if library == "quantities" and first.simplified.dimensionality.string == "s":
        library = "neo"
    # With `axes`, an object is a bare array.
    if library in _OBJECTS and not (options.axes and hasattr(first, "__array__")):
        return _OBJECTS[library](source, options)
    if isinstance(source, dict):
        return read_dict(source, options)
    tables = as_list(source)
    if library == "pandas" and first.ndim == len(tables) == 1 and first.index.dtype.kind in "fmM":
        tables = [first.to_frame(first.name or "channel_0")]
    if tables and all(map(is_data_frame, tables)):
        return read_data_frames(tables, options)
    return read_arrays(source, options)


def _read_path(source: str | PathLike, options: Options) -> Samples:
    if source == "":
        raise ValueError("The path is empty; name a file or a folder.")
    path = existing(source)
    if path.is_dir():
        return _read_folder(path, options)
    # One of the files that a sorter or suite2p writes stands for its folder.
    folder = path.parent
    if path.stem in TRACES and (folder / "iscell.npy").is_file() and not options.axes:
        options.variable = path.stem
        return read_suite2p(folder, options)
    if re.match(r"params\.py|.*spike(_|s\.)times\.(.*\.)?npy", path.name) and any(test(folder) for test in _FOLDERS):
        return _read_folder(folder, options)
    suffix = suffix_of(path)
    if suffix not in _FILES:
        refuse_other_format(path)
        raise ValueError(f"{path.name} is in no format that can be read; save it as one of {listed(_FILES, 30)}.")
    return _FILES[suffix](path, options)


def _read_folder(folder: Path, options: Options) -> Samples:
    for is_known, reader in _FOLDERS.items():
        if is_known(folder):
            return reader(folder, options)
    try:
        return _read_files(folder, options)
    except ValueError:
        # It may be the folder of a session, with a sorter's output further down.
        for pattern in ("*/", "*/*/", "*/*/*/"):
            if inside := [path for path in sorted(folder.glob(pattern)) if any(test(path) for test in _FOLDERS)]:
                raise ValueError(f"{folder} holds sorted data further down; name one of: {listed(inside)}.") from None
        refuse_other_format(folder)
        raise


def _read_files(folder: Path, options: Options) -> Samples:
    """Reads a folder with a file for each trial, in natural order, and labels each trial with its file."""
    paths = [path for path in folder.iterdir() if path.is_file() and not path.name.lower().startswith(_NO_DATA)]
    present = set(map(suffix_of, paths))
    suffixes = present.intersection(_MAIN_KINDS) or present.intersection(_FILES)
    if not suffixes:
        raise ValueError(f"{folder} is empty of data: no file in it ends with {listed(_FILES)}.")
    if len(suffixes) > 1:
        raise ValueError(f"{folder} mixes {listed(sorted(suffixes))} files; name one file, or keep one kind in it.")
    (suffix,) = suffixes
    files = sorted((path.name for path in paths if suffix_of(path) == suffix), key=natural_key)
    paths = [folder / file for file in files]

    if suffix in TABLE_SUFFIXES:
        return read_table_files(paths, options)
    if suffix == ".npy" and options.dt and not options.axes:  # together, their shapes may tell which axis is time
        samples = read_arrays(list(map(load_npy, paths)), options, "The folder")
        return replace(samples, labels={"file": files}) if len(samples.trials) == len(files) else samples

    sources = []
    for path in paths:
        for_file = replace(options, file=f"{path.name}: ")
        with options.open_files:
            sources.append(samples := _FILES[suffix](path, for_file))
            if suffix == ".npy" or is_one_channel(samples, path.name, options):
                continue
            if len(paths) > 1 and (isinstance(options.trials, dict) or options.behavior_tables):
                raise ask_for_one_clock(len(paths))
            cut_if_timed(samples, for_file)  # while its file is open
        pick_channels(samples, options)
        samples.is_counted = samples.is_trimmed = False  # the files are judged together
        samples.is_one_clock &= len(paths) == 1
    _fill_in_rejected(sources)
    return join_files(sources, files, options)


def _fill_in_rejected(sources: list[Samples]) -> None:
    """A cell that only some of the files reject is missing in those."""
    cells, kept = sources[0].source_channels, [samples.channel_names for samples in sources]
    if not cells or len(set(map(frozenset, kept))) == 1 or any(samples.source_channels != cells for samples in sources):
        return
    names = without(cells, without(cells, *kept))
    for samples, present in zip(sources, kept, strict=True):
        columns = [present.index(name) if name in present else -1 for name in names]
        samples.trials = [np.c_[trial, np.full(len(trial), nan, "f4")][:, columns] for trial in samples.trials]
        samples.channel_names = names
        samples.note("cells that only some files reject are missing in those")
