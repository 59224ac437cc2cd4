"""NWB files: the Units table or a TimeSeries, cut into trials, with behaviour and trial labels."""

import warnings
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from torch_hsde.data.binning import as_seconds, bin_spikes, span, spike_bin_size
from torch_hsde.data.names import counted, listed, match
from torch_hsde.data.options import Options
from torch_hsde.data.readers.files import opening
from torch_hsde.data.readers.nwb_series import column_names, cut_series, resample
from torch_hsde.data.samples import Samples

_BEHAVIOR_MODULE = "processing/behavior/"


def read_nwb(path: Path, options: Options) -> Samples:
    options.accept("an NWB file", "variable", "align", "window", "behavior")
    try:
        import pynwb
    except ImportError:
        raise ImportError(f'{path.name} needs the `nwb` extra: pip install "torch-hsde[nwb]".') from None

    with ExitStack() as stack:
        with opening(path, "an NWB file"), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # About the versions of the schemas cached in the file.
            io = stack.enter_context(pynwb.NWBHDF5IO(path, "r", load_namespaces=True))
            session = io.read()
        series = {
            io.manager.get_builder(item).path.removeprefix("root/"): item
            for item in session.objects.values()
            if isinstance(item, pynwb.TimeSeries) and _is_signal(item)
        }
        try:
            return _read_session(session, dict(sorted(series.items())), options)
        except OSError as error:  # Datasets are read lazily, so damage may show only now.
            with opening(path, "an NWB file"):
                raise error


def _read_session(session: Any, series: dict[str, Any], options: Options) -> Samples:
    has_units = session.units is not None and "spike_times" in session.units.colnames
    source = _choose_source(has_units, series, options)
    windows, labels, notes = _trial_windows(session, options)
    if source == "units":
        samples, starts = _read_units(session, windows, labels, options)
    else:
        samples, starts = cut_series(series[source], windows, labels, options)
    samples.notes[:0] = [f"from {source}", *notes]
    assert samples.step is not None
    samples.starts = [options.window[0]] * len(starts) if options.window else starts.tolist()

    invalid = _bounds(session.invalid_times)
    for trial, start in zip(samples.trials, starts, strict=True):
        for first, last in (invalid - start) / samples.step:
            trial[max(0, int(np.floor(first + 1e-6))) : max(0, int(np.ceil(last - 1e-6)))] = np.nan

    if options.behavior is None:
        behavior = [name for name in series if _is_behavior(name, series[name]) and name != source]
    else:
        behavior = [name for pattern in options.behavior for name in _find(pattern, series, "behavior")]
    if behavior := list(dict.fromkeys(behavior)):
        lengths = [len(trial) for trial in samples.trials]
        samples.behavior_names = [column for name in behavior for column in column_names(series[name])]
        options.check_size(sum(lengths), len(samples.behavior_names), 8, "pick less `behavior`")
        resampled = [resample(series[name], starts, lengths, samples.step) for name in behavior]
        samples.behavior = [np.hstack(parts) for parts in zip(*resampled, strict=True)]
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


def _choose_source(has_units: bool, series: dict[str, Any], options: Options) -> str:
    if has_units and (options.variable or "units").lower() == "units":
        return "units"
    if options.variable:
        candidates = _find(options.variable, series, "variable")
    else:
        candidates = [name for name in series if not name.startswith((_BEHAVIOR_MODULE, "stimulus/"))]
    if not series:
        raise ValueError("The NWB file is empty of recordings: it has no spike times and no TimeSeries.")
    if len(candidates) != 1:
        raise ValueError(f"The recording could be any of: {listed(candidates or series)}; pick with `variable`.")
    return candidates[0]


def _trial_windows(session: Any, options: Options) -> tuple[np.ndarray | None, dict[str, list[Any]], list[str]]:
    """Each trial's start and stop as (trials, 2), or None for the whole session; its labels; and notes."""
    if session.trials is None or len(session.trials) == 0:
        if options.align:
            raise ValueError("`align` needs a trials table and the file has none; leave it out.")
        return (np.array([options.window]) if options.window else None), {}, []

    columns = _scalar_columns(session.trials)
    windows = _bounds(session.trials)
    needed = "start or stop"
    if options.window:
        times = [name for name, values in columns.items() if values.dtype.kind == "f"]
        picked = match([options.align or "start_time"], times, "align")
        if len(picked) > 1:
            raise ValueError(f"`align` matches several columns: {listed(times[i] for i in picked)}; name one.")
        needed = times[picked[0]]
        windows = columns[needed][:, None] + np.array(options.window)
    elif options.align:
        raise ValueError("`align` needs a `window` around it, in seconds, such as (-0.25, 0.45).")
    known = np.isfinite(windows).all(1)
    if not known.any():
        raise ValueError(f"No trial has a {needed}; give another `align` column, with a `window`.")
    notes = [] if known.all() else [f"dropped {counted(int((~known).sum()), 'trial')} without {needed}"]
    return windows[known], {name: values[known].tolist() for name, values in columns.items()}, notes


def _scalar_columns(table: Any) -> dict[str, np.ndarray]:
    """The columns with one number or string a row."""
    columns = {"trial_id": np.asarray(table.id[:])}
    for name in table.colnames:
        # Ragged columns, and references to other objects, are of other types.
        if table[name].data_type == "VectorData" and len(table[name].data.shape) == 1:
            values = np.asarray(table[name].data[:])
            if values.dtype.kind in "biuf":
                columns[name] = values
            elif all(isinstance(value, str | bytes) for value in values):
                columns[name] = np.array([v.decode(errors="replace") if isinstance(v, bytes) else v for v in values])
    return columns


def _bounds(table: Any) -> np.ndarray:
    if table is None:
        return np.empty((0, 2))
    return np.column_stack([table["start_time"].data[:], table["stop_time"].data[:]]).astype(np.float64)


def _read_units(
    session: Any, windows: np.ndarray | None, labels: dict[str, list[Any]], options: Options
) -> tuple[Samples, np.ndarray]:
    units, width = session.units, spike_bin_size(options)
    ids = units.id[:].tolist()
    if not ids:
        raise ValueError("The Units table is empty; pick a TimeSeries with `variable`.")
    # Some files number their units anew on each probe.
    names = [f"unit_{id_}" if ids.count(id_) == 1 else f"unit_{id_}_row_{row}" for row, id_ in enumerate(ids)]
    trains = [as_seconds(units["spike_times"][row], name) for row, name in enumerate(names)]

    observed: list[np.ndarray | None] = [None] * len(names)
    if "obs_intervals" in units.colnames:
        for row, train in enumerate(trains):
            intervals = np.asarray(units["obs_intervals"][row], dtype=np.float64).reshape(-1, 2)
            # A unit with spikes was observed, so there an empty list means that nobody filled it in.
            observed[row] = intervals if len(intervals) or not len(train) else None

    notes = []
    if windows is None:
        stated = [intervals for intervals in observed if intervals is not None]
        edges = np.concatenate(stated) if len(stated) == len(names) else np.empty((0, 2))
        start, stop = (edges.min(), edges.max()) if len(edges) else span(trains, width)
        windows, notes = np.array([[start, stop]]), [f"spikes binned from {start:.10g} to {stop:.10g} s"]
    samples, starts = bin_spikes([trains] * len(windows), windows, names, options, labels, observed)
    samples.notes[:0] = notes
    return samples, starts
