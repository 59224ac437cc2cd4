"""Takes a gradient on the chain's means back to the data, the inputs' drive and the head.

The gradient of the forward-backward algorithm, by one more sweep each way (Li and Eisner 2009).

Near the present means, a loss is the posterior mean of a reward `H = sum_t reward_t(state_t)`.
Its gradient on the log likelihood of state `i` in bin `t` is the posterior covariance of `H` and being there:

    p(state_t = i) (E[H | state_t = i] - E[H])

Given the state, the rewards before and after it are independent, so each half follows by a recursion of its own.
A filtered mean ignores later bins, so for those means only the rewards from `t` on count.
"""

import copy
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from typing import NamedTuple, cast

import torch
from torch import Tensor, nn
from torch.nn.functional import hardshrink

from torch_hsde._utils.parallel import map_rows, parallel_map
from torch_hsde.heads.base import Head
from torch_hsde.inference.batch import Batch
from torch_hsde.inference.chain.markov import Transitions, blocks_of_bins, scaled_likelihood
from torch_hsde.inference.chain.online import as_streams
from torch_hsde.inference.chain.states import Chain, Evidence, PaddedTrials, evidence_of, state_rates
from torch_hsde.inference.gradients.fixed_point import Pairs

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


_PARTIAL_SUMS = 8  # over groups of trials; each is as large as the states' tables


class ChainGradients(nn.Module):
    """The module of `with_gradients` for the `means` (N, V) of a `chain`'s values, which are filtered if `causal`."""

    def __init__(self, chain: Chain, head: Head, means: Tensor, causal: bool) -> None:
        super().__init__()
        self.chain, self.head, self.means, self.causal = chain, head, means.detach(), causal

    def forward(self, batch: Batch, gradients: Sequence[Tensor | None]) -> Pairs:
        if (on_means := gradients[0]) is None:
            return []
        chain = self.chain
        padded = as_streams(chain, batch) if self.causal else PaddedTrials.of(batch, chain.barred_trajectories(batch))
        # A loss may have any size, and float32 is slow on tiny numbers.
        unit = on_means.abs().max().clamp(min=torch.finfo(on_means.dtype).tiny)
        backward = _BackwardPass(chain, self.head, padded, batch.unpack(on_means / unit), batch.unpack(self.means))
        return [(tensor, unit * gradient) for tensor, gradient in backward.run(self.causal)]


class _BackwardPass:
    """Autograd takes one chunk of bins or states at a time, so that its tape stays small.

    `on_means` and `means` are (B, T, V).
    """

    def __init__(self, chain: Chain, head: Head, padded: PaddedTrials, on_means: Tensor, means: Tensor) -> None:
        self.head, self.padded = head, padded
        self.learned = [tensor for tensor in (*head.parameters(), *head.buffers()) if tensor.requires_grad]
        self.rates = chain.rates.detach().requires_grad_(bool(self.learned))
        on_rates = on_means[..., -head.num_channels :]
        self.on_rates = on_rates if self.learned and on_rates.any() else None
        # Most losses use few of the values.
        used = on_means.flatten(0, 1).any(0)
        self.on_values, self.values = on_means[..., used], chain.values[:, used].T
        self.mean_reward = (self.on_values * means[..., used]).sum(2, keepdim=True)

        # The chain's evidence is that of the same head, but was made without autograd.
        self.chain = copy.copy(chain)
        self.chain.evidence = evidence_of(head, chain.evidence.latents, self.rates)
        self.tables = _cut_off_tables(self.chain.evidence)
        # By their places in `PaddedTrials` and in its `window`.
        self.data = {
            place: series for place, series in enumerate(padded[:2]) if series is not None and series.requires_grad
        }
        self.on_data = {place: torch.zeros_like(series) for place, series in self.data.items()}

    def run(self, causal: bool) -> list[tuple[Tensor, Tensor]]:
        """The data and the head's tensors that need a gradient, each with its own."""
        groups, sources = self.padded.groups(len(self.rates)), [self.rates, *self.tables.values(), *self.learned]

        def add_up(first: int) -> list[Tensor]:
            totals = [torch.zeros_like(source) for source in sources if self.learned]
            for trials in groups[first::_PARTIAL_SUMS]:
                self._add_group(trials, causal, sources[: len(totals)], totals)
            return totals

        sums = parallel_map(add_up, range(min(len(groups), _PARTIAL_SUMS)), self.rates.is_cpu)
        pairs = list(zip(self.data.values(), self.on_data.values(), strict=True))
        if not self.learned:
            return pairs
        on_rates, *totals = _added(sums)
        on_tables, direct = totals[: len(self.tables)], totals[len(self.tables) :]
        through_rates, *through_tables = _pull_back(list(self.tables), on_tables, [self.rates, *self.learned])
        shares = [direct, through_tables, *self._through_rates(on_rates + through_rates)]
        return pairs + list(zip(self.learned, _added(shares), strict=True))

    def _rewards(self, trials: Tensor, bins: slice) -> Tensor:
        on_values, mean = (series[trials, bins].transpose(0, 1) for series in (self.on_values, self.mean_reward))
        return (on_values.contiguous() @ self.values).sub_(mean)

    def _add_group(self, trials: Tensor, causal: bool, sources: list[Tensor], totals: list[Tensor]) -> None:
        """Fills in those trials' `on_data`, and adds to the `totals` of the gradients on the `sources`."""
        chain, padded = self.chain, self.padded
        for bins, posterior, on_logs in adjoint_sweeps(
            chain.transitions,
            lambda bins: chain.log_likelihood(*padded.window(trials, bins)),
            partial(self._rewards, trials),
            (int(padded.inside[trials].sum(1).max()), len(trials)),
            causal,
        ):
            if self.on_rates is not None:
                totals[0].addmm_(posterior.flatten(0, 1).T, self.on_rates[trials, bins].transpose(0, 1).flatten(0, 1))
            # Without tables, the tape holds every channel of every state.
            length = 1 if type(chain.evidence) is Evidence else len(on_logs)
            for first, gradient in zip(range(bins.start, bins.stop, length), on_logs.split(length), strict=True):
                piece = slice(first, first + length)
                window = padded.window(trials, piece)
                data = cast(list[Tensor], [window[place] for place in self.data])
                shares = _pull_back([chain.log_likelihood(*window)], [gradient], data + sources)
                for whole, share in zip(self.on_data.values(), shares, strict=False):
                    whole[trials, piece] = share.transpose(0, 1)
                for total, share in zip(totals, shares[len(data) :], strict=True):
                    total += share

    def _through_rates(self, on_rates: Tensor) -> list[Sequence[Tensor]]:
        """What each slice of the states adds to the gradients on the head, given those on their rates (S, M)."""
        states = self.chain.trajectories

        def of_slice(mean: Tensor, covariance: Tensor, gradient: Tensor) -> Sequence[Tensor]:
            rates = state_rates(self.head, states._replace(mean=mean, covariance=covariance))
            return _pull_back([rates], [gradient], self.learned)

        return map_rows(of_slice, *states[:2], self.chain.with_gains(on_rates), row_size=self.head.row_size)


def _added(shares: Sequence[Sequence[Tensor]]) -> list[Tensor]:
    """The sum of each tensor over the `shares`."""
    return [reduce(torch.add, terms) for terms in zip(*shares, strict=True)]


def _cut_off_tables(evidence: Evidence) -> dict[Tensor, Tensor]:
    """Puts leaves in place of the `evidence`'s tables, lest each chunk go back through them; maps tables to leaves."""
    leaves = {}
    for name, table in vars(evidence).items():
        if isinstance(table, Tensor) and table.requires_grad:
            leaves[table] = vars(evidence)[name] = table.detach().requires_grad_()
    return leaves


def _pull_back(outputs: Sequence[Tensor], gradients: Sequence[Tensor], inputs: Sequence[Tensor]) -> Sequence[Tensor]:
    """The gradients on the `inputs`, which are zero for those that no output depends on."""
    pairs = [pair for pair in zip(outputs, gradients, strict=True) if pair[0].requires_grad]
    if not pairs:
        return [torch.zeros_like(tensor) for tensor in inputs]
    outputs, gradients = zip(*pairs, strict=True)
    return torch.autograd.grad(outputs, inputs, gradients, retain_graph=True, materialize_grads=True)
