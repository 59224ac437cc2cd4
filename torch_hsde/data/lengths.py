"""Cuts padded trials to their lengths."""

import numpy as np

from torch_hsde.data.names import counted, listed, match
from torch_hsde.data.options import Options
from torch_hsde.data.samples import Samples
from torch_hsde.data.tables.roles import has_role


def trim(samples: Samples, options: Options) -> None:
    """To the given `lengths`, or to a label of the source's own that is named so and has only padding after it."""
    if samples.is_trimmed:
        return
    if options.lengths is not None:
        lengths, name = _given(samples, options.lengths), "`lengths`"
    elif name := next((name for name in samples.labels if has_role(name, "length") and _agrees(samples, name)), ""):
        lengths = np.array(samples.labels[name]).astype(int)
    else:
        return
    if not lengths.all():  # a trial without data keeps its place, as one missing bin
        samples.trials[:] = [
            own if length else np.full(own.shape, np.nan) for own, length in zip(samples.trials, lengths, strict=True)
        ]
        lengths = lengths.clip(1)
    if shorter := sum(length < len(trial) for length, trial in zip(lengths, samples.trials, strict=True)):
        samples.notes.append(f"cut {counted(int(shorter), 'trial')} to {name}")
    for series in filter(None, (samples.trials, samples.behavior, samples.edges)):
        series[:] = [own[:length] for own, length in zip(series, lengths, strict=True)]
    samples.is_trimmed = True


def _fit(lengths: np.ndarray, samples: Samples) -> bool:
    sizes = np.array([len(trial) for trial in samples.trials])
    is_numeric = lengths.dtype.kind in "iuf" and lengths.shape == sizes.shape
    return is_numeric and bool(((lengths % 1 == 0) & (lengths >= 0) & (lengths <= sizes)).all() and lengths.any())


def _agrees(samples: Samples, name: str) -> bool:
    """Durations in another unit would leave data after them."""
    lengths = np.array(samples.labels[name])
    tails = (trial[int(length) :] for trial, length in zip(samples.trials, lengths, strict=True))
    return _fit(lengths, samples) and not any(np.nan_to_num(tail).any() for tail in tails)


def _given(samples: Samples, given: object) -> np.ndarray:
    if isinstance(given, str):
        names = list(samples.labels)
        given = samples.labels[names[match([given], names, "lengths")[0]]]
    if not _fit(lengths := np.ravel(np.asarray(given)), samples):
        raise ValueError(
            f"`lengths` must hold a whole number of the source's bins, from 1 to {max(map(len, samples.trials)):,}, "
            f"for each of its {counted(len(samples.trials), 'trial')}, but is: {listed(lengths.tolist(), 6)}."
        )
    return lengths.astype(int)
