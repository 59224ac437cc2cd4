"""The Kalman steps of `inference.kalman`, on a tile in registers.

A pseudo-observation is taken in as D scalar observations, one for each column of its factor. That is the Cholesky
factorisation of `kalman.update` unrolled, and needs only rank-one updates. Nothing here uses `tl.dot`, whose
tensor cores round to TF32.
"""

import triton
import triton.language as tl

from torch_hsde.inference.backends.triton.layout import Block, Blocks, Mask, Model, Pointer, Size, Vector, block_offsets


@triton.jit
def _transposed(block: Block) -> Block:
    return tl.permute(block, (0, 2, 1))


@triton.jit
def _symmetric(block: Block) -> Block:
    return 0.5 * (block + _transposed(block))


@triton.jit
def _outer(left: Vector, right: Vector) -> Block:
    return left[:, :, None] * right[:, None, :]


@triton.jit
def bridge(wait: tl.tensor, remaining: tl.tensor, dtype: tl.constexpr) -> tuple[tl.tensor, tl.tensor]:
    """The pull `1 / r` and the variance's factor `r (n - r) / n` of the coming step; all (L,)."""
    shape = remaining.to(dtype) * (wait - remaining).to(dtype) / tl.maximum(wait, 1).to(dtype)
    return 1.0 / tl.maximum(remaining, 1).to(dtype), shape


@triton.jit
def advance(model: Model, state: Blocks, wait: tl.tensor, remaining: tl.tensor, width: tl.constexpr) -> Blocks:
    """Moves the state one step along the bridges of that `wait` (L,), with those steps `remaining` (L,)."""
    pull, shape = bridge(wait, remaining, state.y.dtype)
    index, diagonal = tl.arange(0, width), block_offsets(width) % (width + 1) == 0
    on_y = tl.where(diagonal, tl.load(model.variance + index)[None, None, :], 0.0)
    on_x = tl.where(diagonal, tl.load(model.variance + width + index)[None, None, :], 0.0)
    x = state.x + pull[:, None] * (state.m - state.x)
    pull = pull[:, None, None]
    stay = 1.0 - pull
    my, mx = state.my + state.mx, stay * state.mx + pull * state.mm
    xx = _symmetric(stay * (stay * state.xx + pull * state.mx) + pull * mx)
    return Blocks(
        state.y + state.x,
        x,
        state.m,
        _symmetric(state.yy + 2.0 * state.xy + state.xx) + on_y,
        stay * (state.xy + state.xx) + pull * my,
        xx + shape[:, None, None] * on_x,
        my,
        mx,
        state.mm,
    )


@triton.jit
def _feed_back(model: Model, on_y: Block, on_x: Block, dim: Size, width: tl.constexpr) -> Block:
    """`[on_y, on_x] feedback'`; all (L, W, W)."""
    index = tl.arange(0, width)[None, None, :]
    product = tl.full(on_y.shape, 0.0, on_y.dtype)
    for column in range(dim):
        row = model.feedback + column * width + index
        entries = tl.sum(on_y * tl.load(row) + on_x * tl.load(row + width * width), 2)
        product = tl.where(index == column, entries[:, :, None], product)
    return product


@triton.jit
def renew(model: Model, state: Blocks, due: Mask, row: tl.tensor, dim: Size, width: tl.constexpr) -> Blocks:
    """Replaces the mark by that of the mark table's `row` (L,) where `due` (L,)."""
    index, square = tl.arange(0, width), block_offsets(width)
    on_y, on_x = tl.load(model.feedback + square), tl.load(model.feedback + width * width + square)
    m = tl.sum(on_y * state.y[:, None, :] + on_x * state.x[:, None, :], 2)
    m += tl.load(model.mark_mean + row[:, None] * width + index[None, :], due[:, None], 0.0)
    my = _transposed(_feed_back(model, state.yy, _transposed(state.xy), dim, width))
    mx = _transposed(_feed_back(model, state.xy, state.xx, dim, width))
    in_block = due[:, None, None]
    mm = tl.load(model.mark_covariance + row.to(tl.int64)[:, None, None] * width * width + square, in_block, 0.0)
    mm = _symmetric(mm + _feed_back(model, my, mx, dim, width))
    m, mm = tl.where(due[:, None], m, state.m), tl.where(in_block, mm, state.mm)
    my, mx = tl.where(in_block, my, state.my), tl.where(in_block, mx, state.mx)
    return Blocks(state.y, state.x, m, state.yy, state.xy, state.xx, my, mx, mm)


@triton.jit
def update(
    state: Blocks,
    factor: Pointer,
    target: Pointer,
    live: Mask,
    innovation: Pointer,
    dim: Size,
    width: tl.constexpr,
) -> tuple[Blocks, tl.tensor]:
    """The state after a pseudo-observation, and the pseudo-observation's log likelihood (L,).

    Args:
        state: the tile.
        factor: (L,) pointers to (D, D), or (1,) if the lanes share a pseudo-observation.
        target: pointers to (D,), likewise.
        live: which of the pointers to follow; the other lanes see no pseudo-observation.
        innovation: None, or (L,) pointers to (D, 5, W). For each scalar observation, these receive the three
            parts of the gain, the whitener, and the residual followed by unused cells.
        dim: D.
        width: W.
    """
    y, x, m, yy, xy, xx, my, mx, mm = state
    index = tl.arange(0, width)[None, :]
    log_likelihood = tl.full((y.shape[0],), 0.0, y.dtype)
    for column in range(dim):
        loading = tl.load(factor[:, None] + index * dim + column, live[:, None] & (index < dim), 0.0)
        gain_y = tl.sum(yy * loading[:, None, :], 2)
        variance = 1.0 + tl.sum(gain_y * loading, 1)
        variance = tl.where(variance < 1.0, 1.0, variance)  # it is at least 1 but for rounding
        scale = tl.rsqrt(variance)
        scale *= 1.5 - 0.5 * variance * scale * scale  # a Newton step, as the hardware's root is approximate
        residual = (tl.load(target + column, live, 0.0) - tl.sum(y * loading, 1)) * scale
        log_likelihood -= 0.5 * (residual * residual + tl.log(variance))
        gain_y *= scale[:, None]
        gain_x = tl.sum(xy * loading[:, None, :], 2) * scale[:, None]
        gain_m = tl.sum(my * loading[:, None, :], 2) * scale[:, None]
        y += gain_y * residual[:, None]
        x += gain_x * residual[:, None]
        m += gain_m * residual[:, None]
        yy -= _outer(gain_y, gain_y)
        xy -= _outer(gain_x, gain_y)
        xx -= _outer(gain_x, gain_x)
        my -= _outer(gain_m, gain_y)
        mx -= _outer(gain_m, gain_x)
        mm -= _outer(gain_m, gain_m)
        if innovation is not None:
            record = innovation[:, None] + column * 5 * width + index
            vectors = gain_y, gain_x, gain_m, loading * scale[:, None]
            for place in tl.static_range(4):
                tl.store(record + place * width, vectors[place], live[:, None])
            tl.store(innovation + (column * 5 + 4) * width, residual, live)
    return Blocks(y, x, m, yy, xy, xx, my, mx, mm), log_likelihood


@triton.jit
def undo_update(message: Blocks, innovation: Pointer, live: Mask, dim: Size, width: tl.constexpr) -> Blocks:
    """Carries the message back across `update`, from what that wrote at the pointers `innovation` (L,)."""
    y, x, m, yy, xy, xx, my, mx, mm = message
    xm = _transposed(mx)
    for done in range(dim):
        column = dim - 1 - done
        record = innovation[:, None] + column * 5 * width + tl.arange(0, width)[None, :]
        gain_y = tl.load(record, live[:, None], 0.0)
        gain_x = tl.load(record + width, live[:, None], 0.0)
        gain_m = tl.load(record + 2 * width, live[:, None], 0.0)
        whitener = tl.load(record + 3 * width, live[:, None], 0.0)
        residual = tl.load(innovation + (column * 5 + 4) * width, live, 0.0)
        y += whitener * (residual - tl.sum(gain_y * y + gain_x * x + gain_m * m, 1))[:, None]
        # With h = N gain and the whitener a, which touches only y, N gains (1 + gain' h) a a' - a h' - h a'.
        pulled_y = tl.sum(yy * gain_y[:, :, None] + xy * gain_x[:, :, None] + my * gain_m[:, :, None], 1)
        pulled_x = tl.sum(xy * gain_y[:, None, :] + xx * gain_x[:, None, :] + xm * gain_m[:, None, :], 2)
        pulled_m = tl.sum(my * gain_y[:, None, :] + mx * gain_x[:, None, :] + mm * gain_m[:, None, :], 2)
        corner = 1.0 + tl.sum(gain_y * pulled_y + gain_x * pulled_x + gain_m * pulled_m, 1)
        pulled_y -= 0.5 * corner[:, None] * whitener
        yy -= _outer(pulled_y, whitener) + _outer(whitener, pulled_y)
        xy -= _outer(pulled_x, whitener)
        my -= _outer(pulled_m, whitener)
    return Blocks(y, x, m, _symmetric(yy), xy, xx, my, mx, mm)


@triton.jit
def _fold(model: Model, block: Block, dim: Size, width: tl.constexpr) -> tuple[Block, Block]:
    """`block feedback`, as its halves on `y` and on `x`; all (L, W, W)."""
    index = tl.arange(0, width)[None, None, :]
    on_y, on_x = tl.full(block.shape, 0.0, block.dtype), tl.full(block.shape, 0.0, block.dtype)
    for column in range(dim):
        row = model.feedback_transposed + column * width + index
        on_y = tl.where(index == column, tl.sum(block * tl.load(row), 2)[:, :, None], on_y)
        on_x = tl.where(index == column, tl.sum(block * tl.load(row + width * width), 2)[:, :, None], on_x)
    return on_y, on_x


@triton.jit
def undo_renew(model: Model, message: Blocks, due: Mask, dim: Size, width: tl.constexpr) -> Blocks:
    """Carries the message back across `renew`: where `due` (L,), all that it says of the mark moves to `(y, x)`."""
    y, x, m, yy, xy, xx, my, mx, mm = message
    square, in_block = model.feedback_transposed + block_offsets(width), due[:, None, None]
    moved = tl.where(in_block, m[:, None, :], 0.0)
    y += tl.sum(tl.load(square) * moved, 2)
    x += tl.sum(tl.load(square + width * width) * moved, 2)
    # With s = (y, x) and U = N_ms + N_mm feedback / 2, the block N_ss gains U' feedback and its transpose.
    through_y, through_x = _fold(model, mm, dim, width)
    on_yy, on_yx = _fold(model, _transposed(tl.where(in_block, my + 0.5 * through_y, 0.0)), dim, width)
    on_xy, on_xx = _fold(model, _transposed(tl.where(in_block, mx + 0.5 * through_x, 0.0)), dim, width)
    yy += 2.0 * _symmetric(on_yy)
    xy += on_xy + _transposed(on_yx)
    xx += 2.0 * _symmetric(on_xx)
    my, mx, mm = tl.where(in_block, 0.0, my), tl.where(in_block, 0.0, mx), tl.where(in_block, 0.0, mm)
    return Blocks(y, x, tl.where(due[:, None], 0.0, m), yy, xy, xx, my, mx, mm)


@triton.jit
def undo_advance(message: Blocks, pull: tl.tensor) -> Blocks:
    """Carries the message back across `advance`."""
    x, m = message.y + (1.0 - pull[:, None]) * message.x, message.m + pull[:, None] * message.x
    pull = pull[:, None, None]
    stay = 1.0 - pull
    xy, my = message.yy + stay * message.xy, message.my + pull * message.xy
    mx = message.mx + pull * message.xx
    xx = _symmetric(xy + stay * (message.xy + stay * message.xx))
    mm = _symmetric(message.mm + pull * (message.mx + mx))
    return Blocks(message.y, x, m, message.yy, xy, xx, my, my + stay * mx, mm)
