"""The filter's random choices, for all of an island's particles at once: ancestors and waits."""

import triton
import triton.language as tl

from torch_hsde.inference import resampling
from torch_hsde.inference.backends.triton.parameters import WaitLaw

_RESAMPLE_BELOW = tl.constexpr(resampling.RESAMPLE_BELOW)


@triton.jit
def _count_at_most(ordered: tl.tensor, size: tl.tensor, value: tl.tensor, live: tl.tensor) -> tl.tensor:
    """How many (S,) of the `size` sorted numbers at `ordered` are at most `value` (S,); 0 unless `live`."""
    count = tl.full(value.shape, 0, tl.int32)
    undecided = size
    while undecided > 0:
        stride = (undecided + 1) // 2
        count += tl.where(live & (tl.load(ordered + count + stride - 1, live, 0.0) <= value), stride, 0)
        undecided -= stride
    return count


@triton.jit
def choose_ancestors(
    log_weights: tl.tensor, uniform: tl.tensor, scratch: tl.tensor, particles: tl.tensor, span: tl.constexpr
) -> tuple[tl.tensor, tl.tensor]:
    """See `resampling.choose_ancestors`. `log_weights` (S,) is minus infinity past the last particle.

    The caller must pass a barrier before it next uses the S float64 cells at `scratch`.
    """
    particle, count = tl.arange(0, span), particles.to(tl.float64)
    weights = tl.exp(log_weights)
    # A mask and not a branch: threads that rounded the sum differently would part ways at the barrier.
    low = tl.where(particle < particles, tl.sum(weights * weights, 0), 0.0) * (count * _RESAMPLE_BELOW) > 1.0
    tl.store(scratch + particle, tl.cumsum(weights, 0) * count - uniform)
    tl.debug_barrier()
    drawn = _count_at_most(scratch, particles - 1, particle.to(tl.float64), low)
    return tl.where(low, drawn, particle), tl.where(low, -tl.log(count), log_weights)


@triton.jit
def draw_waits(law: WaitLaw, row: tl.tensor, uniform: tl.tensor, due: tl.tensor, support: tl.tensor) -> tl.tensor:
    """Waits (S,) from the table's `row` (S,) where `due` (S,), and 0 elsewhere."""
    cumulative = law.cumulative + row.to(tl.int64) * support
    return tl.where(due, _count_at_most(cumulative, support - 1, uniform, due) + 1, 0)


@triton.jit
def _repelled(
    law: WaitLaw,
    row: tl.tensor,
    column: tl.tensor,
    due: tl.tensor,
    history: tl.tensor,
    support: tl.tensor,
    window: tl.tensor,
    span: tl.constexpr,
) -> tl.tensor:
    """Unnormalised probabilities (S, C) of the table's columns `column` (1, C)."""
    probability = law.probability + row.to(tl.int64)[:, None] * support + column
    weights = tl.load(probability, due[:, None] & (column < support), 0.0)
    for age in range(window):
        earlier = tl.load(history + age * span, due, 0)[:, None]
        gap = (column + 1 - earlier).to(tl.float64)
        weights *= tl.where(earlier > 0, gap * gap / (gap * gap + tl.load(law.repulsion)), 1.0)
    return weights


@triton.jit
def draw_repelled_waits(
    law: WaitLaw,
    row: tl.tensor,
    uniform: tl.tensor,
    due: tl.tensor,
    history: tl.tensor,
    support: tl.tensor,
    window: tl.tensor,
    span: tl.constexpr,
) -> tl.tensor:
    """`draw_waits` under the repulsive prior. `history` (S,) points to the earlier waits, S cells apart."""
    piece: tl.constexpr = 4 if span <= 256 else 1
    columns = tl.arange(0, piece)[None, :]
    total = tl.full((span,), 0.0, tl.float64)
    for first in range(0, support, piece):
        total += tl.sum(_repelled(law, row, first + columns, due, history, support, window, span), 1)
    left, below = uniform * total, tl.full((span,), 0, tl.int32)
    for first in range(0, support, piece):
        weights = _repelled(law, row, first + columns, due, history, support, window, span)
        below += tl.sum((tl.cumsum(weights, 1) <= left[:, None]).to(tl.int32), 1)
        left -= tl.sum(weights, 1)
    return tl.where(due, tl.minimum(below + 1, support), 0)
