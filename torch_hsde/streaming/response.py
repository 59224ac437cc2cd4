"""The drive of inputs that arrive one bin at a time."""

from typing import Any

import numpy as np
import torch

from torch_hsde.heads.arrays import to_numpy
from torch_hsde.inference.batch import as_tensor
from torch_hsde.inference.drive import standardized_inputs
from torch_hsde.process.latent import LatentProcess


class OnlineDrive:
    """What the inputs so far will add to `y` in each coming bin, for `count` streams of a `process` on the CPU."""

    def __init__(self, process: LatentProcess, count: int) -> None:
        self.process, self.inside = process, torch.ones(count, 1, dtype=torch.bool)
        if process.response is not None:
            self.kernel = to_numpy(process.response.kernel(torch.float64))
            self.pending = np.zeros((count, *self.kernel.shape[1:]))

    def check(self, inputs: Any) -> np.ndarray | None:
        """A bin's `inputs`, (k,) for all streams or (count, k), standardised (count, k); None without a response."""
        if inputs is not None and self.process.response is not None:
            shape = len(self.inside), len(self.kernel)
            try:
                inputs = as_tensor(inputs).detach().cpu()
            except ValueError as error:
                raise ValueError(f"A bin's inputs must be one array of numbers, {shape[1:]} or {shape}.") from error
            if inputs.shape not in (shape[1:], shape):
                raise ValueError(f"A bin's inputs must be {shape[1:]} or {shape}, not {tuple(inputs.shape)}.")
            inputs = inputs.expand(shape)[:, None]
        standardized = standardized_inputs(self.process, inputs, self.inside)
        return None if standardized is None else to_numpy(standardized[:, 0])

    def advance(self, standardized: np.ndarray | None) -> np.ndarray | None:
        """This bin's drive (count, D), given the result of `check`."""
        if standardized is None:
            return None
        total = self.pending + np.tensordot(standardized, self.kernel, 1)
        self.pending[:, :-1] = total[:, 1:]
        return total[:, 0]

    def restart(self, index: int) -> None:
        """Forgets one stream's inputs."""
        if self.process.response is not None:
            self.pending[index] = 0
