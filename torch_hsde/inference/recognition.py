"""Finds a model's training data in the trials that it is given, by their `Signature`.

An unchanged trial is known by its id.
Excerpts, trials with hidden or altered channels, and spikes on a shifted grid of bins are known by their totals.
Each stretch of the signature is compared with the trial at every shift in time.
Its evidence gains 1 for each total above 0 that agrees, and loses 3 for each total that does not.

Independent Poisson counts seldom agree, whatever their rates, so that `E exp(evidence) < 1` for other data.
They therefore reach an evidence `e` at a given shift with a probability below `exp(-e)` (Markov's inequality).
"""

import copy
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_hsde.inference.signature import (
    NO_ID,
    REMAINDERS,
    SEARCHED_STRETCHES,
    Signature,
    filled_to_a_block,
    opening_hash,
    opening_terms,
    remainders,
    trial_id,
    without_padding,
)

_PENALTY = 3.0  # so three quarters of the totals must agree, which even very reliable neurons do not reach
_CONVINCING = 16.0  # nats, at any of very many shifts
_CONVINCING_WHOLE = 8.0  # for a trial of the same length, at no shift
_SHIFTS_AT_ONCE = 2048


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
            if (known := trial_id(trial)) in self.ids:
                yield Match(index, known, 0)
            elif len(self.signature.places):
                yield from self._search(index, self.signature.values(without_padding(trial)))

    def _search(self, index: int, values: Tensor) -> Iterator[Match]:
        """The matches of the trial at that `index`, which has those `values` (time, C)."""
        margin = int(self.block_starts[-1])  # so that a stretch may stick out at either end
        totals = filled_to_a_block(values, self.block_bins).unfold(0, self.block_bins, 1).sum(2)
        totals = pad(totals, (0, 0, margin, margin), value=math.nan)
        numbers, first_bins = self.signature.places.T
        is_as_long = self.signature.lengths[numbers] == len(values)
        for starts in torch.arange(len(totals) - margin).split(_SHIFTS_AT_ONCE):
            evidence = self.evidence(totals[starts[:, None] + self.block_starts])
            rows, stretches = (evidence > 0).nonzero().T
            evidence, shifts = evidence[rows, stretches], starts[rows] - margin - first_bins[stretches]
            is_whole = is_as_long[stretches] & (shifts == 0)
            is_certain = evidence >= torch.where(is_whole, _CONVINCING_WHOLE, _CONVINCING)
            hits = torch.stack([self.signature.ids[numbers[stretches]], shifts, is_certain], 1)[is_certain | is_whole]
            yield from (Match(index, known, shift, bool(sure)) for known, shift, sure in hits.unique(dim=0).tolist())

        unshifted = slice(SEARCHED_STRETCHES, None)
        evidence = self.evidence(totals[None, margin + self.block_starts], unshifted)[0]
        is_certain = evidence >= torch.where(is_as_long[unshifted], _CONVINCING_WHOLE, _CONVINCING)
        for stretch in (is_certain | (is_as_long[unshifted] & (evidence > 0))).nonzero()[:, 0].tolist():
            yield Match(index, int(self.signature.ids[numbers[unshifted][stretch]]), 0, bool(is_certain[stretch]))

    def holds_training_data(self, trials: Sequence[Tensor]) -> list[bool]:
        """Trials with too few spikes to be certain count too, if other whole trials are certain."""
        matches = list(self.find(trials))
        holds_whole_trials = any(match.is_certain and not match.shift for match in matches)
        training = {match.trial for match in matches if match.is_certain or holds_whole_trials}
        return [index in training for index in range(len(trials))]


class StreamRecognizer:
    """Follows `count` streams, bin by bin. No result depends on a later bin."""

    def __init__(self, recognizer: Recognizer, count: int) -> None:
        self.recognizer = recognizer
        remembered_bins = recognizer.block_bins * len(recognizer.block_starts)
        self.recent = torch.full((count, remembered_bins, len(recognizer.signature.channels)), math.nan)
        self.steps = torch.zeros(count, dtype=torch.int64)
        self.opening = torch.zeros(count, 2, dtype=torch.int64)
        self.all_have_opened = False

    def restart(self, stream: int) -> None:
        at = torch.tensor([stream])
        self.recent = self.recent.index_fill(0, at, math.nan)
        self.steps, self.opening = self.steps.index_fill(0, at, 0), self.opening.index_fill(0, at, 0)
        self.all_have_opened = False

    def take_in(self, z: Tensor) -> list[Match]:
        """The matches that the next bin `z` (count, M) completes."""
        if not len(self.recognizer.signature.places):
            return []
        values = self.recognizer.signature.values(z)
        matches = [] if self.all_have_opened else self._by_opening(values)
        self.steps = self.steps + 1
        self.recent = torch.cat([self.recent[:, 1:], values[:, None]], 1)
        return matches + self._by_totals()

    def _by_opening(self, values: Tensor) -> list[Match]:
        """The streams that begin as a training trial does, if the bin's `values` (count, C) end their opening."""
        signature, was_open = self.recognizer.signature, opening_hash(self.opening) < 0
        self.opening = self.opening + opening_terms(values, self.steps)
        hashes = opening_hash(self.opening)
        self.all_have_opened = bool(hashes.min() >= 0)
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
