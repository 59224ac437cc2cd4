"""The gradient of the forward-backward algorithm, by one more sweep each way (Li and Eisner 2009).

Near the present means, a loss is the posterior mean of a reward `H = sum_t reward_t(state_t)`.
Its gradient on the log likelihood of state `i` in bin `t` is the posterior covariance of `H` and being there:

    p(state_t = i) (E[H | state_t = i] - E[H])

Given the state, the rewards before and after it are independent, so each half follows by a recursion of its own.
A filtered mean ignores later bins, so for those means only the rewards from `t` on count.
"""

from collections import deque
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import hardshrink

from torch_hsde.inference.chain.markov import Transitions, blocks_of_bins, scaled_likelihood

_NEGLIGIBLE = 1e-18  # beside rewards of about 1; smaller numbers would make products slow in float32


class _Swept(NamedTuple):
    """What the forward sweep leaves of n bins. The first four are (n, B, S).

    Attributes:
        filtered: the laws given the bins so far.
        update: the likelihoods, scaled so that they turn a predicted law into the filtered one.
        rewards: of the states.
        earlier: the filtered laws, times the expected reward before the bin; None for filtered means.
        leaving: (2, B, S) the predicted law of the next bin, and that times the expected reward before it.
    """

    filtered: Tensor
    update: Tensor
    rewards: Tensor
    earlier: Tensor | None
    leaving: Tensor


@torch.no_grad()
def adjoint_sweeps(
    transitions: Transitions,
    log_likelihood: Callable[[slice], Tensor],
    rewards: Callable[[slice], Tensor],
    shape: tuple[int, int],
    causal: bool,
) -> Iterator[tuple[slice, Tensor, Tensor]]:
    """Goes through the bins from last to first, in the blocks and the bounded memory of `forward_backward`.

    Args:
        transitions: of the chain.
        log_likelihood: gives (n, B, S) for a slice of n bins.
        rewards: likewise. They are at most about 1, and each bin's have the posterior mean 0.
        shape: the bins T, and the trials B.
        causal: whether the posterior is the filtered one.

    Yields:
        A slice of n bins, their posterior (n, B, S), and the gradient (n, B, S) on their log likelihoods.
    """

    def forward_sweep(block: list[slice], entering: Tensor) -> Iterator[_Swept]:
        predicted, carried = entering
        for chunk in block:
            likelihoods, reward = scaled_likelihood(log_likelihood(chunk))[0], rewards(chunk)
            filtered, totals, predicted = transitions.filter(predicted, likelihoods)
            update, earlier = likelihoods.div_(totals[..., None]), None
            if not causal:
                earlier = torch.empty_like(filtered)
                for step, row in enumerate(earlier):
                    torch.mul(carried, update[step], out=row)
                    carried = transitions.forward(row.addcmul(filtered[step], reward[step]))
            yield _Swept(filtered, update, reward, earlier, torch.stack([predicted, carried]))

    initial = transitions.initial.expand(shape[1], -1)
    blocks, entering = blocks_of_bins(shape[0], initial.numel()), [torch.stack([initial, torch.zeros_like(initial)])]
    for block in blocks[:-1]:
        entering += deque((swept.leaving for swept in forward_sweep(block, entering[-1])), maxlen=1)

    message, carried = initial.new_ones(initial.shape), initial.new_zeros(initial.shape)
    for block in blocks[::-1]:
        sweeps = list(forward_sweep(block, entering.pop()))
        for chunk in block[::-1]:
            posterior, update, later, earlier, _ = sweeps.pop()
            filtered = posterior
            if earlier is not None:
                posterior, message = transitions.smooth(filtered.clone(), update, message)
                hindsight = posterior / filtered.clamp(min=torch.finfo(filtered.dtype).tiny)
                later *= hindsight
                earlier *= hindsight
            for step in reversed(range(len(later))):
                carried = transitions.backward(later[step].add_(carried) * update[step])
            gradient = later.mul_(filtered) if earlier is None else earlier.addcmul_(later, filtered)
            # `E[H]` is 0 but for rounding, which adds up over a long trial.
            gradient.addcmul_(posterior, gradient.sum(2, keepdim=True), value=-1)
            yield chunk, hardshrink(posterior, _NEGLIGIBLE), hardshrink(gradient, _NEGLIGIBLE)
