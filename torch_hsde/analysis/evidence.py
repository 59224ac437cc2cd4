"""What each bin says about the latents, apart from any dynamics, and whether that shows jumps.

A bin's evidence is the head's Gaussian pseudo-observation, taken once at the model's posterior. Two priors are compared
by their likelihood of the same pseudo-observations, in trials that neither was fitted to.

The prior of jumps is `y' = a y + x + noise` and `x' = b x + noise`, but for rare events. There the velocity `x` turns,
as at an inducing point, and the white latents `y` jump by N(0, I). In the alternative they only turn; beside a plain
random walk, every quick stretch would pass for a jump. Inference keeps a Kalman filter for each number of bins since
the last event (interacting multiple models; Blom and Bar-Shalom 1988).
"""

from itertools import chain, compress
from math import inf, log, nan
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor
from torch.linalg import cholesky, eigh
from torch.nn.functional import pad

from torch_hsde._utils.parallel import sum_by
from torch_hsde.analysis.posteriors import light_engine
from torch_hsde.analysis.results import time_axis, with_trials
from torch_hsde.data.batches import INFERENCE_STEPS, Place, TrialBatch, cut_into_runs, even_slices
from torch_hsde.data.inputs import pad_inputs
from torch_hsde.heads.arrays import outer, with_one
from torch_hsde.inference.batch import standardized_inputs
from torch_hsde.inference.engine import Training, require_sound
from torch_hsde.inference.kalman import Gaussian, apply, solve_lower, update
from torch_hsde.inference.resampling import scramble
from torch_hsde.learning.catalogue.pieces import pieces_at, quietly, subsample
from torch_hsde.model import HSDE

if TYPE_CHECKING:
    from xarray import DataArray

LEVEL, _TRIVIAL = 0.01, 3  # of the held-out tests; and the nats in all that a longer fit alone may gain
_FEWEST_BINS, _LONGEST_EXCERPT = 60, 1000  # in all; and of a long trial, which is inferred in excerpts
_FAINT = 0.05  # a direction with less of the best one's information is left out, unless one bin resolves it
_LONGEST_GAP = 10  # bins without data, within a piece
_FEWEST_UNITS = 24  # trials, or else pieces

# One filter is for each bin after a jump, and one for any longer time. Small jumps take many bins to show.
_FILTERS, _LEARNING_FILTERS = 24, 5
_PIECE, _MOST_BINS, _ITERATIONS = 50, 7500, 15  # for learning
_WINDOW, _MARGIN, _WINDOWS_AT_ONCE = 200, 25, 64  # for inference
_FIRST_RATE = 0.01
_FASTEST_DECAY = 0.3  # in a bin; with a velocity that died at once, a turn would be a jump


def eye(size: int) -> Tensor:
    return torch.eye(size, dtype=torch.float64)


class Bins(NamedTuple):
    """Float64 on the CPU, with the leading dimensions (N,), or (time, pieces) once they are `in_pieces`.

    Attributes:
        factor: (..., d, d) of the pseudo-observation `exp(-|target - factor' y|^2 / 2)`.
        target: (..., d).
        mean: (..., d) of a posterior of `y`.
        covariance: (..., d, d).
        inputs: (..., k) the standardised inputs and the model's response to them; k is 0 without any.
        is_used: (...) bool, whether the bin holds data and is among those that were asked for.
    """

    factor: Tensor
    target: Tensor
    mean: Tensor
    covariance: Tensor
    inputs: Tensor
    is_used: Tensor

    def in_pieces(self, bounds: Tensor) -> "Bins":
        """The rows from each first to each last of the `bounds` (pieces, 2), padded with zeros."""
        rows = bounds[:, 0] + torch.arange(int(bounds.diff().max()) + 1)[:, None]
        rows[rows > bounds[:, 1]] = -1
        return Bins._make(torch.cat([series, torch.zeros_like(series[:1])])[rows] for series in self)

    def select(self, pieces: Tensor) -> "Bins":
        """Those of its pieces where `pieces` (pieces,) holds."""
        return Bins._make(series[:, pieces] for series in self)


class Evidence(NamedTuple):
    """The N bins of a recording, in white coordinates along the d directions that its data determine.

    Attributes:
        bins: one trial after another.
        center: (D,) the latents in `infer`'s results are `center + axes y`, but for the other directions.
        axes: (D, d).
        whitening: (d, D) the way back.
        trial: (N,) of each bin in those results.
        step: (N,) its place on their time axis.
        time: that axis, in seconds.
        stretch: (N,) a number that changes at each new trial, and across bins that were not asked for.
    """

    bins: Bins
    center: Tensor
    axes: Tensor
    whitening: Tensor
    trial: NDArray
    step: NDArray
    time: NDArray
    stretch: NDArray

    def with_mean_response(self) -> "Evidence":
        """With d more inputs: the other trials' mean latents at the same time, or 0 in an uncut session."""
        bins, step = self.bins, torch.from_numpy(self.step)
        rows = with_one(bins.mean) * bins.is_used[:, None]
        others = sum_by(step, rows, len(self.time))[step] - rows
        response = others[:, :-1] / (others[:, -1:] + 1)
        return self._replace(bins=bins._replace(inputs=torch.cat([bins.inputs, response], 1)))

    def pieces(self, longest: int, most_bins: int) -> tuple[Bins, Tensor, Tensor]:
        """Cuts the used bins into pieces, and samples about `most_bins` of those.

        Returns:
            The pieces. Each one's unit (pieces,) for a test, which is its trial, or itself if trials are few.
            And the fold (pieces,) of that unit, at random from 0 to 2.
        """
        used = self.bins.is_used.numpy().nonzero()[0]
        is_break = (np.diff(self.stretch[used]) > 0) | (np.diff(used) > _LONGEST_GAP)
        runs = np.split(used, is_break.nonzero()[0] + 1)
        longest = min(longest, len(used) // _FEWEST_UNITS + 4, 2 * len(used) // len(runs))
        bounds = torch.tensor(np.array([run[bins][[0, -1]] for run in runs for bins in even_slices(len(run), longest)]))
        bounds = bounds[subsample(bounds.diff()[:, 0], most_bins)]
        trials, units = torch.from_numpy(self.trial)[bounds[:, 0]].unique(return_inverse=True)
        if len(trials) < _FEWEST_UNITS:
            units = torch.arange(len(bounds))
        return self.bins.in_pieces(bounds), units, (scramble(units // 3 + 1) - units) % 3


@torch.no_grad()
def evidence_of(
    model: HSDE, data: object, inputs: object, where: ArrayLike | None = None, most_bins: float = inf
) -> Evidence:
    """Of a sample of about `most_bins` chosen bins. The other arguments are those of `flow`."""
    if not isinstance(model, HSDE) or hasattr(data, "data_vars"):
        raise TypeError("Give a model and then the recording, as to infer, and not its results.")
    recording, whole = with_trials(data, model, inputs)
    time, first_bins, _ = time_axis(recording)
    is_chosen = _as_mask(where, len(recording), time)

    places = [(index, bins) for index, z in enumerate(whole.trials) for bins in even_slices(len(z), _LONGEST_EXCERPT)]
    sizes = torch.tensor([is_chosen[index, first_bins[index] :][bins].sum() for index, bins in places])
    _require_bins(int(sizes.sum()))
    places = list(compress(places, subsample(sizes, most_bins) & (sizes > 0)))
    lengths = [bins.stop - bins.start for _, bins in places]
    by_run = (_infer(model, whole, places[run]) for run in cut_into_runs(lengths, INFERENCE_STEPS))
    factor, target, mean, covariance, drivers, has_data = (
        torch.cat(series).cpu().double() for series in zip(*by_run, strict=True)
    )
    trial = np.repeat([index for index, _ in places], lengths)
    step = first_bins[trial] + np.r_[tuple(bins for _, bins in places)]
    is_chosen = is_chosen[trial, step]
    is_used = has_data.bool() & torch.from_numpy(is_chosen)
    is_first = (trial != np.roll(trial, 1)) | (step != np.roll(step, 1) + 1) | ~np.roll(is_chosen, 1)
    _require_bins(int(is_used[~is_first].sum()))

    # In white coordinates, a direction's information in one bin is its ratio of signal to noise.
    center = mean[is_used].mean(0)
    root = cholesky(mean[is_used].T.cov(correction=0) + covariance[is_used].mean(0))
    information, turn = eigh(root.T @ (factor @ factor.mT)[is_used].mean(0) @ root)
    turn = turn[:, information >= min(1, _FAINT * information[-1])]
    axes, whitening = root @ turn, turn.T @ root.inverse()

    # The other directions stay at their posterior means.
    white, slopes = (mean - center) @ whitening.T, axes.T @ factor
    gradient = apply(slopes, target - apply(factor.mT, mean))
    factor = cholesky(slopes @ slopes.mT + 1e-9 * eye(len(whitening)))
    target = solve_lower(factor, gradient) + apply(factor.mT, white)
    bins = Bins(factor, target, white, whitening @ covariance @ whitening.T, drivers, is_used)
    basis, origin = (tensor.cpu().double() for tensor in model.process.frame)
    coordinates = origin + basis @ center, basis @ axes, whitening @ basis.inverse()
    return Evidence(bins, *coordinates, trial, step, time, is_first.cumsum())


def _require_bins(count: int) -> None:
    if count < _FEWEST_BINS:
        raise ValueError(f"Only {count} of the chosen bins show a step of the latents; give at least {_FEWEST_BINS}.")


def _infer(model: HSDE, data: TrialBatch, places: list[Place]) -> list[Tensor]:
    """The fields of `Bins` at those `places`, in the process's own coordinates."""
    with quietly(model):
        batch = pieces_at(model, data, places)
        inputs = standardized_inputs(model.process, pad_inputs(data.excerpts(places).inputs), batch.inside)
        # As in training, the engine then returns its pseudo-observations.
        estimate = require_sound(light_engine(model)(model.process, model.head, batch, 0, Training(len(batch.rows))))
    assert estimate.pseudo_obs
    drivers = (
        batch.rows[:, :0] if inputs is None or batch.drive is None else torch.cat([batch.pack(inputs), batch.drive], 1)
    )
    return [*map(batch.pack, estimate.pseudo_obs), *estimate.marginals_in(batch), drivers, batch.observed()]


def _as_mask(where: ArrayLike | None, count: int, time: NDArray) -> NDArray:
    """(trial, time) bool."""
    import xarray

    everything = xarray.DataArray(np.ones((count, len(time)), bool), dims=("trial", "time"))
    where = True if where is None else where
    try:
        if not isinstance(where, xarray.DataArray) and np.ndim(where) == 1:  # its length must tell its dimension
            (name,) = (name for name, size in everything.sizes.items() if size == np.size(where))
            where = xarray.DataArray(np.asarray(where), dims=[name])
        return (everything & where).transpose("trial", "time").values.astype(bool, casting="no")
    except (TypeError, ValueError):
        raise ValueError(
            f"where must be True or False for each (trial, time), here {everything.shape}. Make it from the results of "
            "infer on the same recording, as in (results.time > 0) & (results.condition == 'left')."
        ) from None


def p_value_of(gains: Tensor, units: Tensor) -> float:
    """That the held-out pieces' `gains` (n,) in log likelihood are trivial or less, by a t test over `units`."""
    from scipy.stats import ttest_1samp  # slow to load

    sums = units.bincount(gains)[units.unique()]
    tempered = (sums - _TRIVIAL / len(sums)).asinh()  # so that one trial that is fitted badly cannot decide
    return float(np.nan_to_num(ttest_1samp(tempered, 0, alternative="greater").pvalue, nan=1))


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
    pieces, units, folds = evidence.pieces(_PIECE, _MOST_BINS)
    train, held = pieces.select(folds > 0), pieces.select(folds == 0)
    speeds = pieces.mean.diff(dim=0)[pieces.is_used[1:]].square().mean(0) + 1e-8
    logs = torch.stack([speeds, speeds / 10, speeds]).log().diag_embed()
    start = [logs, torch.stack([0 * speeds - 3, 0 * speeds]), logs.new_tensor(log(_FIRST_RATE))]
    with_jumps = _learn(train, start, 1)
    without = _learn(train, with_jumps, 0)  # from there, so that it has no less time to converge
    p_value = p_value_of(jump_filter(held, with_jumps, 1)[0] - jump_filter(held, without, 0)[0], units[folds == 0])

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
