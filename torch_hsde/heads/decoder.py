"""A plain decoder of a guide: a linear filter of the channels in the bins around each one (a Wiener filter).

It errs differently from the model, so a weighted mean of the two can beat both (Bates and Granger 1969).
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_hsde._utils.buffers import ResizableBuffers


class Decoded(NamedTuple):
    """What a `decoder` reads in N bins.

    Attributes:
        columns: (N, K) its prediction of the guide's columns.
        presence: (N, K) 1 where all that it relies on was recorded, and 0 where none of that was.
    """

    decoder: "Decoder"
    columns: Tensor
    presence: Tensor


class Decoder(ResizableBuffers):
    """It is empty unless a fit found that it helps. The filter of each channel is a sum of W windows over L lags.

    Attributes:
        center: (M,) of the channels.
        scale: (M,) of the channels.
        windows: (W, L) each sums to 1. The earliest bin comes first.
        bins_ahead: how many of the lags lie in the future; 0 for a stream.
        slopes: (M, W, K) of the guide's columns on the scaled channels' means in the windows.
        intercept: (K,)
        variance: (K,) of its errors.
        weight: (K,) its share of the prediction, where nothing is missing.
        widening: (k,) takes the place of the guide's, to the extent that the decoder is present.
    """

    center: Tensor
    scale: Tensor
    windows: Tensor
    bins_ahead: Tensor
    slopes: Tensor
    intercept: Tensor
    variance: Tensor
    weight: Tensor
    widening: Tensor

    def __init__(self) -> None:
        super().__init__()
        for name in ("center", "scale", "windows", "slopes", "intercept", "variance", "weight", "widening"):
            self.register_buffer(name, torch.zeros(0))
        self.register_buffer("bins_ahead", torch.tensor(0))

    @property
    def is_empty(self) -> bool:
        return not self.slopes.numel()

    def reliance(self) -> Tensor:
        """(M, W, K) each slope's share of the variance of a column's prediction, were the channels white noise."""
        variances = self.slopes.double().square() * self.windows.double().square().sum(1)[:, None]
        return variances / variances.sum((0, 1)).clamp(min=torch.finfo(torch.float64).tiny)

    def terms(self, z: Tensor, is_recorded: Tensor, reliance: Tensor) -> Tensor:
        """(N, W, 2, K) what bins `z` (N, M) without NaN add to the prediction and to the presence, in each window."""
        scaled = (z - self.center) / self.scale
        prediction = torch.tensordot(scaled, self.slopes.to(scaled), 1)
        return torch.stack([prediction, torch.tensordot(is_recorded.to(scaled), reliance.to(scaled), 1)], 2)

    def over_time(self, terms: Tensor) -> Tensor:
        """The sums (B, T, 2, K) over the windows of `terms` (B, T, W, 2, K), which are 0 outside the trials."""
        ahead, steps, windows = int(self.bins_ahead), terms.shape[1], self.windows.to(terms)
        padded = pad(terms.movedim(2, -1), (0, 0, 0, 0, 0, 0, windows.shape[1] - 1 - ahead, ahead)).contiguous()
        return sum(
            ((padded @ shares)[:, lag : lag + steps] for lag, shares in enumerate(windows.T)), terms.new_zeros(())
        )

    def decoded(self, sums: Tensor) -> Decoded:
        """From the `sums` (N, 2, K) over the windows. The square makes it give way early as channels are lost."""
        return Decoded(self, sums[:, 0] + self.intercept.to(sums), sums[:, 1].clamp(0, 1).square())
