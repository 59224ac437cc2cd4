"""Tables with one row a sample and one column a channel."""

from typing import Any

import numpy as np

from torch_hsde.data.cutting.clock import place_on_grid
from torch_hsde.data.cutting.signals import cut_samples
from torch_hsde.data.names import counted, listed, match
from torch_hsde.data.options import Options
from torch_hsde.data.samples import Samples, are_counts
from torch_hsde.data.tables.columns import Columns, clock_in_seconds, constant_columns, distinct, is_missing
from torch_hsde.data.tables.roles import has_role


def read_wide(
    columns: Columns, time: str | None, rows: list[np.ndarray], labels: dict[str, list[Any]], options: Options
) -> Samples:
    """Reads the `time` column and those of values. `rows` holds each trial's row numbers."""
    others = {name: values for name, values in columns.items() if name != time}
    channels, behavior, own_labels, ignored = _assign_roles(others, rows, options)
    counters = [name for name in ignored if has_role(name, "counter") or has_role(name, "frame")]
    counters = [name for name in counters if _counts_rows(columns[name], rows)]
    counter = next((name for name in counters if has_role(name, "counter")), None)
    frames = [name for name in counters if has_role(name, "frame")][:1]
    values = np.column_stack([columns[name] for name in channels + behavior + frames]).astype(np.float64)
    notes, times = [], []
    if time:
        is_signal = options.head == "gaussian" or not are_counts(values[:, : len(channels)])
        clock, options = clock_in_seconds(columns[time], time, options, may_be_slow=is_signal)
        rows = [part[np.argsort(clock[part], kind="stable")] for part in rows]
        trials, times, notes = [values[part] for part in rows], [clock[part] for part in rows], [f"step from {time}"]
    elif options.ticks_per_second:
        raise ValueError("`time_unit` and `sample_rate` describe a time column; give `time_column`, or only `dt`.")
    elif counter:
        trials = _spread(values, rows, columns[counter], counter, options)
        if missing := sum(map(len, trials)) - len(values):
            notes = [f"gaps in {counter} became {counted(missing, 'missing bin')}"]
    elif any(part[-1] - part[0] >= len(part) for part in rows):
        raise ValueError(
            "The rows of a trial are not together, and no time column orders them; "
            "give `time_column`, or a `trial_column` that does not reuse its numbers."
        )
    else:
        trials = [values[part] for part in rows]
    if unused := [name for name in ignored if time or name != counter]:
        notes.append(f"ignored: {listed(unused, 4)}")
    samples = Samples(
        [trial[:, : len(channels)] for trial in trials], channels, labels=labels | own_labels, notes=notes
    )
    samples.quality = [options.grades.get(name, "") for name in channels] if options.grades else None
    samples.frames = trials[0][:, -1] if frames else None
    if behavior:
        samples.add_behavior(behavior, [trial[:, len(channels) :][:, : len(behavior)] for trial in trials])
    return cut_samples(samples, options, times, time) if time else samples


def _spread(
    values: np.ndarray, rows: list[np.ndarray], numbers: np.ndarray, name: str, options: Options
) -> list[np.ndarray]:
    """Each trial's (time, columns) values, with NaN where the rows' `numbers` skip."""
    places = place_on_grid([numbers[part].astype(np.float64) for part in rows], f"Column {name!r}").places
    options.check_size(sum(at[-1] + 1 for at in places), values.shape[1], 8, f"look for a jump in column {name!r}")
    trials = [np.full((at[-1] + 1, values.shape[1]), np.nan) for at in places]
    for trial, at, part in zip(trials, places, rows, strict=True):
        trial[at] = values[part]
    return trials


def _assign_roles(
    columns: Columns, rows: list[np.ndarray], options: Options
) -> tuple[list[str], list[str], dict[str, list[Any]], list[str]]:
    """Sorts the columns into channels, behaviour, labels, and those that are of no use."""
    numeric = [name for name, values in columns.items() if values.dtype.kind in "biuf"]
    behavior = [numeric[index] for index in match(options.behavior or [], numeric, "behavior")]
    signals = [
        name
        for name in numeric
        if name not in behavior and not any(has_role(name, role) for role in ("time", "counter", "trial"))
    ]
    empty = [name for name in numeric if is_missing(columns[name]).all()]
    if options.grades:  # the source lists its cells
        channels = [name for name in signals if name in options.grades]
    elif options.channels:
        allowed = [name for name in numeric if name in signals or name in options.channels]
        channels = [allowed[index] for index in match(options.channels, allowed, "channels")]
    else:
        tags = constant_columns({name: columns[name] for name in signals if has_role(name, "label")}, rows)
        # An empty column is a dead channel, unless its name gives it another role.
        unused = [n for n in empty if has_role(n, "label") or has_role(n, "behavior")]
        candidates = {name: columns[name] for name in signals if name not in tags and name not in unused}
        _refuse_cell_numbers(candidates, columns, rows)
        channels = _guess_channels(candidates, rows, options)
    rest = {
        name: values
        for name, values in columns.items()
        if name not in channels and name not in behavior and not (name in numeric and has_role(name, "neural"))
    }
    labels = constant_columns(
        {
            n: v
            for n, v in rest.items()
            if n not in numeric or (len(rows) > 1 and max(map(len, rows)) > 1) or has_role(n, "label")
        },
        rows,
    )
    if options.behavior is None:
        behavior = [name for name in rest if name in signals and name not in labels and name not in empty]
    return channels, behavior, labels, [name for name in rest if name not in behavior and name not in labels]


def _refuse_cell_numbers(candidates: Columns, columns: Columns, rows: list[np.ndarray]) -> None:
    """A column of whole numbers says which cell a row is from if its name, its order or the table's frames show it."""
    frames = next((values for name, values in columns.items() if has_role(name, "counter")), None)
    frames = next((values for name, values in columns.items() if has_role(name, "frame")), frames)
    if frames is not None and len(distinct(frames[rows[0]])[0]) == len(rows[0]):
        frames = None  # only repeated ones tell
    has_channels = any(has_role(name, "neural") and not has_role(name, "cell id") for name in candidates)
    for name, values in candidates.items():
        is_unit, is_id = has_role(name, "unit"), has_role(name, "cell id") and not has_channels
        if not (is_unit or is_id or (frames is not None and not has_channels)) or not are_counts(values):
            continue
        _, cells, uses = np.unique(values, return_inverse=True, return_counts=True)
        is_ordered = len(candidates) > 1 and (uses.min() == uses.max() or (values[1:] >= values[:-1]).all())
        is_key = frames is not None and not has_channels
        if frames is not None and is_key and not is_unit:  # each cell is in a frame once, and in many frames
            pairs = (distinct(frames)[1] * len(uses) + cells)[rows[0]]
            is_key = len(np.unique(pairs)) == len(pairs) and 4 * float(np.median(uses)) > len(np.unique(frames))
        if len(uses) > 1 and (is_id or is_key or (is_unit and is_ordered)):
            if has_role(name, "repetition"):
                raise ValueError(f"Column {name!r} seems to number trials; give it as `trial_column`.")
            raise ValueError(
                f"Column {name!r} numbers cells, and is no channel. If each row is a cell, give `axes` as "
                "'channels,time'; if it is one cell in one frame, pivot the table to one column a cell; if it is a "
                "spike, give `time_column` and `unit_column`. If it numbers trials, give `trial_column`."
            )


def _guess_channels(columns: Columns, rows: list[np.ndarray], options: Options) -> list[str]:
    """The columns named like channels, or else all of them, provided that none stands out."""
    if not columns:
        raise ValueError("The table is empty of numeric columns that could be channels.")
    if named := [name for name in columns if has_role(name, "neural")]:
        return named
    for name, values in columns.items():
        waits = np.concatenate([np.diff(values[part].astype(np.float64)) for part in rows])
        if len(waits) > 4 and waits.min() > 0 and np.mean(abs(waits / np.median(waits) - 1) < 0.05) > 0.9:
            raise ValueError(
                f"Column {name!r} rises evenly, like time; give it as `time_column`, or list the `channels`."
            )
    if options.behavior is None:
        suspects = [name for name in columns if has_role(name, "behavior")]
        if 0 < len(suspects) < len(columns):
            raise ValueError(f"These columns may be behaviour: {listed(suspects)}; give `behavior` or `channels`.")
        continuous = [name for name, values in columns.items() if not are_counts(values)]
        counts = [n for n, v in columns.items() if n not in continuous and len(np.unique(v[~is_missing(v)])) > 1]
        if counts and continuous and options.head is None:
            raise ValueError(
                f"Some columns hold counts ({listed(counts, 4)}) and some do not ({listed(continuous, 4)}); "
                "give `channels` or `behavior`, or set `head` to 'gaussian' to take them all. "
                "If each row is one spike, give `time_column` and `unit_column`."
            )
    return list(columns)


def _counts_rows(values: np.ndarray, rows: list[np.ndarray]) -> bool:
    if values.dtype.kind not in "iuf" or not are_counts(values) or np.isinf(values).any():
        return False
    return all((values[part][1:] > values[part][:-1]).all() for part in rows)
