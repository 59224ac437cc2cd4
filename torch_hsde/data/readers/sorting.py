"""A spike sorter's two long vectors, one time and one cluster a spike, read from disk a piece at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from torch_hsde.data.cutting.spikes import Chunk, Spikes, as_seconds, cut_spikes, in_order
from torch_hsde.data.cutting.windows import Session
from torch_hsde.data.names import counted
from torch_hsde.data.options import Options
from torch_hsde.data.readers.numpy_loading import load_npy
from torch_hsde.data.samples import Samples

_CHUNK = 2**19  # spikes
_MOST_IDS = 10**8  # from the lowest cluster id to the highest


@dataclass
class Sorting:
    """The files of a sorting. With a `sample_rate`, times are sample numbers; otherwise `time_unit` applies."""

    times: Path
    clusters: Path
    sample_rate: float | None = None

    def read(self, labels: dict[int, str], session: Session, options: Options) -> Samples:
        """Counts the spikes of the clusters, leaving out those whose label is noise unless `quality` asks for it."""
        if (count := len(_vector(self.times))) != (assigned := len(_vector(self.clusters))):
            raise ValueError(
                f"{self.times.name} has {count:,} spikes but {self.clusters.name} has {assigned:,}; "
                "they must come from the same sorting."
            )
        found = np.unique(np.concatenate([np.unique(piece) for piece in _pieces(self.clusters, whole=True)])).tolist()
        if found[-1] - found[0] > _MOST_IDS:
            raise ValueError(f"{self.clusters.name} holds ids from {found[0]} to {found[-1]}; number them anew.")
        # Sample numbers count from the start of the recording, so only a trial that asks for it reaches before that.
        from_zero = bool(self.sample_rate) and options.trials is None and options.window is None
        chunks = _Chunks(self, found, 0.0 if from_zero else -np.inf, self.sample_rate or options.ticks_per_second)
        quality = [labels.get(cluster, "") for cluster in found] if labels else None
        samples = cut_spikes(
            [Spikes(chunks)], [f"unit_{cluster}" for cluster in found], session, options, quality, "noise cluster"
        )
        if from_zero and (early := sum(int((piece < 0).sum()) for piece in _pieces(self.times, whole=True))):
            samples.notes.append(f"dropped {counted(early, 'spike')} at negative times (see `window`)")
        return samples


class _Chunks:
    def __init__(self, sorting: Sorting, ids: list[int], earliest: float, ticks: float | None) -> None:
        self.sorting, self.lowest, self.earliest, self.ticks = sorting, ids[0], earliest, ticks
        self.positions = np.full(ids[-1] - ids[0] + 1, -1, dtype=np.int32)
        self.positions[np.array(ids) - ids[0]] = np.arange(len(ids))

    def __iter__(self) -> Iterator[Chunk]:
        files, rate = self.sorting, self.sorting.sample_rate
        for times, clusters in zip(_pieces(files.times, bool(rate)), _pieces(files.clusters, True), strict=True):
            seconds, units = as_seconds(times, files.times.name, self.ticks), self.positions[clusters - self.lowest]
            kept = (units >= 0) & (seconds >= self.earliest)
            yield in_order(seconds[kept], units[kept])


def _vector(path: Path) -> np.ndarray:
    values = load_npy(path, mapped=True)
    if values.size == 0:
        raise ValueError(f"{path.name} is empty: the sorting has no spikes.")
    if values.size != max(values.shape, default=0) or values.dtype.kind not in "iuf":
        raise ValueError(f"{path.name} must hold one number a spike, not {values.dtype.name} of shape {values.shape}.")
    return values.reshape(-1)


def _pieces(path: Path, whole: bool) -> Iterator[np.ndarray]:
    for first in range(0, len(_vector(path)), _CHUNK):
        piece = np.asarray(_vector(path)[first : first + _CHUNK])  # Mapped anew, so that what was read is let go.
        if whole and piece.dtype.kind == "f" and (piece % 1).any():
            raise ValueError(f"{path.name} must hold one whole number a spike, as Kilosort writes it.")
        yield piece.astype(np.int64) if whole else piece
