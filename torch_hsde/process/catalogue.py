"""The catalogue of training trajectories, which are the nonlinear dynamics.

This is the analog method (Lguensat, Tandeo, Ailliot, Pulido and Fablet 2017, "The Analog Data Assimilation"): the
latents are expected to go on as they did in training from a similar state. `inference/chain` does the inference.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import Buffer

from torch_hsde._utils.parameters import ResizableBuffers


class Trajectories(NamedTuple):
    """P trajectories laid end to end, with S states in all. They are in users' coordinates and seconds.

    Attributes:
        mean: (S, 2, D) the posterior mean of Y and of its drift X.
        covariance: (S, 2, D (D + 1) / 2) the lower triangles of their posterior covariances.
        drive: (S, D) the part of Y that inputs added; (S, 0) without inputs.
        behavior: (S, K) the columns of the guide; (S, 0) without one.
        lengths: (P,) int64, in states.
        begins_trial: (P,) bool, False for the later pieces of a trial that was cut.
        day: (P,) int64, a number that tells the days apart.
        trial: (P,) int64, the id of its trial; see `Signature`.
        first_bin: (P,) int64, where it begins in that trial.
    """

    mean: Tensor
    covariance: Tensor
    drive: Tensor
    behavior: Tensor
    lengths: Tensor
    begins_trial: Tensor
    day: Tensor
    trial: Tensor
    first_bin: Tensor

    @staticmethod
    def join(batches: list["Trajectories"]) -> "Trajectories":
        return Trajectories._make(map(torch.cat, zip(*batches, strict=True)))

    def select(self, wanted: Tensor) -> "Trajectories":
        """Those where `wanted` (P,) holds."""
        masks = 4 * [wanted[self.owners()]] + 5 * [wanted]  # the fields of states, and those of trajectories
        return Trajectories._make(field[mask] for field, mask in zip(self, masks, strict=True))

    def to(self, device: torch.device | str) -> "Trajectories":
        return Trajectories._make(field.to(device) for field in self)

    def owners(self) -> Tensor:
        """(S,) each state's trajectory."""
        return torch.repeat_interleave(self.lengths)


def lower_triangle(matrices: Tensor) -> Tensor:
    """(..., D (D + 1) / 2) from symmetric (..., D, D)."""
    dim = matrices.shape[-1]
    rows, columns = torch.tril_indices(dim, dim, device=matrices.device)
    return matrices.flatten(-2).index_select(-1, rows * dim + columns)


def symmetric(triangles: Tensor, dim: int) -> Tensor:
    """The inverse of `lower_triangle`."""
    index = torch.arange(dim, device=triangles.device)
    rows, columns = index.maximum(index[:, None]), index.minimum(index[:, None])
    return triangles.index_select(-1, (rows * (rows + 1) // 2 + columns).flatten()).unflatten(-1, (dim, dim))


class Catalogue(ResizableBuffers):
    """Holds the fields of `Trajectories` as buffers. They are empty until a fit has ended, or if they do not help.

    Attributes:
        weight: the chain's share of the posterior, from 0 to 1, where the data resemble the trajectories.
        forecast_weight: its share of a forecast, a few mean waits ahead.
        tolerance: the nats a bin by which the chain may fit worse than the SDE before its share falls.
        covariance_share: the least share of a state's own covariance that the bands add to the states' spread.
        stride: the bins from one state to the next.
        cluster: (S,) int64, each state's cluster of similar states.
        nearness: (K, K) int64, the rank of each of the K clusters by its distance from each.
        gain: (K, M) multiplies the head's rates in each cluster; empty where that does not help.
    """

    weight: Tensor
    forecast_weight: Tensor
    tolerance: Tensor
    cluster: Tensor
    nearness: Tensor
    gain: Tensor
    mean: Tensor
    lengths: Tensor
    behavior: Tensor

    def __init__(self) -> None:
        super().__init__()
        for name in ("weight", "forecast_weight", "tolerance"):
            self.register_buffer(name, torch.zeros(()))
        self.covariance_share = Buffer(torch.ones(()))
        self.stride = Buffer(torch.tensor(1))
        for name in ("mean", "covariance", "drive", "behavior", "gain"):
            self.register_buffer(name, torch.zeros(0))
        for name in ("lengths", "cluster", "nearness", "day", "trial", "first_bin"):
            self.register_buffer(name, torch.zeros(0, dtype=torch.int64))
        self.begins_trial = Buffer(torch.zeros(0, dtype=torch.bool))

    @property
    def num_states(self) -> int:
        return len(self.cluster)

    @property
    def trajectories(self) -> Trajectories:
        return Trajectories._make(map(self.get_buffer, Trajectories._fields))

    def drop_if_unused(self, guide_weight: Tensor | None) -> None:
        """Forgets trajectories that have no share in anything, given the chain's weight (K,) in any guide."""
        predicts_guide = guide_weight is not None and guide_weight.any()
        if not (self.weight or self.forecast_weight or predicts_guide):
            self.clear()

    def extra_repr(self) -> str:
        return f"num_states={self.num_states}, weight={float(self.weight):.2f}"
