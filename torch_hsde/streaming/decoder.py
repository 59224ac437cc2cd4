"""A guide's plain decoder, one bin at a time."""

import numpy as np
import torch

from torch_hsde.heads.decoder import Decoded, Decoder
from torch_hsde.inference.decoding import completed
from torch_hsde.streaming.filter import OnlineFilter


class OnlineDecoder:
    """Runs a causal `decoder` on `count` streams.

    Attributes:
        history: (count, L, W, 2, K) the `Decoder.terms` of the latest bins.
    """

    def __init__(self, decoder: Decoder, count: int) -> None:
        self.decoder, self.reliance = decoder.double(), decoder.reliance()
        windows, lags = decoder.windows.shape
        self.history = self.reliance.new_zeros(count, lags, windows, 2, len(decoder.intercept))

    def restart(self, index: int) -> None:
        """Forgets one stream's bins."""
        self.history = self.history.index_fill(0, torch.tensor(index % len(self.history)), 0.0)

    def take_in(self, rows: np.ndarray, online: OnlineFilter) -> None:
        """Moves on by the bin `rows` (count, M), which the filter `online` has just taken in."""
        z, is_recorded = torch.from_numpy(rows), torch.from_numpy(~np.isnan(rows))
        if not is_recorded.all():
            z = completed(online.head, z, torch.as_tensor(online.mean()), torch.as_tensor(online.covariance()))
        terms = self.decoder.terms(z, is_recorded, self.reliance)
        self.history = torch.cat([self.history[:, 1:], terms[:, None]], 1)

    def decoded(self) -> Decoded:
        """Of the latest bin."""
        return self.decoder.decoded(torch.tensordot(self.history, self.decoder.windows, ([1, 2], [1, 0])))
