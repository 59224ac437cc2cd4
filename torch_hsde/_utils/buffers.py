"""A module whose buffers take their sizes from the data."""

from typing import Any

import torch
from torch import nn


class ResizableBuffers(nn.Module):
    """A subclass registers its empty buffers in a constructor without arguments."""

    def fill(self, **values: object) -> None:
        """Replaces those buffers, whatever their sizes."""
        for name, value in values.items():
            setattr(self, name, torch.as_tensor(value).to(self.get_buffer(name), copy=True))

    def clear(self) -> None:
        self.fill(**type(self)().state_dict())

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *arguments: Any) -> None:
        self.fill(**{name: state_dict[prefix + name] for name in self._buffers if prefix + name in state_dict})
        super()._load_from_state_dict(state_dict, prefix, *arguments)
