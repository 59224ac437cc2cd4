"""Whether the recording is the same throughout. The data's trials must be in their order of time."""

from itertools import combinations, pairwise

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_hsde._utils.parallel import parallel_map
from torch_hsde.analysis.sampling import Sample
from torch_hsde.data.batches import TrialBatch
from torch_hsde.data.compact import expanded
from torch_hsde.data.grouping import places_of_pieces
from torch_hsde.data.names import counted, listed, numbered
from torch_hsde.heads.groups import spike_sizes
from torch_hsde.model import HSDE

_FEWEST_TRIALS = 16
_SHORTEST_SESSION = 60.0, 1000  # seconds and bins; a shorter recording is like a trial, in which change is the signal
_BLOCKS, _FEWEST_BLOCKS = 24, 3  # of the session, and on either side of a change
_FAINT, _CLEAR_STEP = 0.1, 5.0  # a share of the channel's activity at other times; standard errors
_FEWEST_MISSED = 30  # spikes, since a sparse unit falls silent by chance
_DRIFT_SHARE, _DRIFT_LEVEL = 0.2, 1e-3


def _is_session(model: HSDE, data: TrialBatch) -> bool:
    seconds, bins = _SHORTEST_SESSION
    return len(data.trials) >= _FEWEST_TRIALS or data.num_steps >= max(bins, seconds / model.dt)


def lost_channels_doubt(model: HSDE, data: TrialBatch) -> str | None:
    """Names the channels that are nearly silent or flat in one part of the session and steadily active otherwise."""
    if not _is_session(model, data):
        return None
    sizes = spike_sizes(model.head).cpu()
    activity = _activity(data, sizes > 0)
    count = len(activity)
    runs = [
        run for run in combinations(range(count + 1), 2) if _FEWEST_BLOCKS <= run[1] - run[0] <= count - _FEWEST_BLOCKS
    ]
    inside = torch.tensor([[start <= block < stop for block in range(count)] for start, stop in runs]).view(-1, count)
    sides = torch.stack([inside, ~inside]).double()  # (2, runs, blocks)
    size, activity = sides @ activity.isfinite().double(), activity.nan_to_num()
    level, root = sides @ activity / size, sides @ activity.sqrt() / size  # roots have the same noise at any rate
    # A silent side has no variance of its own, but would have the other's if nothing had changed.
    error = (((level - root.square()) * size / (size - 1)).amax(0).clamp(min=0) * size.reciprocal().sum(0)).sqrt()
    missed = level.amax(0) * size.gather(0, level.argmin(0, keepdim=True))[0] * (data.num_steps / count) / sizes
    steps = (level.amin(0) < _FAINT * level.amax(0)) & (root.diff(dim=0)[0].abs() > _CLEAR_STEP * error)
    lost = (steps & ~(missed < _FEWEST_MISSED) & (size >= _FEWEST_BLOCKS).all(0)).any(0).nonzero()[:, 0].tolist()
    if not lost:
        return None
    names = model.channel_names or numbered("channel", model.num_channels)
    return (
        f"Activity vanishes or appears part of the way through the recording in {counted(len(lost), 'channel')} "
        f"({listed((names[channel] for channel in lost), 20)}), as when a unit is lost or split. A latent may stand "
        "for that alone. Unless the task changed there, leave them out, or set them to NaN where they are absent."
    )


def _activity(data: TrialBatch, are_spikes: Tensor) -> Tensor:
    """(blocks, M) in consecutive parts of the session: the mean of spikes, or the mean change of other signals."""
    longest = data.num_steps if len(data.trials) >= _FEWEST_TRIALS else max(2, data.num_steps // (2 * _BLOCKS))
    pieces = data.excerpts(places_of_pieces(data.trials, longest)).trials

    def mean(block: tuple[int, int]) -> Tensor:
        z = expanded(torch.cat(pieces[slice(*block)])).cpu()
        z = (
            z
            if are_spikes.all()
            else torch.where(are_spikes, z, pad(z.diff(dim=0).abs(), (0, 0, 1, 0), value=torch.nan))
        )
        return z.nanmean(0) if (plain := z.mean(0)).isnan().any() else plain

    edges = np.linspace(0, len(pieces), min(_BLOCKS, len(pieces)) + 1).round().astype(int)
    return torch.stack(parallel_map(mean, list(pairwise(edges)))).double()


def drift_doubt(model: HSDE, data: TrialBatch, sample: Sample) -> str | None:
    """Regresses time in the session on the latents. The F test counts each trial, or each piece of a long one, once.

    It is made within the blocks of a sorted file, since what tells its conditions apart is no drift.
    """
    from scipy.special import fdtrc  # slow to load

    if not _is_session(model, data):
        return None
    by_trial, blocks = len(data.trials) >= _FEWEST_TRIALS, [own.block for own in data.timing or ()]
    starts, latents = np.cumsum([0, *map(len, data.trials)]), sample.latents.double().cpu().numpy()
    places = [
        (starts[index] + bins.start * (not by_trial), blocks[index] if blocks else 0) for index, bins in sample.places
    ]
    time, block = np.repeat(places, sample.lengths, 0).T
    unit, rows = np.unique(time, return_inverse=True)[1], np.column_stack([latents, time / starts[-1]])
    overall = _explained(rows - rows.mean(0))
    for own in np.unique(block):
        rows[block == own] -= rows[block == own].mean(0)
    means = np.stack([np.bincount(unit, column) / np.bincount(unit) for column in rows.T], 1)
    dim, spare = model.latent_dim, len(means) - model.latent_dim - len(np.unique(block))
    if spare < 1 or (share := max(overall, _explained(rows))) < _DRIFT_SHARE:
        return None
    of_means = min(_explained(means), 1 - 1e-12)
    if fdtrc(dim, spare, of_means / dim / ((1 - of_means) / spare)) > _DRIFT_LEVEL:
        return None
    latent = np.argmax(np.abs(rows[:, -1] @ rows[:, :-1]) / np.linalg.norm(rows[:, :-1], axis=0).clip(1e-30))
    return (
        f"The latents follow the order of {'the trials' if by_trial else 'time in the session'} (R2 = {share:.2f}; "
        f"chiefly latent {latent}, counted from 0), as under drift, learning or a change of state. A condition or cue "
        "that is not spread evenly over the session will seem to have an effect; compare trials that are near in time."
    )


def _explained(rows: np.ndarray) -> float:
    """The R2 of the last of the centred columns of `rows` (N, D + 1), regressed on the others."""
    inputs, target = rows[:, :-1], rows[:, -1]
    return float(target @ inputs @ np.linalg.lstsq(inputs, target, rcond=None)[0] / max(target @ target, 1e-30))
