"""`read`: picks the reader for a source."""

from os import PathLike
from pathlib import Path
from typing import Any

from torch_hsde.data.names import listed
from torch_hsde.data.options import Options
from torch_hsde.data.readers.arrays import read_arrays
from torch_hsde.data.readers.folder import Reader, read_folder
from torch_hsde.data.readers.hdf5 import read_hdf5
from torch_hsde.data.readers.matlab import read_matlab
from torch_hsde.data.readers.numpy_files import read_npy, read_npz
from torch_hsde.data.readers.nwb import read_nwb
from torch_hsde.data.readers.phy import is_phy_folder, read_phy
from torch_hsde.data.recording import Recording
from torch_hsde.data.samples import Samples, to_recording
from torch_hsde.data.tables.data_frames import read_data_frames
from torch_hsde.data.tables.table import read_delimited
from torch_hsde.data.trials import is_data_frame
from torch_hsde.spelling import suggests_keywords

_READERS: dict[str, Reader] = {
    ".nwb": read_nwb,
    ".h5": read_hdf5,
    ".hdf5": read_hdf5,
    ".mat": read_matlab,
    ".npy": read_npy,
    ".npz": read_npz,
    ".csv": read_delimited,
    ".tsv": read_delimited,
    ".txt": read_delimited,
}


@suggests_keywords
def read(
    source: Any,
    *,
    dt: float | None = None,
    bin_size: float | None = None,
    head: str | None = None,
    channels: list[str] | None = None,
    min_spikes: int = 0,
    behavior: list[str] | None = None,
    variable: str | None = None,
    axes: str | None = None,
    split: str | None = None,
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
    max_gigabytes: float = 2.0,
    verbose: bool = True,
) -> Recording:
    """Reads a recording from a file, a folder or memory.

    Args:
        source: The path of an NWB, HDF5, MATLAB, NumPy, CSV or TSV file, of a Kilosort/Phy folder or of a
            folder of trials; or an array, a tensor, a DataFrame, a list of trials or lists of spike times.
        dt: The seconds between the source's samples, where it does not state them.
        bin_size: The seconds in a bin. Spike times need it. For samples it is a multiple of their step:
            counts are summed, and other values averaged.
        head: "poisson" or "gaussian". By default it is "poisson" if all values are counts.
        channels: Names or glob patterns of the channels to keep, in this order.
        min_spikes: Keep only the channels with at least this many spikes.
        behavior: Names or glob patterns of the columns, variables or NWB series to carry as behaviour.
        variable: The array or NWB series that holds the recording, where a file has several. A pattern
            that matches several arrays reads each as a trial.
        axes: The order of an array's axes, such as "channels,time" or "trials,channels,time".
        split: The trials of a Neural Latents Benchmark or lfads-torch file: "train" (the default),
            "eval" or "test".
        align: The column of an NWB trials table that `window` is measured from.
        window: The start and stop, in seconds, of what to keep of each trial of NWB data or spike times.
        time_column: The table's column of times, where its name does not give it away.
        trial_column: The table's column that says which trial a row is from.
        unit_column: The column that says which unit fired, in a table with one row a spike.
        time_unit: The unit of a time column or of spike times: "s", "ms" or "us".
        sample_rate: Samples a second, where times are sample numbers, as in a Kilosort/Phy folder.
        header: Whether a text table has a row of column names. By default this is detected.
        decimal: The decimal mark of a text table, "." or ",". By default this is detected.
        encoding: The encoding of a text table that is not Unicode, such as "cp1251".
        max_gigabytes: The size above which the binned data are refused.
        verbose: Whether to print one line on what was read.

    Returns:
        The trials, each (time, channels), with their step, names, behaviour and labels.

    Raises:
        ValueError: The data are damaged, unfit or ambiguous. The message names the option that settles it.
        FileNotFoundError: The path does not exist.
        ImportError: The format needs an extra that is not installed.
    """
    options = Options(
        dt=dt,
        bin_size=bin_size,
        head=head,
        channels=channels,
        min_spikes=min_spikes,
        behavior=behavior,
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
    )
    if isinstance(source, str) and not source:
        raise ValueError("The path is empty; name a file or a folder.")
    if isinstance(source, str | PathLike):
        samples = _read_path(Path(source).expanduser(), options)
    else:
        samples = _read_memory(source, options)
    recording = to_recording(samples, options)
    if verbose:
        print(f"Read {recording.summary()}")
    return recording


def _read_path(path: Path, options: Options) -> Samples:
    if not path.exists():
        raise FileNotFoundError(f"There is no file or folder at {path}.")
    if path.name in ("params.py", "spike_times.npy") and is_phy_folder(path.parent):
        path = path.parent
    if path.is_dir():
        return read_phy(path, options) if is_phy_folder(path) else read_folder(path, options, _READERS)
    if path.suffix.lower() not in _READERS:
        raise ValueError(f"{path.name} is in no format that can be read; save it as one of {listed(_READERS)}.")
    if path.stat().st_size == 0:
        raise ValueError(f"{path.name} is empty (0 bytes).")
    return _READERS[path.suffix.lower()](path, options)


def _read_memory(source: Any, options: Options) -> Samples:
    if is_data_frame(source):
        return read_data_frames([source], options)
    if isinstance(source, list | tuple) and source and all(map(is_data_frame, source)):
        return read_data_frames(source, options)
    return read_arrays(source, options)
