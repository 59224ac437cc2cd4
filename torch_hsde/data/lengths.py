"""Cuts padded trials to their lengths."""

from typing import Any

import numpy as np

from torch_hsde.data.names import counted, has_role, listed, match, matches
from torch_hsde.data.options import Options
from torch_hsde.data.samples import Samples
from torch_hsde.data.silence import find_padding


def trim(samples: Samples, options: Options) -> None:
    """To the given `lengths`, or to a label that is named so and leaves only padding, or else by the values."""
    if samples.is_trimmed:
        return
    given, name = options.lengths, "`lengths`"
    if given is None or isinstance(given, str):
        if not (names := _candidates(samples, given)):
            _trim_zeros(samples, options)
            return
        name = names[0]
        given = samples.labels[name]
    lengths = np.ravel(np.asarray(given))
    if not _fit(lengths, samples):
        raise ValueError(
            f"`lengths` must hold a whole number of the source's bins, from 1 to {max(map(len, samples.trials)):,}, "
            f"for each of its {counted(len(samples.trials), 'trial')}, but is: {listed(lengths.tolist(), 6)}."
        )
    lengths, sizes = lengths.astype(int), np.array([len(trial) for trial in samples.trials])
    if shorter := int((lengths < sizes).sum()):
        samples.notes.append(f"cut {counted(shorter, 'trial')} to {name}")
    starts, stops = (sizes - lengths, sizes) if _padded_end(samples, lengths) < 0 else (0 * sizes, lengths)
    _keep(samples, list(map(slice, starts, stops)))


def _trim_zeros(samples: Samples, options: Options) -> None:
    if not (recorded := find_padding(samples.trials)):
        return
    trials = counted(sum(bins != slice(0, len(samples.trials[0])) for bins in recorded), "trial")
    if options.as_is:
        samples.notes.append(f"kept zeros that look like padding in {trials}")
        samples.is_trimmed = True
    else:
        samples.notes.append(f"left out the zeros that pad {trials}")
        _keep(samples, recorded, may_cut=options.window is None or not samples.edges)


def _keep(samples: Samples, recorded: list[slice], may_cut: bool = True) -> None:
    """Padding at the front is missing, so that the bins keep their times; a trial without data is one missing bin."""
    samples.padded_length, samples.is_trimmed = max(map(len, samples.trials)), True
    for series in filter(None, (samples.trials, samples.behavior)):
        for index, bins in enumerate(recorded):
            values = series[index][: max(bins.stop, 1) if may_cut else None]
            if bins != slice(0, len(values)):
                steps = np.arange(len(values))[:, None]
                values = np.where((bins.start <= steps) & (steps < bins.stop), values, np.nan)
            series[index] = values
    samples.edges = [edges[: len(trial)] for edges, trial in zip(samples.edges, samples.trials, strict=False)]


def _candidates(samples: Samples, given: str | None) -> list[str]:
    """The label that is `given`, or else those that are named like lengths and leave only padding."""
    labels = list(samples.labels)
    if given is None:
        return [name for name in labels if has_role(name, "length") and _padded_end(samples, samples.labels[name])]
    # Failing the name itself, a group or a split may come first, as in session/lengths and train_lengths.
    longer = [name for name in labels if matches(f"*[/_]{given}", name)]
    if not longer or any(matches(given, name) for name in labels):
        names = [labels[at] for at in match([given], labels, "lengths")]
    else:
        names = longer
    if len(names) > 1:
        raise ValueError(f"`lengths`: {given!r} could be any of: {listed(names)}; give one of them in full.")
    return names


def _fit(lengths: np.ndarray, samples: Samples) -> bool:
    sizes = np.array([len(trial) for trial in samples.trials])
    is_numeric = lengths.dtype.kind in "iuf" and lengths.shape == sizes.shape
    return is_numeric and bool(((lengths % 1 == 0) & (lengths >= 0) & (lengths <= sizes)).all() and lengths.any())


def _padded_end(samples: Samples, lengths: Any) -> int:
    """1 if only padding follows the (trials,) `lengths`, -1 if it leads, and 0 for durations in another unit."""
    for way in (1, -1) if _fit(np.array(lengths), samples) else ():
        rests = (trial[::way][int(length) :] for trial, length in zip(samples.trials, lengths, strict=True))
        if not any(np.nan_to_num(rest).any() for rest in rests):
            return way
    return 0
