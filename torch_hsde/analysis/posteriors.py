"""Runs a model on ragged trials in bounded memory: in groups of similar length, and a very long trial in windows.

The checks of a fit run it roughly, on a sample of pieces.
"""

import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from copy import copy
from functools import partial
from itertools import repeat
from math import nan
from typing import NamedTuple

import torch
from torch import Tensor
from tqdm.auto import tqdm

from torch_hsde._utils.parallel import own_threads, slices
from torch_hsde._utils.warning import warn
from torch_hsde.data import pad_trials
from torch_hsde.data.batches import INFERENCE_STEPS, Place, TrialBatch, even_slices, group_by_length
from torch_hsde.data.chronology import Timing
from torch_hsde.data.inputs import pad_inputs
from torch_hsde.heads.bands import rate_std
from torch_hsde.heads.base import Head
from torch_hsde.heads.groups import spike_sizes, witnesses
from torch_hsde.heads.guide import Ranges
from torch_hsde.inference.batch import Batch, with_inputs
from torch_hsde.inference.chain.states import expected_observations
from torch_hsde.inference.engine import backend_of, make_posterior, without_autocast
from torch_hsde.inference.gains import changing
from torch_hsde.inference.rao_blackwell import RaoBlackwellFilter
from torch_hsde.inference.resampling import draw_seed
from torch_hsde.learning.catalogue.building import log_score
from torch_hsde.learning.catalogue.pieces import infer_pieces, pieces_at, sample_of
from torch_hsde.learning.curves.folds import assign_folds
from torch_hsde.model import HSDE
from torch_hsde.posterior import MixedPosterior, Posterior
from torch_hsde.process.dynamics import Dynamics
from torch_hsde.process.latent import LatentProcess
from torch_hsde.schedules import ROUGH_PASSES
from torch_hsde.streaming import DEFAULT_PARTICLES, filtered_posterior

Stretch = dict[str, Tensor]  # the results of a trial, or of consecutive bins of it: by name, on the CPU
EVENTS = "event_draw", "event_time", "event_mark"  # which have a row for each sampled inducing point, not each bin

_QUIET_SECONDS = 3.0  # work that ends sooner shows no progress
_LONGEST = 250_000  # bins that are inferred as one
_MARGIN_STEPS, _MARGIN_WAITS = 500, 50  # of a window; over that, the latents forget
_WANDERING = 0.25  # of a latent's variance in a mean wait, in causal inference
_INERTIA = 0.1  # of the marks' covariance, likewise; with more, a step's steepest rise comes late


@torch.no_grad()
def seeded_posterior(model: HSDE, data: TrialBatch, seed: int) -> Posterior:
    """The posterior of the `data`. A trial's random numbers follow from `seed` and its data, in any batch."""
    generator = torch.Generator().manual_seed(seed)
    return model(*pad_trials(data.trials), generator, inputs=pad_inputs(data.inputs), starts=data.starts())


def posteriors_in_groups(
    model: HSDE, data: TrialBatch, seed: int, batch_size: int | None = None
) -> Iterator[tuple[list[int], Posterior]]:
    """The indices of each group of trials, and its posterior."""
    for indices in _groups(data.trials, batch_size):
        yield indices, seeded_posterior(model, data.pick(indices), seed)


def _groups(trials: list[Tensor], batch_size: int | None) -> Iterator[list[int]]:
    """A trial of more than `INFERENCE_STEPS` is alone in its group."""
    for group in group_by_length(trials, INFERENCE_STEPS):
        for rows in slices(len(group), batch_size or len(group)):
            yield group[rows]


@torch.no_grad()
def infer_trials(
    model: HSDE, data: TrialBatch, seed: int, batch_size: int | None, progress: bool, causal: bool = False
) -> Iterator[tuple[tuple[int, int], Stretch]]:
    """Each stretch of results, after the index of its trial and its first bin. Most trials are one stretch."""
    view = without_expectations(model) if causal else model
    # A causal filter draws what a stream with that seed does; the smoother, what the model does from a generator.
    filter_seed = seed if causal else draw_seed(torch.Generator().manual_seed(seed))

    if gains := changing(model.gains):  # while the trials are whole, and so can be known
        starts = gains.locate(data.trials, data.starts())
        data = data._replace(timing=[Timing(0, 0, clock, first_bin=first_bin) for clock, first_bin in starts])

    def infer(indices: list[int], bins: slice = slice(0, None)) -> Iterator[Stretch]:
        group = data.excerpts([(index, bins) for index in indices])
        padded_inputs = pad_inputs(group.inputs)
        with without_autocast(model.initialized.device), own_threads():
            batch = view._batch(*pad_trials(group.trials), causal=causal, starts=group.starts())
            batch = with_inputs(view.process, batch, padded_inputs)
            posterior = make_posterior(view.process, view._infer(batch, filter_seed), batch)
            if causal:
                posterior = filtered_posterior(view, batch, posterior, DEFAULT_PARTICLES, seed)
            posterior = view._mixed(batch, posterior, causal, with_bands=True)
        return _stretches(view, batch, posterior, padded_inputs, model.dynamics == "nonlinear")

    with tqdm(
        desc="Inferring",
        total=data.num_steps,
        unit="bin",
        unit_scale=True,
        leave=False,
        delay=_QUIET_SECONDS,
        mininterval=0.1 if sys.stderr.isatty() else 10,  # a log file keeps every update
        disable=not progress,
    ) as bar:
        for indices in _groups(data.trials, batch_size):
            length = len(data.trials[indices[0]])
            if length <= _LONGEST:
                places: Iterable = zip(indices, repeat(0), infer(indices))
            else:
                places = ((*indices, *window) for window in in_windows(model, partial(infer, indices), length))
            for index, first, stretch in places:
                bar.update(len(stretch["latents"]))
                yield (index, first), stretch


def _stretches(
    model: HSDE, batch: Batch, posterior: Posterior, inputs: Tensor | None, is_nonlinear: bool
) -> Iterator[Stretch]:
    """Each trial of a `batch` with any `inputs` (batch, time, k), without its padding."""
    latents, rates = posterior.mean, model._steady_rates(posterior)
    spread = getattr(posterior, "rate_std", None)
    if spread is None:
        with own_threads():
            spread = batch.unpack(rate_std(model.head, *map(batch.pack, (latents, posterior.covariance, rates))))
    series = {
        "latents": latents,
        "latent_std": posterior.std,
        "latent_covariance": posterior.covariance,
        "drift": posterior.drift_mean,
        "drift_std": drift_std(posterior),
        "rates": rates,
        "rate_std": spread,
        "event_probability": posterior.event_probability,
    }
    # Steady channels share one column, which takes no memory to speak of.
    gain, offset = torch.ones_like(rates[..., :1]), torch.zeros_like(rates[..., :1])
    if model.gains and batch.knot_weights is not None:
        gains, weights = model.gains, batch.unpack(batch.knot_weights)
        series |= {"rates": gains.apply_to(rates, weights), "rate_std": gains.widen(spread, rates, weights)}
        gain, offset = gains.at(weights)
    series |= {"gain": gain} | ({} if (spike_sizes(model.head) > 0).all() else {"offset": offset})
    if is_nonlinear:
        series["chain_weight"] = getattr(posterior, "chain_weight", 0 * posterior.event_probability)
    if model.guide and isinstance(posterior, MixedPosterior):
        series["predicted_behavior"], series["predicted_behavior_std"] = posterior.behavior.unbind(2)
    if inputs is not None and batch.drive is not None:
        driven = model.process.frame.vectors(batch.unpack(batch.drive))
        series |= {"inputs": inputs.to(latents), "driven_latents": driven, "undriven_latents": latents - driven}

    for row, length in enumerate(posterior.lengths.tolist()):
        times, waits, marks, _ = (values[row] for values in posterior.events)
        inside = (waits > 0) & ((times / model.dt).round() < length)
        stretch = {name: values[row, :length] for name, values in series.items()} | {
            "event_draw": inside.nonzero()[:, 0].double() + 1,
            "event_time": times[inside],
            "event_mark": marks[inside],
            "log_evidence": posterior.log_evidence[row],
        }
        yield {name: values.to("cpu", copy=True) for name, values in stretch.items()}


def drift_std(posterior: Posterior) -> Tensor:
    """(batch, time, D)."""
    return posterior._replace(covariance=posterior.drift_covariance).std


def in_windows(model: HSDE, infer: Callable[[slice], Iterator[Stretch]], length: int) -> Iterator[tuple[int, Stretch]]:
    """Consecutive stretches of a trial of that `length`, each after its first bin, from overlapping windows.

    Neighbours are cross-faded in the middle of their overlap, far from where either misses the data beyond its end.
    By the Markov property, the evidence is that of the windows less that of their overlaps.
    """
    margin = round(max(_MARGIN_STEPS, _MARGIN_WAITS * model.process.mean_wait)) + 2 * model.process.input_steps
    fading: Stretch = {}
    for core in even_slices(length, max(INFERENCE_STEPS // 2, 8 * margin)):
        first = max(0, core.start - margin)
        (window,) = infer(slice(first, core.stop + margin))
        evidence = window.pop("log_evidence")
        if core.start:
            evidence -= next(infer(slice(first, core.start + margin)))["log_evidence"]

        window["event_time"] += first * model.dt
        event_bins = (window["event_time"] / model.dt).round()
        in_core = (event_bins >= core.start) & (event_bins < core.stop)
        stretch = {name: window.pop(name)[in_core] for name in EVENTS}

        start = max(0, core.start - margin // 2)
        stop = length if core.stop == length else core.stop - margin // 2
        for name, values in window.items():
            stretch[name] = values[start - first : stop - first]
            if name in fading:
                ranges = model.guide.ranges if model.guide and name == "predicted_behavior" else {}
                stretch[name][:margin] = _cross_fade(fading[name], stretch[name][:margin], ranges)
            fading[name] = values[stop - first :][:margin]
        yield start, stretch | {"log_evidence": evidence}


def _cross_fade(earlier: Tensor, later: Tensor, ranges: Ranges) -> Tensor:
    """From one (time, ...) to the other. Columns that are angles by their `ranges` take the shorter arc."""
    share = torch.linspace(0, 1, len(later), dtype=later.dtype)
    change = later - earlier
    faded = earlier + torch.einsum("t,t...->t...", share, change)
    for column, ends in enumerate(ranges.values()):
        if ends:
            low, turn = ends[0], ends[1] - ends[0]
            arc = (change[:, column] + turn / 2) % turn - turn / 2
            faded[:, column] = (earlier[:, column] + share * arc - low) % turn + low
    return faded


def without_expectations(model: HSDE) -> HSDE:
    """A view of `model` for causal inference, which shares its values.

    Filtering alone is not enough. Dynamics that were fitted to aligned trials have learned when the response comes, and
    begin it unprompted. So the view has the head and the inputs, but neither the learned dynamics nor the
    trajectories, and takes the latents for a random walk.
    """
    view, process = copy(model), copy(model.process)
    vars(process)["dynamics"] = partial(_random_walk, model.process)
    view._modules = model._modules | {"process": process, "catalogue": None}
    return view


def _random_walk(process: LatentProcess, dtype: torch.dtype) -> Dynamics:
    learned = process.dynamics(dtype)
    center, variance = process.envelope.to(dtype)
    marks = _INERTIA * learned.mark_covariance[-1:]
    return learned._replace(
        initial_mean=torch.cat([center, 0 * center]),
        initial_covariance=torch.block_diag(variance.diag(), marks[0]),
        mark_mean=0 * learned.mark_mean[-1:],
        mark_covariance=marks,
        feedback=0 * learned.feedback,
        latent_variance=learned.latent_variance + _WANDERING * variance / process.mean_wait,
    )


# Quick inference on pieces of the data, with some channels hidden, for the checks.

_LIGHT_PARTICLES = 16


class Sample(NamedTuple):
    """The N bins of some pieces, one piece after another.

    Attributes:
        places: of the pieces, in the data.
        lengths: their numbers of bins.
        z: (N, M) their observations.
        hidden: (N, M) bool, those that inference did not see.
        latents: (N, D) the posterior mean.
        expected: (N, M) the expected observations.
    """

    places: list[Place]
    lengths: list[int]
    z: Tensor
    hidden: Tensor
    latents: Tensor
    expected: Tensor

    def gain(self, head: Head) -> Tensor:
        """(N,) by how much the `log_score` of the hidden values exceeds that of each channel's mean."""
        hidden = self.z.masked_fill(~self.hidden, nan)
        return log_score(head, hidden, self.expected) - log_score(head, hidden, head.center)


@contextmanager
def never_fatal(failure: str = "hiding values to check it failed, so missing values may fail too") -> Iterator[None]:
    """A diagnostic must never lose a fit, whatever a head of one's own raises."""
    try:
        yield
    except Exception as error:
        warn(f"The fit is whole, but {failure}: {error}")


def light_engine(model: HSDE) -> RaoBlackwellFilter:
    return RaoBlackwellFilter(_LIGHT_PARTICLES, 1, 1, backend_of(model.engine))


def infer_sample(model: HSDE, data: TrialBatch, places: list[Place], steps: float, hides: bool = True) -> Sample:
    """Infers about `steps` bins of the pieces at `places` by the SDE. If it `hides`, a quarter of each is hidden."""
    places, head = sample_of(places, round(steps)), model.head
    pieces = pieces_at(model, data, places)
    hidden = (assign_folds(pieces, pieces.seeds(head, 0), model.latent_dim, witnesses(head)) == 0) & hides
    seen = pieces._replace(rows=pieces.rows.masked_fill(hidden, nan))
    mean, covariance, _ = infer_pieces(model, seen, 0, light_engine(model), ROUGH_PASSES)
    expected = expected_observations(head, mean, covariance)
    return Sample(places, pieces.lengths.tolist(), pieces.rows, hidden, mean, expected)
