"""What a model with nonlinear dynamics returns: posteriors, forecasts and simulations."""

import math

import torch
from torch import Tensor

from torch_hsde._utils.parallel import map_rows
from torch_hsde.heads.bands import rate_std
from torch_hsde.heads.base import Head
from torch_hsde.inference.batch import Batch
from torch_hsde.inference.chain.gradients import ChainGradients
from torch_hsde.inference.chain.markov import draw
from torch_hsde.inference.chain.online import familiarity, filter_batch, local_mean, mix
from torch_hsde.inference.chain.states import Chain, Summary, expected_observations
from torch_hsde.inference.gradients.fixed_point import with_gradients
from torch_hsde.posterior import Events, MixedPosterior, Posterior, Simulation
from torch_hsde.process.catalogue import symmetric


def _familiarity(chain: Chain, batch: Batch, sde_mean: Tensor, log_probability: Tensor) -> Tensor:
    """(N,), from the SDE's posterior mean (N, D) and the second result of `Chain.smooth`."""
    with torch.no_grad():
        shortfall = torch.cat(map_rows(chain.evidence.at, batch.rows, sde_mean, row_size=batch.rows.shape[1]))
        shortfall = shortfall - log_probability
        return familiarity(local_mean(batch, shortfall, chain.wait), chain.tolerance)


def chain_posterior(chain: Chain, head: Head, batch: Batch, sde_mean: Tensor, causal: bool) -> tuple[Summary, Tensor]:
    """The chain's posterior of the N bins of `batch`, and its weight (N,) beside the SDE's with that mean (N, D).

    Gradients pass through the states' probabilities and rates, but not through the weight.
    """
    with torch.no_grad():
        if causal:
            values, weight = filter_batch(chain, batch, sde_mean)
        else:
            values, log_probability = chain.smooth(batch)
            weight = chain.weight * _familiarity(chain, batch, sde_mean, log_probability)
    return chain.summary(*with_gradients([values], ChainGradients(chain, head, values, causal), batch)), weight


@torch.no_grad()
def posterior_with_bands(chain: Chain, head: Head, batch: Batch, sde: Posterior) -> tuple[Summary, MixedPosterior]:
    """The chain's posterior, and its mixture with the `sde`'s, which also carries `rate_std`.

    A mixture can hold several places at once, so its rates spread otherwise than under a Gaussian of its moments.
    """
    mean, covariance, width = batch.pack(sde.mean), batch.pack(sde.covariance), chain.values.shape[1]
    means, log_probability = chain.smooth(batch, values=torch.cat([chain.values, chain.squared_rates(head)], 1))
    summary, weight = chain.summary(means[:, :width]), chain.weight * _familiarity(chain, batch, mean, log_probability)
    mixed = mixed_posterior(head, batch, sde, summary, weight)
    rates = batch.pack(mixed.rates)
    between_states = (means[:, width:] - head.standardize(summary.rates).square()).clamp_(min=0) * head.scale.square()
    under_chain = between_states.add_((summary.rates - rates).square())
    variance = rate_std(head, mean, covariance, rates).square_().lerp_(under_chain.to(rates), weight[:, None].to(rates))
    return summary, mixed.carrying(rate_std=batch.unpack(variance.sqrt_()))


def head_values(head: Head) -> Tensor:
    """Tells heads apart, whatever their device and dtype."""
    return torch.cat([part.detach().flatten().float() for part in (head.center, *head.parameters())]).cpu()


def mixed_posterior(head: Head, batch: Batch, sde: Posterior, chain: Summary, weight: Tensor) -> MixedPosterior:
    """The `sde`'s posterior of `batch`, mixed with the results of `chain_posterior`."""
    moments = [batch.pack(series) for series in sde[:4]]
    mixed = mix(Summary._make([*moments, expected_observations(head, *moments[:2]), None]), chain, weight)
    *moments, rates, weight = map(batch.unpack, (*mixed[:5], weight))
    posterior = MixedPosterior._make([*moments, *sde[len(moments) :]])
    return posterior.carrying(rates=rates, chain_weight=weight, head_values=head_values(head))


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
    steps = ahead.inside.shape[1] - 1
    coming = None if ahead.drive is None else ahead.unpack(ahead.drive)[:, 1:].flatten(0, 1)
    ahead = Batch.of_rows(sde.mean.flatten(0, 1), sde.lengths, steps)._replace(drive=coming)
    whole = Batch.of_rows(batch.rows, batch.lengths + steps, batch.inside.shape[1] + steps)
    is_past = whole.inside & (torch.arange(whole.inside.shape[1], device=batch.rows.device) < batch.lengths[:, None])
    is_past = is_past[whole.inside]

    def joined(past: Tensor, future: Tensor) -> Tensor:
        rows = past.new_empty(len(is_past), past.shape[1])
        rows[is_past], rows[~is_past] = past, future.to(past)
        return rows

    rows = joined(batch.rows, batch.rows.new_full((len(ahead.rows), head.num_channels), math.nan))
    drive = None if batch.drive is None or ahead.drive is None else joined(batch.drive, ahead.drive)
    values, log_probability = chain.smooth(whole._replace(rows=rows, drive=drive))
    at_end = _familiarity(chain, batch, sde_mean, log_probability[is_past])[batch.lengths.cumsum(0) - 1]
    fading = (-torch.arange(1, steps + 1, device=rows.device) / chain.wait).exp().to(at_end)
    weight = (at_end[:, None] * (chain.forecast_weight + fading * (chain.weight - chain.forecast_weight))).flatten()
    return mixed_posterior(head, ahead, sde, chain.summary(values[~is_past]), weight)


def mixed_draw(
    chain: Chain, head: Head, batch: Batch, sde_mean: Tensor, sde_draw: Tensor, uniforms: Tensor, noise: Tensor
) -> Tensor:
    """A draw (B, T, D) from the mixture: one path of the chain in the bins whose weight exceeds a trial's own uniform.

    `sde_mean` is (N, D), `uniforms` are (B, T, 2), and `noise` (B, T, D) is normal.
    A path has no derivative, so it takes that of the chain's mean (the straight-through estimator; Bengio et al. 2013).
    """
    with torch.no_grad():
        values, log_probability = chain.smooth(batch, uniforms[..., 0])
        path = chain.summary(values)
        root = torch.linalg.cholesky_ex(
            path.covariance.double() + 1e-6 * path.covariance.diagonal(0, 1, 2).diag_embed()
        ).L
        latents = path.mean + (root @ batch.pack(noise).double()[..., None])[..., 0].to(path.mean)
        weight = batch.unpack(chain.weight * _familiarity(chain, batch, sde_mean, log_probability))
    if sde_draw.requires_grad:
        mean = chain_posterior(chain, head, batch, sde_mean.detach(), causal=False)[0].mean
        latents = latents + (mean - mean.detach())
    return torch.where((uniforms[:, :1, 1] < weight)[..., None], batch.unpack(latents).to(sde_draw), sde_draw)


def _slow_noise(like: Tensor, wait: float, generator: torch.Generator) -> Tensor:
    """Standard normal noise, shaped `like` (B, T, D), whose correlation falls by 1 / e in `wait` bins."""
    noise, decay = torch.empty_like(like).normal_(generator=generator), math.exp(-1 / wait)
    for step in range(1, like.shape[1]):
        noise[:, step] = decay * noise[:, step - 1] + math.sqrt(1 - decay**2) * noise[:, step]
    return noise


def simulate_chain(
    chain: Chain, head: Head, shape: tuple[int, int], drive: Tensor | None, generator: torch.Generator
) -> Simulation:
    """Paths of that `shape` (B, T) through the states, steered by any `drive` (B, T, D)."""
    uniforms = torch.rand(shape, generator=generator, dtype=torch.float64, device=generator.device)
    probability, states = chain.transitions.initial.expand(shape[0], -1), []
    for step in range(shape[1]):
        if drive is not None:
            probability = (probability.log() + chain.input_evidence(drive[:, step])).softmax(1)
        state = draw(probability, uniforms[:, step])
        states.append(state.argmax(1))
        probability = chain.transitions.forward(state)
    visited = torch.stack(states, 1)
    means, drift = chain.trajectories.mean[visited].to(chain.dtype).unbind(2)
    # A mean lies nearer to a field's peak than the true latent did, so the means alone would give too many spikes.
    variances, axes = torch.linalg.eigh(symmetric(chain.trajectories.covariance[:, 0].to(means), chain.dim))
    roots = (axes * variances.clamp(min=0).sqrt()[:, None]) @ axes.mT
    latents = means + (roots[visited] @ _slow_noise(means, chain.wait, generator)[..., None])[..., 0]
    times, count = uniforms[:, None, :0], torch.zeros_like(states[0])[:, None]
    events = Events(times, times, latents[:, None, :0], count)
    return Simulation(
        head.sample(latents, generator), latents, drift, torch.zeros_like(uniforms, dtype=torch.bool), events
    )
