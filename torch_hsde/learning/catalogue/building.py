"""Builds a model's catalogue from its training trials, and calibrates its guide, once EM has ended.

Groups the catalogue's states by their similarity, which decides where the chain may jump.

Corrects each neuron's rate in each cluster of states, where the head cannot follow it.

A head sees the latents alone, whereas a cluster also knows where they came from and where they go. Its gain is the
posterior mean of a Gamma-Poisson model: `(spikes + k) / (expected spikes + k)`, for `k` prior pseudo-counts.
"""

import copy
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import compress
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_hsde._utils.parallel import own_threads
from torch_hsde.data.batches import TrialBatch
from torch_hsde.heads.base import Head
from torch_hsde.heads.groups import spike_sizes
from torch_hsde.heads.guide import guided
from torch_hsde.inference.chain.states import Chain, state_rates
from torch_hsde.inference.engine import backend_of, without_autocast
from torch_hsde.inference.rao_blackwell import RaoBlackwellFilter
from torch_hsde.inference.resampling import scramble
from torch_hsde.inference.signature import NO_ID, Recognizer, trial_ids
from torch_hsde.learning.catalogue.guiding import calibrate_guide
from torch_hsde.learning.catalogue.pieces import MOST_STATES, Piece, choose_stride, cut, in_batches, one_in, subsample
from torch_hsde.learning.catalogue.weighing import choose_weights
from torch_hsde.learning.em import DayLearner, merge
from torch_hsde.learning.kmeans import kmeans, nearest_center
from torch_hsde.learning.maximization import alone
from torch_hsde.learning.model_parts import ModelParts
from torch_hsde.learning.training_set import TrainingSet
from torch_hsde.posterior import Posterior
from torch_hsde.process.catalogue import Catalogue, Trajectories, lower_triangle

_COMPONENTS = 16
_STATES_A_CLUSTER, _MOST_CLUSTERS = 12, 255
_LAG, _GUIDED_LAG = 3.0, 2.0  # mean waits
_GUIDE_SPREAD = 3.0  # so that states are grouped by the behaviour, rather than by a drift that spare latents follow


def cluster_states(head: Head, trajectories: Trajectories, wait: float) -> tuple[Tensor, Tensor]:
    """`Catalogue.cluster` and `nearness`, by k-means. `wait` is the mean wait, in states.

    States are alike if their rates and any guide are, and those a little earlier and later (a delay embedding), which
    tells a track's two directions apart. Counts enter by their square roots, whose noise is the same at every rate.
    """
    rates = state_rates(head, trajectories)
    sizes = spike_sizes(head)
    features = torch.where(sizes > 0, 2 * (rates / sizes).clamp(min=0).sqrt(), head.standardize(rates)).double()
    behavior = trajectories.behavior.double()
    behavior = behavior - behavior.mean(0)
    features = torch.cat([features, _GUIDE_SPREAD * behavior / (behavior.square().mean(0).sqrt() + 1e-300)], 1)
    features = features - features.mean(0)
    features = features @ torch.linalg.eigh(features.T @ features).eigenvectors[:, -_COMPONENTS:]

    states, (first, last) = torch.arange(len(rates), device=rates.device), trajectories.bounds()
    lag = max(1, round((_GUIDED_LAG if behavior.shape[1] else _LAG) * wait))
    features = torch.cat([features[(states + shift).clamp(first, last)] for shift in (-lag, 0, lag)], 1)

    count = max(1, min(_MOST_CLUSTERS, len(states) // _STATES_A_CLUSTER))
    centers = kmeans(features[scramble(states).argsort()], count)
    return nearest_center(features, centers), torch.cdist(centers, centers).argsort(stable=True, dim=1).argsort(1)


_PSEUDO_COUNTS = (2, 4, 8, 16, 32, 64, 128)
_FOLDS = 5
_BORROWING = 2.0  # the spikes of the cluster of rank r count with this, over (1 + r)^2


def fit_gains(head: Head, catalogue: Catalogue, z: Tensor, states: Tensor) -> Tensor:
    """`Catalogue.gain`, from the counts `z` (N, M) of the bins that those `states` (N,) stand for.

    Cross-validation over trajectories chooses `k`, or no gains at all.
    """
    z, rates = (part / spike_sizes(head) for part in (z, state_rates(head, catalogue.trajectories)))
    rates, count = rates.nan_to_num(), len(catalogue.nearness)  # channels without spikes get the gain 1
    cells = (catalogue.trajectories.owners() % _FOLDS * count + catalogue.cluster)[states]
    spikes, expected = (
        rates.new_zeros(_FOLDS * count, z.shape[1]).index_put_((cells,), part, accumulate=True).view(_FOLDS, count, -1)
        for part in (z.nan_to_num().to(rates), rates[states] * ~z.isnan())
    )
    borrowing = (_BORROWING / (1 + catalogue.nearness.to(rates)) ** 2).clamp(max=1)
    pooled = torch.stack([borrowing @ spikes, borrowing @ expected])
    totals = pooled.sum(1, keepdim=True)
    others = (totals - pooled).clamp(min=0)

    def improvement(pseudo_count: float) -> float:
        gain = (others[0] + pseudo_count) / (others[1] + pseudo_count)
        return float((spikes * gain.log() - expected * (gain - 1)).double().sum())

    best, pseudo_count = max((improvement(number), number) for number in _PSEUDO_COUNTS)
    return (totals[0, 0] + pseudo_count) / (totals[1, 0] + pseudo_count) if best > 0 else rates.new_zeros(0)


_WITHHELD_EVERY, _MOST_WITHHELD = 7, 2500  # pieces, and bins
# States at the same true latent differ by their errors, so the spread between them holds most of their covariance.
_COVARIANCE_SHARE = 0.1
_PARTICLES, _PATHS = 32, 2  # a trajectory needs no sharp event times


class Harvest(NamedTuple):
    """What one day's training trials give.

    Attributes:
        pieces: P of them.
        trajectories: one for each piece.
        withheld: (P,) bool, the pieces that choose the weight.
        blind: a copy of the model whose head was fitted again, without those.
    """

    pieces: list[Piece]
    trajectories: Trajectories
    withheld: Tensor
    blind: ModelParts


@contextmanager
def quietly(model: ModelParts) -> Iterator[None]:
    """The fit has already given its warnings about these data."""
    device = model.initialized.device
    with torch.no_grad(), without_autocast(device), own_threads(), warnings.catch_warnings(action="ignore"):
        yield


def learn_dynamics(days: TrainingSet, seed: int, inherited: dict[str, Any]) -> None:
    """All days get the same trajectories, after any that `inherit` gave. Each chooses its own weights."""
    steps, wait = days.sum(lambda day: days.data[day].num_steps), next(iter(days.models.values())).process.mean_wait
    stride = inherited["stride"] if inherited else choose_stride(steps, wait)
    own = days.for_own_days(lambda day: harvest(days.models[day], days.data[day], stride, seed))
    if next(iter(days.models.values())).catalogue is None:
        days.for_own_days(lambda day: _calibrate(days.models[day], own[day], None, seed))
        return
    earlier = [Trajectories(**inherited["trajectories"])] if inherited else []
    offered = earlier + days.of_all_days({day: part.trajectories.to("cpu") for day, part in own.items()})
    days.for_own_days(lambda day: fill_catalogue(days.models[day], own[day], offered, len(earlier) + day, stride, seed))


def harvest(model: ModelParts, data: TrialBatch, stride: int, seed: int) -> Harvest:
    """Infers pieces of the trials, and takes a state from every `stride` bins."""
    with quietly(model):
        pieces, blind = cut(guided(model), data.joined(model.guide).trials, data.inputs, stride), copy.deepcopy(model)
        blind.engine = RaoBlackwellFilter(_PARTICLES, num_paths=_PATHS, backend=backend_of(model.engine))
        sizes = torch.tensor([len(piece.z) for piece in pieces])
        withheld = one_in(_WITHHELD_EVERY, len(pieces))
        if withheld.any():
            withheld[withheld.clone()] = subsample(sizes[withheld], _MOST_WITHHELD)

        # One whole Newton step on the other pieces forgets the withheld ones, at a fraction of a second fit's cost.
        learner = DayLearner(blind, int(sizes[~withheld].sum()))
        onlooker = DayLearner(blind, learner.total_steps)
        onlooker.curves = []
        for curve in learner.curves:
            curve.refit_at_once()
        found, learned = {}, []
        for day, chosen in ((learner, ~withheld), (onlooker, withheld)):
            numbers = chosen.nonzero()[:, 0].tolist()
            for group, batch in in_batches([pieces[number] for number in numbers]):
                expectations, _ = day.expect(batch, seed, learner.total_steps)
                learned += [expectations] if day is learner else []
                for row, number in enumerate(numbers[index] for index in group):
                    found[number] = _states(model, expectations.posterior, row, pieces[number], stride)
        if everything := merge(learned):
            learner.maximize(everything, 1, alone)
        count = model.num_channels
        pieces = [piece._replace(z=piece.z[:, :count], guide=piece.z[:, count:]) for piece in pieces]
        return Harvest(
            pieces,
            _trajectories(model.signature.ids, pieces, [found[number] for number in sorted(found)]),
            withheld,
            blind,
        )


def _states(model: ModelParts, posterior: Posterior, row: int, piece: Piece, stride: int) -> tuple[Tensor, ...]:
    """The first four fields of `Trajectories`."""
    bins = slice(0, len(piece.z), stride)
    mean = torch.stack([posterior.mean[row, bins], posterior.drift_mean[row, bins]], 1)
    covariance = torch.stack([posterior.covariance[row, bins], posterior.drift_covariance[row, bins]], 1)
    drive = mean[:, 0, :0] if piece.drive is None else model.process.frame.vectors(piece.drive[bins])
    behavior = piece.z[bins, model.num_channels :].to(mean)
    if model.guide is not None:
        behavior = behavior.where(~behavior.isnan(), model.guide.mean(mean[:, 0]))
    return mean, lower_triangle(covariance), drive, behavior


def _trajectories(ids: Tensor, pieces: list[Piece], states: list[tuple[Tensor, ...]]) -> Trajectories:
    """`ids` (trials,) are those of the day's training trials."""
    series = [torch.cat(field) for field in zip(*states, strict=True)]
    lengths = ids.new_tensor([len(mean) for mean, *_ in states])
    numbers, first_bins = ids.new_tensor([(piece.place[0], piece.place[1].start) for piece in pieces]).T
    day = ids.sum().expand(len(pieces))
    return Trajectories._make([*series, lengths, first_bins == 0, day, ids[numbers], first_bins])


def fill_catalogue(
    model: ModelParts, own: Harvest, everyones: list[Trajectories], day: int, stride: int, seed: int
) -> None:
    """Gives `model` a catalogue of the trajectories of all days, of which those at the index `day` are its `own`."""
    catalogue, device = model.catalogue, model.initialized.device
    assert catalogue is not None
    with quietly(model):
        offered = Trajectories.join([part.to(device) for part in everyones])
        kept = subsample(offered.lengths, MOST_STATES)
        first = sum(len(part.lengths) for part in everyones[:day])
        mine = slice(first, first + len(own.pieces))
        trajectories = offered.select(kept)
        cluster, nearness = cluster_states(model.head, trajectories, model.process.mean_wait / stride)

        def fill(catalogue: Catalogue, wanted: Tensor, head: Head) -> None:
            """With the offered trajectories that are `wanted`, all of which must be `kept`."""
            chosen = offered.select(wanted)
            catalogue.fill(**chosen._asdict(), nearness=nearness, stride=stride, covariance_share=_COVARIANCE_SHARE)
            catalogue.fill(cluster=cluster[wanted[kept].repeat_interleave(trajectories.lengths)])
            numbers, pieces = (wanted.cumsum(0) - 1)[mine][wanted[mine]], compress(own.pieces, wanted[mine].tolist())
            _note_gains(catalogue, head, [own.pieces[0].z[:0], *(piece.z for piece in pieces)], numbers)

        catalogue.clear()
        fill(catalogue, kept, model.head)
        chain = None
        if own.withheld.any():
            rest, trial = kept.clone(), copy.deepcopy(catalogue)
            rest[mine] &= ~own.withheld.to(device)
            fill(trial, rest, own.blind.head)
            chain = Chain(trial, model.signature, own.blind.head, model.process, backend_of(model.engine))
            withheld = list(compress(own.pieces, own.withheld.tolist()))
            catalogue.fill(**choose_weights(own.blind, chain, withheld, seed)._asdict())
        _calibrate(model, own, chain, seed)
        if model.guide is not None:  # measured behaviour is kept only where it serves the prediction
            implied = model.guide.mean(catalogue.mean[:, 0])
            catalogue.fill(behavior=catalogue.behavior.where(model.guide.chain_weight > 0, implied))
        catalogue.drop_if_unused(None if model.guide is None else model.guide.chain_weight)


def _calibrate(model: ModelParts, own: Harvest, chain: Chain | None, seed: int) -> None:
    if model.guide is not None:
        with quietly(model):
            calibrate_guide(model.guide, own.blind, own.pieces, own.withheld, chain, seed)


def _note_gains(catalogue: Catalogue, head: Head, z: list[Tensor], numbers: Tensor) -> None:
    """Takes gains from the data `z` of the trajectories with those `numbers`, after an empty piece."""
    if (spike_sizes(head) > 0).any():
        owners = numbers.repeat_interleave(numbers.new_tensor([len(part) for part in z[1:]]))
        steps = torch.cat([torch.arange(len(part), device=owners.device) for part in z])
        states = (catalogue.lengths.cumsum(0) - catalogue.lengths)[owners] + steps // catalogue.stride
        catalogue.fill(gain=fit_gains(head, catalogue, torch.cat(z), states))


def inherit(fitted: ModelParts, trials: Sequence[Tensor]) -> dict[str, Any]:
    """What a new day with those `trials` takes over, as plain data. If it repeats an old day, it replaces that."""
    if fitted.catalogue is None or not fitted.catalogue.num_states:
        return {}
    trajectories, repeated = fitted.catalogue.trajectories.to("cpu"), trial_ids(trials).tolist()
    if trials[0].shape[1] == fitted.num_channels:
        repeated += [match.id for match in Recognizer(fitted.signature).find(trials) if match.is_certain]
    is_repeated = torch.isin(trajectories.trial, torch.tensor(repeated)) & (trajectories.trial != NO_ID)
    of_other_days = ~torch.isin(trajectories.day, trajectories.day[is_repeated])
    return {"trajectories": trajectories.select(of_other_days)._asdict(), "stride": int(fitted.catalogue.stride)}
