"""The Markov chain over the catalogue's states, and the forward-backward algorithm on it (Rabiner 1989).

In each bin the chain may first jump to a similar state, and then advances along that state's trajectory. Both moves
cost one pass over the S states, where a dense transition matrix would cost S passes.
"""

from collections import deque
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torch_hsde.inference.fusing import can_fuse
from torch_hsde.process.catalogue import Catalogue

_JUMPS_A_WAIT = 0.3  # the latents lose their memory over a few mean waits, whatever the bin size
_MOST_JUMPS = 0.2  # in a bin
_RANK_SCALE, _RANK_POWER = 2.0, 5.0  # a jump's probability falls as (scale + rank)^-power
_ANYWHERE = 1e-4  # of every move, so that no state is ever ruled out
_TIME_WARP = 0.1  # the probability of not advancing, and that of advancing twice
_PSEUDO_STARTS = 8  # trials that began anywhere, beside those of the catalogue
_FAINTEST = -40.0  # a log likelihood ratio; anything less would be slow in float32, and change nothing
_CHUNK = 2**19  # entries of evidence at a time, which stay in the cache
_MOST_ENTRIES = 2**24  # states times bins in memory at once


class Transitions(NamedTuple):
    """Its methods take and give (B, S).

    Attributes:
        initial: (S,) the law of a trial's first state.
        leave: (S,) the probability of a jump; 1 at a trajectory's end.
        remain: (S,) that of none.
        cluster: (S,) int64, from 0 to K - 1 < 256.
        jump: (K, K) the probability that a jump from one cluster lands on a given state of another.
        advance: (3, S) that of then going 0, 1 or 2 states on.
        backend: the name of the engine's, which says whether CPU kernels may run.
    """

    initial: Tensor
    leave: Tensor
    remain: Tensor
    cluster: Tensor
    jump: Tensor
    advance: Tensor
    backend: str

    @staticmethod
    def of(catalogue: Catalogue, wait: float, dtype: torch.dtype, backend: str) -> "Transitions":
        """`wait` is the mean wait between inducing points, in bins."""
        trajectories, count, stride = catalogue.trajectories, catalogue.num_states, int(catalogue.stride)
        states, (first, last) = torch.arange(count, device=catalogue.cluster.device), trajectories.bounds()
        begins = ((states == first) & trajectories.begins_trial[trajectories.owners()]).to(dtype)
        initial = begins + _PSEUDO_STARTS / count

        # A jump that may go anywhere is a jump like the others, so it costs no pass of its own.
        leave = torch.where(states == last, 1.0, min(_MOST_JUMPS, _JUMPS_A_WAIT / wait)).to(dtype)
        sizes = torch.bincount(catalogue.cluster, minlength=len(catalogue.nearness)).to(dtype)
        jump = (_RANK_SCALE + catalogue.nearness.to(dtype)) ** -_RANK_POWER
        anywhere = _ANYWHERE / _MOST_JUMPS
        jump = (1 - anywhere) * jump / (jump @ sizes)[:, None] + anywhere / count

        twice = _TIME_WARP if stride == 1 else 0.0
        steps = torch.tensor([[1 / stride - 2 * twice], [twice]], dtype=dtype, device=states.device)
        steps = steps * torch.stack([states + 1 <= last, states + 2 <= last])
        advance = torch.cat([1 - steps.sum(0, keepdim=True), steps])
        return Transitions(initial / initial.sum(), leave, 1 - leave, catalogue.cluster, jump, advance, backend)

    def _jumped(self, values: Tensor, jump: Tensor) -> Tensor:
        index = self.cluster.expand_as(values)
        return (values.new_zeros(len(values), len(jump)).scatter_add_(1, index, values) @ jump).gather(1, index)

    def forward(self, probability: Tensor) -> Tensor:
        """`sum_i probability(i) p(j | i)`: the law of the next state."""
        landed = self._jumped(probability * self.leave, self.jump).addcmul_(probability, self.remain)
        moved = landed * self.advance[0]
        for step in (1, 2):
            moved[:, step:].addcmul_(landed[:, :-step], self.advance[step, :-step])
        return moved

    def backward(self, message: Tensor) -> Tensor:
        """`sum_j p(j | i) message(j)`."""
        landed = message * self.advance[0]
        for step in (1, 2):
            landed[:, :-step].addcmul_(message[:, step:], self.advance[step, :-step])
        return torch.lerp(landed, self._jumped(landed, self.jump.T), self.leave)

    def _run_kernel(self, name: str, jump: Tensor, *arrays: Tensor) -> None:
        from torch_hsde.inference.backends.numba import chain  # importing numba takes a while

        scratch = jump.new_zeros(2, len(jump)), torch.empty_like(self.leave)
        tables = self.leave, self.remain, self.cluster.to(torch.uint8), jump.contiguous(), self.advance, *scratch
        getattr(chain, name)(*(table.numpy() for table in (*tables, *arrays)))

    def filter(self, predicted: Tensor, likelihoods: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The forward pass over n bins with those `likelihoods` (n, B, S), from the first one's `predicted` law.

        Returns:
            The filtered laws (n, B, S), their normalisers (n, B), and the law that is predicted for the next bin.
        """
        if can_fuse(likelihoods, self.backend):
            found = torch.empty_like(likelihoods), likelihoods.new_empty(likelihoods.shape[:2])
            predicted = predicted.clone(memory_format=torch.contiguous_format)
            self._run_kernel("filter_bins", self.jump, likelihoods, predicted, *found)
            return *found, predicted
        filtered, totals = [], []
        for likelihood in likelihoods:
            joint = predicted * likelihood
            totals.append(joint.sum(1))
            filtered.append(joint / totals[-1][:, None])
            predicted = self.forward(filtered[-1])
        return torch.stack(filtered), torch.stack(totals), predicted

    def smooth(
        self, filtered: Tensor, likelihoods: Tensor, message: Tensor, uniforms: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """The backward pass over the bins of `filter`, from the last one's `message`; it uses both up.

        Returns:
            The smoothed laws (n, B, S), or with `uniforms` (n, B) a `draw` of the path, and the message before them.
        """
        if uniforms is None and can_fuse(likelihoods, self.backend):
            self._run_kernel("smooth_bins", self.jump.T, likelihoods, message, filtered)
            return filtered, message
        smoothed = []
        for step, (law, likelihood) in reversed(list(enumerate(zip(filtered, likelihoods, strict=True)))):
            joint = law * message
            smoothed.append(joint / joint.sum(1, keepdim=True) if uniforms is None else draw(joint, uniforms[step]))
            later = likelihood * message if uniforms is None else smoothed[-1]
            message = self.backward(later / later.sum(1, keepdim=True))
        return torch.stack(smoothed[::-1]), message


def scaled_likelihood(log_likelihood: Tensor) -> tuple[Tensor, Tensor]:
    """The likelihoods (..., S) over their largest, and the log (...) of that. It uses up its argument."""
    peak = log_likelihood.amax(-1, keepdim=True)
    return log_likelihood.sub_(peak).clamp_(min=_FAINTEST).exp_(), peak[..., 0]


def draw(probability: Tensor, uniform: Tensor) -> Tensor:
    """(B, S) that is 1 at the state where the cumulative `probability` (B, S) passes `uniform` (B,), and else 0."""
    cumulative = probability.double().cumsum(1)
    index = (cumulative <= uniform[:, None] * cumulative[:, -1:]).sum(1, keepdim=True)
    return torch.zeros_like(probability).scatter_(1, index.clamp(max=probability.shape[1] - 1), 1.0)


def blocks_of_bins(steps: int, entries: int) -> list[list[slice]]:
    """Cuts `steps` bins, with that many `entries` each, into blocks that fit in memory, and those into chunks."""
    length, size = max(1, _CHUNK // entries), max(1, _MOST_ENTRIES // max(_CHUNK, entries))
    chunks = [slice(first, min(first + length, steps)) for first in range(0, steps, length)]
    return [chunks[first : first + size] for first in range(0, len(chunks), size)]


@torch.no_grad()
def forward_backward(
    transitions: Transitions,
    log_likelihood: Callable[[slice], Tensor],
    values: Tensor,
    shape: tuple[int, int],
    uniforms: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """The exact posterior means of the states' `values`.

    A long trial is taken in blocks. The forward pass keeps only each block's first message, and is run again when
    the backward pass gets there, so memory does not grow with the states times the bins.

    Args:
        transitions: of the chain.
        log_likelihood: gives (n, B, S) for a slice of n bins.
        values: (S, V).
        shape: the bins T, and the trials B.
        uniforms: (T, B), to give the values along one draw of the whole path instead.

    Returns:
        The means (T, B, V), and each bin's log probability given those before it (T, B).
    """
    blocks = blocks_of_bins(shape[0], shape[1] * len(values))

    def forward_pass(block: list[slice], predicted: Tensor) -> Iterator[tuple[Tensor, ...]]:
        for chunk in block:
            likelihoods, peaks = scaled_likelihood(log_likelihood(chunk))
            filtered, totals, predicted = transitions.filter(predicted, likelihoods)
            yield filtered, likelihoods, totals.log() + peaks, predicted

    entering = [transitions.initial.expand(shape[1], -1)]
    for block in blocks[:-1]:
        entering += deque((predicted for *_, predicted in forward_pass(block, entering[-1])), maxlen=1)

    # Small results that lay among the passes' large tables would keep the heap from reusing those.
    means, log_probabilities = values.new_empty(*shape, values.shape[1]), values.new_empty(shape)
    message = values.new_ones(shape[1], len(values))
    for block, predicted in zip(blocks[::-1], entering[::-1], strict=True):
        passes = list(forward_pass(block, predicted))
        for chunk in block[::-1]:
            filtered, likelihoods, log_probabilities[chunk], _ = passes.pop()
            smoothed, message = transitions.smooth(
                filtered, likelihoods, message, None if uniforms is None else uniforms[chunk]
            )
            torch.matmul(smoothed, values, out=means[chunk])
    return means, log_probabilities
