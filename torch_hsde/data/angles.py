"""Averages and scores of behaviour that wraps around, so that headings of 359 and 1 degrees lie 2 apart."""

import warnings
from collections.abc import Callable, Sequence

import numpy as np

from torch_hsde.data.options import Options
from torch_hsde.data.tables.roles import has_role


def average(values: np.ndarray, name: str, unit: str, linear: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Applies a `linear` average to (time,) values, along the circle if they are angles that wrap around."""
    if unit == "angle":
        _warn_of_another_period(values, name)
    if (ends := angle_range(values, name, unit)) is None:
        return linear(values)
    lowest, turn = ends[0], ends[1] - ends[0]
    present = ~np.isnan(values)
    unwrapped = values.copy()
    unwrapped[present] = np.unwrap(values[present], period=turn)
    return (linear(unwrapped) - lowest + 1e-9) % turn + lowest - 1e-9


def is_angle(name: str, unit: str) -> bool:
    is_stated = unit.lower().startswith(("deg", "rad", "\N{DEGREE SIGN}")) or unit == "angle"
    return "/" not in unit and (is_stated or has_role(f"{name} {unit.lower()}", "angle"))


def marks_missing(values: np.ndarray) -> bool:
    """Whether -1 stands for a missing one among (time,) angles, which otherwise wrap around between 0 and a turn."""
    is_marked = values == -1
    return bool(is_marked.any() and not (values[~is_marked] < 0).any() and whole_turn(values[~is_marked]))


def angle_range(values: np.ndarray, name: str, unit: str = "") -> tuple[float, float] | None:
    """The ends of the circle, such as (0, 360), if the (time,) values are angles that wrap around."""
    unit = unit.lower()
    in_degrees, in_radians = unit.startswith(("deg", "\N{DEGREE SIGN}")), unit.startswith("rad")
    if not is_angle(name, unit):
        return None
    values = values[np.isfinite(values)]
    if len(values) < 2:
        return None
    if not in_degrees and not in_radians:
        in_radians = np.abs(values).max() < 6.3 and (values % 1).any()
    turn = 2 * np.pi if in_radians else 360.0
    lowest = -turn / 2 if values.min() < 0 else 0.0
    wraps = np.ptp(values) < 1.001 * turn and np.abs(np.diff(values)).max() > turn / 2
    return (lowest, lowest + turn) if wraps else None


def whole_turn(values: np.ndarray) -> float | None:
    """2 pi or 360, if the (time,) values of any name fill that range and jump from its one end to the other."""
    if (ends := angle_range(values, "angle")) is None:
        return None
    turn, values = ends[1] - ends[0], values[np.isfinite(values)]
    jump = max(np.abs(values[lag:] - values[:-lag]).max(initial=0) for lag in (1, 2))  # a bin may average both ends
    return (
        turn
        if np.ptp(values) > 0.95 * turn and jump > 0.9 * turn and np.median(np.abs(np.diff(values))) < turn / 8
        else None
    )


def unit_of(name: str, stated: str, trials: Sequence[np.ndarray], options: Options) -> str:
    """A behaviour's unit as `Options.unit_of` gives it, or "angle" if its (time,) `trials` show it to be one."""
    unit = options.unit_of(name, stated)
    if is_angle(name, unit) or "/" in unit or options.as_is or options.angles == []:
        return unit
    return "angle" if surely_wraps([values[values != -1] for values in trials]) else unit  # -1 may mark a missing one


def surely_wraps(trials: Sequence[np.ndarray]) -> bool:
    """Whether (time,) `trials` fill a `whole_turn`, and leap only from its one end to the other.

    A position that starts anew in each trial leaps between trials, and one whose tracking is lost leaps from anywhere.
    """
    if not len(trials) or not (turn := whole_turn(np.concatenate(trials))):
        return False
    steps = np.abs(np.concatenate([np.diff(values) for values in trials])) / turn
    return bool(np.sum(steps > 0.8) >= max(2, 0.8 * np.sum(steps > 0.4)))


def evident_range(trials: Sequence[np.ndarray]) -> tuple[float, float] | None:
    """The ends of the circle, if (time,) `trials` of any name show that they are an angle."""
    return angle_range(np.concatenate(trials), "", "angle") if surely_wraps(trials) else None


def warn_if_it_wraps(values: np.ndarray, name: object) -> None:
    """Of (time,) values that were not taken for an angle."""
    if whole_turn(values):
        warnings.warn(
            f"{name!r} wraps around like an angle, but is taken for an ordinary number. If it is one, name it in "
            "`angles` when you read the data, so that its bins are averaged along the circle too.",
            stacklevel=3,
        )


def _warn_of_another_period(values: np.ndarray, name: str) -> None:
    """Of (time,) values that were declared an angle."""
    if len(values := values[np.isfinite(values)]) < 50 or whole_turn(values):
        return
    steps, extent = np.abs(np.diff(values)), np.ptp(values)
    if 0 < np.median(steps) < extent / 50 and steps.max() > 0.95 * extent:
        warnings.warn(
            f"{name!r} wraps around short of a whole turn, but `angles` are in degrees or radians, so it is averaged "
            "wrongly there. Rescale it to run from 0 to 360.",
            stacklevel=3,
        )


def r_squared(truth: np.ndarray, predicted: np.ndarray, ends: tuple[float, float] | None) -> float:
    """Over the bins (N,) where both are known. For angles from `ends`, the squared error is `1 - cos(error)`."""
    known = np.isfinite(truth) & np.isfinite(predicted)
    truth, errors = truth[known], (predicted - truth)[known]
    if ends is None:
        return float(1 - np.square(errors).mean() / truth.var())
    radians = 2 * np.pi / (ends[1] - ends[0])
    return float(1 - (1 - np.cos(radians * errors).mean()) / (1 - np.abs(np.exp(1j * radians * truth).mean())))
