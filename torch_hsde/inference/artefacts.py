"""The one stage that takes artefacts for missing data. A trial's bins are judged by that trial and the model alone.

An artefact is one of these:

- a value that lies beyond its channel's `limit`;
- a lone frame, in which many continuous channels leap far out of their range and at once return;
- a brief bin whose channels are far out of their range on average, and which no state of the model could produce.

A channel's range includes the rare responses that training has confirmed as signal; see `learning.screening`.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_hsde._utils.parallel import map_rows
from torch_hsde.heads.arrays import identity_matrix
from torch_hsde.heads.base import Head, channel_range, warn_of_artefacts
from torch_hsde.heads.groups import signal_range, spike_sizes
from torch_hsde.inference.batch import Batch
from torch_hsde.process.latent import LatentProcess

LONGEST = 2  # bins; an artefact may straddle the edge of one
_FAR, _LOUD = 4.0, 0.25  # a mean excursion in standard deviations; the share of it at which a neighbour joins a run
_FEWEST_CHANNELS = 4
_LEAP, _LEAPING_SHARE = 1 / 20, 0.2  # of `Head.limit`, so 7 standard deviations; of the channels
_REACH, _STEPS = 6.0, 12  # standard deviations of the training latents within which to search; the steps of that
_SURPRISE = 10.0  # nats for each channel, below a typical bin's
_BINS = "single bins that are wildly improbable, such as a blank or saturated frame"


def without_artefacts(process: LatentProcess, head: Head, batch: Batch, causal: bool = False) -> Batch:
    """`batch` with NaN in its artefacts. If `causal`, no bin is judged by a later one, as in a stream."""
    return screening(process, head, batch, causal)()


def screening(process: LatentProcess, head: Head, batch: Batch, causal: bool = False) -> Callable[[], Batch]:
    """Takes the steps of `without_artefacts` that EM does not change, and gives a function that takes the rest."""
    z = batch.rows
    if not causal and (is_lone := lone_frames(head, batch)).any():
        z = z.masked_fill(is_lone[:, None] & _leap_sizes(head).isfinite(), torch.nan)
    screened = head.screen(z)
    is_suspect = brief_excursions(head, batch._replace(rows=screened), causal)
    has_suspects = bool(is_suspect.any())  # asked once, since a GPU is waited for

    def judge() -> Batch:
        clean = _without_improbable(process, head, screened, is_suspect) if has_suspects else screened
        if clean is not batch.rows:
            _warn(head, z)
        return batch._replace(rows=clean)

    return judge


class StreamScreen:
    """`without_artefacts` for the bins of `count` streams as they come. It warns only once."""

    def __init__(self, process: LatentProcess, head: Head, count: int) -> None:
        self.process, self.head, self.has_warned = process, head, False
        self.latest = torch.zeros(count, LONGEST + 1, dtype=torch.float64)  # the `_excursions` of the latest bins

    def restart(self, stream: int) -> None:
        self.latest = self.latest.index_fill(0, torch.tensor(stream), 0.0)

    def __call__(self, z: Tensor, is_within_limits: bool) -> Tensor:
        """One bin of each stream (count, M), with NaN in its artefacts."""
        screened = z if is_within_limits else self.head.screen(z)
        self.latest = torch.cat([self.latest[:, 1:], _excursions(self.head, screened)[:, None]], 1)
        screened = _without_improbable(self.process, self.head, screened, _is_brief_and_far(self.latest))
        if screened is not z and not self.has_warned:
            self.has_warned = True
            _warn(self.head, z)
        return screened


def _warn(head: Head, z: Tensor) -> None:
    channels = head.beyond_limits(z).nonzero()[:10, 0].tolist()
    which = f"values in channels {channels} lie far outside the range of the training data" if channels else _BINS
    warn_of_artefacts(f"{which}. To keep them, build the head with screen_artefacts=False")


def _distances(head: Head, z: Tensor) -> Tensor:
    """(N, M) of `z` from the channels' centres, or else from the range of the confirmed responses."""
    known = signal_range(head)
    return (z - (head.center if known is None else z.clamp(*known.to(z)))).abs_()


def _leap_sizes(head: Head) -> Tensor:
    """(M,) infinite for counts and events, which leap by their nature."""
    return _LEAP * head.limit.masked_fill(spike_sizes(head) > 0, torch.inf)


@torch.no_grad()
def lone_frames(head: Head, batch: Batch) -> Tensor:
    """(N,) bool, the bins in which many continuous channels leap, and in whose neighbours they do not."""
    z, sizes = batch.rows, _leap_sizes(head)
    if sizes.isinf().all() or not (_distances(head, channel_range(z)) > sizes).any():
        return z.new_zeros(len(z), dtype=torch.bool)

    def count(piece: Tensor) -> Tensor:
        leaps = _distances(head, piece) / sizes
        return torch.stack([(leaps > 1).sum(1), (leaps > 0.5).sum(1)], 1)

    far, astray = torch.cat(map_rows(count, z, row_size=z.shape[1])).T
    astray = pad(batch.unpack(astray), (1, 1))
    beside = batch.pack(astray[:, :-2] + astray[:, 2:])
    is_lone = (far >= max(2, _LEAPING_SHARE * int(sizes.isfinite().sum()))) & (beside < far / 4)
    return is_lone & batch.per_row(batch.lengths > 2)


def brief_excursions(head: Head, batch: Batch, causal: bool = False) -> Tensor:
    """(N,) bool, the bins that lie far out on average, and not in a run, as those of a real burst do."""
    sizes = _excursions(head, batch.rows)
    around = pad(batch.unpack(sizes), (LONGEST, LONGEST)).unfold(1, 2 * LONGEST + 1, 1)
    return _is_brief_and_far(batch.pack(around)[:, : LONGEST + 1 if causal else None])


@torch.no_grad()
def _excursions(head: Head, z: Tensor) -> Tensor:
    """(N,) the screened channels' mean `_distances` in standard deviations, for `z` (N, M); 0 if few are observed."""
    is_screened = head.limit.isfinite().to(z)
    weights = is_screened / head.scale

    def mean(piece: Tensor) -> Tensor:
        distances = _distances(head, piece)
        sums, counts = distances @ weights, is_screened.sum()
        if sums.isnan().any():
            counts = (~distances.isnan()).to(z) @ is_screened
            sums = distances.nan_to_num_() @ weights
        return torch.where(counts >= _FEWEST_CHANNELS, sums / counts, 0.0)

    return torch.cat(map_rows(mean, z, row_size=z.shape[1])) if len(z) > 64 else mean(z)


def _is_brief_and_far(around: Tensor) -> Tensor:
    """(N,) bool, given the `_excursions` (N, k) of the `LONGEST` bins before each, its own, and any after."""
    size = around[:, LONGEST]
    if not (is_far := size > _FAR).any():
        return is_far
    return is_far & ~(around > _LOUD * size[:, None]).unfold(1, LONGEST + 1, 1).all(2).any(1)


def _without_improbable(process: LatentProcess, head: Head, z: Tensor, is_suspect: Tensor) -> Tensor:
    """`z` (N, M) with NaN in those of the suspect bins (N,) that no state of the model could produce."""
    if not is_suspect.any():
        return z
    is_wrong = is_suspect.index_put((is_suspect,), _surprise(process, head, z[is_suspect].to(head.center)) > _SURPRISE)
    return z.masked_fill(is_wrong[:, None], torch.nan) if is_wrong.any() else z


@torch.no_grad()
def _surprise(process: LatentProcess, head: Head, z: Tensor) -> Tensor:
    """(N,) by how much each bin's best log probability for each channel, within `_REACH`, is below a typical bin's."""
    (center, variance), frame, identity = process.envelope.to(z), process.frame, identity_matrix(process.dim, z)
    axes, origin = frame.basis.to(z) * variance.sqrt(), frame.points(center).expand(len(z), -1)
    narrow = (1e-4 * axes @ axes.T).expand(len(z), -1, -1)
    place, best = torch.zeros_like(origin), head.log_likelihood(z, origin[:, None])[:, 0]
    for _ in range(_STEPS):  # Newton's method, in standard deviations and one at a time
        precision, gradient = (field.to(z) for field in head.pseudo_obs(z, origin + place @ axes.T, narrow))
        step = torch.linalg.solve_ex(axes.T @ precision @ axes + identity, gradient @ axes).result.nan_to_num()
        place = (place + step.renorm(2, 0, 1.0)).renorm(2, 0, _REACH)
        best = best.fmax(head.log_likelihood(z, (origin + place @ axes.T)[:, None])[:, 0])
    usual = head._buffers.get("_fill_values")
    typical = torch.where(z.isnan(), z, head.mean(origin) if usual is None else usual)
    return (head.log_likelihood(typical, origin[:, None])[:, 0] - best) / (~z.isnan()).sum(1)
