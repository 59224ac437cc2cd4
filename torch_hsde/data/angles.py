"""Averages and scores of behaviour that wraps around, so that headings of 359 and 1 degrees lie 2 apart.

`values` are one behaviour's, (time,). The unit "angle" stands for degrees or radians, whichever the values suggest.
"""

from collections.abc import Callable, Sequence
from math import nan, pi

import numpy as np
from numpy.typing import NDArray

from torch_hsde._utils.warning import warn
from torch_hsde.data.clock import steps_within
from torch_hsde.data.names import has_role, matches_any
from torch_hsde.data.options import Options

Ends = tuple[float, float]  # of a circle, such as (0, 360)
_PERIODS = (1.0, pi, 24.0, 100.0, 180.0)  # beside the whole turns
_DEGREES = ("deg", "\N{DEGREE SIGN}")


def is_angle(name: str, unit: str) -> bool:
    """Whether the unit says so, or the name's last word, as in head_angle but not in phase_power."""
    return "/" not in unit and (unit.lower().startswith((*_DEGREES, "rad", "angle")) or has_role(name, "angle"))


def angle_range(values: NDArray, name: str, unit: str = "") -> Ends | None:
    """The ends of the circle, if the values are angles that wrap around."""
    values, unit = values[np.isfinite(values)], unit.lower()
    if len(values) < 2 or not is_angle(name, unit):
        return None
    could_be_radians = not unit.startswith(_DEGREES) and abs(values).max() < 6.3 and (values % 1).any()
    turn = 2 * pi if could_be_radians or unit.startswith("rad") else 360.0
    steps, extent = abs(np.diff(values)), np.ptp(values)
    # Values that move in small steps, and leap across their whole extent, show a period of their own.
    period = extent + np.median(steps)
    if unit == "angle" and 0 < 8 * np.median(steps) < extent < 1.2 * steps.max() and not 0.9 < period / turn < 1.13:
        turn = next((usual for usual in _PERIODS if 0.9 * usual < extent <= usual), period)
    lowest = -turn / 2 if values.min() < 0 else 0.0
    wraps = extent < 1.001 * turn and steps.max() > turn / 2
    return (lowest, lowest + turn) if wraps else None


def whole_turn(values: NDArray) -> float | None:
    """2 pi or 360, if values of any name fill that range and jump from its one end to the other."""
    ends = angle_range(values, "angle")
    if not ends:
        return None
    turn, values = ends[1] - ends[0], values[np.isfinite(values)]
    steps = abs(np.diff(values))
    jump = abs(values[2:] - values[:-2]).max(initial=steps.max())  # a bin may average both ends
    return turn if np.ptp(values) > 0.95 * turn and jump > 0.9 * turn and np.median(steps) < turn / 8 else None


def evident_range(trials: Sequence[NDArray]) -> Ends | None:
    """The ends of the circle, if (time,) `trials` fill a `whole_turn`, and leap only from its one end to the other.

    A position that starts anew in each trial leaps between trials, and one whose tracking is lost leaps from anywhere.
    """
    values = np.concatenate([[], *trials])
    turn = whole_turn(values)
    if not turn:
        return None
    steps = abs(steps_within(trials)) / turn
    return angle_range(values, "angle") if np.sum(steps > 0.8) >= max(2, 0.8 * np.sum(steps > 0.4)) else None


def circle_of(name: str, unit: str, trials: Sequence[NDArray], options: Options) -> Ends | None:
    """The ends of the circle if a behaviour's (time,) `trials` wrap around, and are angles by any sign.

    Among angles that otherwise wrap around between 0 and a turn, -1 stands for a missing one.
    """
    values = np.concatenate(trials)
    others = values[values != -1]
    if -1 in values and not (others < 0).any() and whole_turn(others):
        values, trials = others, [trial[trial != -1] for trial in trials]
    if matches_any(options.angles, name) and not is_angle("", unit):
        unit = "angle"
    if is_angle(name, unit) or "/" in unit or options.as_is or options.angles == []:
        return angle_range(values, name, unit)
    return evident_range(trials)


def average(values: NDArray, ends: Ends | None, linear: Callable[[NDArray], NDArray]) -> NDArray:
    """Applies a `linear` average to the values, along the circle if they have its `ends`."""
    if not ends:
        return linear(values)
    lowest, turn = ends[0], ends[1] - ends[0]
    values = np.where((values == -1) & (lowest == 0), nan, values)
    present = np.isfinite(values)
    values[present] = np.unwrap(values[present], period=turn)
    means = linear(values)
    return means - (means - lowest + 1e-9) // turn * turn  # rounding must not carry the lowest angle to the top


def r_squared(truth: NDArray, predicted: NDArray, ends: Ends | None) -> float:
    """Over the bins (N,) where both are known. For angles from `ends`, the squared error is `1 - cos(error)`."""
    errors = predicted - truth
    known = np.isfinite(errors)
    truth, errors = truth[known], errors[known]
    if ends is None:
        return float(1 - (errors**2).mean() / truth.var())
    radians = 2 * pi / (ends[1] - ends[0])
    return float(1 - (1 - np.cos(radians * errors).mean()) / (1 - abs(np.exp(1j * radians * truth).mean())))


def warn_if_it_wraps(values: NDArray, name: object) -> None:
    """Of values that were not taken for an angle."""
    if whole_turn(values):
        warn(
            f"{name!r} wraps around like an angle, but is taken for an ordinary number. If it is one, name it in "
            "`angles` when you read the data, so that its bins are averaged along the circle too."
        )
