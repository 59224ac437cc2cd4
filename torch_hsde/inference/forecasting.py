"""Forecasts: the Kalman prediction `p(y[T + k] | z[:T])`, along event times that are drawn from their prior."""

import torch
from torch import Tensor
from torch.linalg import diagonal
from torch.nn.functional import pad

from torch_hsde.heads.arrays import indices
from torch_hsde.inference import kalman
from torch_hsde.inference.backends.eager import Particles, stack_steps
from torch_hsde.inference.engine import Estimate
from torch_hsde.inference.kalman import Gaussian
from torch_hsde.inference.resampling import uniform_stream
from torch_hsde.process.dynamics import Clock, Dynamics
from torch_hsde.process.waits import segment_waits

_CONTINUATIONS = 32
_REACH = 3.0  # in standard deviations of the training latents


def _final_clock(paths: Tensor, lengths: Tensor, window: int) -> Clock:
    """Where paths (B, K, T) stand at each trial's last step."""
    waits = segment_waits(paths)
    segment = (waits > 0).sum(-1) - 1
    ages = indices(window + 1, paths)
    latest = pad(waits, (window, 0)).gather(-1, segment[..., None] + window - ages)
    return Clock(latest[..., 0], waits.sum(-1) - (lengths[:, None] - 1), segment, latest[..., :window])


def _mean_square(state: Gaussian, center: Tensor) -> Tensor:
    """(B, D) `E[(y - center)^2]` over the paths."""
    dim = len(center)
    return ((state.vector[..., :dim] - center).square() + diagonal(state.matrix)[..., :dim]).mean(1)


def _contain(state: Gaussian, center: Tensor, ceiling: Tensor) -> Gaussian:
    """Shrinks each dimension toward `center` (D,) just enough to keep its mean square within `ceiling` (B, D).

    Independent marks make `y` an integrated random walk, and a learned feedback can be unstable. Neither says
    anything about latents far outside those that the model was fitted on.
    """
    shrink = (ceiling / _mean_square(state, center)).clamp(max=1).sqrt().repeat(1, 3)[:, None]
    rest = pad(center, (0, 2 * len(center)))
    return Gaussian(rest + shrink * (state.vector - rest), state.matrix * shrink[..., None] * shrink[..., None, :])


def extend(
    dynamics: Dynamics, envelope: Tensor, estimate: Estimate, lengths: Tensor, steps: int, seeds: Tensor
) -> Estimate:
    """The estimate for the `steps` that follow each trial; its paths start at the trial's last step.

    Args:
        dynamics: the parameters, in float64.
        envelope: (2, D) the training latents' mean and variance.
        estimate: the trials' own.
        lengths: (B,).
        steps: how far to go.
        seeds: (B,).
    """
    center, variance = envelope.double()
    copies = -(-_CONTINUATIONS // estimate.paths.shape[1])
    final = estimate.moments.final_mean, estimate.moments.final_covariance
    state = Gaussian._make(moment.double().repeat_interleave(copies, 1) for moment in final)
    clock = _final_clock(estimate.paths.repeat_interleave(copies, 1), lengths, dynamics.window)
    ceiling = torch.maximum(_REACH**2 * variance, 2 * _mean_square(state, center))
    # The trial's last step leads the series, so that the segment under way keeps its place among the events.
    mixtures, paths = [kalman.mix_paths(state)], [clock.remaining]
    cloud = Particles(state, clock, torch.zeros_like(clock.wait))  # the paths stay equally likely
    for uniform in uniform_stream(seeds, 1, steps)[:, 0, :, 1].unbind(1):
        cloud, waits = cloud.move(dynamics).renew(dynamics, uniform)
        cloud = cloud._replace(state=_contain(cloud.state, center, ceiling))
        mixtures.append(kalman.mix_paths(cloud.state))
        paths.append(waits)
    mean, covariance, marks = stack_steps(mixtures)
    moments = estimate.moments._replace(mean=mean, covariance=covariance, marks=marks)
    future = torch.stack(paths, -1).int()
    return estimate._replace(moments=moments, paths=future, event_probability=(future > 0).double().mean(1))
