"""The streaming filter as a module: tensors in, tensors out."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_hsde.inference.batch import as_tensor, make_batch
from torch_hsde.inference.engine import without_autocast
from torch_hsde.model import HSDE
from torch_hsde.parallel import own_threads
from torch_hsde.parameters import check_count, check_seed
from torch_hsde.streaming.filter import OnlineFilter
from torch_hsde.uncompiled import uncompiled

_CPU = torch.device("cpu")


class StreamingEncoder(nn.Module):
    """Takes one bin and returns the latent given the bins so far, in constant time and memory.

    The first bin after a reset fixes the number of streams, and copies the model's parameters to the CPU,
    where the filter runs. The output is on the model's device, and has no gradients.

    Args:
        model: a fitted model.
        num_particles: for each stream.
        seed: of the random numbers, which start over at every reset.
    """

    def __init__(self, model: HSDE, num_particles: int = 64, seed: int = 0) -> None:
        super().__init__()
        if not isinstance(model, HSDE):
            raise TypeError(f"model must be an HSDE, not {type(model).__name__}; an encoder's is its .model.")
        self.model, self.seed = model, check_seed(seed)
        self.num_particles = check_count("num_particles", num_particles)
        self._filter: OnlineFilter | None = None
        self._batch_shape: tuple[int, ...] = ()

    def extra_repr(self) -> str:
        return f"num_particles={self.num_particles}, seed={self.seed}"

    def reset(self) -> None:
        """Forgets every bin, so that the next one starts a trial."""
        self._filter = None

    @uncompiled
    def forward(self, z: Any) -> Tensor:
        """The filtered mean of Y: (D,) for a bin (channels,), and (batch, D) for (batch, channels).

        NaN is missing; a bin that is all NaN moves time on.
        """
        z = as_tensor(z).detach()
        shape = tuple(z.shape[:-1])
        if z.dim() not in (1, 2):
            raise ValueError(
                f"A bin must be (channels,) or (batch, channels), not {tuple(z.shape)}; "
                "for whole trials use LatentEncoder."
            )
        if self._filter is not None and shape != self._batch_shape:
            raise ValueError(
                f"The bin's batch shape is {shape}, but that of the bins before it was "
                f"{self._batch_shape}; call reset() to start new streams."
            )
        z = z.cpu() if shape else z.cpu()[None]
        with torch.no_grad(), without_autocast(_CPU), own_threads():
            online = self._filter or OnlineFilter(self.model, len(z), self.num_particles, self.seed)
            if z.is_complex() or not online.likelihood.is_ordinary(rows := z.double().numpy()):
                rows = make_batch(online.head, z[None], fractional=True).rows.double().numpy()
            if self._filter is None:  # only now, so that a refused bin starts nothing
                self._filter, self._batch_shape = online, shape
            online.take_in(rows)
        return self._output(online.mean())

    @property
    def covariance(self) -> Tensor:
        """The filtered covariance of Y at the latest bin, (D, D) or (batch, D, D)."""
        if self._filter is None:
            raise ValueError("There is no covariance before the first bin; pass a bin first.")
        return self._output(self._filter.covariance())

    def _output(self, values: np.ndarray) -> Tensor:
        return torch.from_numpy(values if self._batch_shape else values[0]).to(self.model.process.basis)
