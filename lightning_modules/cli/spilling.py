"""Writes a large recording's results.nc piece by piece: its series of all channels would not fit in memory."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch

from lightning_modules.cli.slurm import restarts
from torch_hsde import HSDE
from torch_hsde._utils.memory import require_memory
from torch_hsde.analysis.posteriors import Trial
from torch_hsde.analysis.results import WIDE, described, time_axis
from torch_hsde.data import Recording
from torch_hsde.data.compact import expanded
from torch_hsde.heads.base import working_dtype
from torch_hsde.saving.atomic import ShieldedFile, shielded

_MOST_VALUES = 2**25  # of a recording whose results are put together in memory
_CHUNK_VALUES = 2**18
_WORKING_BYTES = 1e9  # for one mini-batch, or one window of inference


def is_large(recording: Recording) -> bool:
    return sum(trial.numel() for trial in recording.stored) > _MOST_VALUES


def require_room(recording: Recording, dim: int, folder: Path) -> None:
    """Refuses a job whose results, of `dim` latents, would not fit in memory, or on the disk of `folder`."""
    if not is_large(recording):
        return
    bins, remedy = sum(map(len, recording.stored)), "use a larger `bin_size`, fewer `channels` or a `window`"
    of_latents = 4 * bins * dim * (dim + 8)
    require_memory(2 * of_latents + _WORKING_BYTES, torch.device("cpu"), remedy)
    needed = of_latents + 4 * len(WIDE) * bins * len(recording.channel_names)
    place = next(own for own in (folder.absolute(), *folder.absolute().parents) if own.exists())
    # A requeued job passed this at its first start, and its own unfinished results may now take the room.
    if needed > (free := shutil.disk_usage(place).free) and not restarts():
        raise OSError(
            f"The results need about {needed / 1e9:.1f} GB, but {free / 1e9:.1f} GB are free in {place}; give another "
            f"--trainer.default_root_dir, or {remedy}."
        )


class Spill:
    """The `WIDE` series (trial, time, channel) of a new netCDF `file` in `raw`. Padding takes no room in it."""

    def __init__(self, file: Any, raw: ShieldedFile, model: HSDE, recording: Recording) -> None:
        time, self.first_bins, _ = time_axis(recording)
        self.raw, self.trials, channels = raw, recording.stored, model.num_channels
        file.dimensions = {"trial": len(recording), "time": len(time), "channel": channels}
        chunks = 1, min(len(time), max(1, _CHUNK_VALUES // channels)), channels
        for name in WIDE:
            dtype = expanded(self.trials[0][:0]).dtype if name == "observed" else working_dtype(model.process.basis)
            missing = torch.tensor(np.nan, dtype=dtype).numpy()
            series = file.create_variable(name, tuple(file.dimensions), missing.dtype, chunks=chunks, fillvalue=missing)
            series.attrs.update(described(model, name))
        # Through h5py, which is many times quicker for thousands of short trials.
        self.series = {name: file[name]._h5ds for name in WIDE}

    def take(self, index: int, first: int, part: Trial) -> None:
        """Moves them out of the `part` of that trial which begins at its bin `first`."""
        bins, start = len(part["rates"]), self.first_bins[index] + first
        part["observed"] = expanded(self.trials[index][first : first + bins])
        for name, series in self.series.items():
            series[index, start : start + bins] = part.pop(name).numpy()
        self.raw.raise_any_failure()

    def read(self, name: str, index: int) -> np.ndarray:
        """(time, channels) of one trial."""
        values = self.series[name][index, (first := self.first_bins[index]) : first + len(self.trials[index])]
        self.raw.raise_any_failure()  # or they may never have reached the disk
        return values


@contextmanager
def spilling(path: Path, model: HSDE, recording: Recording) -> Iterator[Spill]:
    import h5netcdf

    with shielded(path) as raw, h5netcdf.File(raw, "w") as file:
        yield Spill(file, raw, model, recording)
