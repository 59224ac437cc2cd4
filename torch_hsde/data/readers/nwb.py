"""NWB files: the Units table or a TimeSeries, cut into trials, with behaviour and trial labels."""

import warnings
from collections import Counter
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from torch_hsde.data.cutting.clock import Series
from torch_hsde.data.cutting.signals import blank, cut_series
from torch_hsde.data.cutting.spikes import Spikes, as_seconds, cut_spikes
from torch_hsde.data.cutting.windows import Session
from torch_hsde.data.files import opening, require
from torch_hsde.data.names import counted, listed, match, matches, numbered
from torch_hsde.data.options import Options
from torch_hsde.data.readers.suite2p import unpadded
from torch_hsde.data.samples import Samples
from torch_hsde.data.tables.columns import Columns, quality_labels

_BEHAVIOR_MODULE = "processing/behavior/"
_JUDGED_FRAMES = 64


def read_nwb(path: Path, options: Options) -> Samples:
    options.accept("an NWB file", "variable", "behavior", "quality", "time_unit", "sample_rate")
    _refuse_version_1(path)
    pynwb = require("pynwb", "nwb", path.name)
    with ExitStack() as stack:
        with opening(path, "an NWB file"), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # About the versions of the schemas cached in the file.
            io = stack.enter_context(pynwb.NWBHDF5IO(path, "r", load_namespaces=True))
            file = io.read()

        def by_path(kind: type) -> dict[str, Any]:
            items = (item for item in file.objects.values() if isinstance(item, kind))
            return dict(sorted((io.manager.get_builder(item).path.removeprefix("root/"), item) for item in items))

        series = {name: item for name, item in by_path(pynwb.TimeSeries).items() if _is_signal(item)}
        units = {name: table for name, table in by_path(pynwb.misc.Units).items() if "spike_times" in table.colnames}
        intervals = {table.name: table for table in by_path(pynwb.epoch.TimeIntervals).values() if len(table)}
        try:
            return _read_file(series, units, intervals, options)
        except OSError as error:  # Datasets are read lazily, so damage may show only now.
            with opening(path, "an NWB file"):
                raise error


def _refuse_version_1(path: Path) -> None:
    import h5py

    with opening(path, "an NWB file"), h5py.File(path, "r") as file:
        is_old = "nwb_version" in file and "NWB-1" in str(file["nwb_version"][()])
    if is_old:
        raise ValueError(
            f"{path.name} is NWB version 1, which pynwb cannot open. Convert it, or copy it to a name that ends in .h5 "
            "and give `variable`, the path of an array in it."
        )


def _read_file(series: dict[str, Any], units: dict[str, Any], intervals: dict[str, Any], options: Options) -> Samples:
    sources = _choose_sources(series, units, options)
    behavior, notes = _behavior(series, sources, options)
    wanted = "" if isinstance(options.trials, dict) else options.trials or "trials"
    tables = {name: _scalar_columns(table) if matches(wanted, name) else {} for name, table in intervals.items()}
    session = Session(tables=tables, behavior=[behavior])
    if sources[0] in units:
        samples = _read_units([units[name] for name in sources], session, options)
    else:
        options.accept("an NWB series", "variable", "behavior", "quality")
        item = series[sources[0]]
        samples = cut_series([_without_padding(_as_series(item, item.name), item, notes)], session, options)
    if "invalid_times" in intervals:
        blank(
            samples, np.column_stack([intervals["invalid_times"][edge].data[:] for edge in ("start_time", "stop_time")])
        )
    if sources[0] in units and (others := [name for name in units if name not in sources]):
        notes.append(f"left out the units in {listed(others, 3)} (see `variable`)")
    samples.notes[:0] = [f"from {listed(sources, 3)}", *notes]
    return samples


def _is_signal(series: Any) -> bool:
    """Numbers of shape (time,) or (time, channels), as opposed to images, waveforms or annotations."""
    data = series.data
    is_numeric = hasattr(data, "dtype") and np.dtype(data.dtype).kind in "biuf"
    are_events = series.neurodata_type in ("SpikeEventSeries", "IntervalSeries")
    return is_numeric and not are_events and len(data.shape) in (1, 2) and 0 not in data.shape


def _is_behavior(name: str, series: Any) -> bool:
    return name.startswith(_BEHAVIOR_MODULE) and series.parent.neurodata_type != "BehavioralEvents"


def _find(pattern: str, series: dict[str, Any], option: str) -> list[str]:
    """The paths that a pattern matches, whole if it has a slash and otherwise by their last part."""
    paths = list(series)
    if "/" in pattern:
        return [paths[index] for index in match([pattern.lstrip("/")], paths, option)]
    names = sorted({item.name for item in series.values()})
    picked = {names[index] for index in match([pattern], names, option)}
    return [path for path in paths if series[path].name in picked]


def _choose_sources(series: dict[str, Any], units: dict[str, Any], options: Options) -> list[str]:
    """The paths of one series, or of any number of Units tables."""
    if "units" in units and (options.variable or "units").lower() == "units":
        return ["units"]
    if not series and not units:
        raise ValueError("The NWB file is empty of recordings: it has no spike times and no TimeSeries.")
    if options.variable:
        is_units = options.variable.lower() == "units" and units
        candidates = list(units) if is_units else _find(options.variable, units | series, "variable")
        if set(candidates) <= units.keys():
            return candidates
    else:
        candidates = list(units) or [name for name in series if not name.startswith((_BEHAVIOR_MODULE, "stimulus/"))]
    if len(candidates) != 1:
        raise ValueError(f"The recording could be any of: {listed(candidates or series)}; pick with `variable`.")
    return candidates


def _behavior(series: dict[str, Any], sources: list[str], options: Options) -> tuple[list[Series], list[str]]:
    """The series of behaviour, and notes. One that nobody asked for is left out if its clock is broken."""
    if options.behavior is None:
        paths = [path for path in series if _is_behavior(path, series[path]) and path not in sources]
    else:
        paths = list(dict.fromkeys(path for pattern in options.behavior for path in _find(pattern, series, "behavior")))
    found, notes = [], []
    for path in paths:
        # The shortest ending of its path that no other series has.
        parts = path.split("/")
        endings = ("/".join(parts[-count:]) for count in range(1, len(parts) + 1))
        name = next((end for end in endings if sum(f"/{other}".endswith(f"/{end}") for other in paths) == 1), path)
        try:
            found.append((whole := _as_series(series[path], name)).without_bad_times())
        except ValueError:
            if options.behavior is not None:
                raise
            notes.append(f"left out {name}, whose clock is broken")
        else:
            if untimed := whole.length - found[-1].length:
                notes.append(f"left out {counted(untimed, 'sample')} of {name} with a bad timestamp")
    return found, notes


def _as_series(item: Any, name: str) -> Series:
    shape, region = item.data.shape, getattr(item, "rois", getattr(item, "electrodes", None))
    if (
        len(shape) == 2
        and shape[0] != shape[1]
        and (
            len(item.timestamps) == shape[1]
            if item.timestamps is not None
            else region is not None and len(region) == shape[0]
        )
    ):
        shape = shape[::-1]  # against the schema, but common
    columns = numbered(name, shape[1]) if len(shape) == 2 else [name]
    series = Series(name, columns, shape[0], partial(_values, item, shape != item.data.shape), unit=item.unit or "")
    if hasattr(item, "rois") and len(item.rois) == len(columns):
        series.quality = _verdicts(region)
    if item.parent.neurodata_type == "CompassDirection" and not series.unit.lower().startswith(("deg", "rad")):
        series.unit = "angle"
    if item.timestamps is not None:
        series.timestamps = np.asarray(item.timestamps[:], dtype=np.float64)
    elif item.rate > 0:
        series.start, series.step = float(item.starting_time), 1 / float(item.rate)
    else:
        raise ValueError(f"{name} has a rate of {item.rate}; pick another `variable` or `behavior`.")
    return series


def _verdicts(region: Any) -> list[str] | None:
    """Whether each region of interest is a cell, as suite2p, NeuroConv or the Allen Institute record that."""
    table = region.table
    names = [name for name in table.colnames if name.lower() in ("iscell", "is_cell", "accepted", "valid_roi")]
    columns = [np.asarray(table[name].data[:]).reshape(len(table), -1)[:, 0] for name in names]
    # A verdict comes before a probability, and one that rejects something before one that nobody touched.
    columns = sorted((own for own in columns if own.dtype.kind in "biuf"), key=lambda own: ((own % 1).any(), own.all()))
    return np.where(columns[0][np.asarray(region.data[:])] >= 0.5, "good", "rejected").tolist() if columns else None


def _without_padding(series: Series, item: Any, notes: list[str]) -> Series:
    """suite2p's export, known by its column iscell, fills the shorter planes up with zeros."""
    if not hasattr(item, "rois") or "iscell" not in item.rois.table.colnames:
        return series
    end = series.values(max(0, series.length - _JUDGED_FRAMES), series.length)
    if not (padding := len(end) - unpadded(end.T)):
        return series
    notes.append(f"cut {counted(padding, 'frame')} of padding")
    timestamps = None if series.timestamps is None else series.timestamps[:-padding]
    return replace(series, length=series.length - padding, timestamps=timestamps)


def _values(series: Any, is_transposed: bool, first: int, last: int, columns: list[int]) -> np.ndarray:
    """(time, columns) of data * conversion * channel_conversion + offset, as the NWB schema defines it."""
    if len(series.data.shape) == 1:
        stored = series.data[first:last][:, None]
    elif is_transposed:
        stored = series.data[:, first:last][columns].T
    elif len(columns) == series.data.shape[1]:
        stored = series.data[first:last][:, columns]
    else:  # HDF5 picks columns only in rising order.
        rising = sorted(columns)
        stored = series.data[first:last, rising][:, np.searchsorted(rising, columns)]
    scale: Any = float(series.conversion)
    if getattr(series, "channel_conversion", None) is not None:
        scale = scale * np.asarray(series.channel_conversion[:], dtype=np.float64)[columns]
    return stored.astype(np.float64) * scale + float(series.offset)


def _scalar_columns(table: Any, only_words: bool = False) -> Columns:
    """The columns with one number or string a row. The rows' ids are trial_id, or id if a column has that name."""
    columns = {"id" if "trial_id" in table.colnames else "trial_id": np.asarray(table.id[:])}
    for name in table.colnames:
        # Ragged columns, and references to other objects, are of other types.
        if table[name].data_type == "VectorData" and len(table[name].data.shape) == 1:
            if only_words and not (len(table) and isinstance(table[name].data[0], str | bytes)):
                continue
            values = np.asarray(table[name].data[:])
            if values.dtype.kind in "biuf":
                columns[name] = values
            elif all(isinstance(value, str | bytes) for value in values):
                columns[name] = np.array([v.decode(errors="replace") if isinstance(v, bytes) else v for v in values])
    return columns


def _read_units(tables: list[Any], session: Session, options: Options) -> Samples:
    rows = [(table, row) for table in tables for row in range(len(table))]
    if not rows:
        raise ValueError("The Units table is empty; pick a TimeSeries with `variable`.")
    ids = [id_ for table in tables for id_ in table.id[:].tolist()]
    uses = Counter(ids)  # Some files number their units anew on each probe.
    names = [f"unit_{id_}" if uses[id_] == 1 else f"unit_{id_}_row_{row}" for row, id_ in enumerate(ids)]
    trains, observed = [], []
    for (table, row), name in zip(rows, names, strict=True):
        trains.append(as_seconds(table["spike_times"][row], name, options.ticks_per_second))
        intervals = np.reshape(table["obs_intervals"][row], (-1, 2)) if "obs_intervals" in table.colnames else None
        # A unit with spikes was observed, so there an empty list means that nobody filled it in.
        is_stated = intervals is not None and (len(intervals) or not len(trains[-1]))
        observed.append(np.asarray(intervals, dtype=np.float64) if is_stated else None)
    grades = [quality_labels(_scalar_columns(table, only_words=True)) for table in tables]
    quality = None if None in grades else [word for words in grades for word in words or []]
    return cut_spikes([Spikes.of(trains, observed)], names, session, options, quality)
