"""The catalogue as a head sees it: the chain's states with their rates, each bin's evidence, and the posterior."""

import copy
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import diagonal
from torch.nn.functional import embedding
from torch.utils._pytree import tree_map_only

from torch_hsde._utils.parallel import map_rows, parallel_map, send
from torch_hsde.heads.arrays import indices, outer
from torch_hsde.heads.bands import rate_std
from torch_hsde.heads.base import Head, working_dtype
from torch_hsde.heads.groups import counted_once, groups_of, with_loadings
from torch_hsde.heads.presets import is_preset
from torch_hsde.inference.batch import Batch
from torch_hsde.inference.chain.markov import Transitions, forward_backward
from torch_hsde.inference.signature import Recognizer, Signature
from torch_hsde.process.catalogue import Catalogue, lower_triangle, symmetric
from torch_hsde.process.latent import LatentProcess

TEMPERING = 0.5  # of the evidence: a state is only near the true latent, so its rates are not to be trusted in full
SPELL = 64  # bins for which a set of barred trajectories holds
_BARRED = 1e4  # nats
_MOST_TERMS = 2**20  # bins times states times channels, in one call of a head
_SPARSE = 0.2  # the share of bins with a spike, below which a sparse product is the quicker
_CPU_ENTRIES, _DEVICE_ENTRIES = 2**15, 2**22  # trials times states in one step
_LEAST_UNDRIVEN = 0.01  # of the latents' variance


def expected_observations(head: Head, mean: Tensor, covariance: Tensor) -> Tensor:
    """(N, M) `Head.predict`, a slice at a time."""
    return torch.cat(map_rows(head.predict, mean, covariance, row_size=head.row_size))


def state_rates(head: Head, mean: Tensor, covariance: Tensor) -> Tensor:
    """(S, M) the head's expected observations in states with that `mean` and `covariance`, as in `Trajectories`."""
    latents = mean[:, 0].to(working_dtype(head.center))
    return expected_observations(head, latents, symmetric(covariance[:, 0].to(latents), head.latent_dim)).to(latents)


class Evidence:
    """The log likelihood of bins `z` (N, M). It serves any head, by calling it at the states' `latents` (S, D)."""

    def __init__(self, head: Head, latents: Tensor) -> None:
        self.head, self.latents = head, latents

    def at_states(self, z: Tensor) -> Tensor:
        """(N, S), up to a term for each bin."""
        size = max(1, _MOST_TERMS // (len(self.latents) * z.shape[1]))
        logs = [self.head.log_likelihood(bins, self.latents.expand(len(bins), -1, -1)) for bins in z.split(size)]
        return torch.cat(logs).to(self.latents)

    def at(self, z: Tensor, y: Tensor) -> Tensor:
        """(N,) at each bin's own latent `y` (N, D), up to the same term."""
        return self.head.log_likelihood(z, y[:, None])[:, 0]


class _ExponentialFamily(Evidence):
    """`log p(z) = sum over channels of t(z) eta - A(eta) + constant`, which for all states is one matrix product.

    Channels with correlated noise enter by their marginals.
    """

    def __init__(self, head: Head, rates: Tensor) -> None:
        self.head = head
        self.groups = [
            (channels, group.likelihood.formulas(group, None, rates.dtype)) for channels, group in with_loadings(head)
        ]
        self.natural, self.partition = (table.T.contiguous() for table in self._natural_form(rates))
        self.total_partition = self.partition.sum(0)

    def _natural_form(self, rates: Tensor) -> list[Tensor]:
        """`eta` and `A(eta)`, both (n, M)."""
        forms = (formulas.natural_form(rates[:, channels]) for channels, formulas in self.groups)
        return [torch.cat(tables, 1) for tables in zip(*forms, strict=True)]

    def _statistic(self, z: Tensor) -> Tensor:
        return torch.cat([formulas.statistic(z[:, channels]) for channels, formulas in self.groups], 1)

    def at_states(self, z: Tensor) -> Tensor:
        missing, statistic = z.isnan(), self._statistic(z).to(self.natural)
        if z.is_cpu and not torch.is_grad_enabled() and statistic.count_nonzero() < _SPARSE * statistic.numel():
            statistic = statistic.to_sparse()
        logs = torch.addmm(self.total_partition, statistic, self.natural, beta=-1)
        if not z.is_cpu:  # asking for the gaps would be a wait
            logs.addmm_(missing.to(logs), self.partition)
        elif (has_gaps := missing.any(0)).any():
            logs.addmm_(missing[:, has_gaps].to(logs), self.partition[has_gaps])
        return logs

    def at(self, z: Tensor, y: Tensor) -> Tensor:
        natural, partition = self._natural_form(self.head.mean(y))
        return (self._statistic(z) * natural - ~z.isnan() * partition).sum(1)


def evidence_of(head: Head, latents: Tensor, rates: Tensor) -> Evidence:
    """The quickest form for states with the means `latents` (S, D) and the expected observations `rates` (S, M)."""
    is_built_in = all(is_preset(group) for _, group in groups_of(head))
    return _ExponentialFamily(head, rates) if is_built_in else Evidence(head, latents)


class Summary(NamedTuple):
    """The chain's posterior of N bins. The first four are as in `Posterior`.

    Attributes:
        rates: (N, M) the expected observations.
        behavior: (N, 2, K) the mean and variance of a guide's columns, if there is one.
    """

    mean: Tensor
    covariance: Tensor
    drift_mean: Tensor
    drift_covariance: Tensor
    rates: Tensor
    behavior: Tensor | None

    def output(self, name: str) -> Tensor:
        """The field that an encoder's `output` of that name gives."""
        return self.drift_mean if name == "drift" else getattr(self, name)


class Chain:
    """Tables that follow from a model's `catalogue`, `signature`, `head` and `process`, none of which may change.

    Attributes:
        values: (S, V) what is averaged over the states: the first and second moments of Y and X, those of any
            guide, and the rates.
        rates: (S, M) the last of those columns.
    """

    def __init__(
        self, catalogue: Catalogue, signature: Signature, head: Head, process: LatentProcess, backend: str
    ) -> None:
        self.head, self.dim, self.dtype = head, head.latent_dim, working_dtype(head.center)
        self.frame, self.wait = process.frame, process.mean_wait
        self.catalogue = catalogue = copy.deepcopy(catalogue).to(self.dtype)
        self.weight, self.forecast_weight = float(catalogue.weight), float(catalogue.forecast_weight)
        self.tolerance, self.covariance_share = float(catalogue.tolerance), float(catalogue.covariance_share)
        self.transitions = Transitions.of(catalogue, self.wait, self.dtype, backend)

        # Where each trajectory lay in the training data, so that a trial can be kept from recalling itself.
        mean, covariance, drive, behavior, lengths, *_, trial_ids, first_bins = catalogue.trajectories
        self.recognizer, self.owners = Recognizer(signature), torch.repeat_interleave(lengths)
        self.trial_ids, self.first_bins = trial_ids.cpu(), first_bins.cpu()
        self.last_bins = (first_bins + (lengths - 1) * catalogue.stride).cpu()

        # Centred, so that the variances keep their digits when the squared means are taken off.
        self.center, self.usual_behavior = mean.mean(0), behavior.mean(0)
        offsets, behavior = mean - self.center, behavior - self.usual_behavior
        self.added_covariance = _unspread_covariance(mean, covariance, self.covariance_share)
        moments = self.added_covariance + lower_triangle(outer(offsets))
        rates = self.with_gains(state_rates(head, mean, covariance))
        self.values = torch.cat([offsets.flatten(1), moments.flatten(1), behavior, behavior**2, rates], 1)
        self.rates = self.values[:, -head.num_channels :]

        self.latents = mean[:, 0]
        self.evidence = evidence_of(head, self.latents, rates)
        if drive.numel():
            self.drive_metric = _drive_metric(self.latents, drive) / self.wait**0.5  # a mean wait of bins counts as one
            self.drives = drive @ self.drive_metric

    @cached_property
    def squared_rates(self) -> Tensor:
        """(S, M) the mean square of the standardised true rates in each state, which are as uncertain as the head."""
        head, belief = self.head, (self.latents, symmetric(self.added_covariance[:, 0], self.dim))
        deviation = self.with_gains(rate_std(head, *belief, expected_observations(head, *belief)))
        return (head.standardize(self.rates) ** 2 + (deviation / head.scale) ** 2).to(self.dtype)

    def with_gains(self, rates: Tensor) -> Tensor:
        """`rates` (S, M), times any gains of the states' clusters."""
        gain = self.catalogue.gain
        return rates * gain[self.catalogue.cluster] if gain.numel() else rates

    def summary(self, values: Tensor) -> Summary:
        """From means (N, V) of the `values`."""
        dim, columns = self.dim, len(self.usual_behavior)
        sizes = [2 * dim, dim * (dim + 1), columns, columns, self.head.num_channels]
        offsets, moments, behavior, squares, rates = values.split(sizes, 1)
        guide = torch.stack([behavior + self.usual_behavior, squares - behavior**2], 1) if columns else None
        offsets = offsets.unflatten(1, (2, dim))
        covariance = symmetric(moments.unflatten(1, (2, -1)), dim) - outer(offsets)
        mean = offsets + self.center
        return Summary(mean[:, 0], covariance[:, 0], mean[:, 1], covariance[:, 1], rates, guide)

    def input_evidence(self, drive: Tensor) -> Tensor:
        """(N, S) favours the states at which the inputs had added the same `drive` (N, D), which is as in a `Batch`."""
        place = self.frame.vectors(drive.to(self.dtype)) @ self.drive_metric
        return -0.5 * torch.cdist(place, self.drives) ** 2

    def log_likelihood(self, z: Tensor, drive: Tensor | None, barred: Tensor | None) -> Tensor:
        """(N, S), tempered, of bins `z` (N, M) with their `drive` (N, D) and their `barred` trajectories (N, P)."""
        logs = self.evidence.at_states(counted_once(self.head, z)).mul_(TEMPERING)
        if drive is not None:
            logs += self.input_evidence(drive)
        if barred is not None and (not barred.is_cpu or barred.any()):
            logs.sub_(barred.to(logs).index_select(1, self.owners), alpha=_BARRED)
        return logs

    def log_likelihood_in(self, batch: Batch, barred: Tensor | None, rows: Tensor) -> Tensor:
        """(n, B, S) that of those `rows` (n, B) of the batch; 0 for the row -1, which is padding and says nothing."""
        # Unlike indexing, a sparse embedding has a gradient that is no larger than these rows.
        numbers = rows.flatten().clamp(min=0)
        bins = tree_map_only(Tensor, partial(embedding, numbers, sparse=True), (batch.rows, batch.drive, barred))
        logs = self.log_likelihood(*bins).unflatten(0, rows.shape)
        if not logs.is_cpu:
            return logs.masked_fill_(rows[..., None] < 0, 0.0)
        logs[torch.where(rows < 0)] = 0  # a mask would cost a pass over all entries
        return logs

    def shortfall(self, z: Tensor, sde_mean: Tensor, log_probability: Tensor) -> Tensor:
        """(N,) the nats by which the chain explains bins `z` (N, M) worse than the SDE's mean (N, D) does.

        `log_probability` (N,) is the chain's tempered one of each bin, given those before it.
        """
        by_sde = self.evidence.at(counted_once(self.head, z), sde_mean.to(self.dtype))
        return by_sde.to(self.dtype) - log_probability / TEMPERING

    def barred_trajectories(self, batch: Batch) -> Tensor | None:
        """(N, P) True for a trajectory that was learned from a trial's own bins, in the bin's spell or next to it.

        A trial that recalled itself would get bands that are too narrow, and its hidden channels would leak into their
        prediction. None means that there is none.
        """
        lengths = batch.sizes()
        matches = set(self.recognizer.find(batch.given.cpu().split(lengths)))
        if not matches:
            return None
        spells = torch.arange(max(lengths) // SPELL + 1)[:, None]
        barred = torch.zeros(len(lengths), len(spells), len(self.trial_ids), dtype=torch.bool)
        for match in matches:
            first, last = self.first_bins + match.shift, self.last_bins + match.shift
            is_shared = (self.trial_ids == match.id) & (first < lengths[match.trial]) & (last >= 0)
            barred[match.trial] |= is_shared & (spells >= first // SPELL - 1) & (spells <= last // SPELL + 1)
        trials = batch.per_row(indices(len(lengths), batch.rows))
        return send(barred, trials.device)[trials, batch.steps() // SPELL]

    def groups(self, batch: Batch) -> list[tuple[Tensor, Tensor]]:
        """Trials of similar lengths, as many at a time as one step of the chain handles well.

        Each group has its trials' indices (B,), and the row (T, B) of each of their bins, which is -1 in padding.
        """
        rows = batch.unpack(indices(len(batch.rows), self.values), -1)
        order = batch.lengths.argsort(descending=True, stable=True)
        size = max(1, (_CPU_ENTRIES if rows.is_cpu else _DEVICE_ENTRIES) // len(self.values))
        groups = order.tensor_split(-(-len(order) // size))
        return [(trials, rows[trials, : batch.lengths[trials[0]]].T) for trials in groups]

    @torch.no_grad()
    def smooth(
        self, batch: Batch, uniforms: Tensor | None = None, values: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """The posterior means (N, V) of the `values`, and each bin's tempered log probability (N,) given earlier ones.

        With `uniforms` (B, T), the values are those along one draw. Other `values` (S, V) may be given.
        """
        values, barred = self.values if values is None else values, self.barred_trajectories(batch)
        means = values.new_empty(len(batch.rows) + 1, values.shape[1])  # the last row takes what padding gives
        log_probability = values.new_empty(len(means))

        def smooth_group(group: tuple[Tensor, Tensor]) -> None:
            trials, rows = group
            for bins, posterior, logs in forward_backward(
                self.transitions,
                lambda bins: self.log_likelihood_in(batch, barred, rows[bins]),
                rows.shape,
                None if uniforms is None else uniforms[trials, : len(rows)].T,
            ):
                means[rows[bins]], log_probability[rows[bins]] = posterior @ values, logs

        parallel_map(smooth_group, self.groups(batch), values.is_cpu)
        return means[:-1], log_probability[:-1]


def _unspread_covariance(mean: Tensor, triangles: Tensor, least_share: float) -> Tensor:
    """The part of the states' covariances, `triangles` (S, 2, T), that the spread of their means (S, 2, D) lacks.

    If a share `u` of a latent's variance stays uncertain, its means at one true value have the variance `u (1 - u)`.
    That leaves `u` of the error's variance `u`: little for a sharp latent, and all for one that the data do not show.
    """
    uncertain = diagonal(symmetric(triangles.mean(0), mean.shape[2]))
    share = (uncertain / (uncertain + mean.var(0, correction=0))).nan_to_num(1.0).clamp(min=least_share)
    return triangles * lower_triangle(outer(share.sqrt()))


def _drive_metric(latents: Tensor, drive: Tensor) -> Tensor:
    """(D, D) whitens a drive by the spread that the states' `latents` have without their `drive`, both (S, D)."""
    spread = (latents - drive).double().T.cov(correction=0)
    floor = _LEAST_UNDRIVEN * latents.var(0, correction=0) + 1e-12
    return torch.linalg.cholesky(spread + floor.diag()).inverse().T.to(latents)


class ChainCache:
    """Keeps a model's `Chain` while its values stay the same, since the states' rates cost more than a short trial."""

    kept: tuple[list[Tensor], Chain] | None = None

    def __reduce__(self) -> tuple:
        """A copy or a pickle of the model starts without one."""
        return ChainCache, ()

    def get(
        self, catalogue: Catalogue, signature: Signature, head: Head, process: LatentProcess, backend: str
    ) -> Chain:
        # Values, not version counters, which `.data` and inference mode pass by.
        modules, kept = (catalogue, signature, head, process), self.kept
        sources = [value for module in modules for value in module.state_dict().values() if isinstance(value, Tensor)]
        if not (kept and kept[1].transitions.backend == backend and _are_same(kept[0], sources)):
            with torch.inference_mode(False), torch.no_grad():
                self.kept = kept = list(map(Tensor.clone, sources)), Chain(*modules, backend)
        return kept[1]


def _are_same(kept: list[Tensor], present: list[Tensor]) -> bool:
    kinds = [[(tensor.device, tensor.dtype) for tensor in tensors] for tensors in (kept, present)]
    return kinds[0] == kinds[1] and all(map(torch.equal, kept, present))
