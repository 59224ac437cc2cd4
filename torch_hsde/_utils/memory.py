"""Refuses a job that cannot fit in memory or cannot finish, before any of its work is done."""

from collections.abc import Iterator
from contextlib import contextmanager
from math import ceil
from os import environ
from pathlib import Path

import psutil
import torch
from torch import cuda, distributed

_WORTH_CHECKING = 2**28  # bytes
_MOST_LATENTS = 256
_SECONDS_A_CUBE = 2.6e-7  # to filter one bin on one core, over the cube of latent_dim; measured

_MEMBERSHIPS, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# What cgroups of version 2 and of version 1 call the controller, the limit, the usage and the entries of the file
# cache in memory.stat. That cache counts as usage, but gives way.
_CGROUP_NAMES = (
    ("", "memory.max", "memory.current", ("active_file", "inactive_file")),
    ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", ("total_active_file", "total_inactive_file")),
)


def require_memory(needed: float, device: torch.device, remedy: str) -> None:
    """Raises a MemoryError that ends in `remedy` if `needed` bytes are not free on `device`."""
    if needed > _WORTH_CHECKING and needed > (available := available_bytes(device)):
        raise MemoryError(
            f"This job needs about {needed / 1e9:,.1f} GB, but {available / 1e9:.1f} GB are free for this process "
            f"on {device}; {remedy}."
        )


def require_tractable(latent_dim: int) -> None:
    """Beyond the limit, even a minute of recording takes days to fit."""
    if latent_dim > _MOST_LATENTS:
        raise ValueError(
            f"latent_dim is {latent_dim}, and the filter's work grows with its cube: each time bin would take about "
            f"{_SECONDS_A_CUBE * latent_dim**3:,.0f} s, in every epoch. The most is {_MOST_LATENTS}, and few "
            "recordings need over 30; select_latent_dim finds how many yours does."
        )


class _OutOfMemory(torch.OutOfMemoryError, MemoryError):
    """Is caught both as what torch raised and as what `require_memory` raises."""


@contextmanager
def explain_exhaustion() -> Iterator[None]:
    """Adds the remedy to an allocation of torch's that fails although the estimate allowed it."""
    try:
        yield
    except RuntimeError as error:
        _, is_of_cpu, message = str(error).rpartition("DefaultCPUAllocator: ")  # which raises a plain RuntimeError
        if not (is_of_cpu or isinstance(error, torch.OutOfMemoryError)):
            raise
        cause = ". ".join(message.split(". ")[:2]).rstrip(".")
        raise _OutOfMemory(
            f"The memory ran out ({cause}); pass fewer trials at once (`batch_size`), lower num_particles or "
            "latent_dim, or use a larger `bin_size`."
        ) from error


def available_bytes(device: torch.device) -> int:
    """What this process may still take. The processes of one fit on one machine get equal shares."""
    if device.type == "cuda":
        return cuda.mem_get_info(device)[0] + cuda.memory_reserved(device) - cuda.memory_allocated(device)
    return max(0, min([psutil.virtual_memory().available, *_room_in_cgroups()])) // _local_processes()


def _room_in_cgroups() -> Iterator[int]:
    """The bytes left under each limit on this process: that of its cgroup, and those of the cgroups above it."""
    memberships = [line.split(":", 2) for line in _text(_MEMBERSHIPS).splitlines()]
    for controller, limit_file, usage_file, file_cache in _CGROUP_NAMES:
        paths = (path for _, controllers, path in memberships if controller in controllers.split(","))
        cgroup = Path(next(paths, "").lstrip("/"))
        for level in (cgroup, *cgroup.parents):
            folder = _CGROUPS / controller / level
            limit = _text(folder / limit_file)
            if limit.isdigit():
                usage = _text(folder / usage_file) or psutil.Process().memory_info().rss
                statistics = map(str.split, _text(folder / "memory.stat").splitlines())
                yield int(limit) - int(usage) + sum(int(size) for name, size in statistics if name in file_cache)


def _text(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""


def _local_processes() -> int:
    """How many processes of this fit share the machine. They all ask at once, before any has allocated."""
    if of_torchrun := environ.get("LOCAL_WORLD_SIZE"):
        return int(of_torchrun)
    if not (distributed.is_available() and distributed.is_initialized()):
        return 1
    if environ.get("MASTER_ADDR") in ("127.0.0.1", "localhost"):
        return distributed.get_world_size()
    if nodes := environ.get("SLURM_STEP_NUM_NODES") or environ.get("SLURM_NNODES"):
        return ceil(distributed.get_world_size() / int(nodes))
    return int(environ.get("LOCAL_RANK", 0)) + 1  # at least these
