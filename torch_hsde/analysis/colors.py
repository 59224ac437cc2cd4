"""Colours of conditions and of behaviour, for the figures and the report alike."""

from collections.abc import Callable, Mapping, Sequence
from math import nan, pi
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from torch_hsde.data.angles import angle_range, whole_turn
from torch_hsde.data.inputs import label_text
from torch_hsde.data.names import has_role, listed

if TYPE_CHECKING:
    from xarray import Dataset

Colors = Sequence | Mapping | Callable | None  # a colour map or its name, a colour, a list, or one for each label
Circle = tuple[float, float] | None  # the ends of an angle's range

ORDERED, CYCLIC = "viridis", "hsv"
_MISSING = "#999999"
_MOST_DISTINCT = 20  # a colour map of no more colours is a list of distinct ones


def colors_of(labels: Sequence, given: Colors = None, default: str | None = None, name: str | None = None) -> list[str]:
    """One for each of the sorted `labels`, of the label called `name`.

    Unless they are `given`, or a figure has a `default` colour or colour map, directions go round a cyclic map, three
    or more numbers along an ordered one, and other labels get distinct colours.
    """
    from matplotlib import colormaps

    count, given = len(labels), default if given is None else given
    if isinstance(given, Mapping):
        known = {_key(label): shade for label, shade in given.items()}
        if absent := [label for label in labels if _key(label) not in known]:
            raise ValueError(f"colors has none for: {listed(absent)}.")
        shades: Sequence = [known[_key(label)] for label in labels]
    elif isinstance(given, str) or callable(given):
        palette = given if callable(given) else colormaps.get(given, lambda _: given)
        size = getattr(palette, "N", 256)
        shades = [palette(index % size if size <= _MOST_DISTINCT else (index + 0.5) / count) for index in range(count)]
    elif given is None:
        shades = _default_colors(labels, name or "")
    elif len(given) < count:
        raise ValueError(f"colors has {len(given)}, but {count} are needed.")
    else:
        shades = given[:count]
    return list(map(as_hex, shades))


def _default_colors(labels: Sequence, name: str) -> Sequence:
    from matplotlib import colormaps

    count = len(labels)
    prefixes = {str(label).rpartition("=")[0] for label in labels}
    if len(prefixes) == 1 and all(prefixes):  # inputs that were made of one label keep its colours
        return _default_colors([label.rpartition("=")[2] for label in labels], *prefixes)
    values = np.array(list(map(as_number, labels)))
    is_number = np.isfinite(values)
    if is_number.sum() < max(3, count - 1):
        return list(colormaps["tab10"](range(count)) if count <= 10 else colormaps["turbo"](np.linspace(0, 1, count)))
    if turn := _turn(values[is_number], name):
        shades = 0.85 * colormaps[CYCLIC](values % turn / turn)[:, :3]
    else:
        shades = colormaps[ORDERED](0.9 * np.arange(count) / (is_number.sum() - 1))
    return [shade if is_number[index] else _MISSING for index, shade in enumerate(shades)]


def as_hex(color: object) -> str:
    from matplotlib.colors import is_color_like, to_hex

    if not is_color_like(color):
        raise ValueError(f"{color!r} is no colour or colour map of matplotlib; give one such as 'red' or 'viridis'.")
    return to_hex(color)  # type: ignore[arg-type]


def as_number(label: object) -> float:
    """NaN unless it is a number, or one written as text."""
    try:
        return float(str(label))
    except ValueError:
        return nan


def _key(label: object) -> str:
    """The same for 1, 1.0 and "1"."""
    return label_text(as_number(label)) or str(label)


def _turn(values: NDArray, name: str) -> float | None:
    """The period, if sorted `values` step evenly around a circle, or are named like an angle and span half of one."""
    is_angle = has_role(name, "angle")
    halves = [pi, 180.0] if is_angle and "orientation" in name.lower() else []  # which repeats after those
    for turn in sorted([*halves, 2 * pi, 360.0]):
        steps = np.diff(values, append=values[0] + turn) / turn
        is_named = is_angle and -0.001 < steps[-1] < 0.501 and (turn >= 180 or any(values % 1))
        is_compass = turn == 360 and 0 < steps[-1] <= 0.25 and not any(values % 45)  # some points may be unused
        if is_named or is_compass or np.allclose(steps, 1 / len(values), rtol=0.01):
            return turn
    return None


def is_declared_angle(results: "Dataset", name: object) -> bool:
    return "is_angle" in results and results.is_angle.to_series().get(name, False)


def circle_of(values: NDArray, name: str, results: "Dataset") -> Circle:
    """The ends of the circle if the `values` are angles: by their `name`, by `results`, or as they wrap around."""
    values = values.ravel()
    return angle_range(values, name, "angle" if is_declared_angle(results, name) or whole_turn(values) else "")
