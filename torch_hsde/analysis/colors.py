"""Colours of conditions and of behaviour, for the figures and the report alike."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from torch_hsde.data.angles import angle_range, whole_turn
from torch_hsde.data.names import has_role, listed

if TYPE_CHECKING:
    from xarray import Dataset

ORDERED, CYCLIC = "viridis", "hsv"
_MISSING = "#999999"


def colors_of(labels: Sequence[Any], given: Any = None, name: str | None = None) -> list[str]:
    """One for each of the sorted `labels`, of the label called `name`.

    `given` may be a colour map, a list of colours, or a mapping from the labels. Otherwise directions go round
    a cyclic map, three or more numbers along an ordered one, and other labels get distinct colours.
    """
    from matplotlib import colormaps
    from matplotlib.colors import to_hex

    count, values = len(labels), np.array([as_number(label) for label in labels])
    if isinstance(given, Mapping):
        known = {_key(label): shade for label, shade in given.items()}
        if absent := [label for label in labels if _key(label) not in known]:
            raise ValueError(f"colors has none for: {listed(absent)}.")
        return [_shade(known[_key(label)]) for label in labels]
    if isinstance(given, str) or callable(given):
        shades: Any = given if callable(given) else colormaps.get(given, lambda _: given)
        is_list = getattr(shades, "N", 256) <= 20
        return [_shade(shades(n % shades.N if is_list else n / count + 0.5 / count)) for n in range(count)]
    if given is not None:
        if len(given) < count:
            raise ValueError(f"colors has {len(given)}, but {count} are needed.")
        return [_shade(shade) for shade in given[:count]]
    parts = [str(label).partition("=") for label in labels]
    if len({part[:2] for part in parts}) == 1 and parts[0][1]:  # the inputs made of one label keep its colours
        return colors_of([part[2] for part in parts], None, parts[0][0])
    is_known = np.isfinite(values)
    if is_known.sum() >= max(3, count - 1):
        turn = _turn(values[is_known], name)
        places = values % turn / turn if turn else 0.9 * np.arange(count) / (is_known.sum() - 1)
        shades = colormaps[CYCLIC if turn else ORDERED](np.nan_to_num(places))[:, :3] * (0.85 if turn else 1)
        return [to_hex(shade) if known else _MISSING for shade, known in zip(shades, is_known, strict=True)]
    return [to_hex(colormaps["tab10"](n) if count <= 10 else colormaps["turbo"](n / (count - 1))) for n in range(count)]


def color_map(given: Any, default: str) -> Any:
    """For values: `given` as a colour map, one through a list of colours, or one from white to a single colour."""
    from matplotlib import colormaps
    from matplotlib.colors import LinearSegmentedColormap

    if isinstance(given, Mapping):
        raise ValueError("These are values without labels; give colors as a colour map's name or a list.")
    if given is None or callable(given) or (isinstance(given, str) and given in colormaps):
        return colormaps.get_cmap(given or default)
    shades = [_shade(shade) for shade in ([given] if isinstance(given, str) else given)]
    return LinearSegmentedColormap.from_list("colors", ["white"] * (2 - len(shades)) + shades)


def _shade(given: Any) -> str:
    from matplotlib.colors import is_color_like, to_hex

    if not is_color_like(given):
        raise ValueError(f"{given!r} is no colour or colour map of matplotlib; give one such as 'red' or 'viridis'.")
    return to_hex(given)


def as_number(label: Any) -> float:
    """NaN unless it is a number, or one written as text."""
    try:
        return float(label)
    except (TypeError, ValueError):
        return np.nan


def _key(label: Any) -> Any:
    return number if np.isfinite(number := as_number(str(label))) else str(label)


def _turn(values: np.ndarray, name: str | None) -> float | None:
    """The period, if sorted `values` step evenly around a circle, or are named like an angle and span half of one."""
    is_angle = bool(name and has_role(name, "angle"))
    halves = [np.pi, 180.0] if is_angle and "orientation" in str(name).lower() else []  # which repeats after those
    for turn in sorted([*halves, 2 * np.pi, 360.0]):
        steps = np.diff(values, append=values[0] + turn) / turn
        is_named = is_angle and -0.001 < steps[-1] < 0.501 and (turn >= 180 or (values % 1).any())
        is_compass = turn == 360 and 0 < steps[-1] <= 0.25 and not (values % 45).any()  # some points may be unused
        if is_named or is_compass or np.allclose(steps, 1 / len(values), rtol=0.01):
            return turn
    return None


def circle_of(values: np.ndarray, name: str = "", results: "Dataset | None" = None) -> tuple[float, float] | None:
    """The ends of the circle if the (n,) `values` are angles: by their `name`, by `results`, or as they wrap around."""
    flags = results["is_angle"] if results is not None and "is_angle" in results.variables else None
    is_declared = flags is not None and name in flags.behavior_name.values[flags.values]
    return angle_range(values, name, "angle" if is_declared or whole_turn(values) else "")
