"""Refuses a job that cannot fit, before it has filled the memory.

Refuses sizes that no machine could finish, or that this one cannot hold. The constants are measured.
"""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import psutil
import torch
from torch import Tensor, distributed

_WORTH_CHECKING = 2**28
_MEMBERSHIPS, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


class _Hierarchy(NamedTuple):
    """The names that a version of cgroups uses."""

    controller: str
    limit: str
    usage: str
    file_cache: tuple[str, str]  # in memory.stat; it counts as usage, but gives way


_HIERARCHIES = (
    _Hierarchy("", "memory.max", "memory.current", ("active_file", "inactive_file")),
    _Hierarchy(
        "memory", "memory.limit_in_bytes", "memory.usage_in_bytes", ("total_active_file", "total_inactive_file")
    ),
)


class _OutOfMemory(torch.OutOfMemoryError, MemoryError):
    """Is caught both as what torch raised and as what `require_memory` raises."""


def available_bytes(device: torch.device) -> int:
    """What this process may still take. The processes of one fit on one machine get equal shares."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    return max(0, min([psutil.virtual_memory().available, *_room_in_cgroups()])) // _local_processes()


def require_memory(needed: float, device: torch.device, remedy: str) -> None:
    """Raises a MemoryError that ends in `remedy` if `needed` bytes are not free on `device`."""
    if needed > _WORTH_CHECKING and needed > (available := available_bytes(device)):
        raise MemoryError(
            f"This job needs about {needed / 1e9:,.1f} GB, but {available / 1e9:.1f} GB are free for this process "
            f"on {device}; {remedy}."
        )


@contextmanager
def explain_exhaustion() -> Iterator[None]:
    """Adds the remedy to an allocation of torch's that fails although the estimate allowed it."""
    try:
        yield
    except RuntimeError as error:
        # On the CPU, torch raises a plain RuntimeError.
        if not isinstance(error, torch.OutOfMemoryError) and "DefaultCPUAllocator" not in str(error):
            raise
        cause = ". ".join(str(error).rpartition("DefaultCPUAllocator: ")[2].split(". ")[:2]).rstrip(".")
        raise _OutOfMemory(
            f"The memory ran out ({cause}); pass fewer trials at once (`batch_size`), lower num_particles or "
            "latent_dim, or use a larger `bin_size`."
        ) from error


def _room_in_cgroups() -> Iterator[int]:
    """The bytes left under each limit on this process: its own cgroup's, and those of the cgroups above it."""
    memberships = [line.split(":", 2) for line in _text(_MEMBERSHIPS).splitlines()]
    for names in _HIERARCHIES:
        paths = (path for _, controllers, path in memberships if names.controller in controllers.split(","))
        own = PurePosixPath(next(paths, "").lstrip("/"))
        for folder in (_CGROUPS / names.controller / part for part in (own, *own.parents)):
            if (limit := _text(folder / names.limit)).isdigit():
                yield int(limit) - _used_in(folder, names)


def _used_in(folder: Path, names: _Hierarchy) -> int:
    if not (usage := _text(folder / names.usage)).isdigit():
        return psutil.Process().memory_info().rss
    entries = (line.split() for line in _text(folder / "memory.stat").splitlines())
    return int(usage) - sum(int(size) for name, size in entries if name in names.file_cache)


def _text(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""


def _local_processes() -> int:
    """How many processes of this fit share the machine. They all ask at once, before any has allocated."""
    if "LOCAL_WORLD_SIZE" in os.environ:  # from torchrun
        return int(os.environ["LOCAL_WORLD_SIZE"])
    if not (distributed.is_available() and distributed.is_initialized()):
        return 1
    if os.environ.get("MASTER_ADDR") in ("127.0.0.1", "localhost"):
        return distributed.get_world_size()
    if nodes := os.environ.get("SLURM_STEP_NUM_NODES") or os.environ.get("SLURM_NNODES"):
        return math.ceil(distributed.get_world_size() / int(nodes))
    return int(os.environ.get("LOCAL_RANK", 0)) + 1  # at least these


_MOST_LATENTS = 256
_SECONDS_A_CUBE = 2.6e-7  # to filter one bin on one core, over the cube of latent_dim


def require_tractable(latent_dim: int) -> None:
    """Beyond the limit, even a minute of recording takes days to fit."""
    if latent_dim > _MOST_LATENTS:
        raise ValueError(
            f"latent_dim is {latent_dim}, and the filter's work grows with its cube: each time bin would take about "
            f"{_SECONDS_A_CUBE * latent_dim**3:,.0f} s, in every epoch. The most is {_MOST_LATENTS}, and few "
            "recordings need over 30; select_latent_dim finds how many yours does."
        )


def require_room_to_forecast(lengths: Tensor, steps: int, latent_dim: int) -> None:
    """For trials of these `lengths` (B,). Each step leaves small tensors behind, so this bounds the time too."""
    each_bin = 2500 + 1000 * latent_dim + 50 * latent_dim**2  # the marks and events of 32 paths, and covariances
    require_memory(
        steps * (4000 + len(lengths) * each_bin),
        lengths.device,
        f"lower num_steps ({steps:,}), which counts bins, or forecast fewer trials at once",
    )


def require_room_to_sample(trials: int, steps: int, basis: Tensor, channels: int) -> None:
    """Likewise, for a model with the dtype, the device and the latents of `basis` (D, D)."""
    each_bin = 28 + basis.itemsize * (9 * len(basis) + 2 * channels)
    require_memory(
        steps * (1500 + trials * each_bin),
        basis.device,
        f"lower num_trials ({trials:,}) or num_steps ({steps:,}), or sample a few trials at a time",
    )
