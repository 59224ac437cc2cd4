"""What a model must beat: each hidden channel regressed on the Gaussian-smoothed others."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_hsde import Head
from torch_hsde._utils.ridge import Solver
from torch_hsde.analysis.cosmoothing import Score, folds_for, hide
from torch_hsde.data.batches import TrialBatch, places_of_pieces
from torch_hsde.heads.groups import spike_sizes
from torch_hsde.inference.batch import batch_of
from torch_hsde.learning.catalogue.pieces import sample_of
from torch_hsde.learning.first_guess import smooth

_PIECE, _MOST_STEPS = 500, 15_000  # of the training data
_WIDTHS = (0.5, 1, 2, 4, 8, 16, 32, 64)  # bins
_PENALTIES = (0.001, 0.01, 0.1, 0.3, 1.0, 3.0, 10.0, 100.0)  # for each bin, on inputs of unit variance
_FLOORS = (0.3, 0.1, 0.6)  # of a predicted rate, as a share of the mean; the penalty is chosen under the first


def score_smoothing(head: Head, train: TrialBatch, held: TrialBatch) -> Score:
    """On the `held` data, with the folds that `co_smooth` hides. The `head` only says how channels are scored."""
    train, score = train.excerpts(sample_of(places_of_pieces(train.trials, _PIECE), _MOST_STEPS)), Score(head)
    for fold in folds_for(head):
        hidden = hide(held, fold)
        expected = _predictions(head, hide(train, fold), hidden)
        score.add(expected, head.screen(torch.cat(hidden.targets or []).to(expected)))
    return score


def _predictions(head: Head, train: TrialBatch, test: TrialBatch) -> Tensor:
    """(N, M) of the targets of `test`, by ridge regression. The same channels must be hidden in `train`.

    The width, the penalty and the rates' floor are those that do best on the last quarter of the training data.
    """
    targets = head.screen(torch.cat(train.targets or []).to(head.center.device)).double()
    seen, hidden = ~torch.cat(train.trials).to(targets.device).isnan().all(0), ~targets.isnan().all(0)
    mean, is_rate = targets.nanmean(0).where(hidden, head.center), spike_sizes(head) > 0
    split = len(targets) * 3 // 4

    def features(data: TrialBatch, width: float) -> Tensor:
        z = head.standardize(head.screen(torch.cat(data.trials).to(targets.device)))[:, seen].float()
        return pad(smooth(batch_of(z, map(len, data.trials)), z, width).double(), (1, 0), value=1.0)

    def fitted(inputs: Tensor) -> Tensor:
        """(penalties, 1 + F, hidden channels), on the first bins."""
        deviations = (targets[: len(inputs)] - mean)[:, hidden]
        deviations = deviations.nan_to_num() / deviations.isfinite().double().mean(0).clamp(min=1e-3)
        solver = Solver(inputs.T @ inputs, [len(inputs) * penalty for penalty in _PENALTIES])
        return solver.weights(inputs.T @ deviations)

    def predicted(change: Tensor, floor: float) -> Tensor:
        values = mean.repeat(len(change), 1)
        values[:, hidden] += change
        return values.maximum(torch.where(is_rate, floor * mean + 1e-6 * head.scale, -torch.inf))

    def best_at(width: float) -> tuple[float, float, int, float]:
        inputs = features(train, width)
        changes = inputs[split:] @ fitted(inputs[:split])

        def scored(penalty: int, floor: float) -> tuple[float, float, int, float]:
            return Score(head).add(predicted(changes[penalty], floor), targets[split:]).gain, width, penalty, floor

        best = max(scored(penalty, _FLOORS[0]) for penalty in range(len(changes)))
        return max([best, *(scored(best[2], floor) for floor in _FLOORS[1:] if is_rate.any())])

    tried = []
    for width in _WIDTHS:
        tried.append(best_at(width))
        if max(tried) not in tried[-2:]:
            break
    _, width, penalty, floor = max(tried)
    return predicted(features(test, width) @ fitted(features(train, width))[penalty], floor)
