"""Builds a model's catalogue from its training trials, once EM has ended.

1. `harvest` infers pieces of the trials, which become the trajectories. It withholds some, and fits a blind copy of the
   head without those.
2. `fill_catalogue` groups the states by similarity, which decides where the chain may jump, and corrects their rates.
3. `choose_weights` weighs the chain against the SDE, by co-smoothing and by forecasting the withheld pieces. Others
   could not choose the weight: the head has fitted their noise, which only the SDE can follow.
"""

import copy
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from torch_hsde._utils.parallel import sum_by
from torch_hsde._utils.ridge import components
from torch_hsde.data.batches import TrialBatch, even_slices, places_of_pieces
from torch_hsde.heads.base import Head
from torch_hsde.heads.groups import spike_sizes, witnesses
from torch_hsde.heads.guide import guided
from torch_hsde.inference.batch import Batch, batch_of
from torch_hsde.inference.chain.online import familiarity
from torch_hsde.inference.chain.posteriors import local_shortfall
from torch_hsde.inference.chain.states import Chain, expected_observations, state_rates
from torch_hsde.inference.engine import backend_of
from torch_hsde.inference.rao_blackwell import RaoBlackwellFilter
from torch_hsde.inference.resampling import scramble
from torch_hsde.inference.signature import NO_ID, Recognizer, trial_ids
from torch_hsde.learning.alignment import shifted
from torch_hsde.learning.catalogue.guiding import calibrate_guide
from torch_hsde.learning.catalogue.pieces import (
    in_batches,
    infer_pieces,
    pieces_at,
    quietly,
    rescale_explained_variance,
    sample_of,
    subsample,
    thinned,
)
from torch_hsde.learning.curves.folds import NUM_FOLDS, assign_folds
from torch_hsde.learning.curves.placement import kmeans, nearest_center
from torch_hsde.learning.em import DayLearner, merge
from torch_hsde.learning.maximization import alone
from torch_hsde.learning.model_parts import ModelParts
from torch_hsde.learning.rounds import State
from torch_hsde.learning.training_set import TrainingSet
from torch_hsde.process.catalogue import Catalogue, Trajectories, lower_triangle
from torch_hsde.schedules import ROUGH_PASSES

MOST_STATES = 12_000  # inference takes time in proportion
_LONGEST_STRIDE = 4  # bins from one state to the next
_WAITS_A_PIECE, _FEWEST_PIECES, _SHORTEST_PIECE = 50, 14, 4
_WITHHELD_EVERY, _MOST_WITHHELD = 7, 2500  # pieces, and bins
_PARTICLES, _PATHS = 32, 2  # a trajectory needs no sharp event times
# States at the same true latent differ by their errors, so the spread between them holds most of their covariance.
_COVARIANCE_SHARE = 0.1

_COMPONENTS = 16
_STATES_A_CLUSTER, _MOST_CLUSTERS = 12, 255
_LAG, _GUIDED_LAG = 3.0, 2.0  # mean waits
_GUIDE_SPREAD = 3.0  # so that states are grouped by the behaviour, rather than by a drift that spare latents follow
_PSEUDO_COUNTS, _GAIN_FOLDS = (2, 4, 8, 16, 32, 64, 128), 5
_BORROWING = 2.0  # the spikes of the cluster of rank r count with this, over (1 + r)^2

_WEIGHT_STEPS = 20  # of a grid from 0 to 1
_CLEAR_GAIN = 1.5  # standard errors; for less, the weight is 0
_FEW_BLOCKS = 10  # with so few it takes twice that, since their standard error is itself uncertain
_USUAL_WEIGHT, _WEIGHT_SPREAD = 0.7, 0.075  # a Gaussian prior, from validation folds of recordings that gain
_INDEPENDENT_WAITS = 3  # bins further apart than this many mean waits count as independent
_LEAST_BLOCK = 10  # bins; residuals can be slow even where the latents are fast, as in fMRI
_FORECAST_WAITS, _FORECAST_SHARE = 10, 0.25  # the length of a stretch, and its end that is forecast
_FAMILIAR = 0.8  # the share of the withheld bins that lie within the tolerance; some of the rest may be novel
_LEAST_TOLERANCE = 0.05  # nats a bin


class Harvest(NamedTuple):
    """What one day's training trials give.

    Attributes:
        blind: a copy of the model whose head was fitted again, without the withheld pieces.
        pieces: P of them, with N bins in all.
        behavior: (N, K) the columns of any guide in them.
        withheld: (P,) bool, the pieces that choose the weight.
        trajectories: one for each piece.
    """

    blind: ModelParts
    pieces: Batch
    behavior: Tensor
    withheld: Tensor
    trajectories: Trajectories


def learn_dynamics(days: TrainingSet, seed: int, inherited: State) -> None:
    """Fills any catalogues and calibrates any guides.

    All days get the same trajectories, after any that `inherit` gave. Each chooses its own weights.
    """
    # Too many bins are thinned, while several states remain to a mean wait.
    steps, wait = days.sum(lambda day: days.data[day].num_steps), days.first_model.process.mean_wait
    stride = inherited.get("stride", max(1, min(round(steps / MOST_STATES), int(wait / 2), _LONGEST_STRIDE)))
    harvests = days.team.for_own_days(lambda day: harvest(days.models[day], days.data[day], stride, seed))
    earlier = [Trajectories(**inherited["trajectories"])] if inherited else []
    offered = earlier + days.team.for_all_days(lambda day: harvests[day].trajectories.to("cpu"))
    days.team.for_own_days(
        lambda day: fill_catalogue(days.models[day], harvests[day], offered, len(earlier) + day, stride, seed)
    )


def inherit(fitted: ModelParts, trials: Sequence[Tensor]) -> State:
    """What a new day with those `trials` takes over, as plain data. If it repeats an old day, it replaces that."""
    catalogue = fitted.catalogue
    if not (catalogue and catalogue.num_states):
        return {}
    trajectories, repeated = catalogue.trajectories.to("cpu"), trial_ids(trials).tolist()
    if trials[0].shape[1] == fitted.num_channels:
        repeated += [match.id for match in Recognizer(fitted.signature).find(trials) if match.is_certain]
    is_repeated = torch.isin(trajectories.trial, torch.tensor(repeated)) & (trajectories.trial != NO_ID)
    of_other_days = ~torch.isin(trajectories.day, trajectories.day[is_repeated])
    return {"trajectories": trajectories.select(of_other_days)._asdict(), "stride": int(catalogue.stride)}


def one_in(period: int, count: int) -> Tensor:
    """(count,) bool, a random one of each `period` consecutive items."""
    items = torch.arange(count)
    return items % period == scramble(items // period + 1) % period


def harvest(model: ModelParts, data: TrialBatch, stride: int, seed: int) -> Harvest:
    """Infers pieces of the trials, and takes a state from every `stride` bins, up to about `MOST_STATES`.

    Each piece is inferred alone, so barring one trajectory removes all trace of its bins.
    """
    longest = min(round(_WAITS_A_PIECE * model.process.mean_wait), data.num_steps // _FEWEST_PIECES)
    data, ids = data.joined(model.guide), model.signature.ids
    places = sample_of(places_of_pieces(data.trials, max(_SHORTEST_PIECE, longest)), MOST_STATES * stride)
    with quietly(model):
        pieces, blind = pieces_at(guided(model), data, places), copy.deepcopy(model)
        withheld = thinned(pieces, one_in(_WITHHELD_EVERY, len(places)).to(ids.device), _MOST_WITHHELD)
        is_state = pieces.steps() % stride == 0
        moments = [series[is_state] for series in _blindfold(blind, pieces, withheld, seed)]
        z, behavior = pieces.rows.tensor_split([model.num_channels], 1)
        rescale_explained_variance(model, z[is_state], expected_observations(model.head, *moments[:2]))

        latents = moments[0]
        drive = latents[:, :0] if pieces.drive is None else model.process.frame.vectors(pieces.drive[is_state])
        at_states = behavior[is_state].to(latents)
        if model.guide:
            at_states = at_states.where(~at_states.isnan(), model.guide.mean(latents))
    numbers, first_bins = ids.new_tensor([(index, bins.start) for index, bins in places]).T
    trajectories = Trajectories(
        torch.stack(moments[::2], 1),
        lower_triangle(torch.stack(moments[1::2], 1)),
        drive,
        at_states,
        (pieces.lengths - 1) // stride + 1,
        first_bins == 0,
        ids.sum().expand(len(places)),
        ids[numbers],
        first_bins,
    )
    return Harvest(blind, pieces._replace(rows=z.contiguous()), behavior.double(), withheld, trajectories)


def _blindfold(model: ModelParts, pieces: Batch, withheld: Tensor, seed: int) -> list[Tensor]:
    """Infers the `pieces`, and then makes the head of `model` forget the `withheld` (P,) ones.

    One whole Newton step on the other pieces does that, at a fraction of a second fit's cost.

    Returns:
        The mean and the covariance of the latents, and those of their drift, in the N bins of all pieces.
    """
    model.engine = RaoBlackwellFilter(_PARTICLES, num_paths=_PATHS, backend=backend_of(model.engine))
    steps = int(pieces.lengths[~withheld].sum())
    learner, onlooker = DayLearner(model, steps), DayLearner(model, steps)
    onlooker.curves = []
    for curve in learner.curves:
        curve.refit_at_once()
    learned, moments = [], []
    for day, chosen in ((learner, ~withheld), (onlooker, withheld)):
        for batch in in_batches(pieces.select(chosen)):
            expectations, _ = day.expect(batch, seed, steps)
            moments.append(map(batch.pack, expectations.posterior[:4]))
            if day is learner:
                learned.append(expectations)
    if everything := merge(learned):
        learner.maximize(everything, 1, alone)
        learner.maximize_curves(everything, alone)
    order = pieces.per_row(withheld).argsort(stable=True).argsort()  # puts the withheld rows back among the others
    return [torch.cat(series)[order] for series in zip(*moments, strict=True)]


def fill_catalogue(
    model: ModelParts, harvested: Harvest, everyones: list[Trajectories], day: int, stride: int, seed: int
) -> None:
    """Gives any catalogue of `model` the trajectories of all days, and calibrates any guide.

    Those at the index `day` are the ones that it has `harvested` itself.
    """
    (blind, pieces, behavior, withheld, _), catalogue, guide = harvested, model.catalogue, model.guide
    if catalogue is None:
        with quietly(model):
            if guide:
                calibrate_guide(guide, blind, pieces, behavior, withheld, None, seed)
        return
    offered = Trajectories.join(everyones).to(withheld.device)
    first = sum(len(earlier.lengths) for earlier in everyones[:day])
    kept, mine = subsample(offered.lengths, MOST_STATES), slice(first, first + len(withheld))

    def fill(catalogue: Catalogue, wanted: Tensor, head: Head) -> None:
        """With the offered trajectories that are `wanted`, all of which must be `kept`."""
        catalogue.fill(
            **offered.select(wanted)._asdict(),
            cluster=cluster[wanted[kept].repeat_interleave(offered.lengths[kept])],
            nearness=nearness,
            stride=stride,
            covariance_share=_COVARIANCE_SHARE,
        )
        if (spike_sizes(head) > 0).any():
            used, earlier_states = pieces.select(wanted[mine]), (offered.lengths * wanted)[:first].sum()
            states = earlier_states + (used.steps() % stride == 0).cumsum(0) - 1
            catalogue.fill(gain=fit_gains(head, catalogue, used.rows, states))

    with quietly(model):
        cluster, nearness = cluster_states(model.head, offered.select(kept), model.process.mean_wait / stride)
        catalogue.clear()
        fill(catalogue, kept, model.head)
        chain = None
        if withheld.any():
            rest, blind_catalogue = kept.clone(), copy.deepcopy(catalogue)
            rest[mine] &= ~withheld
            fill(blind_catalogue, rest, blind.head)
            chain = Chain(blind_catalogue, model.signature, blind.head, model.process, backend_of(model.engine))
            choose_weights(catalogue, blind, chain, pieces.select(withheld), seed)
        if guide:
            calibrate_guide(guide, blind, pieces, behavior, withheld, chain, seed)
            # Measured behaviour is kept only where it serves the prediction.
            implied = guide.mean(catalogue.mean[:, 0])
            catalogue.fill(behavior=catalogue.behavior.where(guide.chain_weight > 0, implied))
        catalogue.drop_if_unused(guide.chain_weight if guide else None)


def cluster_states(head: Head, trajectories: Trajectories, wait: float) -> tuple[Tensor, Tensor]:
    """`Catalogue.cluster` and `nearness`, by k-means. `wait` is the mean wait, in states.

    States are alike if their rates and any guide are, and those a little earlier and later (a delay embedding), which
    tells a track's two directions apart. Counts enter by their square roots, whose noise is the same at every rate.
    """
    rates, sizes = state_rates(head, *trajectories[:2]), spike_sizes(head)
    features = torch.where(sizes > 0, 2 * (rates / sizes).clamp(min=0).sqrt(), head.standardize(rates))
    features = torch.cat([features, trajectories.behavior], 1).double()
    features -= features.mean(0)
    behavior = features[:, head.num_channels :]
    behavior *= _GUIDE_SPREAD / (behavior.square().mean(0).sqrt() + 1e-300)
    features = components(features, _COMPONENTS)

    lag = max(1, round((_GUIDED_LAG if behavior.numel() else _LAG) * wait))
    features = torch.cat([shifted(features, trajectories.lengths, shift) for shift in (-lag, 0, lag)], 1)
    count = max(1, min(_MOST_CLUSTERS, len(rates) // _STATES_A_CLUSTER))
    centers = kmeans(features[scramble(torch.arange(len(rates))).argsort()], count)
    return nearest_center(features, centers), torch.cdist(centers, centers).argsort(stable=True).argsort()


def fit_gains(head: Head, catalogue: Catalogue, z: Tensor, states: Tensor) -> Tensor:
    """`Catalogue.gain`, from the counts `z` (N, M) of the bins that those `states` (N,) stand for.

    A head sees the latents alone, whereas a cluster also knows where they came from and where they go. A neuron's gain
    in it is the posterior mean of a Gamma-Poisson model, `(spikes + k) / (expected spikes + k)`. Cross-validation over
    trajectories chooses the prior's pseudo-count `k`, or no gains at all.
    """
    trajectories, count, sizes = catalogue.trajectories, len(catalogue.nearness), spike_sizes(head)
    rates, z = state_rates(head, *trajectories[:2]) / sizes, z / sizes  # channels without spikes get the gain 1
    cells = (trajectories.owners() % _GAIN_FOLDS * count + catalogue.cluster)[states]
    terms = torch.stack([z.to(rates), rates[states] * ~z.isnan()]).nan_to_num_()
    sums = sum_by(cells.expand(2, -1), terms, _GAIN_FOLDS * count)
    sums = sums.unflatten(1, (_GAIN_FOLDS, count))  # of the spikes, and of the expected spikes
    pooled = (_BORROWING / (1 + catalogue.nearness.to(rates)) ** 2).clamp(max=1) @ sums
    totals = pooled.sum(1)
    others = (totals[:, None] - pooled).clamp(min=0)

    def improvement(pseudo_count: float) -> float:
        gain = (others[0] + pseudo_count) / (others[1] + pseudo_count)
        return float((sums[0] * gain.log() - sums[1] * (gain - 1)).double().sum())

    best = max(_PSEUDO_COUNTS, key=improvement)
    return (totals[0] + best) / (totals[1] + best) if improvement(best) > 0 else rates.new_zeros(0)


def choose_weights(catalogue: Catalogue, model: ModelParts, chain: Chain, withheld: Batch, seed: int) -> None:
    """Sets the weights and the tolerance of `catalogue`.

    Neither the head of `model` nor the `chain` may have seen the `withheld` pieces.
    """
    head, block = model.head, max(_LEAST_BLOCK, round(_INDEPENDENT_WAITS * chain.wait))

    def predict(batch: Batch, is_hidden: Tensor) -> tuple[Tensor, ...]:
        """The hidden values, with NaN elsewhere; the SDE's and the chain's rates; and the chain's local shortfall."""
        seen = batch._replace(rows=batch.rows.masked_fill(is_hidden, math.nan))
        mean, covariance, _ = infer_pieces(model, seen, seed, passes=ROUGH_PASSES)
        values, log_probability = chain.smooth(seen)
        rates = expected_observations(head, mean, covariance), chain.summary(values).rates
        return batch.rows.where(is_hidden, math.nan), *rates, local_shortfall(chain, seen, mean, log_probability)

    # Each quarter of the channels is hidden in a copy of its own.
    folds = assign_folds(withheld, withheld.seeds(head, seed), model.latent_dim, witnesses(head))
    copies = tree_map_only(Tensor, lambda series: torch.cat([series] * NUM_FOLDS), withheld)
    z, by_sde, by_chain, shortfall = predict(copies, torch.cat([folds == fold for fold in range(NUM_FOLDS)]))
    # With all channels, the shortfall is that much larger than with three quarters of them.
    tolerance = max(_LEAST_TOLERANCE, float(shortfall.quantile(_FAMILIAR)) * NUM_FOLDS / (NUM_FOLDS - 1))
    where_familiar = by_sde + familiarity(shortfall, tolerance)[:, None] * (by_chain - by_sde)
    ahead = weight = best_weight(head, z, by_sde, where_familiar, block)

    # The SDE's forecasts leave the manifold, so where the chain is the better of the two, it takes over.
    if weight < 0.5:
        longest = max(4, round(_FORECAST_WAITS * chain.wait))
        lengths = (bins.stop - bins.start for size in withheld.lengths.tolist() for bins in even_slices(size, longest))
        stretches = batch_of(withheld.rows, lengths, withheld.drive)
        is_late = stretches.steps() >= (1 - _FORECAST_SHARE) * stretches.per_row(stretches.lengths)
        z, by_sde, by_chain, _ = predict(stretches, is_late[:, None])
        clear = _CLEAR_GAIN * (1 if weight else 2)  # a second chance is also a second chance of a fluke
        ahead = max(weight, best_weight(head, z, by_sde, by_chain, block, clear))
    catalogue.fill(weight=weight, forecast_weight=1.0 if ahead >= 0.5 else ahead, tolerance=tolerance)


def log_score(head: Head, z: Tensor, rates: Tensor) -> Tensor:
    """(N,) the Poisson log likelihood of counts, or else minus half the standardised squared error."""
    poisson, gaussian = z * rates.clamp(min=1e-30).log() - rates, -0.5 * ((z - rates) / head.scale) ** 2
    sizes = spike_sizes(head)
    return torch.where(sizes > 0, poisson / sizes, gaussian).nansum(1).double()


def best_weight(head: Head, z: Tensor, sde: Tensor, chain: Tensor, block: int, clear: float = _CLEAR_GAIN) -> float:
    """The `w` for which `(1 - w) sde + w chain` best predicts `z`, all (N, M); 0 unless it clearly gains.

    The score's peak is flat, so few data place it badly, and it is shrunk toward the usual weight by its standard
    error. That is the sandwich estimate, from the score's sums over blocks of `block` bins.
    """
    step, grid = 1 / _WEIGHT_STEPS, range(_WEIGHT_STEPS + 1)
    scores = torch.stack([log_score(head, z, sde.lerp(chain.to(sde), index * step)) for index in grid])
    gains = torch.stack([bins.sum(1) for bins in (scores - scores[0]).split(block, 1)], 1)
    best, count = int(gains.sum(1).argmax()), gains.shape[1]
    halfway = gains[(best + 1) // 2]  # where the gain stands out more from its noise than at the peak
    if count <= 2 or not halfway.sum() > clear * (1 + _FEW_BLOCKS / count) * halfway.std() * count**0.5:
        return 0.0
    middle = min(max(best, 3), _WEIGHT_STEPS - 3)  # the ends' slopes rest on a few bins
    below, at, above = gains[middle - 2 : middle + 3 : 2]
    slopes, curvature = (above - below) / (4 * step), (2 * at - below - above).sum() / (2 * step) ** 2
    trust = float((1 / (1 + count * slopes.var() / (_WEIGHT_SPREAD * curvature) ** 2)).nan_to_num())
    # At twice the peak nothing would be gained.
    return min(trust * best * step + (1 - trust) * _USUAL_WEIGHT, 1.5 * best * step)
