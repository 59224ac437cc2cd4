"""Whether a day's latents tell the conditions apart as the other days' do.

Alignment turns and stretches each day toward the others, and all conditions share a time course, so any two days look
alike. The test takes that course out, and gives permuted labels the same alignment as the true ones.
"""

from math import nan
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import eigh
from torch.nn.functional import pad

from torch_hsde.analysis.sampling import Sample, infer_sample
from torch_hsde.averages import ConditionAverages
from torch_hsde.data.batches import TrialBatch, places_of_pieces
from torch_hsde.heads.guide import encode
from torch_hsde.learning.alignment import nearest_states
from torch_hsde.learning.catalogue.pieces import quietly
from torch_hsde.model import HSDE

_MOST_STEPS, _PIECE = 8000, 250
_PERMUTATIONS = 100
_CLEAR = 3.5  # standard deviations of the permutations' values, whose distribution is skewed


class Agreement(NamedTuple):
    """The Procrustes correlation of what tells the conditions apart, and its mean under a `control`."""

    correlation: float
    chance: float
    control: str
    is_at_chance: bool


def measure_agreement(model: HSDE, data: TrialBatch, others: ConditionAverages) -> Agreement | None:
    """Of a day's `data` with the averages of the `others`; None unless they share two conditions.

    The states of a guide are shifted in time instead of permuted.
    """
    grid, generator = others.grid, torch.Generator().manual_seed(0)
    if len(grid.conditions) < 2 or not data.cells:
        return None
    known = [index for index, cells in enumerate(data.cells) if grid.states or cells[0] >= 0]
    data = data.pick(known)._replace(inputs=None)  # which may hold the label
    places = places_of_pieces(data.trials, _PIECE if grid.states else data.num_steps)
    if not places:
        return None
    with quietly(model):
        sample = infer_sample(model, data, places, _MOST_STEPS, hides=False)
    lengths, pieces = torch.tensor(sample.lengths), data.excerpts(sample.places)
    if grid.states and model.guide and pieces.guide:
        cells = nearest_states(grid, encode(model.guide.ranges, torch.cat(pieces.guide).cpu()), lengths)
        shifts = len(cells) * (0.1 + 0.8 * torch.rand(_PERMUTATIONS, generator=generator))
        draws = [cells, *(cells.roll(int(shift)) for shift in shifts)]
    else:
        first_cells, bins = torch.stack(pieces.cells or [])[:, 0].cpu(), len(grid.bins)
        first_bins = first_cells % bins
        times = torch.cat(list(map(torch.arange, first_bins, first_bins + lengths)))
        conditions = first_cells - first_bins  # each as the cell of its first bin
        permuted = conditions[torch.rand(_PERMUTATIONS, len(conditions), generator=generator).argsort(1)]
        draws = [labels.repeat_interleave(lengths) + times for labels in (conditions, *permuted)]
    statistics = _correlations(sample, draws, others.to("cpu", torch.float64))
    true, null = statistics[0], statistics[1:]
    if not true.isfinite().all():
        return None
    null = null[null.isfinite().all(1)]
    correlation, covariance = (true - null.mean(0)) / null.std(0)
    # Few permuted trials keep much of the true pattern, and so of its correlation, but not of its size.
    is_clear = correlation > _CLEAR or (covariance > _CLEAR and correlation > 1)
    control = "the guide shifted in time" if grid.states else "permuted labels"
    return Agreement(float(true[0]), float(null[:, 0].mean()), control, not is_clear)


def _correlations(sample: Sample, draws: list[Tensor], others: ConditionAverages) -> Tensor:
    """(draws, 2) the correlation and the covariance, for each way to put the bins in cells (N,); -1 is none."""
    shape, latents = (len(others.grid.conditions), len(others.grid.bins), -1), sample.latents.double().cpu()
    moves = others.means - others.counts @ others.means / others.counts.sum()
    theirs = moves @ _whitening(others.spread + moves.T * others.counts @ moves / others.counts.sum())
    extended = pad(latents @ _whitening(torch.atleast_2d(latents.T.cov())), (1, 0), value=1.0)
    statistics = []
    for cells in draws:
        table = extended.new_zeros(others.grid.size + 1, extended.shape[1]).index_add_(0, cells + 1, extended)[1:]
        weight = (table[:, 0] * (others.counts > 0)).view(shape)
        both = torch.cat([table[:, 1:] / table[:, :1].clamp(min=1), theirs], 1).view(shape)
        common = (weight * both).sum(0) / weight.sum(0).clamp(min=1)
        ours, other = ((both - common) * weight.sqrt()).flatten(0, 1).chunk(2, 1)
        is_shared = ((weight > 0).sum(0) > 1).any()
        covariance = ((ours.T @ other).norm("nuc") / other.norm()).where(is_shared, nan)
        statistics.append(torch.stack([covariance / ours.norm(), covariance]))
    return torch.stack(statistics)


def _whitening(covariance: Tensor) -> Tensor:
    values, axes = eigh(covariance)
    return axes / values.clamp(min=1e-10 * values[-1] + 1e-30).sqrt()
