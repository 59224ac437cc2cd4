"""xarray's DataArray and Dataset, by the names of their dimensions and by their coordinates."""

from dataclasses import replace
from typing import Any

import numpy as np

from torch_hsde.data.cutting.signals import cut_samples
from torch_hsde.data.names import has_role, listed, match, numbered, ticks_per_second, unique_or
from torch_hsde.data.options import Options
from torch_hsde.data.readers.arrays import read_arrays
from torch_hsde.data.samples import Samples
from torch_hsde.data.tables.columns import clock_in_seconds


def read_xarray(source: Any, options: Options) -> Samples:
    """Reads one object, or a list with one a trial."""
    if isinstance(source, list | tuple):
        items = [_read(item, options) for item in source]
        if any(part.channel_names != items[0][0].channel_names for part, _, _ in items):
            raise ValueError("The DataArrays differ in their channels; read them one by one.")
        samples = Samples([trial for part, _, _ in items for trial in part.trials], items[0][0].channel_names)
        times, options = [clock for _, clocks, _ in items for clock in clocks], items[0][2]
    else:
        samples, times, options = _read(source, options)
    return cut_samples(samples, options, times) if times else samples


def _read(source: Any, options: Options) -> tuple[Samples, list[np.ndarray], Options]:
    """The samples, each trial's times if they are stated, and the options on that clock."""
    array, behavior = _choose(source, options) if hasattr(source, "data_vars") else (source, {})
    time = _dimension(array, options.time_column, "time") or _dimension(array, None, "counter")
    if time is None or options.axes:
        return read_arrays(array.values, replace(options, variable=None)), [], options
    options.accept("xarray's data", "variable", "behavior", "time_column", "trial_column", "time_unit", "sample_rate")
    trial = _dimension(array, options.trial_column, "trial") or _dimension(array, None, "repetition")
    others = [name for name in array.dims if name not in (time, trial)]
    if len(others) > 1:
        raise ValueError(f"Several dimensions could be the channels: {listed(others)}; name one as `trial_column`.")

    def block(values: Any) -> np.ndarray:
        values = values.broadcast_like(array, exclude=others).transpose(*filter(None, (trial, time)), ...).values
        return values.reshape(array.sizes[trial] if trial else 1, array.sizes[time], -1)

    trials = block(array)
    stated = array[others[0]].values.tolist() if others and others[0] in array.coords else []
    stated = [name if isinstance(name, str) else f"{others[0]}_{name}" for name in stated]
    samples = Samples(list(trials), unique_or(stated, numbered("channel", trials.shape[2])))
    samples.labels = {str(name): c.values.tolist() for name, c in array.coords.items() if trial and c.dims == (trial,)}
    for name, variable in behavior.items():
        if time not in variable.dims:
            raise ValueError(f"`behavior`: {name} does not run along {time!r}.")
        values = block(variable)
        samples.add_behavior(numbered(name, values.shape[2]) if values.shape[2] > 1 else [name], list(values))

    for name, numbers in array.coords.items():
        if has_role(str(name), "frame") and numbers.dims == (time,) and numbers.dtype.kind in "iuf":
            samples.frames = numbers.values if (numbers.values[1:] > numbers.values[:-1]).all() else None
    clock = array[time]
    unit = clock.attrs.get("units", clock.attrs.get("unit"))
    is_numbering = clock.dtype.kind in "iu" and not (unit or ticks_per_second(time) or options.ticks_per_second)
    if time not in array.coords or has_role(time, "counter") or (is_numbering and options.dt):
        steps = np.diff(clock.values) if clock.dtype.kind in "iu" else np.zeros(0)
        usual = np.median(steps) if len(steps) else 0
        if options.dt and usual > 0 and usual == np.gcd.reduce(steps) == steps.min() < steps.max():  # dropped frames
            return samples, [np.r_[0, steps.cumsum()] / usual * options.dt] * len(trials), options
        return samples, [], options
    if unit and not (options.ticks_per_second or ticks_per_second(str(unit))):
        raise ValueError(f"The unit of {time!r}, {unit!r}, is unknown; give `time_unit` or `sample_rate`.")
    times, options = clock_in_seconds(clock.values, f"{time} ({unit})" if unit else time, options)
    return samples, [times] * len(trials), options


def _dimension(array: Any, given: str | None, role: str) -> str | None:
    names = list(map(str, array.dims))
    if given:
        return names[match([given], names, f"{role}_column")[0]]
    return next((name for name in names if has_role(name, role)), None)


def _choose(dataset: Any, options: Options) -> tuple[Any, dict[str, Any]]:
    """The variable that holds the recording, and those of behaviour. Variables along trials become coordinates."""
    names = list(map(str, dataset.data_vars))
    behavior = [names[index] for index in match(options.behavior or [], names, "behavior")]
    labels = [name for name in names if dataset[name].ndim == 1 and has_role(str(dataset[name].dims[0]), "trial")]
    picked = [names[index] for index in match([options.variable or "*"], names, "variable")]
    picked = [name for name in picked if name not in behavior + labels]
    most = max((dataset[name].ndim for name in picked), default=0)
    picked = [name for name in picked if dataset[name].ndim == most]
    if len(picked) != 1 and most != 1:
        raise ValueError(f"The recording could be any of: {listed(picked or names)}; pick with `variable`.")
    dataset = dataset.set_coords(labels)
    array = dataset[picked].to_array("channel") if most == 1 else dataset[picked[0]]
    return array, {name: dataset[name] for name in behavior}
