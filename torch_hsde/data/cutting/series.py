"""Samples on a clock, which stay on disk until a part of them is needed."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from torch_hsde.data.cutting.binning import position, slack


@dataclass
class Series:
    """Samples at `timestamps` or, without those, every `step` seconds from `start`."""

    name: str
    columns: list[str]
    length: int
    read: Callable[[int, int, list[int]], np.ndarray]  # the values from one row up to another, of some columns
    timestamps: np.ndarray | None = None
    start: float = 0.0
    step: float = 1.0
    unit: str = ""
    quality: list[str] | None = None  # each column's label, as in `Samples`

    @classmethod
    def of(
        cls,
        name: str,
        columns: list[str],
        values: np.ndarray,
        timestamps: np.ndarray | None = None,
        start: float = 0.0,
        step: float = 1.0,
        unit: str = "",
    ) -> "Series":
        """From (time,) or (time, columns) values in memory."""
        if values.dtype.kind not in "biuf" or not values.size:
            raise ValueError(f"{name} is empty, or holds no real numbers.")
        block = values.reshape(len(values), -1)
        return cls(name, columns, len(block), lambda a, b, picked: block[a:b, picked], timestamps, start, step, unit)

    def first_from(self, time: float) -> int:
        """The first sample that is not before `time`."""
        if self.timestamps is not None:
            return int(np.searchsorted(self.timestamps, time - slack(time)))
        return int(np.clip(np.ceil(position(time, self.start, self.step, round_down=True)), 0, self.length))

    def times(self, first: int, last: int) -> np.ndarray:
        if self.timestamps is not None:
            return self.timestamps[first:last]
        return self.start + np.arange(first, last) * self.step

    @property
    def span(self) -> tuple[float, float]:
        return self.times(0, 1)[0], self.times(self.length - 1, self.length)[0]

    def values(self, first: int, last: int, columns: list[int] | None = None) -> np.ndarray:
        picked = list(range(len(self.columns))) if columns is None else columns
        return np.asarray(self.read(first, last, picked), dtype=np.float64)

    def without_bad_times(self) -> "Series":
        """Leaves out the samples whose timestamp is missing, or out of line with both its neighbours."""
        if self.timestamps is None:
            return self
        rows = np.flatnonzero(np.isfinite(self.timestamps))
        times = np.r_[-np.inf, self.timestamps[rows], np.inf]
        before, own, after = times[:-2], times[1:-1], times[2:]
        rows = rows[(before > after) | ((before <= own) & (own <= after))]
        if len(self.timestamps) != self.length or not len(rows) or (np.diff(self.timestamps[rows]) < 0).any():
            raise ValueError(
                f"The timestamps of {self.name} do not rise, or are not one for each row of its data; "
                "pick another `variable` or other `behavior`."
            )
        if len(rows) == self.length:
            return self

        def read(first: int, last: int, columns: list[int]) -> np.ndarray:
            return self.read(rows[first], rows[last - 1] + 1, columns)[rows[first:last] - rows[first]]

        return replace(self, length=len(rows), read=read, timestamps=self.timestamps[rows])
