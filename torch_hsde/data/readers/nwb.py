"""NWB files: the Units table or a TimeSeries, with the file's trials, behaviour and invalid times."""

import warnings
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from torch_hsde.data.columns import Columns, grades, is_missing
from torch_hsde.data.files import opening, require
from torch_hsde.data.kinds import are_real
from torch_hsde.data.names import (
    as_text,
    counted,
    joined_by_name,
    listed,
    matches,
    numbered,
    picked_by,
    with_role,
    without,
)
from torch_hsde.data.options import TIME_UNITS, Options, the_only
from torch_hsde.data.readers.sorters import unpadded
from torch_hsde.data.samples import Samples, Series, Spikes, Values, of_series

if TYPE_CHECKING:
    from hdmf.common import DynamicTable, DynamicTableRegion
    from pynwb import TimeSeries

_BEHAVIOR_MODULE = "processing/behavior/"
_LAST_FRAMES = slice(-64, None)  # in which padding is looked for


def read_nwb(path: Path, options: Options) -> Samples:
    import h5py

    options.accept("an NWB file", "variable", "behavior", *TIME_UNITS)
    with opening(path, "an NWB file"), h5py.File(path) as file:
        is_old = "nwb_version" in file and "NWB-1" in str(file["nwb_version"][()])
    if is_old:
        raise ValueError(
            f"{path.name} is NWB version 1, which pynwb cannot open. Convert it, or copy it to a name that ends in .h5 "
            "and give `variable`, the path of an array in it."
        )
    pynwb = require("pynwb", "nwb", path.name)
    # The warnings are about the versions of the schemas that are cached in the file.
    with opening(path, "an NWB file"), warnings.catch_warnings(action="ignore"):
        io = options.open_files.enter_context(pynwb.NWBHDF5IO(path))
        contents = io.read().objects.values()

    @options.open_files.push
    def name_damage(_: object, error: BaseException | None, __: object) -> None:
        """Datasets are read only when they are needed, so damage may show as late as that."""
        if isinstance(error, OSError):
            with opening(path, "an NWB file"):
                raise error

    def by_path(kind: type) -> dict:
        builders = ((io.manager.get_builder(entry), entry) for entry in contents if isinstance(entry, kind))
        return dict(sorted((builder.path.removeprefix("root/"), entry) for builder, entry in builders))

    signals = {name: signal for name, signal in by_path(pynwb.TimeSeries).items() if _is_signal(signal)}
    units = {name: table for name, table in by_path(pynwb.misc.Units).items() if "spike_times" in table.colnames}
    sources = _choose_sources(signals, units, options)
    if sources[0] in units:
        samples = _read_units([units.pop(name) for name in sources], options)
        if units:
            samples.note(f"left out the units in {listed(units, 3)} (see `variable`)")
    else:
        options.accept("an NWB series", "variable", "behavior")
        samples = _read_signal(signals[sources[0]])
    options.notes.append(f"from {listed(sources, 3)}")
    _add_behavior(samples, signals, sources, options)

    wanted = "" if isinstance(options.trials, dict) else options.trials or "trials"
    for table in filter(len, by_path(pynwb.epoch.TimeIntervals).values()):
        samples.tables[table.name] = _scalar_columns(table) if matches(wanted, table.name) else {}
        if table.name == "invalid_times":
            (samples.spikes or samples.series)[0].invalid = np.c_[table["start_time"][:], table["stop_time"][:]]
    return samples


def _is_signal(signal: "TimeSeries") -> bool:
    """Numbers of shape (time,) or (time, channels), as opposed to images, waveforms or annotations."""
    data = signal.data
    is_numeric = hasattr(data, "dtype") and np.dtype(data.dtype).kind in "biuf"
    are_events = signal.neurodata_type in ("SpikeEventSeries", "IntervalSeries")
    return is_numeric and not are_events and len(data.shape) in (1, 2) and all(data.shape)


def _find(pattern: str, entries: dict, option: str) -> list[str]:
    """The paths that a pattern matches, whole if it has a slash and otherwise by their last part."""
    keys = {path: path if "/" in pattern else entry.name for path, entry in entries.items()}
    picked = picked_by([pattern.lstrip("/")], sorted(set(keys.values())), option)
    return [path for path in entries if keys[path] in picked]


def _choose_sources(signals: dict, units: dict, options: Options) -> list[str]:
    """The paths of one series, or of any number of Units tables."""
    if not (signals or units):
        raise ValueError("The NWB file is empty of recordings: it has no spike times and no TimeSeries.")
    asks_for_units = (options.variable or "units").lower() == "units"
    if asks_for_units and units:
        candidates = ["units"] if "units" in units else list(units)
    elif options.variable:
        candidates = _find(options.variable, units | signals, "variable")
    else:
        candidates = [path for path in signals if not path.startswith((_BEHAVIOR_MODULE, "stimulus/"))]
    if options.variable and set(candidates) <= set(units):
        return candidates
    return [the_only(candidates, "The recording", "variable", signals)]


def _read_units(tables: list["DynamicTable"], options: Options) -> Samples:
    rows = [(table, row, number) for table in tables for row, number in enumerate(table.id[:])]
    if not rows:
        raise ValueError("The Units table is empty; pick a TimeSeries with `variable`.")
    uses = Counter(number for *_, number in rows)  # some files number their units anew on each probe
    trains, observed = {}, []
    for index, (table, row, number) in enumerate(rows):
        times = table["spike_times"][row]
        trains[f"unit_{number}" if uses[number] == 1 else f"unit_{number}_row_{index}"] = times
        has_column = "obs_intervals" in table.colnames
        intervals = np.reshape(table["obs_intervals"][row] if has_column else [], (-1, 2))
        # A unit with spikes was observed, so there an empty list means that nobody filled it in.
        observed.append(intervals if len(intervals) or (has_column and not len(times)) else None)
    spikes = Spikes.of(trains, options.ticks_per_second, observed)
    table = joined_by_name(list(map(_unit_columns, tables)))
    return Samples([], list(trains), spikes=[spikes], channel_table=table)


def _unit_columns(units: "DynamicTable") -> Columns:
    """The table's own columns, and after them those of each unit's first electrode, or its group's location."""
    columns, inherited = _scalar_columns(units), {}
    electrodes = units.get_ancestor("NWBFile").electrodes
    if "electrodes" in units.colnames:
        rows = [np.r_[units["electrodes"].get(row, index=True), -1][0] for row in range(len(units))]
        inherited = _electrode_columns(electrodes, rows)
    elif electrodes and "peak_channel_id" in columns:  # as the Allen Institute refers to them
        places = {number: row for row, number in enumerate(electrodes.id[:])}
        inherited = _electrode_columns(electrodes, [places.get(number, -1) for number in columns["peak_channel_id"]])
    elif "electrode_group" in units.colnames:
        inherited = {"location": np.array([group.location for group in units["electrode_group"][:]])}
    return columns | inherited | {name: values for name, values in columns.items() if not is_missing(values).all()}


def _electrode_columns(electrodes: "DynamicTable", rows: list[int]) -> Columns:
    """In those `rows`, where -1 stands for none. A grade of an electrode is none of its units."""
    columns = _scalar_columns(electrodes)
    names = without(columns, with_role(columns, "quality"))
    return {name: np.append(columns[name].astype(object), "")[np.array(rows, int)] for name in names}


def _read_signal(signal: "TimeSeries") -> Samples:
    series = _as_series(signal, signal.name)
    samples = of_series([series])
    if len(getattr(signal, "electrodes", ())) == len(series.columns):
        samples.channel_table = _electrode_columns(signal.electrodes.table, signal.electrodes.data[:])
    if not hasattr(signal, "rois"):
        return samples
    samples.channel_table["location"] = [signal.rois.table.imaging_plane.location] * len(series.columns)
    if len(signal.rois) == len(series.columns):
        samples.quality = _verdicts(signal.rois)
    if "iscell" in signal.rois.table.colnames:  # suite2p's export fills the shorter planes up with zeros
        end = series.values(_LAST_FRAMES)
        if padding := len(end) - unpadded(end.T):
            samples.note(f"cut {counted(padding, 'frame')} of padding")
            series.length -= padding
            series.timestamps = None if series.timestamps is None else series.timestamps[:-padding]
    return samples


def _verdicts(regions: "DynamicTableRegion") -> list[str] | None:
    """Whether each region of interest is a cell, as suite2p, NeuroConv or the Allen Institute record that."""
    table = regions.table
    names = [name for name in table.colnames if name.lower() in ("iscell", "is_cell", "accepted", "valid_roi")]
    columns = [np.reshape(table[name].data[:], (len(table), -1))[:, 0] for name in names]
    if not (columns := [column for column in columns if are_real(column)]):
        return None
    # A verdict comes before a probability, and one that rejects something before one that nobody touched.
    best = min(columns, key=lambda column: (any(column % 1), all(column)))
    return grades(best[regions.data[:]] >= 0.5)


def _add_behavior(samples: Samples, signals: dict, sources: list[str], options: Options) -> None:
    """Adds the series that `behavior` names, or else those of the behaviour module whose clocks are sound."""
    if options.behavior is None:
        paths = [path for path in without(signals, sources) if path.startswith(_BEHAVIOR_MODULE)]
        paths = [path for path in paths if signals[path].parent.neurodata_type != "BehavioralEvents"]
    else:
        paths = [path for pattern in options.behavior for path in _find(pattern, signals, "behavior")]
    for path in dict.fromkeys(paths):
        # Its name is the shortest ending of its path that no other series has.
        levels = path.split("/")
        name = levels.pop()
        while levels and any(other != path and other.endswith(f"/{name}") for other in paths):
            name = f"{levels.pop()}/{name}"
        try:
            samples.timed_behavior.append([_as_series(signals[path], name).without_bad_times(options)])
        except ValueError:
            if options.behavior:
                raise
            samples.note(f"left out {name}, whose clock is broken")


def _as_series(signal: "TimeSeries", name: str) -> Series:
    data, timestamps = signal.data, signal.timestamps
    length, *width = data.shape
    # Channels first is against the schema, but common.
    channels = getattr(signal, "rois", getattr(signal, "electrodes", ()))
    fits_turned = len(channels) == length if timestamps is None else [len(timestamps)] == width
    is_turned = fits_turned and width not in ([], [length])
    if is_turned:
        length, *width = data.shape[::-1]

    def read(rows: slice, columns: list[int]) -> Values:
        """data * conversion * channel_conversion + offset, as the NWB schema defines it."""
        if is_turned:
            stored = data[:, rows][columns].T
        elif width in ([], [len(columns)]):
            stored = data[rows].reshape(-1, len(columns))[:, columns]
        else:  # HDF5 picks columns only in rising order
            rising = sorted(columns)
            stored = data[rows, rising][:, np.searchsorted(rising, columns)]
        gains = getattr(signal, "channel_conversion", None)
        scale = float(signal.conversion) * (1 if gains is None else np.array(gains, float)[columns])
        return stored.astype(float) * scale + float(signal.offset)

    series = Series(name, numbered(name, *width) if width else [name], length, read, unit=signal.unit or "")
    if signal.parent.neurodata_type == "CompassDirection" and not series.unit.lower().startswith(("deg", "rad")):
        series.unit = "angle"
    if timestamps is not None:
        series.timestamps = np.array(timestamps[:], float)
    elif signal.rate > 0:
        series.start, series.step = float(signal.starting_time), 1 / float(signal.rate)
    else:
        raise ValueError(f"{name} has a rate of {signal.rate}; pick another `variable` or `behavior`.")
    return series


def _scalar_columns(table: "DynamicTable") -> Columns:
    """The columns with one number or string a row. The rows' ids are trial_id, or id if a column has that name."""
    columns = {"id" if "trial_id" in table.colnames else "trial_id": table.id[:]}
    for name in table.colnames:
        column = table[name]
        # Ragged columns, and references to other objects, are of other types.
        if column.data_type == "VectorData" and len(column.data.shape) == 1:
            values = np.asarray(column.data[:])
            if are_real(values):
                columns[name] = values
            elif all(isinstance(value, str | bytes) for value in values):
                columns[name] = np.array(list(map(as_text, values)))
    return columns
