"""Tables with one row a spike: its unit, its time, and perhaps its trial."""

from typing import Any

import numpy as np

from torch_hsde.data.binning import as_seconds, bin_unbounded
from torch_hsde.data.names import natural_key
from torch_hsde.data.options import Options
from torch_hsde.data.readers.arrays import require_seconds
from torch_hsde.data.samples import Samples
from torch_hsde.data.tables.columns import Columns, clock_readings, distinct, plain
from torch_hsde.data.tables.roles import has_role


def read_long(
    columns: Columns, time: str, unit: str, rows: list[np.ndarray], labels: dict[str, Any], options: Options
) -> Samples:
    times, ticks = clock_readings(columns[time], time, options)
    ids, units = distinct(columns[unit])
    if any(has_role(name, "value") for name in columns) or _is_every_unit_at_every_time(times, units):
        raise ValueError(
            f"The table seems to hold a value for each {unit!r} and time, not one row a spike; "
            "pivot it to one column a channel."
        )
    if ticks is None:
        require_seconds(times)
    names = [name if isinstance(name, str) else f"unit_{name}" for name in map(plain, ids)]
    order = sorted(range(len(names)), key=lambda index: natural_key(names[index]))
    trials = []
    for part in rows:
        part = part[np.argsort(units[part], kind="stable")]
        trains = np.split(times[part], np.searchsorted(units[part], np.arange(1, len(ids))))
        trials.append([as_seconds(trains[index], names[index], ticks) for index in order])
    return bin_unbounded(trials, [names[index] for index in order], options, labels)


def _is_every_unit_at_every_time(times: np.ndarray, units: np.ndarray) -> bool:
    instants, positions = distinct(times)
    num_units = units.max() + 1
    num_pairs = len(np.unique(positions * num_units + units))
    return bool(num_units > 1 and len(instants) > 2 and num_pairs == len(instants) * num_units)
