"""How well a guided model's results predict the behaviour that was measured."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from torch_hsde.data.angles import r_squared

if TYPE_CHECKING:
    from xarray import Dataset


class GuideScores(NamedTuple):
    """Of `predicted_behavior`, by name: its `r2`, and the `coverage` of its 95% bands, on that many new `trials`."""

    r2: dict[str, float]
    coverage: dict[str, float]
    trials: int


def score_guide(results: "Dataset") -> GuideScores | None:
    """On the trials that the fit never saw. None without any, or without a measured guide."""
    if "guide_name" not in results.coords or "behavior" not in results:
        return None
    fresh = np.flatnonzero(~results.is_training.values)
    scores = GuideScores({}, {}, len(fresh))
    for name, turn in results.guide_turn.to_series().items():
        if name not in results.behavior_name.values.tolist():
            continue
        truth, predicted, deviation = (
            results[series].sel({results[series].dims[2]: name}).values[fresh].ravel()
            for series in ("behavior", "predicted_behavior", "predicted_behavior_std")
        )
        if len(np.unique(truth[known := np.isfinite(truth)])) > 1:
            miss = (predicted - truth + turn / 2) % turn - turn / 2 if turn > 0 else predicted - truth
            scores.r2[name] = r_squared(truth, predicted, (0, turn) if turn > 0 else None)
            scores.coverage[name] = float((np.abs(miss) <= 1.96 * deviation)[known].mean())
    return scores if scores.r2 else None
