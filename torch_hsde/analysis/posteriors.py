"""Runs a model on ragged trials, a group of similar length at a time."""

import sys
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor
from tqdm.auto import tqdm

from torch_hsde._utils.parallel import own_threads
from torch_hsde.analysis.bands import rate_std
from torch_hsde.analysis.causal import causal_posterior, without_expectations
from torch_hsde.data import pad_trials
from torch_hsde.data.grouping import INFERENCE_STEPS, group_by_length
from torch_hsde.data.guides import signatures
from torch_hsde.data.inputs import pad_inputs
from torch_hsde.model import HSDE
from torch_hsde.posterior import Posterior

_QUIET_SECONDS = 3.0  # work that ends sooner shows no progress

Trial = dict[str, Tensor]  # one trial's results by name, without padding and on the CPU


@torch.no_grad()
def seeded_posterior(
    model: HSDE, trials: Sequence[Tensor], seed: int, inputs: Sequence[Tensor] | None = None
) -> Posterior:
    """The posterior of `trials`. A trial's random numbers follow from `seed` and its data, in any batch."""
    return model(*pad_trials(trials), generator=torch.Generator().manual_seed(seed), inputs=pad_inputs(inputs))


def posteriors_in_groups(
    model: HSDE,
    trials: Sequence[Tensor],
    seed: int,
    batch_size: int | None = None,
    inputs: Sequence[Tensor] | None = None,
    causal: bool = False,
) -> Iterator[tuple[list[int], Posterior]]:
    """The indices of each group of `trials`, and its posterior, which is the filter's if it is `causal`."""
    posterior_of = causal_posterior if causal else seeded_posterior
    for group in group_by_length(trials, INFERENCE_STEPS):
        size = batch_size or len(group)
        for indices in (group[start : start + size] for start in range(0, len(group), size)):
            own_inputs = inputs and [inputs[index] for index in indices]
            yield indices, posterior_of(model, [trials[index] for index in indices], seed, own_inputs)


@torch.no_grad()
def infer_trials(
    model: HSDE,
    trials: Sequence[Tensor],
    seed: int,
    batch_size: int | None,
    progress: bool,
    inputs: Sequence[Tensor] | None = None,
    causal: bool = False,
) -> Iterator[tuple[int, Trial]]:
    """Each trial's index and results, in the order in which they are inferred."""
    is_nonlinear, model = model.dynamics == "nonlinear", without_expectations(model) if causal else model
    with tqdm(
        desc="Inferring",
        total=len(trials),
        unit="trial",
        leave=False,
        delay=_QUIET_SECONDS,
        mininterval=0.1 if sys.stderr.isatty() else 10,  # a log file keeps every update
        disable=not progress,
    ) as bar:
        for indices, posterior in posteriors_in_groups(model, trials, seed, batch_size, inputs, causal):
            rates = model.predict(posterior)
            inside = torch.arange(rates.shape[1], device=rates.device) < posterior.lengths[:, None]
            with own_threads():
                spread = rate_std(model.head, posterior.mean[inside], posterior.covariance[inside], rates[inside])
            spreads = spread.split(posterior.lengths.tolist())
            behavior = model.guide and model._predict_behavior(posterior)
            for row, index in enumerate(indices):
                trial = _cut(posterior, rates, row, model.dt)
                trial["rate_std"] = spreads[row].cpu()
                if behavior and model.guide:
                    for name, series in zip(("predicted_behavior", "predicted_behavior_std"), behavior, strict=True):
                        trial[name] = series[row, : len(trials[index])].to("cpu", copy=True)
                    known = model.guide.signatures.cpu()
                    trial["is_training"] = torch.isin(signatures(trials[index]).cpu(), known).any()
                if is_nonlinear:
                    weights = getattr(posterior, "chain_weight", torch.zeros_like(posterior.event_probability))
                    trial["chain_weight"] = weights[row, : len(trial["latents"])].to("cpu", copy=True)
                yield index, trial | (_split(model, trial["latents"], inputs[index]) if inputs else {})
            bar.update(len(indices))


def _split(model: HSDE, latents: Tensor, inputs: Tensor) -> Trial:
    """One trial's `latents` (time, D), as what its `inputs` (time, k) add and the rest."""
    response = model.process.response
    assert response is not None
    drive = response(response.standardize(inputs.to(response.center.device)).to(latents.dtype)[None])[0]
    driven = model.process.frame.vectors(drive).cpu()
    return {"inputs": inputs.cpu(), "driven_latents": driven, "undriven_latents": latents - driven}


def _cut(posterior: Posterior, rates: Tensor, row: int, dt: float) -> Trial:
    length, events = int(posterior.lengths[row]), posterior.events
    series = {
        "latents": posterior.mean[row],
        "latent_std": posterior.covariance[row].diagonal(dim1=-2, dim2=-1).clamp(min=0).sqrt(),
        "latent_covariance": posterior.covariance[row],
        "drift": posterior.drift_mean[row],
        "rates": rates[row],
        "event_probability": posterior.event_probability[row],
    }
    inside = (events.waits[row] > 0) & ((events.times[row] / dt).round() < length)
    result = {name: values[:length] for name, values in series.items()} | {
        "event_draw": inside.nonzero()[:, 0].double() + 1,
        "event_time": events.times[row][inside],
        "event_mark": events.marks[row][inside],
        "log_evidence": posterior.log_evidence[row],
    }
    return {name: values.to("cpu", copy=True) for name, values in result.items()}
