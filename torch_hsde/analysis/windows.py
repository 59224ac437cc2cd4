"""Infers a very long trial in overlapping windows, so that memory does not grow with its length.

Neighbours are cross-faded in the middle of their overlap, far from where either misses the data beyond its end.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator

import torch
from torch import Tensor

from torch_hsde.data.grouping import even_slices
from torch_hsde.heads.guide import Ranges

Trial = dict[str, Tensor]  # one trial's results by name, without padding and on the CPU

_OF_EVENTS, _OF_TRIALS = ("event_draw", "event_time", "event_mark"), ("log_evidence",)


def in_windows(
    infer: Callable[[slice], Trial], length: int, steps: int, margin: int, dt: float, guide: Ranges
) -> Iterator[Trial]:
    """Consecutive parts of a trial of that `length`, from windows of about `steps` bins and a `margin` on either side.

    By the Markov property, the evidence is that of the windows less that of their overlaps.
    """
    fading: Trial = {}
    for own in even_slices(length, max(steps, 8 * margin)):
        first, is_last = max(0, own.start - margin), own.stop == length
        found = infer(slice(first, min(length, own.stop + margin)))
        start, stop = max(0, own.start - margin // 2) - first, (length if is_last else own.stop - margin // 2) - first
        series = {name: values for name, values in found.items() if name not in (*_OF_EVENTS, *_OF_TRIALS)}
        for name, earlier in fading.items():
            later = series[name][start : start + margin]
            share = torch.linspace(0, 1, margin, dtype=later.dtype).view(-1, *[1] * (later.dim() - 1))
            later.copy_(_between(earlier, later, share, guide if name == "predicted_behavior" else {}))
        fading = {name: values[stop : stop + margin].clone() for name, values in series.items()}
        part = found | {name: values[start:stop] for name, values in series.items()}
        part["event_time"] = found["event_time"].double() + first * dt  # float32 would blur hours by milliseconds
        bins = (part["event_time"] / dt).round()
        part |= {name: part[name][(bins >= own.start) & (bins < own.stop)] for name in _OF_EVENTS}
        if own.start:
            part["log_evidence"] = found["log_evidence"] - infer(slice(first, own.start + margin))["log_evidence"]
        yield part


def _between(earlier: Tensor, later: Tensor, share: Tensor, ranges: Ranges) -> Tensor:
    """That `share` (time, 1, ...) of the way. Columns that are angles by their `ranges` take the shorter arc."""
    values = earlier.lerp(later, share)
    for column, ends in enumerate(ranges.values()):
        if ends:
            start, turn = earlier[:, column], ends[1] - ends[0]
            arc = (later[:, column] - start + turn / 2) % turn - turn / 2
            values[:, column] = (start + share[:, 0] * arc - ends[0]) % turn + ends[0]
    return values


def join(parts: Iterable[Trial], length: int) -> Trial:
    """The trial of that `length` that the `parts` make up. No series is ever held twice."""
    whole, rest, first = Trial(), defaultdict(list), 0
    for part in parts:
        for name, values in part.items():
            if name in (*_OF_EVENTS, *_OF_TRIALS):
                rest[name].append(values)
                continue
            if not first:
                whole[name] = values.new_empty(length, *values.shape[1:])
            whole[name][first : first + len(values)] = values
        first += len(part["latents"])
    draws = [
        (number, own == draw)
        for draw in torch.cat(rest["event_draw"]).unique()
        for number, own in enumerate(rest["event_draw"])
    ]
    for name in _OF_EVENTS:
        found = rest.pop(name)
        whole[name] = torch.cat([found[number][own] for number, own in draws] or found)
    return whole | {
        name: torch.stack(own).sum() if name == "log_evidence" else torch.stack(own).any() for name, own in rest.items()
    }
