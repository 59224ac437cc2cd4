"""A Poisson hidden Markov model: the baseline that needs no smooth latents at all."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy.ndimage import gaussian_filter1d
from sklearn.cluster import KMeans
from torch import Tensor
from torch.nn.functional import one_hot

from torch_hsde.data import pad_trials

STATES, ITERATIONS, MODELS = 40, 15, 3
_SMOOTHING = 2.0  # bins, of the counts that k-means sees
_IMAGINED_BINS = 10.0  # at each neuron's mean rate, in every state
_IMAGINED_MOVES = 0.01


class Chain(NamedTuple):
    start: Tensor  # (S,)
    moves: Tensor  # (S, S)
    rates: Tensor  # (S, neurons)

    @staticmethod
    def fitted(z: Tensor, states: Tensor, moves: Tensor) -> "Chain":
        """From counts (B, T, neurons), the states' probabilities (B, T, S), 0 in padding, and summed `moves`."""
        counts, weights = z.nan_to_num().flatten(0, 1), states.flatten(0, 1)
        mean = (counts.sum(0) + 0.5) / weights.sum()
        rates = (weights.T @ counts + _IMAGINED_BINS * mean) / (weights.sum(0)[:, None] + _IMAGINED_BINS)
        start, moves = states[:, 0].sum(0) + 0.1, moves + _IMAGINED_MOVES
        return Chain(start / start.sum(), moves / moves.sum(1, keepdim=True), rates)

    def smooth(self, z: Tensor, inside: Tensor) -> tuple[Tensor, Tensor]:
        """Forward and backward over `z` (B, T, neurons), with NaN where missing; see `fitted` for the results."""
        logs = z.nan_to_num() @ self.rates.log().T - (~z.isnan()).double() @ self.rates.T
        emitted = torch.where(inside[..., None], logs.softmax(-1), 1.0)
        forward, predicted = [], self.start
        for emission in emitted.unbind(1):
            forward.append(_normalized(predicted * emission))
            predicted = forward[-1] @ self.moves
        states, moves = [forward[-1]], torch.zeros_like(self.moves)
        for step in reversed(range(len(forward) - 1)):
            ratio = states[-1] / (forward[step] @ self.moves)
            moves += self.moves * (forward[step].T @ (ratio * inside[:, step + 1, None]))
            states.append(forward[step] * (ratio @ self.moves.T))
        return torch.stack(states[::-1], 1) * inside[..., None], moves


def _normalized(weights: Tensor) -> Tensor:
    return weights / weights.sum(-1, keepdim=True)


def _inside(z: Tensor, lengths: Tensor) -> Tensor:
    return torch.arange(z.shape[1]) < lengths[:, None]


def _fit_chain(trials: list[Tensor], seed: int) -> Chain:
    z, lengths = pad_trials([trial.double() for trial in trials])
    inside = _inside(z, lengths)
    smoothed = np.concatenate([gaussian_filter1d(trial.double().numpy(), _SMOOTHING, axis=0) for trial in trials])
    labels = KMeans(STATES, n_init=1, random_state=seed).fit_predict(np.sqrt(smoothed))
    states = z.new_zeros(*inside.shape, STATES)
    states[inside] = one_hot(torch.tensor(labels).long(), STATES).double()
    chain = Chain.fitted(z, states, states[:, :-1].flatten(0, 1).T @ states[:, 1:].flatten(0, 1))
    for _ in range(ITERATIONS):
        chain = Chain.fitted(z, *chain.smooth(z, inside))
    return chain


def fit_hmm(trials: list[Tensor], seed: int) -> Callable[[Tensor, Tensor], Tensor]:
    """A predictor of rates from padded trials and their lengths: the mean of a few models' predictions."""
    chains = [_fit_chain(trials, MODELS * seed + index) for index in range(MODELS)]

    def predict(z: Tensor, lengths: Tensor) -> Tensor:
        rates = [chain.smooth(z.double(), _inside(z, lengths))[0] @ chain.rates for chain in chains]
        return torch.stack(rates).mean(0)

    return predict
