"""Opens one day, and names it in whatever is said of it."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from typing import Any

from lightning_modules.em.options import are_recordings, step_of
from torch_hsde.data import Recording, as_trials, infer_head, read
from torch_hsde.data.names import numbered
from torch_hsde.data.trials import blank_padding, channel_names_of, check_arrays, recorded_bins

UNNAMED = "its channels have no names"  # the note of a day that was given as arrays


def day_name(number: int) -> str:
    """For folders and logs, of the day at this position from 0."""
    return f"day_{number + 1}"


def open_day(source: Any, dt: float | None) -> Recording:
    """From a `Recording`, trials, a path, or a function that returns one of those."""
    if callable(source):
        source = source()
    if isinstance(source, str | PathLike):
        return read(source, bin_size=dt, verbose=False)
    if are_recordings(source):
        raise ValueError("A day is one Recording, not a list of them; give each on its own.")
    if isinstance(source, Recording):
        return source
    trials, step, names = as_trials(source), step_of(source, dt), channel_names_of(source)
    check_arrays(source)
    head = infer_head(blank_padding(trials, recorded_bins(source)), step)
    return Recording(
        trials, step, names or numbered("channel", trials[0].shape[1]), head, notes=() if names else (UNNAMED,)
    )


@contextmanager
def about_day(number: int, count: int) -> Iterator[None]:
    """Says in errors and warnings which of `count` days they are about."""
    opening = f"Day {number + 1}: " if count > 1 else ""
    try:
        with warnings.catch_warnings(record=True) as caught:
            yield
    except ValueError as error:
        raise ValueError(f"{opening}{error}") from error
    finally:
        for warning in caught:
            warnings.warn(f"{opening}{warning.message}", warning.category, stacklevel=3)


def concerns(warning: str, number: int) -> bool:
    """Whether it is about that day, or about all."""
    return (named := re.match(r"Day (\d+): ", warning)) is None or int(named[1]) == number + 1
