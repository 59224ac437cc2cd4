"""The catalogue as a head sees it: the chain's states with their rates, and the posterior over them.

The log likelihood of each bin at each of the catalogue's states.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_hsde._utils.parallel import map_rows, parallel_map
from torch_hsde.heads.bands import rate_std
from torch_hsde.heads.base import Head, working_dtype
from torch_hsde.heads.groups import counted_once, groups_of, with_loadings
from torch_hsde.heads.presets import is_preset
from torch_hsde.inference.batch import Batch
from torch_hsde.inference.chain.markov import Transitions, forward_backward
from torch_hsde.inference.signature import Recognizer, Signature
from torch_hsde.process.catalogue import Catalogue, Trajectories, lower_triangle, symmetric
from torch_hsde.process.latent import LatentProcess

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


TEMPERING = 0.5  # of the evidence: a state is only near the true latent, so its rates are not to be trusted in full
_BARRED = 1e4  # nats
SPELL = 64  # bins for which a set of barred trajectories holds
_CPU_ENTRIES, _DEVICE_ENTRIES = 2**15, 2**22  # trials times states in one step
_LEAST_UNDRIVEN = 0.01  # of the latents' variance


class Summary(NamedTuple):
    """The posterior of N bins under the chain or the SDE. The first four are as in `Posterior`.

    Attributes:
        rates: (N, M) the expected observations.
        behavior: (N, 2, K) the mean and variance of a guide's columns, under the chain.
    """

    mean: Tensor
    covariance: Tensor
    drift_mean: Tensor
    drift_covariance: Tensor
    rates: Tensor
    behavior: Tensor | None = None

    def output(self, name: str) -> Tensor:
        """The field that an encoder's `output` of that name gives."""
        return self.drift_mean if name == "drift" else getattr(self, name)


def _second_moments(mean: Tensor) -> Tensor:
    return lower_triangle(mean[..., :, None] * mean[..., None, :])


def _unspread_covariance(mean: Tensor, triangles: Tensor, least_share: float) -> Tensor:
    """The part of the states' covariances, `triangles` (S, 2, T), that the spread of their means (S, 2, D) lacks.

    If a share `u` of a latent's variance stays uncertain, its means at one true value have the variance `u (1 - u)`.
    That leaves `u` of the error's variance `u`: little for a sharp latent, and all for one that the data do not show.
    """
    uncertain = symmetric(triangles.mean(0), mean.shape[2]).diagonal(dim1=1, dim2=2)
    share = (uncertain / (uncertain + mean.var(0, correction=0))).nan_to_num(1.0).clamp(min=least_share)
    return triangles * _second_moments(share.sqrt())


class PaddedTrials(NamedTuple):
    """Trials as the chain takes them in.

    Attributes:
        z: (B, T, M), NaN in padding.
        drive: (B, T, D), or None without inputs.
        inside: (B, T) bool, False in padding.
        barred: (B, spells, P) bool, the trajectories that each trial may not use; None if it may use all.
        spell: the bins for which a row of `barred` holds.
    """

    z: Tensor
    drive: Tensor | None
    inside: Tensor
    barred: Tensor | None
    spell: int

    @staticmethod
    def of(batch: Batch, barred: Tensor | None, spell: int = SPELL) -> "PaddedTrials":
        drive = None if batch.drive is None else batch.unpack(batch.drive)
        return PaddedTrials(batch.unpack(batch.rows, math.nan), drive, batch.inside, barred, spell)

    def groups(self, num_states: int) -> tuple[Tensor, ...]:
        """The indices of trials of similar lengths, as many at a time as one step of the chain handles well."""
        order = self.inside.sum(1).argsort(descending=True, stable=True)
        size = max(1, (_CPU_ENTRIES if self.z.is_cpu else _DEVICE_ENTRIES) // num_states)
        return order.tensor_split(-(-len(order) // size))

    def window(self, trials: Tensor, bins: slice) -> tuple[Tensor, Tensor | None, Tensor | None]:
        """The arguments of `Chain.log_likelihood` for n `bins` of those `trials`."""
        spells = torch.arange(bins.start, bins.stop, device=self.z.device) // self.spell
        drive = None
        if self.drive is not None:  # padding says nothing, not even by its drive of 0
            drive = self.drive[trials, bins].masked_fill(~self.inside[trials, bins, None], math.nan).transpose(0, 1)
        barred = None if self.barred is None else self.barred[trials, spells[:, None]]
        return self.z[trials, bins].transpose(0, 1), drive, barred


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
        self.frame, wait = process.frame, process.mean_wait
        self.dtype, self.dim, self.wait = working_dtype(head.center), head.latent_dim, wait
        self.weight, self.forecast_weight = float(catalogue.weight), float(catalogue.forecast_weight)
        self.tolerance, self.recognizer = float(catalogue.tolerance), Recognizer(signature)
        self.trial_ids, self.first_bins = catalogue.trajectories.trial.cpu(), catalogue.trajectories.first_bin.cpu()
        self.last_bins = self.first_bins + ((catalogue.lengths - 1) * catalogue.stride).cpu()
        self.transitions = Transitions.of(catalogue, wait, self.dtype, backend)
        self.owners, self.num_trajectories = catalogue.trajectories.owners(), len(catalogue.lengths)

        mean, covariance, drive, behavior = (part.to(self.dtype) for part in catalogue.trajectories[:4])
        self.trajectories = Trajectories._make(field.clone() for field in catalogue.trajectories)
        self.gain = catalogue.gain.to(self.dtype, copy=True)
        rates = self.with_gains(state_rates(head, self.trajectories))
        self.evidence = evidence_of(head, mean[:, 0], rates)
        # Centred, so that the variances keep their digits when the squared means are taken off.
        self.center, self.usual_behavior = mean.mean(0), behavior.mean(0)
        behavior = behavior - self.usual_behavior
        self.covariance_share = float(catalogue.covariance_share)
        self.added_covariance = _unspread_covariance(mean, covariance, self.covariance_share)
        moments = self.added_covariance + _second_moments(mean - self.center)
        self.values = torch.cat([(mean - self.center).flatten(1), moments.flatten(1), behavior, behavior**2, rates], 1)
        self.rates = self.values[:, -rates.shape[1] :]
        self._squared_rates: Tensor | None = None
        self.drive_metric = _drive_metric(mean[:, 0], drive, wait) if drive.shape[1] else drive.new_zeros(0, 0)
        self.drives = drive @ self.drive_metric

    def squared_rates(self, head: Head) -> Tensor:
        """(S, M) the mean square of the standardised true rates in each state, which are as uncertain as the `head`."""
        if self._squared_rates is None:
            mean = self.trajectories.mean[:, 0].to(self.dtype)
            covariance = symmetric(self.added_covariance[:, 0], self.dim)
            deviation = self.with_gains(rate_std(head, mean, covariance, expected_observations(head, mean, covariance)))
            self._squared_rates = (head.standardize(self.rates).square() + (deviation / head.scale).square()).to(mean)
        return self._squared_rates

    def with_gains(self, rates: Tensor) -> Tensor:
        """`rates` (S, M), times any gains of the states' clusters."""
        return rates * self.gain[self.transitions.cluster] if self.gain.numel() else rates

    def summary(self, values: Tensor) -> Summary:
        """From means (N, V) of the `values`."""
        dim, columns = self.dim, len(self.usual_behavior)
        sizes = [2 * dim, dim * (dim + 1), columns, columns]
        mean, moments, behavior, squares, rates = values.split([*sizes, values.shape[1] - sum(sizes)], 1)
        guide = torch.stack([behavior + self.usual_behavior, squares - behavior**2], 1) if columns else None
        mean = mean.unflatten(1, (2, dim))
        covariance = symmetric(moments.unflatten(1, (2, -1)) - _second_moments(mean), dim)
        mean = mean + self.center
        return Summary(mean[:, 0], covariance[:, 0], mean[:, 1], covariance[:, 1], rates, guide)

    def input_evidence(self, drive: Tensor) -> Tensor:
        """(N, S) favours the states at which the inputs had added the same `drive` (N, D), which is as in a `Batch`.

        A drive of NaN favours none.
        """
        place = self.frame.vectors(drive.nan_to_num().to(self.dtype)) @ self.drive_metric
        logs = place @ self.drives.T - 0.5 * (self.drives.square().sum(1) + place.square().sum(1, keepdim=True))
        return logs.masked_fill_(drive[:, :1].isnan(), 0)

    def log_likelihood(self, z: Tensor, drive: Tensor | None, barred: Tensor | None) -> Tensor:
        """(n, B, S), tempered, of `z` (n, B, M) with its `drive` (n, B, D) and the `barred` trajectories (n, B, P)."""
        logs = self.evidence.at_states(z.flatten(0, 1)).mul_(TEMPERING)
        if drive is not None:
            logs = logs.add_(self.input_evidence(drive.flatten(0, 1)))
        if barred is not None:
            logs = logs.sub_(barred.flatten(0, 1).to(logs).index_select(1, self.owners), alpha=_BARRED)
        return logs.unflatten(0, z.shape[:2])

    def barred_trajectories(self, batch: Batch) -> Tensor | None:
        """(B, spells, P) True for a trajectory that was learned from a trial's own bins, in that spell or next to it.

        A trial that recalled itself would get bands that are too narrow, and its hidden channels would leak into their
        prediction. None means that there is none.
        """
        lengths = batch.lengths.tolist()
        if not (matches := set(self.recognizer.find(batch.rows.split(lengths)))):
            return None
        spells = torch.arange(math.ceil(batch.inside.shape[1] / SPELL))[:, None]
        barred = torch.zeros(len(lengths), len(spells), self.num_trajectories, dtype=torch.bool)
        for match in matches:
            first, last = self.first_bins + match.shift, self.last_bins + match.shift
            is_shared = (self.trial_ids == match.id) & (first < lengths[match.trial]) & (last >= 0)
            barred[match.trial] |= is_shared & (spells >= first // SPELL - 1) & (spells <= last // SPELL + 1)
        return barred.to(batch.rows.device)

    @torch.no_grad()
    def smooth(
        self, batch: Batch, uniforms: Tensor | None = None, values: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """The posterior means (N, V) of the `values`, and the log probability (N,) of each bin given earlier ones.

        With `uniforms` (B, T), the values are those along one draw. Other `values` (S, V) may be given.
        """
        padded = PaddedTrials.of(batch, self.barred_trajectories(batch))

        def run(trials: Tensor) -> list[Tensor]:
            results = forward_backward(
                self.transitions,
                lambda bins: self.log_likelihood(*padded.window(trials, bins)),
                self.values if values is None else values,
                (steps := int(batch.lengths[trials].max()), len(trials)),
                None if uniforms is None else uniforms[trials].T,
            )
            return [series.transpose(0, 1)[batch.inside[trials, :steps]] for series in results]

        order = torch.cat(groups := padded.groups(len(self.values)))
        results = parallel_map(run, groups, batch.rows.is_cpu)
        rows = batch.unpack(torch.arange(len(batch.rows), device=order.device))[order][batch.inside[order]].argsort()
        means, log_probability = (
            pieces[0] if len(order) == 1 else torch.cat(pieces)[rows] for pieces in zip(*results, strict=True)
        )
        return means, log_probability / TEMPERING


def _drive_metric(latents: Tensor, drive: Tensor, wait: float) -> Tensor:
    """(D, D) whitens a drive by the spread of the undriven latents, and counts a mean wait of bins as one."""
    undriven, floor = (latents - drive).double(), _LEAST_UNDRIVEN * latents.double().var(0, correction=0) + 1e-12
    undriven = undriven - undriven.mean(0)
    root = torch.linalg.cholesky(undriven.T @ undriven / len(undriven) + floor.diag())
    return (torch.linalg.inv(root).T / wait**0.5).to(latents.dtype)


class ChainCache:
    """Keeps a model's `Chain` while its values stay the same, since the states' rates cost more than a short trial."""

    def __init__(self) -> None:
        self.kept: tuple[list[Tensor], Chain] | None = None

    def __reduce__(self) -> tuple[type, tuple[()]]:
        """A copy or a pickle of the model starts without one."""
        return ChainCache, ()

    def get(
        self, catalogue: Catalogue, signature: Signature, head: Head, process: LatentProcess, backend: str
    ) -> Chain:
        # Values, not version counters, which `.data` and inference mode pass by.
        states = (module.state_dict() for module in (catalogue, signature, head, process))
        sources, kept = [value for state in states for value in state.values() if isinstance(value, Tensor)], self.kept
        if not (kept and kept[1].transitions.backend == backend and _are_same(kept[0], sources)):
            with torch.inference_mode(False), torch.no_grad():
                self.kept = kept = (
                    [part.clone() for part in sources],
                    Chain(catalogue, signature, head, process, backend),
                )
        return kept[1]


def _are_same(kept: list[Tensor], present: list[Tensor]) -> bool:
    kinds = [[(part.device, part.dtype) for part in parts] for parts in (kept, present)]
    return kinds[0] == kinds[1] and all(map(torch.equal, kept, present))
