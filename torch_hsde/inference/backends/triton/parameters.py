"""`Dynamics` in the form that the kernels read: contiguous, and padded with zeros to the width W."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_hsde.inference import kalman
from torch_hsde.inference.backends.triton.layout import pack, padded_width
from torch_hsde.process.dynamics import Dynamics


class Model(NamedTuple):
    """The Gaussian parameters. Inside a kernel, each field is a pointer.

    Attributes:
        mark_mean: (E, W).
        mark_covariance: (E, W, W).
        feedback: (2, W, W), on `y` and on `x`.
        feedback_transposed: (2, W, W).
        variance: (2, W), the latent's and the bridge's.
    """

    mark_mean: Tensor
    mark_covariance: Tensor
    feedback: Tensor
    feedback_transposed: Tensor
    variance: Tensor

    @staticmethod
    def of(dynamics: Dynamics) -> "Model":
        extra = padded_width(dynamics.latent_dim) - dynamics.latent_dim
        feedback = torch.stack(dynamics.feedback.chunk(2, 1))
        parts = (
            dynamics.mark_mean,
            dynamics.mark_covariance,
            feedback,
            feedback.mT,
            torch.stack([dynamics.latent_variance, dynamics.bridge_variance]),
        )
        return Model._make(pad(part, (0, extra) * (part.dim() - 1)).contiguous() for part in parts)


class WaitLaw(NamedTuple):
    """The waits' parameters, all float64. Triton would round a Python float to float32.

    Attributes:
        probability: (E', N).
        cumulative: (E', N), ending in 1.
        repulsion: (1,).
    """

    probability: Tensor
    cumulative: Tensor
    repulsion: Tensor

    @staticmethod
    def of(dynamics: Dynamics) -> "WaitLaw":
        probability = dynamics.wait_log_prob.exp().contiguous()
        cumulative = probability.cumsum(-1)
        return WaitLaw(probability, cumulative / cumulative[:, -1:], probability.new_full((1,), dynamics.repulsion))


def initial_state(dynamics: Dynamics) -> Tensor:
    """(cells,) the packed state before its first mark."""
    return pack(*kalman.initial_state(dynamics, ()))
