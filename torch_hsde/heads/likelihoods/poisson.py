"""Counts whose variance equals their mean: `log p(z) = z log(mean) - mean - log z!`.

Bursty channels get a quasi-likelihood (Wedderburn 1974), which is that divided by their overdispersion.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_hsde.heads.arrays import Array, split_missing
from torch_hsde.heads.base import channel_counts, channel_moments
from torch_hsde.heads.likelihoods.base import expectation, expected_derivatives
from torch_hsde.heads.likelihoods.counts import CountFormulas, Counts

_MOST_OVERDISPERSION = 3.0  # spikes stay below 2, bursts and all
_GROSS_OVERDISPERSION = 8.0  # in one channel, where a latent could not tell it from signal
_FEWEST_ZEROS = 0.25
_OUTLIERS = 3  # in each channel; so few large counts are no habit of bursting


@dataclass
class PoissonFormulas(CountFormulas):
    """Every log probability is divided by the `overdispersion` (M,), unless that is None."""

    overdispersion: Array

    def temper(self, values: Array) -> Array:
        return values if self.overdispersion is None else values / self.overdispersion

    def weigh(self, z: Array, like: Array) -> tuple[Array, Array]:
        seen, counts = split_missing(z, like)
        return self.temper(seen), self.temper(counts)

    def constant(self, z: Tensor) -> Tensor:
        return -self.temper(torch.lgamma(z.nan_to_num().to(self.unit.dtype) + 1)).sum(-1)

    def expected_log_probs(self, z: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
        seen, counts = self.weigh(z, mean)
        if self.exponential:
            return (counts * mean - seen * self.expected(mean, variance)).sum(-1)
        return expectation(lambda at: (counts * (own := self.count(at)).log() - seen * own).sum(-1), mean, variance)

    def derivatives(self, z: Array, mean: Array, variance: Array) -> tuple[Array, Array]:
        seen, counts = self.weigh(z, mean)
        if self.exponential:
            expected = seen * self.expected(mean, variance)
            return counts - expected, expected

        def slope(predictor: Array) -> Array:
            expected, growth = self.count_and_growth(predictor)
            return growth * (counts - seen * expected)

        return expected_derivatives(slope, mean, variance)

    def noise(self, expected: Array) -> Array:
        return expected / self.temper(1.0)

    def natural_form(self, expected: Tensor) -> tuple[Tensor, Tensor]:
        return self.temper(expected.log()), self.temper(expected)

    def kernel(self) -> tuple[str, list[Tensor]]:
        return f"poisson:{self.link}", [self.unit, self.temper(self.unit.new_ones(()))]


class Poisson(Counts):
    """See `PoissonHead`, whose `latent_dim` it reads."""

    latent_dim: int

    def formulas(self, head: Any, readout: Any, dtype: torch.dtype) -> PoissonFormulas:
        factor = self._buffers.get("overdispersion")
        link = vars(super().formulas(head, readout, dtype))
        return PoissonFormulas(**link, overdispersion=None if factor is None else factor.to(dtype))

    def log_prob(self, z: Tensor, predictor: Tensor) -> Tensor:
        expected = self.mean(predictor)
        return self.formulas(None, None, predictor.dtype).temper(z * expected.log() - expected - torch.lgamma(z + 1))

    def log_likelihood(self, z: Tensor, predictor: Tensor, fill_values: Tensor | None) -> Tensor:
        formulas, expected = self.formulas(None, None, predictor.dtype), self.mean(predictor)
        seen, counts = formulas.weigh(z, expected)
        return (expected.log() @ counts[..., None] - expected @ seen[..., None])[..., 0] + formulas.constant(z)[:, None]

    def sample(self, predictor: Tensor, generator: torch.Generator | None = None) -> Tensor:
        return torch.poisson(self.mean(predictor), generator)

    def initialize(self, z: Tensor) -> Tensor:
        if self.learns_loadings:
            self._buffers.pop("overdispersion", None)
            self._temper_bursts(z[:50_000])
        return super().initialize(z)

    def _temper_bursts(self, z: Tensor) -> None:
        if (z == 0).count_nonzero() < _FEWEST_ZEROS * channel_counts(z).sum():
            return
        z = z.minimum(z.nan_to_num().topk(min(len(z), _OUTLIERS + 1), dim=0).values[-1])
        shared, own = _overdispersion(z, self.latent_dim)
        factor = own.clamp(min=shared if shared > _MOST_OVERDISPERSION else 1.0)
        if (factor > 1).any():
            self._buffers["overdispersion"] = factor.to(self.knee)


def _overdispersion(z: Tensor, dim: int) -> tuple[Tensor, Tensor]:
    """The variance of `z` (N, M) from bin to bin, over a Poisson's.

    Returns:
        Its mean over what `dim` latents cannot explain; and (M,) each channel's own, where that is gross and most of
        its variance, or else 1.
    """
    (mean, deviation), changes = channel_moments(z), z.diff(dim=0)
    pairs = channel_counts(changes)
    products = (changes.nan_to_num_().T @ changes).double()
    noise, usable = products.diagonal() / (2 * pairs), (mean > 0) & (pairs > 0)
    scale = (2 * mean * pairs)[usable].rsqrt()
    variances = torch.linalg.eigvalsh(products[usable][:, usable] * scale.outer(scale))
    own = torch.where((noise > _GROSS_OVERDISPERSION * mean) & (noise > 0.7 * deviation.square()), noise / mean, 1.0)
    return variances[: max(1, len(variances) - dim)].mean().nan_to_num(), own
