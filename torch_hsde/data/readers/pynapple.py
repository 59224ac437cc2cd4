"""pynapple's objects, and the .npz files that it saves. Each epoch of the time support is a trial."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from torch_hsde.data.cutting.clock import Series, slack
from torch_hsde.data.cutting.signals import cut_series
from torch_hsde.data.cutting.spikes import Spikes, as_seconds, cut_spikes
from torch_hsde.data.cutting.windows import Session
from torch_hsde.data.names import numbered
from torch_hsde.data.options import Options
from torch_hsde.data.samples import Samples
from torch_hsde.data.tables.columns import Columns, frame_columns, quality_labels


def read_pynapple(source: Any, options: Options) -> Samples:
    """Reads one object; a list or dict of Ts, one a unit; or a list of the others, one a trial."""
    source = source if isinstance(source, dict | list | tuple) else [source]
    keyed = source if isinstance(source, dict) else dict(enumerate(source))
    items = list(keyed.values())
    if not hasattr(items[0], "time_support"):
        raise ValueError(f"A pynapple {type(items[0]).__name__} holds no recording; pass a TsGroup or a TsdFrame.")
    supports = [frame_columns(item.time_support.as_dataframe(), options) for item in items]
    if not hasattr(items[0], "values"):
        return _read_units([{key: train.t for key, train in keyed.items()}], [supports], {}, options)
    if hasattr(items[0], "to_tsd"):
        groups = [{key: group[key].t for key in group} for group in items]
        return _read_units(groups, [[own] for own in supports], frame_columns(items[0].metadata, options), options)
    parts = [(item.t, np.asarray(item.values), getattr(item, "columns", None)) for item in items]
    return _read_samples(parts, supports, options)


def read_saved(arrays: Mapping[str, np.ndarray], options: Options) -> Samples:
    """Reads the plain arrays of a saved object; its metadata are pickled, and stay shut."""
    support, times = {"start": arrays["start"], "end": arrays["end"]}, arrays["t"]
    if "index" in arrays:
        keys = arrays.get("keys", np.unique(arrays["index"])).tolist()
        return _read_units([{key: times[arrays["index"] == key] for key in keys}], [[support]], {}, options)
    if "d" not in arrays:
        return _read_units([{0: times}], [[support]], {}, options)
    return _read_samples([(times, arrays["d"], arrays.get("columns"))], [support], options)


def _epochs(support: Columns) -> np.ndarray:
    return np.column_stack([support["start"], support["end"]])


def _read_units(
    groups: list[dict[Any, np.ndarray]], supports: list[list[Columns]], metadata: Columns, options: Options
) -> Samples:
    """Each of the `groups` has one time support, or one a unit."""
    options.accept("pynapple's spike times", "quality", "time_unit", "sample_rate")
    if any(list(group) != list(groups[0]) for group in groups):
        raise ValueError("The TsGroups differ in their units, so they are not trials of one recording.")
    if not groups[0]:
        raise ValueError("The data are empty: the TsGroup has no units.")
    names = [key if isinstance(key, str) else f"unit_{key}" for key in groups[0]]
    parts, shared = [], []
    for group, own in zip(groups, supports, strict=True):
        spikes = list(group.values())
        if len(distinct := {_epochs(one).tobytes(): one for one in own if len(one["start"])}) == 1:
            own = shared = list(distinct.values())  # a silent Ts has lost its support
        # Where none is given, pynapple's time support runs from spike to spike, and says nothing of the recording.
        pairs = zip(map(_epochs, own), spikes if len(own) > 1 else [np.concatenate(spikes)], strict=True)
        observed = [None if np.isin(epochs, times).all() else epochs for epochs, times in pairs]
        trains = [as_seconds(*pair, options.ticks_per_second) for pair in zip(spikes, names, strict=True)]
        parts.append(Spikes.of(trains, observed * (len(names) // len(own))))
    session = _session(shared if len(parts) == 1 and parts[0].observed[0] is not None else [])
    return cut_spikes(parts, names, session, options, quality_labels(metadata))


def _session(supports: list[Columns]) -> Session:
    """Several epochs of one object are its trials, and so is one that has labels."""
    has_trials = len(supports) == 1 and (len(supports[0]["start"]) > 1 or len(supports[0]) > 2)
    return Session(tables={"trials": supports[0]} if has_trials else {})


def _read_samples(
    items: list[tuple[np.ndarray, np.ndarray, Any]], supports: list[Columns], options: Options
) -> Samples:
    options.accept("pynapple's samples")
    is_cut_anew = options.trials is not None or options.window is not None
    parts, labels = [], {}
    for (times, values, columns), support in zip(items, supports, strict=True):
        names = numbered("channel", int(np.prod(values.shape[1:])))
        if columns is not None:
            names = [name if isinstance(name, str) else f"channel_{name}" for name in columns.tolist()]
        epochs = _epochs(support)
        firsts, lasts = np.searchsorted(times, epochs + slack(epochs) * [-1, 1]).T
        filled = np.flatnonzero(lasts > firsts)
        times = times - _half_bin(times, times[firsts[filled]] - epochs[filled, 0])
        pieces = [slice(None)] if is_cut_anew or not len(filled) else [slice(firsts[i], lasts[i]) for i in filled]
        parts += [Series.of("time", names, values[piece], times[piece]) for piece in pieces]
        if _session(supports).tables and not is_cut_anew:
            labels = {name: column[filled].tolist() for name, column in support.items()}
    return cut_series(parts, _session(supports) if is_cut_anew else Session(labels), options)


def _half_bin(times: np.ndarray, delays: np.ndarray) -> float:
    """Half a step if every epoch's first time is that far into it, as `count` stamps a bin with its centre."""
    half = float(np.median(np.diff(times))) / 2 if len(times) > 1 else 0.0
    return half if np.allclose(delays, half, rtol=1e-4, atol=0) else 0.0
