"""What a model remembers of its training trials, and how it knows them again.

A trial that is taken for new would be explained by its own trajectory, and would flatter every score. Yet a saved model
must not hold the recording, so its `Signature` is lossy. Each trial leaves an id, and a few channels leave their totals
over blocks of many bins, modulo 7. Neither tells in which bin a spike fell.

A `Recognizer` knows an unchanged trial by its id. It knows excerpts, trials with hidden or altered channels, and spikes
on a shifted grid of bins by their totals: each stretch of the signature is compared with the trial at every shift in
time. The evidence gains 1 for each total above 0 that agrees, and loses 3 for each total that does not.

Independent Poisson counts seldom agree, whatever their rates, so that `E exp(evidence) < 1` for other data. They
therefore reach an evidence `e` at a given shift with a probability below `exp(-e)` (Markov's inequality).
"""

import copy
import hashlib
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_hsde._utils.parameters import ResizableBuffers
from torch_hsde.inference.resampling import scramble

NO_ID = 0  # of a trial in which nothing happens, and which could so be any trial
REMAINDERS, MICROSECONDS = 7, 1e6
_LEAST_OVERLAP = 0.1  # of the shorter window; those of neighbouring trials often touch
_BUSY_CHANNELS, _SPREAD_CHANNELS = 32, 16
_LEAST_BLOCK_BINS, _LEAST_BLOCK_SECONDS = 20, 0.5  # shorter blocks would come near to giving the spikes' times
_TOTALS_A_STRETCH = 128  # enough to tell a stretch from all others
SEARCHED_STRETCHES = 1000  # at every shift, which takes time in proportion
_MOST_FIRST_STRETCHES = 10_000  # of further trials, which are compared at no shift
_LEVELS = 64  # in a standard deviation of continuous data, so that even a little noise makes odd and even random
_LEAST_FANO = 0.5  # steadier counts have the same totals in any trial
_OPENING_SPIKES, _OPENING_HASHES = 12, 2**24  # far fewer hashes than there are ways to place that many spikes
_SAMPLED_BINS, _HASHED_BINS = 20_000, 4096
_PENALTY = 3.0  # so three quarters of the totals must agree, which even very reliable neurons do not reach
_CONVINCING = 16.0  # nats, at any of very many shifts
_CONVINCING_WHOLE = 8.0  # for a trial of the same length, at no shift
_SHIFTS_AT_ONCE = 2048


def trial_id(trial: Tensor) -> int:
    """A number that follows from the values of `trial` (time, channels), whatever their dtype and trailing padding."""
    trial = without_padding(trial.detach())
    digest, is_silent = hashlib.sha256(), True
    for bins in trial.split(_HASHED_BINS):
        values = bins.cpu().double().contiguous()
        is_silent = is_silent and not values.nan_to_num().any()
        digest.update(values.nan_to_num(math.inf).add_(0.0).numpy().tobytes())  # NaN and 0 have several spellings
    return NO_ID if is_silent else int.from_bytes(digest.digest()[:8], signed=True)


def trial_ids(trials: Sequence[Tensor]) -> Tensor:
    """(trials,) int64."""
    return torch.tensor([trial_id(trial) for trial in trials], dtype=torch.int64)


def without_padding(trial: Tensor) -> Tensor:
    """`trial` (time, channels) up to its last bin that holds data."""
    if not trial[-1:].isnan().all():
        return trial
    observed = (~trial.isnan()).any(1).nonzero()
    return trial[: int(observed[-1]) + 1 if len(observed) else 1]


def block_length(dt: float) -> int:
    return max(_LEAST_BLOCK_BINS, round(_LEAST_BLOCK_SECONDS / dt))


def _block_totals(values: Tensor, block_bins: int, stride: int) -> Tensor:
    """The sums (n, C) of a trial's `values` (time, C) over blocks `stride` bins apart. Zeros fill a short trial."""
    return pad(values, (0, 0, 0, max(0, block_bins - len(values)))).unfold(0, block_bins, stride).sum(2)


def remainders(totals: Tensor) -> Tensor:
    """`totals` as 1 to 7, over and over. A total of 0 stays 0, and a missing one becomes -1."""
    return torch.where(totals > 0, (totals - 1) % REMAINDERS + 1, totals).nan_to_num(-1).long()


def opening_terms(values: Tensor, steps: Tensor) -> Tensor:
    """(n, 2) what bins with those `values` (n, C), at those `steps` (n,) of a trial, add to its opening.

    That is the number of channels with a spike, and a term of a hash.
    """
    levels = values.nan_to_num().long()
    weights = scramble(steps[:, None] * levels.shape[1] + torch.arange(1, levels.shape[1] + 1)) % _OPENING_HASHES
    return torch.stack([(levels > 0).sum(1), (levels * weights).sum(1)], 1)


def opening_hash(sums: Tensor) -> Tensor:
    """(n,) the hash of trials whose `opening_terms` have those `sums` (n, 2); -1 while they have too few spikes."""
    return torch.where(sums[:, 0] >= _OPENING_SPIKES, sums[:, 1] % _OPENING_HASHES, -1)


class Signature(ResizableBuffers):
    """Of R training trials. The totals are those of C channels, in S stretches of K consecutive blocks.

    Attributes:
        ids: (R,) each trial's `trial_id`. It is empty until a fit has begun.
        earlier_ids: those of any other trials on which an earlier fit trained the same model.
        lengths: (R,) in bins.
        clock: the number of their file's clock, as in a `Recording`; 0 if they had none.
        onsets: (R,) where each begins on that clock, in microseconds.
        openings: (R,) a short hash of each trial's first few spikes, by which a stream knows it from its start.
        channels: (C,) their indices.
        resolution: (C,) 0 for a channel whose spikes are summed. Otherwise a total counts the values that are
            nearest an odd multiple of this, which says nothing of the signal.
        block_bins: the length of a block.
        totals: (S, K, C) as `remainders`. Any after the first `SEARCHED_STRETCHES` begin their trials.
        places: (S, 2) the number of each stretch's trial, and its first bin there.
        version_2_hashes: all that a guided model of that format remembers; see `saving/migrations.py`.
    """

    ids: Tensor
    earlier_ids: Tensor
    lengths: Tensor
    clock: Tensor
    onsets: Tensor
    openings: Tensor
    channels: Tensor
    resolution: Tensor
    block_bins: Tensor
    totals: Tensor
    places: Tensor
    version_2_hashes: Tensor

    def __init__(self) -> None:
        super().__init__()
        for name in ("ids", "earlier_ids", "lengths", "onsets", "openings", "channels", "version_2_hashes"):
            self.register_buffer(name, torch.zeros(0, dtype=torch.int64))
        self.register_buffer("resolution", torch.zeros(0))
        self.register_buffer("clock", torch.tensor(0))
        self.register_buffer("block_bins", torch.tensor(1))
        self.register_buffer("totals", torch.zeros(0, 1, 0, dtype=torch.int8))
        self.register_buffer("places", torch.zeros(0, 2, dtype=torch.int64))

    @property
    def is_empty(self) -> bool:
        return not len(self.ids)

    def values(self, z: Tensor) -> Tensor:
        """(n, C) on the CPU, what the bins `z` (n, M) add to the totals; NaN is missing."""
        values = torch.empty(len(z), len(self.channels), dtype=torch.float32, device="cpu")
        resolution = self.resolution.cpu().double()
        for bins, rows in zip(z.detach().split(_HASHED_BINS), values.split(_HASHED_BINS), strict=True):  # for memory
            chosen = bins.index_select(1, self.channels.to(z.device)).cpu().double()
            rows.copy_(torch.where(resolution > 0, (chosen / resolution).round() % 2, chosen.round().clamp(min=0)))
        return values

    def sign(self, trials: Sequence[Tensor], dt: float) -> None:
        """Remembers those `trials` (time, M). Of any earlier ones, only the ids remain."""
        earlier = torch.cat([self.earlier_ids, self.ids])
        self.clear()
        self._choose_channels(trials)
        trials = list(map(without_padding, trials))
        self.note(map(self.values, trials), list(map(len, trials)), trial_ids(trials), block_length(dt))
        self.fill(earlier_ids=earlier[~torch.isin(earlier, self.ids)])

    def _choose_channels(self, trials: Sequence[Tensor]) -> None:
        """Takes those that change most often, since their totals differ most between trials and reveal least.

        A few more are spread over the rest, so that the trials are known from a quiet brain area alone.
        """
        bins_a_trial = max(2, _SAMPLED_BINS // len(trials))
        sample = torch.cat([trial[:bins_a_trial].detach().cpu() for trial in trials[:_SAMPLED_BINS]]).double()
        changes = sample.diff(dim=0)
        activity = (changes.abs() > 0).sum(0)
        active = activity.argsort(descending=True, stable=True)[: int(activity.count_nonzero())]
        others = active[_BUSY_CHANNELS:].sort().values
        channels = torch.cat([active[:_BUSY_CHANNELS], others[:: max(1, math.ceil(len(others) / _SPREAD_CHANNELS))]])
        sample, noise_variance = sample[:, channels], changes[:, channels].square().nanmean(0) / 2

        is_whole = (sample.nan_to_num() % 1 == 0).all(0)
        is_noisy = noise_variance >= _LEAST_FANO * sample.nanmean(0)
        are_spikes = is_whole & is_noisy & ~(sample < 0).any(0)
        step = (noise_variance.sqrt() / _LEVELS).log2().round().exp2()  # a power of two is exact in any dtype
        self.fill(channels=channels, resolution=step.masked_fill(is_whole, 1).masked_fill(are_spikes, 0))

    def note(self, values: Iterable[Tensor], lengths: list[int], ids: Tensor, block_bins: int) -> None:
        """Sums up the trials that have those `values` (time, C) and `ids` (R,), one at a time to save memory."""
        self.fill(ids=ids, lengths=lengths, block_bins=block_bins, openings=[-1] * len(lengths))
        if not len(self.channels):
            return
        blocks = min(math.ceil(_TOTALS_A_STRETCH / len(self.channels)), max(1, max(lengths) // block_bins))
        stretches, places = [], []
        for number, trial in enumerate(values):
            first_bins = trial[:_HASHED_BINS]
            hashes = opening_hash(opening_terms(first_bins, torch.arange(len(first_bins))).cumsum(0))
            self.openings[number] = hashes[(hashes >= 0).int().argmax()]  # the first that has spikes enough
            totals = _block_totals(trial, block_bins, block_bins)
            totals = pad(totals, (0, 0, 0, -len(totals) % blocks), value=math.nan)
            stretches.append(totals.unflatten(0, (-1, blocks)))
            places += [(number, first * block_bins) for first in range(0, len(totals), blocks)]
        all_places, order = torch.tensor(places), scramble(torch.arange(1, len(places) + 1)).argsort()
        searched, rest = order[:SEARCHED_STRETCHES], order[SEARCHED_STRETCHES:]
        kept = torch.cat([searched.sort().values, rest[all_places[rest, 1] == 0][:_MOST_FIRST_STRETCHES]])
        self.fill(totals=remainders(torch.cat(stretches)[kept]), places=all_places[kept])

    def overlaps(self, clock: int, onset: float, length: int, dt: float) -> bool:
        """Whether `length` bins from that `onset` on a `clock` are another window around a training trial."""
        if not clock or clock != self.clock:
            return False
        starts, lengths = (self.onsets.double() / MICROSECONDS - onset) / dt, self.lengths
        shared = (starts + lengths).clamp(max=length) - starts.clamp(min=0)
        is_same_window = (starts.abs() < 0.01) & (lengths == length)  # whose values must show that they are the same
        return bool((shared > _LEAST_OVERLAP * lengths.clamp(max=length)).any() and not is_same_window.any())


class Match(NamedTuple):
    """The given `trial` holds the training trial with that `id`, which begins at the bin `shift` of the given one.

    Attributes:
        is_certain: False for a whole trial that agrees, but has too few spikes to rule chance out.
    """

    trial: int
    id: int
    shift: int
    is_certain: bool = True


class Recognizer:
    """Searches trials for those of a `signature`. It works on the CPU, since a device would only wait for it."""

    def __init__(self, signature: Signature) -> None:
        self.signature = signature = copy.deepcopy(signature).cpu()
        self.ids = set(signature.ids.tolist()) - {NO_ID}
        self.block_bins = int(signature.block_bins)
        self.block_starts = self.block_bins * torch.arange(signature.totals.shape[1])
        # What each stored remainder adds for each given one. A missing total is -1, and so takes the last row.
        terms = pad(torch.eye(REMAINDERS + 1) * (1 + _PENALTY) - _PENALTY, (0, 0, 0, 1))
        terms[0, 0] = 0
        self.templates = terms[signature.totals.long()].flatten(1).T

    def evidence(self, totals: Tensor, stretches: slice = slice(SEARCHED_STRETCHES)) -> Tensor:
        """(n, S) that each of n sets of `totals` (n, K, C), with NaN for missing ones, is each of those `stretches`."""
        is_remainder = remainders(totals)[..., None] == torch.arange(REMAINDERS + 1)
        return is_remainder.flatten(1).to(self.templates) @ self.templates[:, stretches]

    def find(self, trials: Sequence[Tensor]) -> Iterator[Match]:
        """The matches in `trials` (time, M). Those of a trial do not depend on the other trials."""
        for index, trial in enumerate(trials if self.ids else ()):
            known = trial_id(trial)
            if known in self.ids:
                yield Match(index, known, 0)
            elif len(self.signature.places):
                yield from self._search(index, self.signature.values(without_padding(trial)))

    def _search(self, index: int, values: Tensor) -> Iterator[Match]:
        """The matches of the trial at that `index`, which has those `values` (time, C)."""
        signature, margin = self.signature, int(self.block_starts[-1])  # a stretch may stick out at either end
        totals = pad(_block_totals(values, self.block_bins, 1), (0, 0, margin, margin), value=math.nan)
        all_starts = torch.arange(len(totals) - margin).split(_SHIFTS_AT_ONCE)
        at_any_shift = [(starts, slice(SEARCHED_STRETCHES)) for starts in all_starts]
        at_no_shift = torch.tensor([margin]), slice(SEARCHED_STRETCHES, None)
        for starts, stretches in (*at_any_shift, at_no_shift):
            evidence = self.evidence(totals[starts[:, None] + self.block_starts], stretches)
            rows, columns = (evidence > 0).nonzero().T
            numbers, first_bins = signature.places[stretches][columns].T
            shifts = starts[rows] - margin - first_bins
            is_whole = (signature.lengths[numbers] == len(values)) & (shifts == 0)
            is_certain = evidence[rows, columns] >= torch.where(is_whole, _CONVINCING_WHOLE, _CONVINCING)
            hits = torch.stack([signature.ids[numbers], shifts, is_certain], 1)[is_certain | is_whole]
            for known, shift, sure in hits.unique(dim=0).tolist():
                yield Match(index, known, shift, bool(sure))

    def holds_training_data(self, trials: Sequence[Tensor]) -> list[bool]:
        """Trials with too few spikes to be certain count too, if other whole trials are certain."""
        matches = list(self.find(trials))
        holds_whole_trials = any(match.is_certain and not match.shift for match in matches)
        training = {match.trial for match in matches if match.is_certain or holds_whole_trials}
        return [index in training for index in range(len(trials))]


class StreamRecognizer:
    """Follows `count` streams, bin by bin. No result depends on a later bin.

    Attributes:
        steps: (count,) the bins that each stream has had.
    """

    def __init__(self, recognizer: Recognizer, count: int) -> None:
        self.recognizer = recognizer
        remembered_bins = recognizer.block_bins * len(recognizer.block_starts)
        self.recent = torch.full((count, remembered_bins, len(recognizer.signature.channels)), math.nan)
        self.steps = torch.zeros(count, dtype=torch.int64)
        self.opening = torch.zeros(count, 2, dtype=torch.int64)

    def restart(self, stream: int) -> None:
        at = torch.tensor([stream])
        self.recent = self.recent.index_fill(0, at, math.nan)
        self.steps, self.opening = self.steps.index_fill(0, at, 0), self.opening.index_fill(0, at, 0)

    def take_in(self, z: Tensor) -> list[Match]:
        """The matches that the next bin `z` (count, M) completes."""
        before, self.steps = self.steps, self.steps + 1
        if not len(self.recognizer.signature.places):
            return []
        values = self.recognizer.signature.values(z)
        matches = self._by_opening(values, before)
        self.recent = torch.cat([self.recent[:, 1:], values[:, None]], 1)
        return matches + self._by_totals()

    def _by_opening(self, values: Tensor, steps: Tensor) -> list[Match]:
        """The streams that begin as a training trial does, if `values` (count, C) at `steps` end their opening."""
        signature, was_open = self.recognizer.signature, opening_hash(self.opening) < 0
        self.opening = self.opening + opening_terms(values, steps)
        hashes = opening_hash(self.opening)
        agrees = (was_open & (hashes >= 0))[:, None] & (hashes[:, None] == signature.openings)
        return [Match(stream, int(signature.ids[number]), 0) for stream, number in agrees.nonzero().tolist()]

    def _by_totals(self) -> list[Match]:
        """The latest block may be any one of a stretch, whose later blocks are then still to come."""
        recognizer, signature, blocks = self.recognizer, self.recognizer.signature, len(self.recognizer.block_starts)
        totals = self.recent.unflatten(1, (blocks, -1)).sum(2)
        candidates = pad(totals, (0, 0, 0, blocks - 1), value=math.nan).unfold(1, blocks, 1).mT
        evidence, matches = recognizer.evidence(candidates.flatten(0, 1)), []
        for row, stretch in (evidence >= _CONVINCING).nonzero().tolist():
            (stream, coming), (number, first_bin) = divmod(row, blocks), signature.places[stretch].tolist()
            start = int(self.steps[stream]) - (blocks - coming) * recognizer.block_bins
            matches.append(Match(stream, int(signature.ids[number]), start - first_bin))
        return matches
