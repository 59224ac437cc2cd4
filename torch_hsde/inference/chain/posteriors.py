"""What a model with nonlinear dynamics returns: posteriors with their gradients, forecasts and simulations.

Each is a mixture of the chain and the SDE, whose weight `online.py` explains.
"""

import copy
import math
from collections.abc import Callable, Sequence

import numpy as np
import scipy  # its submodules load on first use
import torch
from torch import Tensor, nn
from torch.linalg import diagonal
from torch.nn.functional import pad

from torch_hsde._utils.parallel import map_rows, parallel_map
from torch_hsde.heads.arrays import join_flat
from torch_hsde.heads.bands import rate_std
from torch_hsde.heads.base import Head
from torch_hsde.inference.batch import Batch
from torch_hsde.inference.chain.markov import adjoint_sweeps, draw
from torch_hsde.inference.chain.online import MEMORY, familiarity, filter_batch, mix_gaussians
from torch_hsde.inference.chain.states import Chain, Evidence, Summary, evidence_of, expected_observations, state_rates
from torch_hsde.inference.gradients.fixed_point import Pairs, with_gradients
from torch_hsde.inference.kalman import apply, cholesky
from torch_hsde.posterior import Events, MixedPosterior, Posterior, Simulation, carrying
from torch_hsde.process.catalogue import symmetric

_KERNEL_REACH = 5  # time constants


def local_mean(batch: Batch, values: Tensor, width: float) -> Tensor:
    """(N,) the mean of `values` (N,) around each bin, with weights that fall by 1 / e in `width` bins to each side."""
    reach = min(math.ceil(_KERNEL_REACH * width), batch.inside.shape[1])
    kernel = np.exp(-abs(np.arange(-reach, reach + 1)) / width)
    series = torch.stack([batch.unpack(values), batch.inside]).cpu()
    total, count = values.new_tensor(scipy.ndimage.convolve1d(series, kernel, mode="constant"))
    return batch.pack(total / count)


@torch.no_grad()
def local_shortfall(chain: Chain, batch: Batch, sde_mean: Tensor, log_probability: Tensor) -> Tensor:
    """(N,) `Chain.shortfall` around each bin, from the SDE's mean (N, D) and the second result of `Chain.smooth`."""
    shortfall = map_rows(chain.shortfall, batch.rows, sde_mean, log_probability, row_size=batch.rows.shape[1])
    return local_mean(batch, torch.cat(shortfall), MEMORY * chain.wait)


def _smooth(chain: Chain, batch: Batch, sde_mean: Tensor, **options: Tensor) -> tuple[Tensor, Tensor]:
    """The means (N, V) from `Chain.smooth` with those `options`, and the chain's weight (N,) beside the SDE's."""
    means, log_probability = chain.smooth(batch, **options)
    shortfall = local_shortfall(chain, batch, sde_mean, log_probability)
    return means, chain.weight * familiarity(shortfall, chain.tolerance)


def chain_posterior(chain: Chain, head: Head, batch: Batch, sde_mean: Tensor, causal: bool) -> tuple[Summary, Tensor]:
    """The chain's posterior of the N bins of `batch`, and its weight (N,) beside the SDE's with that mean (N, D).

    Gradients pass through the states' probabilities and rates, but not through the weight.
    """
    with torch.no_grad():
        means, weight, *barred = (filter_batch if causal else _smooth)(chain, batch, sde_mean)
    return chain.summary(*with_gradients([means], _ChainGradients(chain, head, means, *barred), batch)), weight


def head_values(head: Head) -> Tensor:
    """Tells heads apart, whatever their device and dtype."""
    return join_flat([head.center, *head.parameters()]).float().cpu()


def mixed_posterior(head: Head, batch: Batch, sde: Posterior, chain: Summary, weight: Tensor) -> MixedPosterior:
    """The `sde`'s posterior of `batch`, mixed with the results of `chain_posterior`.

    The rates are the mixture of both's rates, which the head at the mixture's mean would not give.
    """
    moments = list(map(batch.pack, sde[:4]))
    rates = expected_observations(head, *moments[:2]).to(chain.rates).lerp(chain.rates, weight[:, None])
    mixed = *mix_gaussians(moments[:2], chain[:2], weight), *mix_gaussians(moments[2:], chain[2:4], weight)
    posterior = Posterior._make([*map(batch.unpack, mixed), *sde[4:]])
    return carrying(
        posterior, rates=batch.unpack(rates), chain_weight=batch.unpack(weight), head_values=head_values(head)
    )


@torch.no_grad()
def posterior_with_bands(chain: Chain, head: Head, batch: Batch, sde: Posterior) -> tuple[Summary, MixedPosterior]:
    """The chain's posterior, and its mixture with the `sde`'s, which also carries `rate_std`.

    A mixture can hold several places at once, so its rates spread otherwise than under a Gaussian of its moments.
    """
    mean, covariance = map(batch.pack, sde[:2])
    means, weight = _smooth(chain, batch, mean, values=torch.cat([chain.values, chain.squared_rates], 1))
    means, squared_rates = means.tensor_split([-head.num_channels], 1)
    summary = chain.summary(means)
    mixed = mixed_posterior(head, batch, sde, summary, weight)
    rates = batch.pack(mixed.rates)
    between_states = (squared_rates - head.standardize(summary.rates) ** 2).clamp_(min=0) * head.scale**2
    under_chain = between_states.add_((summary.rates - rates) ** 2)
    variance = rate_std(head, mean, covariance, rates).square_().lerp_(under_chain.to(rates), weight[:, None])
    return summary, carrying(mixed, rate_std=batch.unpack(variance.sqrt_()))


def mixed_forecast(chain: Chain, head: Head, batch: Batch, sde_mean: Tensor, ahead: Batch, sde: Posterior) -> Posterior:
    """The chain's forecast, which is its posterior over bins without data, mixed with the SDE's.

    Args:
        chain: the model's.
        head: the model's.
        batch: the trials so far.
        sde_mean: (N, D) the SDE's posterior mean in them.
        ahead: each trial's last bin and the bins to come, with their drive.
        sde: the SDE's forecast.
    """
    steps = sde.mean.shape[1]
    future = Batch.of_rows(sde.mean.flatten(0, 1), sde.lengths, steps)
    whole = Batch.of_rows(batch.rows, batch.lengths + steps, batch.inside.shape[1] + steps)
    is_future = ~pad(batch.inside, (0, steps))[whole.inside]
    order = is_future.argsort(stable=True).argsort()  # takes all past rows and then all future ones into their trials
    rows, given = (pad(z, (0, 0, 0, len(future.rows)), value=math.nan)[order] for z in (batch.rows, batch.given))
    whole = whole._replace(rows=rows, recorded=given)
    if batch.drive is not None and ahead.drive is not None:
        whole = whole._replace(drive=torch.cat([batch.drive, ahead.drive[ahead.steps() > 0]])[order])
    means, log_probability = chain.smooth(whole)

    shortfall = local_shortfall(chain, batch, sde_mean, log_probability[~is_future])
    familiar_end = familiarity(shortfall[batch.lengths.cumsum(0) - 1], chain.tolerance)
    fading = (-torch.arange(1, steps + 1).to(means) / chain.wait).exp()
    weight = familiar_end.outer(chain.forecast_weight + fading * (chain.weight - chain.forecast_weight))
    return mixed_posterior(head, future, sde, chain.summary(means[is_future]), weight.flatten())


def mixed_draw(
    chain: Chain, head: Head, batch: Batch, sde_mean: Tensor, sde_draw: Tensor, uniforms: Tensor, noise: Tensor
) -> Tensor:
    """A draw (B, T, D) from the mixture: one path of the chain in the bins whose weight exceeds a trial's own uniform.

    `sde_mean` is (N, D), `uniforms` are (B, T, 2), and `noise` (B, T, D) is normal.
    A path has no derivative, so it takes that of the chain's mean (the straight-through estimator; Bengio et al. 2013).
    """
    values, weight = _smooth(chain, batch, sde_mean, uniforms=uniforms[..., 0])
    latents, covariance = chain.summary(values)[:2]
    root = cholesky(covariance.double() + 1e-6 * diagonal(covariance).diag_embed())
    latents = latents + apply(root, batch.pack(noise)).to(latents)
    if sde_draw.requires_grad:
        mean = chain_posterior(chain, head, batch, sde_mean, causal=False)[0].mean
        latents = latents + (mean - mean.detach())
    takes_chain = uniforms[:, :1, 1:] < batch.unpack(weight[:, None])
    return batch.unpack(latents).to(sde_draw).where(takes_chain, sde_draw)


def simulate_chain(
    chain: Chain, head: Head, shape: tuple[int, int], drive: Tensor | None, generator: torch.Generator
) -> Simulation:
    """Paths of that `shape` (B, T) through the states, steered by any `drive` (B, T, D)."""
    uniforms = torch.rand(shape, generator=generator, dtype=torch.float64, device=generator.device)
    # A mean lies nearer to a field's peak than the true latent did, so the means alone would give too many spikes.
    # Each state adds its own uncertainty, by normal noise whose correlation falls by 1 / e in a mean wait.
    noise, decay = chain.values.new_empty(*shape, chain.dim).normal_(generator=generator), math.exp(-1 / chain.wait)
    probability, states = chain.transitions.initial.expand(shape[0], -1), []
    for step, uniform in enumerate(uniforms.T):
        if drive is not None:
            probability = (probability.log() + chain.input_evidence(drive[:, step])).softmax(1)
        state = draw(probability, uniform)
        states.append(state.argmax(1))
        probability = chain.transitions.forward(state)
        if step:
            noise[:, step] = decay * noise[:, step - 1] + (1 - decay**2) ** 0.5 * noise[:, step]
    visited = torch.stack(states, 1)
    means, covariances = chain.catalogue.trajectories[:2]
    variances, axes = torch.linalg.eigh(symmetric(covariances[:, 0], chain.dim))
    roots = axes * variances.clamp(min=0).sqrt()[:, None] @ axes.mT
    latents = means[visited, 0] + apply(roots[visited], noise)
    no_times = uniforms[:, None, :0]
    no_events = Events(no_times, no_times, latents[:, None, :0], 0 * visited[:, :1])
    is_event = torch.zeros_like(visited, dtype=torch.bool)
    return Simulation(head.sample(latents, generator), latents, means[visited, 1], is_event, no_events)


class _ChainGradients(nn.Module):
    """The module of `with_gradients`, which takes a gradient on the `means` (N, V) of a `chain`'s values back.

    Autograd takes one chunk of bins or of states at a time, so that its tape stays small. The chunks add up in the
    `grad` of the data and of the head's tensors, which here are the detached copies that `with_gradients` makes.
    `barred_online` is given for filtered means: it holds the trajectories (N, P) that the filter barred.
    """

    def __init__(self, chain: Chain, head: Head, means: Tensor, barred_online: Tensor | None = None) -> None:
        super().__init__()
        self.chain, self.head, self.means, self.barred_online = chain, head, means.detach(), barred_online

    def forward(self, batch: Batch, gradients: Sequence[Tensor | None]) -> Pairs:
        (on_means,), head = gradients, self.head
        if on_means is None:
            return []
        # The chain's evidence is that of the same head, but was made without autograd.
        chain, learned = copy.copy(self.chain), [*head.parameters(), *head.buffers()]
        chain.rates = chain.rates.detach().requires_grad_(any(tensor.requires_grad for tensor in learned))
        chain.evidence = evidence_of(head, chain.latents, chain.rates)
        tables = _cut_off_tables(chain.evidence)
        sources = batch.rows, batch.drive, chain.rates, *learned, *tables.values()
        totals = {leaf: torch.zeros_like(leaf) for leaf in sources if leaf is not None and leaf.requires_grad}
        for leaf in totals:
            leaf.grad = totals[leaf]  # autograd adds to these in place, even a sparse gradient

        def pull_back(output: Tensor, gradient: Tensor) -> None:
            if output.requires_grad:
                output.backward(gradient, retain_graph=True, inputs=list(totals))

        def through_rates(mean: Tensor, covariance: Tensor, on_rates: Tensor) -> None:
            pull_back(state_rates(head, mean, covariance), on_rates)

        # A loss may have any size, and float32 is slow on tiny numbers.
        unit = on_means.abs().max().clamp(min=torch.finfo(on_means.dtype).tiny)
        self._through_bins(chain, batch, on_means / unit, pull_back)
        for table, leaf in tables.items():
            pull_back(table, totals[leaf])
        if chain.rates in totals:
            on_rates = chain.with_gains(totals[chain.rates])
            map_rows(through_rates, *chain.catalogue.trajectories[:2], on_rates, row_size=head.row_size)
        return [(leaf, unit * total) for leaf, total in totals.items()]

    def _through_bins(
        self, chain: Chain, batch: Batch, on_means: Tensor, pull_back: Callable[[Tensor, Tensor], None]
    ) -> None:
        """Hands `pull_back` each chunk's log likelihoods, and the states' rates, with the gradients on them."""
        causal = self.barred_online is not None
        barred = self.barred_online if causal else chain.barred_trajectories(batch)
        mean_reward = pad((on_means * self.means).sum(1), (0, 1))
        on_means = pad(on_means, (0, 0, 0, 1))  # the last row serves the padding
        is_used = on_means.any(0)  # most losses use few of the values
        on_values, values = on_means[:, is_used], chain.values[:, is_used].T
        on_rates = on_means[:, -self.head.num_channels :]
        uses_rates = chain.rates.requires_grad and on_rates.any()

        def sweep(rows: Tensor) -> None:
            for bins, posterior, on_logs in adjoint_sweeps(
                chain.transitions,
                lambda bins: chain.log_likelihood_in(batch, barred, rows[bins]),
                rows.shape,
                lambda bins: (on_values[rows[bins]] @ values).sub_(mean_reward[rows[bins], None]),
                causal,
            ):
                if uses_rates:
                    pull_back(chain.rates, posterior.flatten(0, 1).T @ on_rates[rows[bins].flatten()])
                # Without tables, the tape holds every channel of every state, so one bin is enough.
                length = 1 if type(chain.evidence) is Evidence else len(on_logs)
                for chunk, gradient in zip(rows[bins].split(length), on_logs.split(length), strict=True):
                    pull_back(chain.log_likelihood_in(batch, barred, chunk), gradient)

        # The order in which threads add to a gradient can vary, as in `map_rows`.
        in_threads = values.is_cpu and not torch.are_deterministic_algorithms_enabled()
        parallel_map(sweep, [rows for _, rows in chain.groups(batch)], in_threads)


def _cut_off_tables(evidence: Evidence) -> dict[Tensor, Tensor]:
    """Puts leaves in place of the `evidence`'s tables, lest each chunk go back through them; maps tables to leaves."""
    leaves = {}
    for name, table in vars(evidence).items():
        if isinstance(table, Tensor) and table.requires_grad:
            leaves[table] = vars(evidence)[name] = table.detach().requires_grad_()
    return leaves
