"""Takes the padding out of trials that are on their way to a fit."""

from torch_hsde.data.batches import TrialBatch
from torch_hsde.data.trials import blank_padding


def without_padding(batch: TrialBatch, recorded: list[slice] | None) -> TrialBatch:
    """`batch` with its inputs and guide, up to the end of each trial's `recorded` bins, and missing before them.

    Every trial keeps its place and its times, so one without data is a single missing bin.
    """
    if recorded is None:
        return batch
    guide = blank_padding(batch.guide, recorded) if batch.guide else None
    blanked = batch._replace(trials=blank_padding(batch.trials, recorded), guide=guide)
    return blanked.excerpts([(index, slice(0, max(bins.stop, 1))) for index, bins in enumerate(recorded)])
