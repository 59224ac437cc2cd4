"""When the latents jumped: `y' = a y + x + noise` and `x' = b x + noise`, but for rare events.

At an event the velocity `x` turns, as at an inducing point, and the white latents `y` jump by N(0, I). In the
alternative they only turn; beside a plain random walk, every quick stretch would pass for a jump. Inference keeps a
Kalman filter for each number of bins since the last event (interacting multiple models; Blom and Bar-Shalom 1988).
"""

from itertools import chain
from math import log, nan
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_hsde.analysis.evidence import LEVEL, Bins, evidence_of, eye, p_value_of
from torch_hsde.data.batches import even_slices
from torch_hsde.heads.arrays import outer
from torch_hsde.inference.kalman import Gaussian, update
from torch_hsde.model import HSDE

if TYPE_CHECKING:
    from xarray import DataArray

# One filter is for each bin after a jump, and one for any longer time. Small jumps take many bins to show.
_FILTERS, _LEARNING_FILTERS = 24, 5
_PIECE, _MOST_BINS, _ITERATIONS = 50, 7500, 15  # for learning
_WINDOW, _MARGIN, _WINDOWS_AT_ONCE = 200, 25, 64  # for inference
_FIRST_RATE = 0.01
_FASTEST_DECAY = 0.3  # in a bin; with a velocity that died at once, a turn would be a jump


def jump_filter(pieces: Bins, parameters: list[Tensor], size: float, filters: int = _FILTERS) -> tuple[Tensor, Tensor]:
    """The log likelihood (pieces,) and each bin's probability of an event (time, pieces), for jumps of that `size`.

    The `parameters` are the matrix logarithms (3, d, d) of the covariances of the noises and of a turn, and the logits
    of the decays of `y` and `x` (2, d) and of an event's probability. Filter 1 has just had one; its state
    then passes through 2, 3, ... to 0.
    """
    logs, logits, rate = parameters
    decays = 1 - _FASTEST_DECAY * logits.sigmoid()
    (_, count, dim), slots = pieces.target.shape, eye(filters)
    is_jump = slots[1]
    transitions = slots[[0, *range(2, filters), 0]].lerp(is_jump, rate.sigmoid())
    matrix = decays.flatten().diag() + pad(eye(dim), (dim, 0, 0, dim))
    small = ((logs + logs.mT) / 2).matrix_exp()
    noise = torch.block_diag(*small[:2]) + is_jump[:, None, None] * torch.block_diag(size * eye(dim), small[2])

    first = torch.block_diag(eye(dim), small[1] / (1 - decays[1].mean() ** 2))
    state = Gaussian(logs.new_zeros(count, filters, 2 * dim), first.expand(count, filters, -1, -1))
    prior, total, origins = slots[0] + 1e-100, logs.new_zeros(count), []
    for factor, target in zip(pieces.factor, pieces.target, strict=True):
        state, innovation = update(state, factor[:, None], target[:, None])
        joint = prior.log() + innovation.log_likelihood
        total, weights = total + joint.logsumexp(1), joint.softmax(1)
        pairs = (weights[:, None] + 1e-100) * transitions.T
        prior = pairs.sum(2)
        origins.append(pairs / prior[..., None])
        moments = (state.matrix + outer(state.vector)).flatten(2)
        mean, moments = origins[-1] @ state.vector, (origins[-1] @ moments).view_as(state.matrix)
        state = Gaussian(mean @ matrix.T, matrix @ (moments - outer(mean)) @ matrix.T + noise)
    posteriors = [prior[:, None]]
    for origin in reversed(origins):
        posteriors.append(posteriors[-1] @ origin)
    return total, torch.stack(posteriors[:0:-1])[:, :, 0] @ is_jump


def _learn(pieces: Bins, start: list[Tensor], size: float) -> list[Tensor]:
    """The parameters of `jump_filter` that make the `pieces` most likely."""
    parameters = [values.clone().requires_grad_() for values in start]
    # Its steps are bounded, whereas a line search would try noises that overflow.
    optimizer = torch.optim.Rprop(parameters, 0.4, (0.4, 1.3), (0.01, 1), maximize=True)
    for _ in range(_ITERATIONS):
        optimizer.zero_grad()
        jump_filter(pieces, parameters, size, _LEARNING_FILTERS)[0].sum().backward()
        optimizer.step()
    return [values.detach() for values in parameters]


@torch.inference_mode(False)
def jumps(model: HSDE, recording: object, *, inputs: object = None) -> "DataArray":
    """The probability that the latents jumped into each bin, in single trials.

    A model with jumps and one without are fitted to a sample of the trials, and compared on others. Unless the jumps
    clearly help there, every probability is 0. An uncertain time spreads one jump over several bins, so add those up.

    Args:
        model: a fitted model, of which it uses the tuning but not the dynamics.
        recording: as for `infer`.
        inputs: likewise. A jump that an input causes counts too.

    Returns:
        (trial, time) as in `infer`'s results, and NaN outside the trials. Its attribute `p_value` is that of the test.

    Example:
        >>> analysis.jumps(model, recording).sum("time").shape
        (8,)
    """
    import xarray

    evidence = evidence_of(model, recording, inputs)
    pieces, units, is_held = evidence.pieces(_PIECE, _MOST_BINS)
    train, held = pieces.select(~is_held), pieces.select(is_held)
    speeds = pieces.mean.diff(dim=0)[pieces.is_used[1:]].square().mean(0) + 1e-8
    logs = torch.stack([speeds, speeds / 10, speeds]).log().diag_embed()
    start = [logs, torch.stack([0 * speeds - 3, 0 * speeds]), logs.new_tensor(log(_FIRST_RATE))]
    with_jumps = _learn(train, start, 1)
    without = _learn(train, with_jumps, 0)  # from there, so that it has no less time to converge
    p_value = p_value_of(jump_filter(held, with_jumps, 1)[0] - jump_filter(held, without, 0)[0], units[is_held])

    probability = np.full((evidence.trial.max() + 1, len(evidence.time)), nan)
    probability[evidence.trial, evidence.step] = 0
    if p_value < LEVEL:
        trials = np.split(np.arange(len(evidence.trial)), np.diff(evidence.trial).nonzero()[0] + 1)
        cores = [(rows, core) for rows in trials for core in even_slices(len(rows), _WINDOW)]
        windows = np.array([rows[max(0, core.start - _MARGIN) : core.stop + _MARGIN][[0, -1]] for rows, core in cores])
        groups = map(evidence.bins.in_pieces, torch.from_numpy(windows).split(_WINDOWS_AT_ONCE))
        by_window = chain(*(jump_filter(group, with_jumps, 1)[1].T.numpy() for group in groups))
        for (rows, core), (first, _), values in zip(cores, windows, by_window, strict=True):
            probability[evidence.trial[first], evidence.step[rows[core]]] = values[rows[core] - first]
    coordinates = {"trial": np.arange(len(probability)), "time": evidence.time}
    attributes = {"long_name": "probability of a jump into the bin", "p_value": p_value}
    return xarray.DataArray(probability, coordinates, name="jumps", attrs=attributes)
