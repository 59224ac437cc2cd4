"""Says how well a fit predicts, and what it has found, in terms that a user can judge."""

import re
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter1d

from lightning_modules.assessment import FAILURES, Assessment, score_smoothing
from lightning_modules.cli.parser import one_line
from lightning_modules.module import HSDEModule
from torch_hsde import HSDE
from torch_hsde._utils.warning import warn
from torch_hsde.analysis.checks import warn_if_unpredictive
from torch_hsde.analysis.cosmoothing import UNITS, GivenScores, hides_bins
from torch_hsde.analysis.decoding import score_guide
from torch_hsde.analysis.posteriors import infer_trials
from torch_hsde.analysis.queries import NEAR
from torch_hsde.data.angles import r_squared
from torch_hsde.data.batches import TrialBatch
from torch_hsde.data.names import counted, listed
from torch_hsde.data.simulators import Simulated, SimulatedTask
from torch_hsde.heads.groups import has_given_loadings, spike_sizes, witnesses
from torch_hsde.heads.guide import Ranges
from torch_hsde.learning.catalogue.pieces import quietly
from torch_hsde.metrics import LatentR2
from torch_hsde.schedules import FLAT

if TYPE_CHECKING:
    from xarray import Dataset

_TIE = 0.97  # of the model's score


def score_of_given(model: HSDE, scores: GivenScores) -> str:
    """Of the trials that a saved `model` was given."""
    if scores.score is not None:
        return f"{_headline(model, scores.score, scores.unit.partition(' or ')[0])}, on {scores.where}."
    if scores.is_training.all():
        return "There is no held-out score, since these are training trials. For one, give another file."
    return _no_score("These data are missing or constant")


def score_of_fit(module: HSDEModule, outcome: Assessment | str | None) -> list[str]:
    """Of one day of the fit of `module`, from what `assess` has given for it, if anything."""
    if not isinstance(outcome, Assessment):
        return [_no_score(outcome)] if outcome else []
    model, train, held, score = outcome
    try:
        with quietly(model):
            smoothing, _ = score_smoothing(model.head, train, held).overall()
            of_guide = _guide_score(model, held, module.seed)
    except FAILURES as error:
        return [_no_score(error)]
    value, name = score.overall()
    warn_if_unpredictive(value, module.epochs_to_count or FLAT.least)
    if smoothing > max(0.0, _TIE * value):
        warn(f"Plain smoothing is about as good as the model or better, so try {_remedies(model)}.")
    return [f"{_headline(model, value, UNITS[name])} (smoothing: {smoothing:.3f}; higher is better).", *of_guide]


def _headline(model: HSDE, score: float, unit: str) -> str:
    of_bins = " of hidden bins, for which a channel's own past will do" * hides_bins(model.head)
    return f"Held-out score{of_bins}: {f'R2 = {score:.3f}' if unit == 'R2' else f'{score:.3f} {unit}'}"


def _remedies(model: HSDE) -> str:
    untried = ["--model.manifold curved"] * (not model.head.is_curved)
    untried += ["--model.dynamics nonlinear"] * (model.dynamics == "linear")
    return ", ".join(untried or ["more trials"]) + " or another --model.latent_dim, which hsde select chooses"


def _guide_score(model: HSDE, held: TrialBatch, seed: int) -> list[str]:
    if model.guide is None or not held.guide:
        return []
    results = dict(infer_trials(model, held, seed, None, False))
    predictions = torch.cat([results[index]["predicted_behavior"] for index in sorted(results)]).double().numpy()
    columns = zip(model.guide.ranges.items(), torch.cat(held.guide).double().numpy().T, predictions.T, strict=True)
    scores = [
        f"{r_squared(truth, predicted, ends):.3f} for {name}"
        for (name, ends), truth, predicted in columns
        if len({*truth[truth == truth]}) > 1
    ]
    return [f"In the held-out data, the channels alone predict the guide with R2 = {listed(scores)}."] if scores else []


def _no_score(error: object) -> str:
    return f"There is no score. {one_line(error).partition(';')[0].rstrip('.')}."


def describe_model(model: HSDE) -> str:
    head = "curved " * model.head.is_curved + type(model.head).__name__
    return f"{counted(model.latent_dim, 'latent')}, seen through {'an' if head[0] in 'AEIOU' else 'a'} {head}."


def attention(warning: str) -> str:
    """Its first sentence. The report has all of it."""
    return "Attention: " + re.split(r"(?<=[\w)]\.) (?=[A-Z])", warning, maxsplit=1)[0]


def describe_guide(ranges: Ranges) -> str:
    angles = {name: f" (an angle from {ends[0]:.3g} to {ends[1]:.3g})" for name, ends in ranges.items() if ends}
    return f"The guide is {listed(name + angles.get(name, '') for name in ranges)}."


def guidance(results: "Dataset") -> Iterator[str]:
    """A line on how well a guide is predicted, where it was measured too."""
    if scores := score_guide(results):
        where = f"{counted(int(sum(~results.is_training.values)), 'trial')} that the fit never saw"
        r2s = listed(f"{r2:.3f} for {name}" for name, (r2, _) in scores.items())
        held = np.mean([coverage for _, coverage in scores.values()])
        yield (
            f"The guide is predicted from the channels alone with R2 = {r2s}, on {where}. "
            f"Its 95% bands hold {held:.0%}."
        )


def details(model: HSDE, results: "Dataset", truth: Simulated | SimulatedTask | None) -> list[str]:
    """Lines on the channels, the latents and the dynamics, and on how near they came to any simulated `truth`."""
    recovery = _recovery(model, results, truth) if truth else ()
    return [*_decisions(model, results.channel.values), _shares(model), *_dynamics(model), *recovery]


def _decisions(model: HSDE, names: NDArray) -> Iterator[str]:
    """What the fit concluded about the channels of those `names`."""
    witness = witnesses(model.head).cpu().numpy()
    groups = [names[witness == number] for number in np.unique(witness)]
    if doubled := [" = ".join(group) for group in groups if len(group) > 1]:
        yield f"These channels share their spikes or their noise, and count once: {listed(doubled, 6)}."
    if changed := model.gains and model.gains.changed_channels():
        yield (
            f"{counted(len(changed), 'channel')} changed slowly over the session ({listed(names[changed], 12)}). "
            "That is in their gains or offsets, and not in the latents."
        )
    if (weight := float(model.head.weighed(torch.ones_like(model.head.scale)).median())) < 1:
        yield f"The channels' noise lasts, and the bands allow for that: {1 / weight:.1f} bins count as one."
    if (factor := getattr(model.head, "overdispersion", None)) is not None:
        bursty = counted(int((factor > 1).sum()), "channel")
        yield f"Bursts make {bursty} count for less. --model.head negative_binomial would model them."


def _shares(model: HSDE) -> str:
    total = model.explained_variance.sum()
    if not total > 0:
        return "The latents explain none of the data's variance."
    shares = [f"{share:.0%}" if share >= 0.01 else f"{share:.2%}" for share in model.explained_variance / total]
    text = f"Each latent's share of the explained variance: {', '.join(shares)}."
    if (spike_sizes(model.head) > 0).all():  # most of a bin's count is noise, so the total says little
        return text
    return f"{text} That is {total.clamp(max=1):.0%} of the standardised data's variance."


def _dynamics(model: HSDE) -> Iterator[str]:
    """The chain's weight, for a model with nonlinear dynamics."""
    if model.catalogue is None or model.is_unfinished:
        return
    if weight := float(model.catalogue.weight):
        yield f"The training trajectories have a weight of {weight:.2f} in the latents and rates, and the SDE the rest."
        return
    text = "Replaying training trajectories did not predict hidden channels better, so the SDE stands alone."
    if model.catalogue.forecast_weight:
        text += " It does serve in forecasts."
    if model.guide and model.guide.chain_weight.any():
        text += " The trajectories still predict the guide."
    yield text


def _recovery(model: HSDE, results: "Dataset", truth: Simulated | SimulatedTask) -> Iterator[str]:
    latents = torch.tensor(results.latents.values)
    r2 = LatentR2(sync_on_compute=False)(latents, truth.latents)
    yield f"Recovered the true latents with R2 = {r2:.4f}, after the best affine map."
    if has_given_loadings(model.head) and latents.shape == truth.latents.shape:
        error = (latents - truth.latents).square().mean()
        misfit = np.square(results.rates.values - truth.observations.numpy()).mean()
        yield (
            f"With no map, the MSE to the true latents is {error:.4g} (RMSE {error**0.5:.4g}); "
            f"the MSE to the observations is {misfit:.4g}."
        )
    if isinstance(truth, SimulatedTask):
        probability, is_event = results.event_probability.values, truth.is_event.numpy()
        near = maximum_filter1d(is_event, 2 * NEAR + 1)
        yield (
            f"Found {probability.sum():.0f} inducing points for {is_event.sum()} true ones; "
            f"{probability[near].sum() / probability.sum():.0%} lie within {NEAR} bins of a true one, "
            f"where chance gives {near.mean():.0%}."
        )
