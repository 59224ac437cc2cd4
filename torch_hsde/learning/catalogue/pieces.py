"""Cuts the training trials into the pieces that become trajectories, and bounds their number."""

from collections.abc import Iterator, Sequence
from itertools import compress
from typing import NamedTuple

import torch
from torch import Tensor

from torch_hsde.data.batches import INFERENCE_STEPS, Place, group_by_length, places_of_pieces
from torch_hsde.inference.artefacts import without_artefacts
from torch_hsde.inference.batch import Batch, make_batch, standardized_inputs
from torch_hsde.inference.resampling import scramble
from torch_hsde.learning.model_parts import ModelParts

MOST_STATES = 12_000  # inference takes time in proportion
_LONGEST_STRIDE = 4
_WAITS_A_PIECE, _FEWEST_PIECES, _SHORTEST_PIECE = 50, 14, 4


class Piece(NamedTuple):
    """A trial or part of one: `z` (time, channels), and any `drive` (time, D) of inputs, as in a `Batch`.

    `place` is where it lies in the data. `guide` (time, K) holds the columns of a guide, once they are taken off `z`.
    """

    z: Tensor
    drive: Tensor | None
    place: Place
    guide: Tensor | None = None


def choose_stride(total_steps: int, wait: float) -> int:
    """The bins from one state to the next. Too many bins are thinned while several states remain to a mean `wait`."""
    return max(1, min(round(total_steps / MOST_STATES), int(wait / 2), _LONGEST_STRIDE))


def subsample(sizes: Tensor, most: int) -> Tensor:
    """(P,) bool, some of the items of those `sizes` (P,), with about `most` in all.

    They are spread through the recording at random. Even spacing could fall in step with a cycle of conditions.
    """
    order = scramble(torch.arange(len(sizes), device=sizes.device) + 1).argsort()
    return (sizes[order].cumsum(0) - sizes[order] < most)[order.argsort()]


def one_in(period: int, count: int) -> Tensor:
    """(count,) bool, a random one of each `period` consecutive items."""
    items = torch.arange(count)
    return items % period == scramble(items // period + 1) % period


def cut(model: ModelParts, trials: Sequence[Tensor], inputs: Sequence[Tensor] | None, stride: int) -> list[Piece]:
    """Pieces of the trials, on the model's device, which hold at most about `MOST_STATES`.

    Each is inferred alone, so barring one trajectory removes all trace of its bins.
    """
    wait = model.process.mean_wait
    longest = max(_SHORTEST_PIECE, min(round(_WAITS_A_PIECE * wait), sum(map(len, trials)) // _FEWEST_PIECES))
    places = sample_of(places_of_pieces(trials, longest), MOST_STATES * stride)
    return pieces_at(model, trials, inputs, places)


def sample_of(places: list[Place], most: int) -> list[Place]:
    """A `subsample` of about `most` bins."""
    return list(
        compress(places, subsample(torch.tensor([bins.stop - bins.start for _, bins in places]), most).tolist())
    )


def pieces_at(
    model: ModelParts, trials: Sequence[Tensor], inputs: Sequence[Tensor] | None, places: list[Place]
) -> list[Piece]:
    parts = [trials[index][bins] for index, bins in places]
    rows, lengths = make_batch(model.head, torch.cat(parts)[None]).rows, list(map(len, parts))
    batch = Batch.of_rows(rows, torch.tensor(lengths, device=rows.device), max(lengths))
    checked = without_artefacts(model.process, model.head, batch).rows.split(lengths)
    return [
        Piece(z, _drive(model, inputs[index], bins) if inputs else None, (index, bins))
        for z, (index, bins) in zip(checked, places, strict=True)
    ]


def _drive(model: ModelParts, inputs: Tensor, bins: slice) -> Tensor:
    """(time, D) in those `bins` of a trial with `inputs` (time, k), of which earlier ones still act."""
    response = model.process.response
    assert response is not None
    acting = inputs[None, max(0, bins.start - model.process.input_steps) : bins.stop]
    inside = torch.ones(acting.shape[:2], dtype=torch.bool, device=model.initialized.device)
    return response(standardized_inputs(model.process, acting, inside))[0, bins.start - bins.stop :]


def in_batches(pieces: list[Piece]) -> Iterator[tuple[list[int], Batch]]:
    """The indices of each group of pieces of similar length, and its batch."""
    for group in group_by_length([piece.z for piece in pieces], INFERENCE_STEPS):
        z, drives, *_ = zip(*(pieces[index] for index in group), strict=True)
        lengths = [len(own) for own in z]
        batch = Batch.of_rows(torch.cat(z), torch.tensor(lengths, device=z[0].device), max(lengths))
        yield group, batch if drives[0] is None else batch._replace(drive=torch.cat(drives))
