"""Refuses a job that cannot fit, before it has filled the memory."""

from pathlib import Path

import psutil
import torch

_WORTH_CHECKING = 2**28
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available_bytes(device: torch.device) -> int:
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    available = psutil.virtual_memory().available
    for path in map(Path, _CONTAINER_LIMITS):
        if path.is_file() and (limit := path.read_text().strip()).isdigit():
            available = min(available, int(limit) - psutil.Process().memory_info().rss)
    return available


def require_memory(needed: float, device: torch.device, remedy: str) -> None:
    """Raises a MemoryError that ends in `remedy` if `needed` bytes are not free on `device`."""
    if needed > _WORTH_CHECKING and needed > (available := available_bytes(device)):
        raise MemoryError(
            f"This job needs about {needed / 1e9:.1f} GB, but {available / 1e9:.1f} GB are free on {device}; {remedy}."
        )
