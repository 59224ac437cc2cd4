"""Runs a guide's plain decoder on the bins of a batch."""

from torch import Tensor

from torch_hsde.heads.base import Head, working_dtype
from torch_hsde.heads.guide import Decoded, Decoder
from torch_hsde.inference.batch import Batch
from torch_hsde.inference.chain.states import expected_observations


def completed(head: Head, z: Tensor, mean: Tensor, covariance: Tensor) -> Tensor:
    """`z` (N, M) with each NaN replaced by what `head` expects, given the latents' moments (N, D) and (N, D, D)."""
    if not (incomplete := z.isnan().any(1)).any():
        return z
    dtype, rows = working_dtype(head.center), z[incomplete]
    expected = expected_observations(head, mean[incomplete].to(dtype), covariance[incomplete].to(dtype))
    return z.index_put((incomplete,), rows.where(~rows.isnan(), expected.to(z)))


def decode_batch(decoder: Decoder, head: Head, batch: Batch, mean: Tensor, covariance: Tensor) -> Decoded:
    """Of the N bins of `batch`, whose latents have those moments."""
    terms = decoder.terms(completed(head, batch.rows, mean, covariance), ~batch.rows.isnan(), decoder.reliance())
    return decoder.decoded(batch.pack(decoder.over_time(batch.unpack(terms))))
