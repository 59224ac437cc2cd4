"""The log likelihood of each bin at each of the catalogue's states."""

import torch
from torch import Tensor

from torch_hsde._utils.parallel import map_rows
from torch_hsde.heads.base import Head, working_dtype
from torch_hsde.heads.groups import counted_once, groups_of, with_loadings
from torch_hsde.heads.presets import is_preset
from torch_hsde.process.catalogue import Trajectories, symmetric

_MOST_TERMS = 2**20  # bins times states times channels, in one call of a head
_SPARSE = 0.2  # the share of bins with a spike, below which a sparse product is the quicker


class Evidence:
    """Serves any head, by calling it at the states' means `latents` (S, D). Observations `z` are (N, M)."""

    def __init__(self, head: Head, latents: Tensor) -> None:
        self.head, self.latents = head, latents

    def at_states(self, z: Tensor) -> Tensor:
        """(N, S), up to a term for each bin."""
        z = counted_once(self.head, z)
        size = max(1, _MOST_TERMS // (len(self.latents) * z.shape[1]))
        parts = [self.head.log_likelihood(own, self.latents.expand(len(own), -1, -1)) for own in z.split(size)]
        return torch.cat(parts).to(self.latents.dtype)

    def at(self, z: Tensor, y: Tensor) -> Tensor:
        """(N,) at each bin's own latent `y` (N, D), up to the same term."""
        return self.head.log_likelihood(counted_once(self.head, z), y[:, None])[:, 0].to(y.dtype)


class _ExponentialFamily(Evidence):
    """`log p(z) = sum over channels of t(z) eta - A(eta) + constant`, which for all states is one matrix product.

    Channels with correlated noise enter by their marginals.
    """

    def __init__(self, head: Head, latents: Tensor, rates: Tensor) -> None:
        super().__init__(head, latents)
        self.groups = [(part, own.likelihood.formulas(own, None, latents.dtype)) for part, own in with_loadings(head)]
        self.natural, self.partition = (part.T.contiguous() for part in self._natural_form(rates))
        self.total_partition = self.partition.sum(0)

    def _natural_form(self, rates: Tensor) -> list[Tensor]:
        forms = (formulas.natural_form(rates[:, channels]) for channels, formulas in self.groups)
        return [torch.cat(parts, 1) for parts in zip(*forms, strict=True)]

    def _statistic(self, z: Tensor) -> Tensor:
        return torch.cat([formulas.statistic(z[:, channels]) for channels, formulas in self.groups], 1)

    def at_states(self, z: Tensor) -> Tensor:
        z = counted_once(self.head, z)
        missing, statistic = z.isnan(), self._statistic(z).to(self.natural.dtype)
        if z.is_cpu and not torch.is_grad_enabled() and statistic.count_nonzero() < _SPARSE * statistic.numel():
            statistic = statistic.to_sparse()
        logs = torch.addmm(self.total_partition, statistic, self.natural, beta=-1)
        if (channels := missing.any(0).nonzero()[:, 0]).numel():
            logs = logs.addmm_(missing.index_select(1, channels).to(logs.dtype), self.partition[channels])
        return logs

    def at(self, z: Tensor, y: Tensor) -> Tensor:
        z = counted_once(self.head, z)
        natural, partition = self._natural_form(self.head.mean(y))
        return (self._statistic(z) * natural - ~z.isnan() * partition).sum(1).to(y.dtype)


def expected_observations(head: Head, mean: Tensor, covariance: Tensor) -> Tensor:
    """(N, M) `Head.predict`, a slice at a time."""
    return torch.cat(map_rows(head.predict, mean, covariance, row_size=head.row_size))


def state_rates(head: Head, trajectories: Trajectories) -> Tensor:
    """(S, M) the head's expected observations in each state."""
    mean, covariance = (part[:, 0].to(working_dtype(head.center)) for part in trajectories[:2])
    return expected_observations(head, mean, symmetric(covariance, head.latent_dim)).to(mean)


def evidence_of(head: Head, latents: Tensor, rates: Tensor) -> Evidence:
    """The quickest form for states with the means `latents` (S, D) and the expected observations `rates` (S, M)."""
    built_in = all(is_preset(own) for _, own in groups_of(head))
    return _ExponentialFamily(head, latents, rates) if built_in else Evidence(head, latents)
