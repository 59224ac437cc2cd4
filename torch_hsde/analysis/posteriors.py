"""Runs a model on ragged trials, a group of similar length at a time."""

import sys
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor
from tqdm.auto import tqdm

from torch_hsde._utils.parallel import own_threads
from torch_hsde.analysis.causal import causal_posterior, without_expectations
from torch_hsde.analysis.windows import Trial, in_windows, join
from torch_hsde.data import pad_trials
from torch_hsde.data.batches import TrialBatch
from torch_hsde.data.grouping import INFERENCE_STEPS, Place, group_by_length
from torch_hsde.data.inputs import pad_inputs
from torch_hsde.heads.bands import rate_std
from torch_hsde.model import HSDE
from torch_hsde.posterior import Posterior

_QUIET_SECONDS = 3.0  # work that ends sooner shows no progress
_LONGEST = 250_000  # bins that are inferred as one
_MARGIN_STEPS, _MARGIN_WAITS = 500, 50  # of a window; over that, the latents forget

Sink = Callable[[int, int, Trial], None]  # may take series out of the part of a trial that begins at a bin


@torch.no_grad()
def seeded_posterior(
    model: HSDE, trials: Sequence[Tensor], seed: int, inputs: Sequence[Tensor] | None = None
) -> Posterior:
    """The posterior of `trials`. A trial's random numbers follow from `seed` and its data, in any batch."""
    return model(*pad_trials(trials), generator=torch.Generator().manual_seed(seed), inputs=pad_inputs(inputs))


@torch.no_grad()
def _posterior_with_bands(
    model: HSDE, trials: Sequence[Tensor], seed: int, inputs: Sequence[Tensor] | None
) -> Posterior:
    generator = torch.Generator().manual_seed(seed)
    return model._posterior(*pad_trials(trials), generator, None, pad_inputs(inputs), with_bands=True)


def posteriors_in_groups(
    model: HSDE,
    trials: Sequence[Tensor],
    seed: int,
    batch_size: int | None = None,
    inputs: Sequence[Tensor] | None = None,
    posterior_of: Callable[..., Posterior] = seeded_posterior,
) -> Iterator[tuple[list[int], Posterior]]:
    """The indices of each group of `trials`, and its posterior."""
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
    sink: Sink = lambda *_: None,
) -> Iterator[tuple[int, Trial]]:
    """Each trial's index and results, in the order in which they are inferred."""
    is_nonlinear, model = model.dynamics == "nonlinear", without_expectations(model) if causal else model

    def infer(places: list[Place]) -> Iterator[tuple[int, Trial]]:
        own = TrialBatch(list(trials), inputs=list(inputs or ())).excerpts(places)
        method = causal_posterior if causal else _posterior_with_bands
        for indices, posterior in posteriors_in_groups(model, own.trials, seed, batch_size, own.inputs or None, method):
            found = _results(model, [own.trials[index] for index in indices], posterior, is_nonlinear)
            yield from zip((places[index][0] for index in indices), found, strict=True)

    def windows(index: int) -> Iterator[Trial]:
        def window(bins: slice) -> Trial:
            return next(infer([(index, bins)]))[1]

        margin = round(max(_MARGIN_STEPS, _MARGIN_WAITS * model.process.mean_wait)) + 2 * model.process.input_steps
        first, guide = 0, model.guide.ranges if model.guide else {}
        for part in in_windows(window, len(trials[index]), INFERENCE_STEPS // 2, margin, model.dt, guide):
            steps = len(part["latents"])
            sink(index, first, part)
            yield part
            first += steps
            bar.update(steps)

    def whole() -> Iterator[tuple[int, Trial]]:
        for index, trial in infer([(index, slice(0, len(z))) for index, z in enumerate(trials) if len(z) <= _LONGEST]):
            sink(index, 0, trial)
            bar.update(len(trials[index]))
            yield index, trial
        yield from ((index, join(windows(index), len(z))) for index, z in enumerate(trials) if len(z) > _LONGEST)

    with tqdm(
        desc="Inferring",
        total=sum(map(len, trials)),
        unit="bin",
        unit_scale=True,
        leave=False,
        delay=_QUIET_SECONDS,
        mininterval=0.1 if sys.stderr.isatty() else 10,  # a log file keeps every update
        disable=not progress,
    ) as bar:
        for index, trial in whole():
            yield index, trial | (_split(model, trial["latents"], inputs[index]) if inputs else {})


def _results(model: HSDE, trials: list[Tensor], posterior: Posterior, is_nonlinear: bool) -> Iterator[Trial]:
    rates = model.predict(posterior)
    inside = torch.arange(rates.shape[1], device=rates.device) < posterior.lengths[:, None]
    if (carried := getattr(posterior, "rate_std", None)) is not None:
        spread = carried[inside]
    else:
        with own_threads():
            spread = rate_std(model.head, posterior.mean[inside], posterior.covariance[inside], rates[inside])
    spreads = spread.split(posterior.lengths.tolist())
    for row, z in enumerate(trials):
        trial = _cut(posterior, rates, row, model.dt)
        trial["rate_std"] = spreads[row].cpu()
        if (behavior := getattr(posterior, "behavior", None)) is not None:
            for name, series in zip(("predicted_behavior", "predicted_behavior_std"), behavior.unbind(2), strict=True):
                trial[name] = series[row, : len(z)].to("cpu", copy=True)
        if is_nonlinear:
            weights = getattr(posterior, "chain_weight", torch.zeros_like(posterior.event_probability))
            trial["chain_weight"] = weights[row, : len(z)].to("cpu", copy=True)
        yield trial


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
