"""Tuning curves and place fields: each channel's mean at each value of a behaviour."""

import re
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from torch_hsde.analysis.units import COUNT_UNITS

if TYPE_CHECKING:
    from xarray import Dataset

_CELLS, _FEWEST_BINS = {1: 24, 2: 16}, 5  # along each axis; of time, in a cell that is shown
_X = re.compile(r"(?i:(?<![a-z])x(?![a-z])|x(?=pos)|(?<=pos)x|(?<=position)x)|(?<=[a-z])X(?![a-z])")
_FIRST = re.compile(r"(?i)((?:pos|spatial_?series).*_)0$")


class Tuning(NamedTuple):
    """Means over the bins in each cell of a grid, in Hz for spikes, and NaN where the animal seldom was.

    Attributes:
        centers: (cells,) for each behaviour.
        data: (*cells, channels) of the observations.
        model: likewise, of the rates.
        strength: (channels,) the share of the observations' variance that lies between the cells, less chance's.
    """

    centers: list[np.ndarray]
    data: np.ndarray
    model: np.ndarray
    strength: np.ndarray


def position_of(names: list[str]) -> list[str]:
    """Two `names` that are a place's coordinates, such as x and y, or position_0 and position_1; an eye's come last."""
    for name in sorted(names, key=lambda name: bool(re.search("(?i)eye|gaze|pupil", name))):
        others = [_X.sub(lambda x: "y" if x[0] == "x" else "Y", name), _FIRST.sub(r"\g<1>1", name)]
        pair = [own for own in others if own != name and own in names]
        if pair and not re.search("(?i)vel|speed|acc", name):
            return [name, pair[0]]
    return []


def tuning(results: "Dataset", names: list[str]) -> Tuning:
    """To one behaviour or two, each of which must vary."""
    places = results.behavior.sel(behavior_name=names).values.reshape(-1, len(names))
    rows, count = np.flatnonzero(np.isfinite(places).all(1)), _CELLS[len(names)]
    edges = [np.linspace(np.quantile(own, 0.002), np.quantile(own, 0.998), count + 1) for own in places[rows].T]
    steps = [np.digitize(own, grid[1:-1]) for own, grid in zip(places[rows].T, edges, strict=True)]
    cells = np.ravel_multi_index(steps, (count,) * len(names))
    add_up = csr_array((np.ones(len(rows), np.float32), (cells, rows)), (count ** len(names), len(places)))
    observed, rates = (results[name].values.reshape(len(places), -1) for name in ("observed", "rates"))
    seen = np.isfinite(observed)
    visits = (add_up @ seen).astype(np.float64)
    data, model = (
        add_up @ np.where(seen, own, 0) / np.where(visits < _FEWEST_BINS, np.nan, visits) for own in (observed, rates)
    )
    total, sample = visits.sum(0).clip(1), np.ma.masked_invalid(observed[rows[:: -(-len(rows) // 20_000)]])
    between = np.nansum(visits * (data - np.nansum(visits * data, 0) / total) ** 2, 0) / total
    strength = (
        between / np.where((spread := sample.var(0).filled(0)) > 0, spread, np.inf) - np.isfinite(data).sum(0) / total
    )
    unit = results.attrs["dt"] if results.rates.attrs.get("units") == COUNT_UNITS else 1.0
    shape = *(count,) * len(names), -1
    return Tuning(
        [(own[1:] + own[:-1]) / 2 for own in edges], data.reshape(shape) / unit, model.reshape(shape) / unit, strength
    )
