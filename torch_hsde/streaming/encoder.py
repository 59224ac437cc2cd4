"""The streaming filter as a module: tensors in, tensors out."""

import copy
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_hsde.heads.base import working_dtype
from torch_hsde.inference.batch import as_tensor, make_batch
from torch_hsde.inference.engine import backend_of, without_autocast
from torch_hsde.model import HSDE
from torch_hsde.parallel import own_threads
from torch_hsde.parameters import check_choice, check_count, check_seed
from torch_hsde.streaming.filter import DEFAULT_PARTICLES, OnlineFilter
from torch_hsde.streaming.response import OnlineDrive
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
        output: "mean" of Y, "drift" for that of X, or "rates" for the expected observation, as `model.predict`.
    """

    def __init__(
        self, model: HSDE, num_particles: int = DEFAULT_PARTICLES, seed: int = 0, output: str = "mean"
    ) -> None:
        super().__init__()
        if not isinstance(model, HSDE):
            raise TypeError(f"model must be an HSDE, not {type(model).__name__}; an encoder's is its .model.")
        check_choice("output", output, "mean", "drift", "rates")
        self.model, self.seed, self.output = model, check_seed(seed), output
        self.num_particles = check_count("num_particles", num_particles)
        self._state: tuple[OnlineFilter, OnlineDrive] | None = None
        self._batch_shape: tuple[int, ...] = ()

    def extra_repr(self) -> str:
        return f"num_particles={self.num_particles}, seed={self.seed}, output={self.output!r}"

    def reset(self) -> None:
        """Forgets every bin, so that the next one starts a trial."""
        self._state = None

    @uncompiled
    def forward(self, z: Any, inputs: Any = None) -> Tensor:
        """The output given the bins so far: (D,) for a bin (channels,), and (batch, D) for (batch, channels).

        Rates have the bin's own shape.

        Args:
            z: NaN is missing; a bin that is all NaN moves time on.
            inputs: this bin's, (k,) or (batch, k), for a model that has inputs.
        """
        z = as_tensor(z).detach()
        shape = tuple(z.shape[:-1])
        if z.dim() not in (1, 2):
            raise ValueError(
                f"A bin must be (channels,) or (batch, channels), not {tuple(z.shape)}; "
                "for whole trials use LatentEncoder."
            )
        if self._state is not None and shape != self._batch_shape:
            raise ValueError(
                f"The bin's batch shape is {shape}, but that of the bins before it was "
                f"{self._batch_shape}; call reset() to start new streams."
            )
        z = z.cpu() if shape else z.cpu()[None]
        with torch.no_grad(), without_autocast(_CPU), own_threads():
            online, drive = self._state or self._start(len(z))
            if z.is_complex() or not online.likelihood.is_ordinary(rows := z.double().numpy()):
                rows = make_batch(online.head, z[None], fractional=True).rows.double().numpy()
            standardized = drive.check(inputs)
            if self._state is None:  # only now, so that a refused bin starts nothing
                self._state, self._batch_shape = (online, drive), shape
            online.take_in(rows, drive.advance(standardized))
            if self.output == "rates":
                belief, dtype = (online.mean(), online.covariance()), working_dtype(online.head.center)
                return self._output(online.head.predict(*(torch.from_numpy(part).to(dtype) for part in belief)))
        return self._output(online.drift() if self.output == "drift" else online.mean())

    def _start(self, count: int) -> tuple[OnlineFilter, OnlineDrive]:
        with torch.inference_mode(False):  # a head of one's own is differentiated for its sites
            process, head = copy.deepcopy(self.model.process).cpu(), copy.deepcopy(self.model.head).cpu()
        backend = backend_of(self.model.engine)
        online = OnlineFilter(process, head, count, self.num_particles, self.seed, backend, taped=False)
        return online, OnlineDrive(process, count)

    @property
    def covariance(self) -> Tensor:
        """The filtered covariance of Y at the latest bin, (D, D) or (batch, D, D)."""
        if self._state is None:
            raise ValueError("There is no covariance before the first bin; pass a bin first.")
        return self._output(self._state[0].covariance())

    def _output(self, values: np.ndarray | Tensor) -> Tensor:
        return torch.as_tensor(values if self._batch_shape else values[0]).to(self.model.process.basis)
