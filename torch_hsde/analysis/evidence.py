"""What each bin says about the latents, apart from any dynamics, so that an analysis can try a prior of its own.

That is the head's Gaussian pseudo-observation, taken once at the model's posterior. Two priors are then compared by
their likelihood of the same pseudo-observations, in trials that neither was fitted to.
"""

from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor
from torch.linalg import cholesky, eigh

from torch_hsde._utils.parallel import own_threads
from torch_hsde.analysis.results import as_recording, time_axis
from torch_hsde.analysis.sampling import light_engine
from torch_hsde.data import Recording, pad_trials
from torch_hsde.data.batches import INFERENCE_STEPS, TrialBatch, even_slices, group_by_length
from torch_hsde.data.chronology import timing_of
from torch_hsde.data.inputs import inputs_for, pad_inputs
from torch_hsde.inference.batch import driven, standardized_inputs
from torch_hsde.inference.engine import Training, require_sound, without_autocast
from torch_hsde.inference.kalman import apply, solve_lower
from torch_hsde.learning.catalogue.building import one_in
from torch_hsde.learning.catalogue.pieces import subsample
from torch_hsde.model import HSDE

LEVEL, _TRIVIAL = 0.01, 3  # of the held-out tests; and the nats in all that a longer fit alone may gain
_FEWEST_BINS = 60
_FAINT = 0.05  # a direction with less of the best one's information is left out, unless one bin resolves it
_LONGEST_GAP = 10  # bins without data, within a piece
_FEWEST_UNITS = 24  # trials, or else pieces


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

    def pieces(self, longest: int, most_bins: int) -> tuple[Bins, Tensor, Tensor]:
        """Cuts the used bins into pieces, and samples about `most_bins` of those.

        Returns:
            The pieces. Each one's unit (pieces,) for a test, which is its trial, or itself if trials are few.
            And (pieces,) bool, whether it is in the third of the units that is held out.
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
        return self.bins.in_pieces(bounds), units, one_in(3, len(bounds))[units]


@torch.no_grad()
def evidence_of(model: HSDE, data: object, inputs: object, where: ArrayLike | None = None) -> Evidence:
    """The arguments are those of `flow`."""
    if not isinstance(model, HSDE):
        raise TypeError(f"Give a model and then the data, not a {type(model).__name__} first.")
    recording = as_recording(data, model)
    trials = recording.stored
    inputs = inputs_for(model.input_names, recording if isinstance(data, Recording) else trials, inputs)
    time, first_bins, _ = time_axis(recording)
    is_chosen = _as_mask(where, len(trials), time)

    groups = group_by_length(trials, INFERENCE_STEPS)
    whole = TrialBatch(trials, inputs=inputs, timing=timing_of(recording))
    by_group = (_infer(model, whole.pick(group)) for group in groups)
    factor, target, mean, covariance, drivers, has_data = (
        torch.cat(series).cpu().double() for series in zip(*by_group, strict=True)
    )
    order = np.concatenate(groups)
    trial = order.repeat([len(trials[index]) for index in order])
    step = np.concatenate([first_bins[index] + np.arange(len(trials[index])) for index in order])
    is_chosen = is_chosen[trial, step]
    is_used = has_data.bool() & torch.from_numpy(is_chosen)
    is_first = (step == first_bins[trial]) | ~np.roll(is_chosen, 1)
    if (count := int(is_used[~is_first].sum())) < _FEWEST_BINS:
        raise ValueError(f"Only {count} of the chosen bins hold data and follow another; give at least {_FEWEST_BINS}.")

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


def _infer(model: HSDE, data: TrialBatch) -> list[Tensor]:
    """The fields of `Bins` for trials of similar length, in the process's own coordinates."""
    with without_autocast(model.initialized.device), own_threads():
        batch = model._batch(*pad_trials(data.trials), starts=data.starts())
        inputs = standardized_inputs(model.process, pad_inputs(data.inputs), batch.inside)
        batch = driven(model.process, batch, inputs)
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
    try:
        mask = everything & (True if where is None else where)
        return mask.transpose("trial", "time").values.astype(bool, casting="no")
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
