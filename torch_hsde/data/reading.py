"""`read`: picks the reader for a source.

Picks the reader for a file, a folder or data in memory.
"""

from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from torch_hsde.data.audit import audit, audit_clocks
from torch_hsde.data.chronology import clock_of
from torch_hsde.data.cutting.signals import cut_samples
from torch_hsde.data.files import existing, library_of, refuse_other_format
from torch_hsde.data.lengths import trim
from torch_hsde.data.names import listed
from torch_hsde.data.options import Options
from torch_hsde.data.readers.arrays import read_arrays, to_numpy
from torch_hsde.data.readers.axes import is_vector
from torch_hsde.data.readers.folder import Reader, read_folder
from torch_hsde.data.readers.hdf5 import read_hdf5
from torch_hsde.data.readers.matlab import read_eeglab, read_matlab
from torch_hsde.data.readers.mne import MNE_SUFFIXES, read_mne, read_mne_file
from torch_hsde.data.readers.neo import read_neo
from torch_hsde.data.readers.numpy_files import read_npy, read_npz
from torch_hsde.data.readers.nwb import read_nwb
from torch_hsde.data.readers.pynapple import read_pynapple
from torch_hsde.data.readers.side_tables import with_side_tables
from torch_hsde.data.readers.sorters import is_alf_folder, is_phy_folder, read_alf, read_phy
from torch_hsde.data.readers.spike_times import SPIKE_TIME_OPTIONS, find_spike_times, read_spike_times
from torch_hsde.data.readers.suite2p import TRACES, is_suite2p_folder, read_suite2p
from torch_hsde.data.readers.table import read_data_frames, read_table, read_table_file
from torch_hsde.data.readers.variables import Layout, read_variables
from torch_hsde.data.readers.xarray import read_xarray
from torch_hsde.data.recording import Recording
from torch_hsde.data.samples import Samples, to_recording
from torch_hsde.data.tables.files import TABLE_SUFFIXES
from torch_hsde.data.tables.roles import has_role
from torch_hsde.data.trials import is_data_frame

_FILES: dict[str, Reader] = {
    ".nwb": read_nwb,
    ".h5": read_hdf5,
    ".hdf5": read_hdf5,
    ".mat": read_matlab,
    ".npy": read_npy,
    ".npz": read_npz,
    **dict.fromkeys(TABLE_SUFFIXES, read_table_file),
    ".set": read_eeglab,
    **dict.fromkeys(MNE_SUFFIXES, read_mne_file),
}
_FOLDERS = {is_phy_folder: read_phy, is_alf_folder: read_alf, is_suite2p_folder: read_suite2p}
_OBJECTS = {"neo": read_neo, "pynapple": read_pynapple, "mne": read_mne, "xarray": read_xarray}


def read_path(source: str | PathLike[str], options: Options) -> Samples:
    if source == "":
        raise ValueError("The path is empty; name a file or a folder.")
    path = existing(source)
    if path.is_dir():
        return _read_any_folder(path, options)
    if path.name in ("params.py", "spike_times.npy") and is_phy_folder(path.parent):
        return read_phy(path.parent, options)
    if "spikes.times." in path.name and is_alf_folder(path.parent):
        return read_alf(path.parent, options)
    if path.stem in TRACES and (path.parent / "iscell.npy").is_file() and not options.axes:
        return read_suite2p(path.parent, replace(options, variable=path.stem))
    suffix = ".fif" if path.name.endswith(".fif.gz") else path.suffix.lower()
    if suffix not in _FILES:
        refuse_other_format(path)
        raise ValueError(f"{path.name} is in no format that can be read; save it as one of {listed(_FILES, 30)}.")
    return _FILES[suffix](path, options)


def _folder_reader(folder: Path) -> Reader | None:
    return next((reader for is_known, reader in _FOLDERS.items() if is_known(folder)), None)


def _read_any_folder(folder: Path, options: Options) -> Samples:
    if reader := _folder_reader(folder):
        return reader(folder, options)
    try:
        return read_folder(folder, options, _FILES)
    except ValueError:
        # It may be the folder of a session, with a sorter's output further down.
        for pattern in ("*", "*/*", "*/*/*"):
            if inside := [path for path in sorted(folder.glob(pattern)) if path.is_dir() and _folder_reader(path)]:
                break
        else:
            refuse_other_format(folder)
            raise
    raise ValueError(f"{folder} holds sorted data further down; name one of: {listed(inside)}.")


def read_memory(source: Any, options: Options) -> Samples:
    first = source
    while isinstance(first, list | tuple | dict) and len(first) and not library_of(first):
        first = next(iter(first.values() if isinstance(first, dict) else first))
    library = library_of(first)
    if library == "quantities" and first.simplified.dimensionality.string == "s":
        library = "neo"
    # With `axes`, an object is a bare array.
    if library in _OBJECTS and not (options.axes and hasattr(first, "__array__")):
        return _OBJECTS[library](source, options)
    if isinstance(source, dict):
        return _read_dict(source, options)
    items = list(source) if isinstance(source, list | tuple) else [source]
    if library == "pandas" and first.ndim == 1 and len(items) == 1 and first.index.dtype.kind in "fmM":
        items = [first.to_frame(first.name or "channel_0")]
    if items and all(map(is_data_frame, items)):
        return read_data_frames(items, options)
    return read_arrays(source, options)


def _read_dict(source: dict[Any, Any], options: Options) -> Samples:
    """Columns with a time among them, each unit's spike times, or the arrays of a file."""
    variables = {str(key): np.asarray(v) if np.isscalar(v) else to_numpy(v, options) for key, v in source.items()}
    variables = {name: np.asarray(value) if is_vector(value) else value for name, value in variables.items()}
    if not any(np.size(value) > 1 if isinstance(value, np.ndarray) else value for value in variables.values()):
        raise ValueError(f"The dict holds no arrays; its keys are: {listed(variables)}.")
    if not all(map(is_vector, variables.values())):
        return read_variables(variables, options, Layout())
    is_table = len(set(map(len, variables.values()))) == 1
    if is_table and (options.dt or options.time_column or any(has_role(name, "time") for name in variables)):
        return read_table(variables, options)
    if (found := find_spike_times(list(variables.values()), options)) is None:
        return read_variables(variables, options, Layout())
    options.accept("spike times", *SPIKE_TIME_OPTIONS)
    return read_spike_times(found, options, [f"unit_{name}" if name.isdecimal() else name for name in variables])


def read(
    source: Any,
    *,
    dt: float | None = None,
    bin_size: float | None = None,
    head: str | None = None,
    deconvolve: bool = False,
    decay: float | None = None,
    channels: list[str] | None = None,
    min_spikes: int = 0,
    quality: str | list[str] | None = None,
    behavior: Any = None,
    angles: list[str] | None = None,
    frame_rate: float | None = None,
    lengths: Any = None,
    variable: str | None = None,
    axes: str | None = None,
    split: str | None = None,
    trials: Any = None,
    align: str | None = None,
    window: tuple[float, float] | None = None,
    time_column: str | None = None,
    trial_column: str | None = None,
    unit_column: str | None = None,
    time_unit: str | None = None,
    sample_rate: float | None = None,
    header: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    as_is: bool = False,
    max_gigabytes: float = 2.0,
    verbose: bool = True,
) -> Recording:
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
        behavior: Names or glob patterns of the columns, variables or series to carry as behaviour; or a table
            with a time column of its own, alone or in a list with the names to take from it. Tracking from
            DeepLabCut or SLEAP is such a table.
        angles: Names or glob patterns of the behaviour that is an angle, where its name or unit does not say so.
        frame_rate: Frames a second, where behaviour or trials are timed by frame numbers. Frame 0 is time 0.
        lengths: For padded trials, each one's number of the source's bins, or the variable that holds those.
            By default they are found from the zeros that pad them.
        variable: The array or NWB series that holds the recording, where a file has several. A pattern
            that matches several arrays reads each as a trial.
        axes: The order of an array's axes, such as "channels,time" or "trials,channels,time".
        split: The trials of a Neural Latents Benchmark or lfads-torch file: "train" (the default),
            "eval" or "test".
        trials: When the trials were: a table file, or the name of a table in the source; in Python also a
            DataFrame, an IntervalSet, event times or rows of (start, stop). Times are seconds on the source's clock.
        align: The column of the trials that `window` is measured from; by default their start.
        window: The start and stop, in seconds, of what to keep of each trial.
        time_column: The table's column of times, where its name does not give it away.
        trial_column: The table's column that says which trial a row is from.
        unit_column: The column that says which unit fired, in a table with one row a spike.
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
    options = Options(
        dt=dt,
        bin_size=bin_size,
        head=head,
        channels=channels,
        min_spikes=min_spikes,
        variable=variable,
        axes=axes,
        split=split,
        align=align,
        window=window,
        time_column=time_column,
        trial_column=trial_column,
        unit_column=unit_column,
        time_unit=time_unit,
        sample_rate=sample_rate,
        header=header,
        decimal=decimal,
        encoding=encoding,
        max_gigabytes=max_gigabytes,
        quality=quality,
        deconvolve=deconvolve,
        decay=decay,
        angles=angles,
        frame_rate=frame_rate,
        lengths=lengths,
        as_is=as_is,
    )
    options = with_side_tables(options, trials, behavior)
    samples = read_path(source, options) if isinstance(source, str | PathLike) else read_memory(source, options)
    trim(samples, options)
    if (options.need_a_clock or deconvolve) and not samples.edges:
        samples = cut_samples(samples, options)
    if deconvolve and not samples.is_deconvolved:
        raise ValueError("`deconvolve` applies to fluorescence, and these are spike times; leave it out.")
    audit_clocks(samples, options)
    recording = to_recording(samples, options)
    audit(recording, samples, options)
    has_one_clock = [clocks.is_one_clock for clocks in samples.clocks.values()] == [True] or len(recording) == 1
    if isinstance(source, str | PathLike) and has_one_clock:
        recording = replace(recording, trials=recording.stored, clock=clock_of(Path(source), variable, split))
    if verbose:
        print(f"Read {recording.summary()}")
    return recording
