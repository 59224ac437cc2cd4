"""Bins that no state of the model could have produced, such as a shock's or a saturated frame's. They count as missing.

A bin is judged in three steps, of which most need only the first: its channels are far out of their range on average;
it is brief, whereas a real burst goes on; and it stays wildly improbable wherever the latents are put.
"""

import warnings

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_hsde._utils.parallel import map_rows
from torch_hsde.heads.base import Head
from torch_hsde.inference.batch import Batch
from torch_hsde.process.latent import LatentProcess

LONGEST = 2  # bins; an artefact may straddle the edge of one
_FAR, _LOUD = 4.0, 0.25  # a mean excursion in standard deviations; the share of it at which a neighbour joins a run
_FEWEST_CHANNELS = 4
_REACH, _STEPS = 6.0, 12  # standard deviations of the training latents within which to search; the steps of that
_SURPRISE = 10.0  # nats for each channel, below a typical bin's


def without_artefacts(process: LatentProcess, head: Head, batch: Batch, causal: bool = False) -> Batch:
    """`batch` with NaN in its artefacts. If `causal`, no bin is judged by a later one, as in a stream."""
    if not ((sizes := excursions(head, batch.rows)) > _FAR).any():
        return batch
    around = pad(batch.unpack(sizes), (LONGEST, LONGEST)).unfold(1, 2 * LONGEST + 1, 1)
    wrong = are_artefacts(process, head, batch.rows, batch.pack(around)[:, : LONGEST + 1 if causal else None])
    if not wrong.any():
        return batch
    warn_of_artefacts()
    return batch._replace(rows=batch.rows.masked_fill(wrong[:, None], torch.nan))


def warn_of_artefacts() -> None:
    warnings.warn(
        "Single bins are wildly improbable under the model, as artefacts are, and are treated as missing. To keep "
        "them, build the head with screen_artefacts=False.",
        stacklevel=3,
    )


@torch.no_grad()
def excursions(head: Head, z: Tensor) -> Tensor:
    """(N,) the mean over the screened channels of `|z - center| / scale`, for `z` (N, M); 0 if few are observed."""
    is_screened = head.limit.isfinite().to(z)
    weights = is_screened / head.scale

    def mean(piece: Tensor) -> Tensor:
        distances = (piece - head.center).abs_()
        sums, counts = distances @ weights, is_screened.sum()
        if sums.isnan().any():
            counts = (~distances.isnan()).to(z) @ is_screened
            sums = distances.nan_to_num_() @ weights
        return torch.where(counts >= _FEWEST_CHANNELS, sums / counts, 0.0)

    return torch.cat(map_rows(mean, z, row_size=z.shape[1])) if len(z) > 64 else mean(z)


@torch.no_grad()
def are_artefacts(process: LatentProcess, head: Head, z: Tensor, around: Tensor) -> Tensor:
    """(N,) of `z` (N, M), given the `excursions` (N, k) of the `LONGEST` bins before each, its own, and any after."""
    own = around[:, LONGEST]
    if (wrong := own > _FAR).any():
        wrong &= ~(around > _LOUD * own[:, None]).unfold(1, LONGEST + 1, 1).all(2).any(1)
    if wrong.any():
        wrong[wrong.clone()] = _surprise(process, head, z[wrong].to(head.center)) > _SURPRISE
    return wrong


def _surprise(process: LatentProcess, head: Head, z: Tensor) -> Tensor:
    """(N,) by how much each bin's best log probability for each channel, within `_REACH`, is below a typical bin's."""
    (center, variance), frame, identity = process.envelope.to(z), process.frame, torch.eye(process.dim).to(z)
    axes, origin = frame.basis.to(z) * variance.sqrt(), frame.points(center).expand(len(z), -1)
    narrow = (1e-4 * axes @ axes.T).expand(len(z), -1, -1)
    place, best = torch.zeros_like(origin), head.log_likelihood(z, origin[:, None])[:, 0]
    for _ in range(_STEPS):  # Newton's method, in standard deviations and one at a time
        precision, gradient = (part.to(z) for part in head.pseudo_obs(z, origin + place @ axes.T, narrow))
        step = torch.linalg.solve_ex(axes.T @ precision @ axes + identity, gradient @ axes).result.nan_to_num()
        place = (place + step.renorm(2, 0, 1.0)).renorm(2, 0, _REACH)
        best = best.fmax(head.log_likelihood(z, (origin + place @ axes.T)[:, None])[:, 0])
    usual = head._buffers.get("_fill_values")
    typical = torch.where(z.isnan(), z, head.mean(origin) if usual is None else usual)
    return (head.log_likelihood(typical, origin[:, None])[:, 0] - best) / (~z.isnan()).sum(1)
