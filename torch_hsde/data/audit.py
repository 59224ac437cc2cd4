"""The audit that every recording gets once it is cut, whatever its source."""

import warnings
from collections.abc import Iterator

import numpy as np

from torch_hsde.data.angles import warn_if_it_wraps
from torch_hsde.data.names import counted, listed
from torch_hsde.data.options import Options
from torch_hsde.data.recording import Recording
from torch_hsde.data.samples import Samples
from torch_hsde.data.silence import describe_silence


def audit(recording: Recording, samples: Samples, options: Options) -> None:
    """Warns where the `recording`, which was made of those `samples`, is unlikely to be what the user means."""
    silence = describe_silence(recording.stored, recording.dt, may_be_padded=not samples.is_trimmed)
    for doubt in filter(None, [_outside_the_data(samples), silence, *_spellings(recording)]):
        warnings.warn(doubt, stacklevel=4)
    if recording.behavior and options.angles != []:
        for name, values in zip(recording.behavior_names, np.concatenate(recording.behavior).T, strict=True):
            if name not in recording.angles:
                warn_if_it_wraps(values, name)


def _outside_the_data(samples: Samples) -> str | None:
    if not samples.outside:
        return None
    first, last = samples.span
    return (
        f"The data run from {first:.10g} to {last:.10g} s, so bins well outside that are taken as missing in "
        f"{counted(len(samples.outside), 'trial')} ({listed(samples.outside, 4)}). If the recording did not end early, "
        "check the clock: times may be in milliseconds or frames, or those of the spikes start anew in each trial."
    )


def _spellings(recording: Recording) -> Iterator[str]:
    """A single letter's case may well mean something."""
    for name, values in recording.labels.items():
        alike: dict[str, list[str]] = {}
        for word in dict.fromkeys(value for value in values if isinstance(value, str) and len(value.strip()) > 1):
            alike.setdefault(word.strip().casefold(), []).append(word)
        if twins := [" and ".join(map(repr, words)) for words in alike.values() if len(words) > 1]:
            yield (
                f"The label {name!r} has values that differ only in letter case or spaces ({listed(twins, 3)}), and "
                "count as different conditions. If they are one, spell them alike."
            )
