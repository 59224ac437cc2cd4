"""Runs a model on ragged trials, a group of similar length at a time.

Inference in which nothing happens before its cause.

Filtering alone is not enough. Dynamics that were fitted to aligned trials have learned when the response comes, and
begin it unprompted. So this filter keeps the head and the inputs, and takes the latents for a random walk.

Infers a very long trial in overlapping windows, so that memory does not grow with its length.

Neighbours are cross-faded in the middle of their overlap, far from where either misses the data beyond its end.
"""

import copy
import sys
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial

import torch
from torch import Tensor
from tqdm.auto import tqdm

from torch_hsde._utils.parallel import own_threads
from torch_hsde.data import pad_trials
from torch_hsde.data.batches import INFERENCE_STEPS, Place, TrialBatch, even_slices, group_by_length
from torch_hsde.data.inputs import pad_inputs
from torch_hsde.heads.bands import rate_std
from torch_hsde.heads.guide import Ranges
from torch_hsde.inference.batch import with_inputs
from torch_hsde.inference.engine import make_posterior, without_autocast
from torch_hsde.model import HSDE
from torch_hsde.posterior import Posterior
from torch_hsde.process.dynamics import Dynamics
from torch_hsde.process.latent import LatentProcess
from torch_hsde.streaming import DEFAULT_PARTICLES, filtered_posterior

_WANDERING = 0.25  # of a latent's variance, in a mean wait
_INERTIA = 0.1  # of the marks' covariance; with more, a step's steepest rise comes late


def without_expectations(model: HSDE) -> HSDE:
    """A view of `model` that shares its values, but has neither its learned dynamics nor its trajectories."""
    view, process = copy.copy(model), copy.copy(model.process)
    vars(process)["dynamics"] = partial(_random_walk, model.process)
    view._modules = model._modules | {"process": process, "catalogue": None}
    return view


def _random_walk(process: LatentProcess, dtype: torch.dtype) -> Dynamics:
    learned, (center, variance) = process.dynamics(dtype), process.envelope.to(dtype)
    marks = _INERTIA * learned.mark_covariance[-1:]
    return learned._replace(
        initial_mean=torch.cat([center, 0 * center]),
        initial_covariance=torch.block_diag(variance.diag(), marks[0]),
        mark_mean=0 * learned.mark_mean[-1:],
        mark_covariance=marks,
        feedback=0 * learned.feedback,
        latent_variance=learned.latent_variance + _WANDERING * variance / process.mean_wait,
    )


@torch.no_grad()
def causal_posterior(model: HSDE, trials: Sequence[Tensor], seed: int, inputs: Sequence[Tensor] | None) -> Posterior:
    """Like `seeded_posterior`, but each bin's from the bins up to it."""
    with without_autocast(model.initialized.device), own_threads():
        batch = with_inputs(model.process, model._batch(*pad_trials(trials), causal=True), pad_inputs(inputs))
        whole = make_posterior(model.process, model._infer(batch, seed), batch)
        return model._mixed(batch, filtered_posterior(model, batch, whole, DEFAULT_PARTICLES, seed), causal=True)


Trial = dict[str, Tensor]  # one trial's results by name, without padding and on the CPU

_OF_EVENTS, _OF_TRIALS = ("event_draw", "event_time", "event_mark"), ("log_evidence",)


def in_windows(
    infer: Callable[[slice], Trial], length: int, steps: int, margin: int, dt: float, guide: Ranges
) -> Iterator[Trial]:
    """Consecutive parts of a trial of that `length`, from windows of about `steps` bins and a `margin` on either side.

    By the Markov property, the evidence is that of the windows less that of their overlaps.
    """
    fading: Trial = {}
    for own in even_slices(length, max(steps, 8 * margin)):
        first, is_last = max(0, own.start - margin), own.stop == length
        found = infer(slice(first, min(length, own.stop + margin)))
        start, stop = max(0, own.start - margin // 2) - first, (length if is_last else own.stop - margin // 2) - first
        series = {name: values for name, values in found.items() if name not in (*_OF_EVENTS, *_OF_TRIALS)}
        for name, earlier in fading.items():
            later = series[name][start : start + margin]
            share = torch.linspace(0, 1, margin, dtype=later.dtype).view(-1, *[1] * (later.dim() - 1))
            later.copy_(_between(earlier, later, share, guide if name == "predicted_behavior" else {}))
        fading = {name: values[stop : stop + margin].clone() for name, values in series.items()}
        part = found | {name: values[start:stop] for name, values in series.items()}
        part["event_time"] = found["event_time"].double() + first * dt  # float32 would blur hours by milliseconds
        bins = (part["event_time"] / dt).round()
        part |= {name: part[name][(bins >= own.start) & (bins < own.stop)] for name in _OF_EVENTS}
        if own.start:
            part["log_evidence"] = found["log_evidence"] - infer(slice(first, own.start + margin))["log_evidence"]
        yield part


def _between(earlier: Tensor, later: Tensor, share: Tensor, ranges: Ranges) -> Tensor:
    """That `share` (time, 1, ...) of the way. Columns that are angles by their `ranges` take the shorter arc."""
    values = earlier.lerp(later, share)
    for column, ends in enumerate(ranges.values()):
        if ends:
            start, turn = earlier[:, column], ends[1] - ends[0]
            arc = (later[:, column] - start + turn / 2) % turn - turn / 2
            values[:, column] = (start + share[:, 0] * arc - ends[0]) % turn + ends[0]
    return values


def join(parts: Iterable[Trial], length: int) -> Trial:
    """The trial of that `length` that the `parts` make up. No series is ever held twice."""
    whole, rest, first = Trial(), defaultdict(list), 0
    for part in parts:
        for name, values in part.items():
            if name in (*_OF_EVENTS, *_OF_TRIALS):
                rest[name].append(values)
                continue
            if not first:
                whole[name] = values.new_empty(length, *values.shape[1:])
            whole[name][first : first + len(values)] = values
        first += len(part["latents"])
    draws = [
        (number, own == draw)
        for draw in torch.cat(rest["event_draw"]).unique()
        for number, own in enumerate(rest["event_draw"])
    ]
    for name in _OF_EVENTS:
        found = rest.pop(name)
        whole[name] = torch.cat([found[number][own] for number, own in draws] or found)
    return whole | {
        name: torch.stack(own).sum() if name == "log_evidence" else torch.stack(own).any() for name, own in rest.items()
    }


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
