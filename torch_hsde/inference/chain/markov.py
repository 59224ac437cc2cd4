"""The Markov chain over the catalogue's states, the forward-backward algorithm on it (Rabiner 1989), and its gradient.

In each bin the chain may first jump to a similar state, and then advances along that state's trajectory. Both moves
cost one pass over the S states, where a dense transition matrix would cost S passes.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor
from torch.nn.functional import hardshrink, one_hot

from torch_hsde._utils.parallel import slices
from torch_hsde.heads.arrays import indices
from torch_hsde.inference.backends.selection import can_fuse
from torch_hsde.process.catalogue import Catalogue

_JUMPS_A_WAIT = 0.3  # the latents lose their memory over a few mean waits, whatever the bin size
_MOST_JUMPS = 0.2  # in a bin
_RANK_SCALE, _RANK_POWER = 2.0, 5.0  # a jump's probability falls as (scale + rank)^-power
_ANYWHERE = 1e-4  # of every move, so that no state is ever ruled out
_TIME_WARP = 0.1  # the probability of not advancing, and that of advancing twice
_PSEUDO_STARTS = 8  # trials that began anywhere, beside those of the catalogue
_FAINTEST = -40.0  # a log likelihood ratio; anything less would be slow in float32, and change nothing
_NEGLIGIBLE = 1e-18  # beside rewards of about 1; smaller numbers would make products slow in float32
_CHUNK = 2**19  # entries of evidence at a time, which stay in the cache
_MOST_ENTRIES = 2**24  # states times bins in memory at once
_ON_DEVICE = 2**25, 2**27  # both of those, for a GPU

Carried = TypeVar("Carried")
OverBins = Callable[[slice], Tensor]  # gives (n, B, S) for a slice of n bins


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
        members: (S, K) `cluster` as ones and zeros, on a GPU.
    """

    initial: Tensor
    leave: Tensor
    remain: Tensor
    cluster: Tensor
    jump: Tensor
    advance: Tensor
    backend: str
    members: Tensor | None

    @staticmethod
    def of(catalogue: Catalogue, wait: float, dtype: torch.dtype, backend: str) -> "Transitions":
        """`wait` is the mean wait between inducing points, in bins."""
        count, stride = catalogue.num_states, int(catalogue.stride)
        owners, lengths = catalogue.trajectories.owners(), catalogue.lengths
        # The states from each one to its trajectory's end, both included.
        left = lengths.cumsum(0)[owners] - indices(count, owners)
        begins_trial = catalogue.begins_trial[owners] & (left == lengths[owners])
        initial = begins_trial.to(dtype) + _PSEUDO_STARTS / count

        # A jump that may go anywhere is a jump like the others, so it costs no pass of its own.
        leave = torch.where(left == 1, 1.0, min(_MOST_JUMPS, _JUMPS_A_WAIT / wait)).to(dtype)
        sizes = torch.bincount(catalogue.cluster, minlength=len(catalogue.nearness)).to(dtype)
        jump = (_RANK_SCALE + catalogue.nearness.to(dtype)) ** -_RANK_POWER
        anywhere = _ANYWHERE / _MOST_JUMPS
        jump = (1 - anywhere) * jump / (jump @ sizes)[:, None] + anywhere / count

        twice = _TIME_WARP if stride == 1 else 0.0
        has_room = torch.stack([left > 1, left > 2])
        steps = has_room * leave.new_tensor([[1 / stride - 2 * twice], [twice]])
        advance = torch.cat([1 - steps.sum(0, keepdim=True), steps])
        cluster = catalogue.cluster
        members = None if cluster.is_cpu else one_hot(cluster, len(jump)).to(dtype)
        return Transitions(initial / initial.sum(), leave, 1 - leave, cluster, jump, advance, backend, members)

    def _jumped(self, values: Tensor, jump: Tensor) -> Tensor:
        index = self.cluster.expand_as(values)
        if self.members is not None:  # there, `scatter_add_` adds in an order that varies
            return (values @ self.members @ jump).gather(1, index)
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
        tables = self.leave, self.remain, self.cluster.byte(), jump.contiguous(), self.advance, *scratch
        getattr(chain, name)(*(table.numpy() for table in (*tables, *arrays)))

    def filter(self, predicted: Tensor, log_likelihoods: Tensor) -> tuple[Tensor, ...]:
        """The forward pass over n bins, from the first one's `predicted` law. It uses up `log_likelihoods` (n, B, S).

        Returns:
            The law (B, S) that is predicted for the next bin; the filtered laws and the likelihoods over each bin's
            largest, both (n, B, S); and the laws' normalisers and each bin's log probability given those before it,
            both (n, B).
        """
        peaks = log_likelihoods.amax(2)
        likelihoods = log_likelihoods.sub_(peaks[..., None]).clamp_(min=_FAINTEST).exp_()
        filtered, totals = torch.empty_like(likelihoods), torch.empty_like(peaks)
        if can_fuse(likelihoods, self.backend):
            predicted = predicted.clone(memory_format=torch.contiguous_format)
            self._run_kernel("filter_bins", self.jump, likelihoods, predicted, filtered, totals)
        else:
            for step, likelihood in enumerate(likelihoods):
                joint = predicted * likelihood
                totals[step] = joint.sum(1)
                predicted = self.forward(torch.div(joint, totals[step, :, None], out=filtered[step]))
        return predicted, filtered, likelihoods, totals, totals.log() + peaks

    def smooth(self, laws: Tensor, likelihoods: Tensor, message: Tensor, uniforms: Tensor | None = None) -> Tensor:
        """The backward pass over the bins of `filter`. It uses up the last bin's `message`, and gives the one before.

        The filtered `laws` (n, B, S) become the smoothed ones in place, or with `uniforms` (n, B) a `draw` of the path.
        """
        if uniforms is None and can_fuse(likelihoods, self.backend):
            self._run_kernel("smooth_bins", self.jump.T, likelihoods, message, laws)
            return message
        for step in reversed(range(len(laws))):
            joint = laws[step] * message
            if uniforms is None:
                laws[step], later = joint / joint.sum(1, keepdim=True), likelihoods[step] * message
            else:
                laws[step] = later = draw(joint, uniforms[step])
            message = self.backward(later / later.sum(1, keepdim=True))
        return message


def draw(probability: Tensor, uniform: Tensor) -> Tensor:
    """(B, S) that is 1 at the state where the cumulative `probability` (B, S) passes `uniform` (B,), and else 0."""
    cumulative = probability.double().cumsum(1)
    index = (cumulative[:, :-1] <= uniform[:, None] * cumulative[:, -1:]).sum(1, keepdim=True)
    return torch.zeros_like(probability).scatter_(1, index, 1.0)


def _last_to_first(
    advance: Callable[[slice, Carried], tuple], carried: Carried, steps: int, law: Tensor
) -> Iterator[tuple]:
    """Runs a forward pass over chunks of `steps` bins, and yields each chunk's slice and records, the last one first.

    `advance` takes a chunk and what was `carried` into it, and gives what is carried on and then its records. Those
    are about one `law` (B, S) a bin, so a long trial is taken in blocks. Only what enters each block is kept, and
    the block is run again when its turn comes. Memory then does not grow with the states times the bins.
    """
    chunk_entries, most_entries = (_CHUNK, _MOST_ENTRIES) if law.is_cpu else _ON_DEVICE
    chunks = slices(steps, chunk_entries // law.numel())
    blocks = [chunks[run] for run in slices(len(chunks), most_entries // max(chunk_entries, law.numel()))]
    entering = [carried]
    for block in blocks[:-1]:
        for bins in block:
            carried = advance(bins, carried)[0]
        entering.append(carried)
    for block in reversed(blocks):
        carried, waiting = entering.pop(), []
        for bins in block:
            carried, *records = advance(bins, carried)
            waiting.append((bins, *records))
        while waiting:
            yield waiting.pop()


def forward_backward(
    transitions: Transitions, log_likelihood: OverBins, shape: Sequence[int], uniforms: Tensor | None = None
) -> Iterator[tuple[slice, Tensor, Tensor]]:
    """The exact posterior over the states in bins of that `shape` (T, B), or with `uniforms` (T, B) one drawn path.

    Yields:
        From last to first, a slice of n bins, their posterior (n, B, S), and each one's log probability (n, B) given
        the bins before it.
    """
    initial = transitions.initial.expand(shape[1], -1)
    message = initial.new_ones(initial.shape)
    for bins, laws, likelihoods, _, log_probability in _last_to_first(
        lambda bins, predicted: transitions.filter(predicted, log_likelihood(bins)), initial, shape[0], initial
    ):
        message = transitions.smooth(laws, likelihoods, message, None if uniforms is None else uniforms[bins])
        yield bins, laws, log_probability


@torch.no_grad()
def adjoint_sweeps(
    transitions: Transitions, log_likelihood: OverBins, shape: Sequence[int], rewards: OverBins, causal: bool
) -> Iterator[tuple[slice, Tensor, Tensor]]:
    """The gradient of `forward_backward`, by one more sweep each way (Li and Eisner 2009).

    Near the present posterior, a loss is the posterior mean of a reward `H = sum_t reward_t(state_t)`. Its gradient on
    the log likelihood of state `i` in bin `t` is the posterior covariance of `H` and being there:

        p(state_t = i) (E[H | state_t = i] - E[H])

    Given the state, the rewards before and after it are independent, so each half follows by a recursion of its own.
    A `causal` posterior is the filtered one. It ignores later bins, so only the rewards from `t` on count.
    The `rewards` must be at most about 1, and each bin's must have the posterior mean 0.

    Yields:
        From last to first, a slice of n bins, their posterior (n, B, S), and the gradient on their log likelihoods.
    """

    def forward_sweep(bins: slice, entering: tuple[Tensor, Tensor]) -> tuple:
        """It carries the predicted law, and that times the expected reward so far."""
        predicted, gathered = entering
        predicted, filtered, likelihoods, totals, _ = transitions.filter(predicted, log_likelihood(bins))
        update = likelihoods.div_(totals[..., None])  # turns a predicted law into the filtered one
        reward, earlier = rewards(bins), None
        if not causal:
            earlier = torch.empty_like(filtered)  # the filtered laws, times the expected reward before their bins
            for step, row in enumerate(earlier):
                torch.mul(gathered, update[step], out=row)
                gathered = transitions.forward(row.addcmul(filtered[step], reward[step]))
        return (predicted, gathered), filtered, update, reward, earlier

    initial = transitions.initial.expand(shape[1], -1)
    message, to_come = initial.new_ones(initial.shape), torch.zeros_like(initial)
    for bins, filtered, update, later, earlier in _last_to_first(forward_sweep, (initial, to_come), shape[0], initial):
        posterior = filtered
        if not causal:
            posterior = filtered.clone()
            message = transitions.smooth(posterior, update, message)
            hindsight = posterior / filtered.clamp(min=torch.finfo(filtered.dtype).tiny)
            later *= hindsight
            earlier *= hindsight
        for step in reversed(range(len(later))):
            to_come = transitions.backward(later[step].add_(to_come) * update[step])
        gradient = later.mul_(filtered) if causal else earlier.addcmul_(later, filtered)
        # `E[H]` is 0 but for rounding, which adds up over a long trial.
        gradient.addcmul_(posterior, gradient.sum(2, keepdim=True), value=-1)
        yield bins, hardshrink(posterior, _NEGLIGIBLE), hardshrink(gradient, _NEGLIGIBLE)
