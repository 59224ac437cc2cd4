"""Says what a fit has found, in terms that a user can judge."""

import re
from typing import TYPE_CHECKING

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d

from lightning_modules.cli.sources import Source
from torch_hsde import HSDE
from torch_hsde.analysis.figure_data import score_guide
from torch_hsde.analysis.posteriors import Trial
from torch_hsde.data.names import counted, listed
from torch_hsde.data.simulators import SimulatedTask
from torch_hsde.heads.groups import has_given_loadings, spike_sizes, witnesses
from torch_hsde.heads.guide import Ranges
from torch_hsde.metrics import LatentR2

if TYPE_CHECKING:
    from xarray import Dataset

_NEAR = 2  # bins between an inferred inducing point and a true one


def describe(model: HSDE) -> str:
    head = "curved " * model.head.is_curved + type(model.head).__name__
    return f"{counted(model.latent_dim, 'latent')}, seen through {'an' if head[0] in 'AEIOU' else 'a'} {head}."


def attention(warning: str) -> str:
    """Its first sentence. The report has all of it."""
    return "Attention: " + re.split(r"(?<=[\w)]\.) (?=[A-Z])", warning, maxsplit=1)[0]


def decisions(model: HSDE, names: list[str]) -> list[str]:
    """Lines on what the fit concluded about the channels of those `names`."""
    witness, lines = witnesses(model.head), []
    groups = [(witness == number).nonzero()[:, 0].tolist() for number in witness.unique()]
    if doubled := [" = ".join(names[channel] for channel in group) for group in groups if len(group) > 1]:
        lines.append(f"These channels share their spikes or their noise, and count once: {listed(doubled, 6)}.")
    if (factor := getattr(model.head, "overdispersion", None)) is not None:
        bursty = counted(int((factor > 1).sum()), "channel")
        lines.append(f"Bursts make {bursty} count for less. --model.head negative_binomial would model them.")
    return lines


def dynamics(model: HSDE) -> list[str]:
    """A line on the chain's weight, for a model with nonlinear dynamics."""
    if model.catalogue is None or model.is_unfinished:
        return []
    if not (weight := float(model.catalogue.weight)):
        ahead = " It does serve in forecasts." if model.catalogue.forecast_weight else ""
        if model.guide is not None and model.guide.chain_weight.any():
            ahead += " The trajectories still predict the guide."
        return [
            f"Replaying training trajectories did not predict hidden channels better, so the SDE stands alone.{ahead}"
        ]
    return [f"The training trajectories have a weight of {weight:.2f} in the latents and rates, and the SDE the rest."]


def describe_guide(ranges: Ranges) -> str:
    angles = {name: f" (an angle from {ends[0]:.3g} to {ends[1]:.3g})" for name, ends in ranges.items() if ends}
    return f"The guide is {listed(name + angles.get(name, '') for name in ranges)}."


def guidance(results: "Dataset") -> list[str]:
    """A line on how well a guide is predicted, where it was measured too."""
    if (scores := score_guide(results)) is None:
        return []
    where = f"{counted(scores.trials, 'trial')} that the fit never saw"
    r2 = listed(f"{value:.3f} for {name}" for name, value in scores.r2.items())
    held = sum(scores.coverage.values()) / len(scores.coverage)
    return [
        f"The guide is predicted from the channels alone with R2 = {r2}, on {where}. Its 95% bands hold {held:.0%}."
    ]


def shares(model: HSDE) -> str:
    explained = model.explained_variance
    if not (total := float(explained.sum())) > 0:
        return "The latents explain none of the data's variance."
    parts = ", ".join(f"{share:.0%}" if share >= 0.01 else f"{share:.2%}" for share in (explained / total).tolist())
    # Most of a single bin's count is noise that no model explains, so for spikes the total says little.
    whole = (
        ""
        if (spike_sizes(model.head) > 0).all()
        else f" That is {min(total, 1):.0%} of the standardised data's variance."
    )
    return f"Each latent's share of the explained variance: {parts}.{whole}"


def recovery(model: HSDE, results: list[Trial], source: Source) -> list[str]:
    """Lines on how near the latents came to those that were simulated."""
    if source.truth is None:
        return []
    latents, truth = torch.stack([trial["latents"] for trial in results]), source.truth.latents
    score = LatentR2(sync_on_compute=False)
    score.update(latents, truth)
    lines = [f"Recovered the true latents with R2 = {float(score.compute()):.4f}, after the best affine map."]
    if has_given_loadings(model.head) and latents.shape == truth.shape:
        error = float((latents - truth).square().mean())
        rates = torch.stack([trial["rates"] for trial in results])
        misfit = float((rates - source.truth.observations).square().mean())
        lines.append(
            f"With no map, the MSE to the true latents is {error:.4g} (RMSE {error**0.5:.4g}); "
            f"the MSE to the observations is {misfit:.4g}."
        )
    if isinstance(source.truth, SimulatedTask):
        lines.append(
            _points_found(torch.stack([trial["event_probability"] for trial in results]), source.truth.is_event)
        )
    return lines


def _points_found(probability: Tensor, is_event: Tensor) -> str:
    """Both are (trials, time)."""
    near = max_pool1d(is_event.float(), 2 * _NEAR + 1, 1, _NEAR) > 0
    return (
        f"Found {float(probability.sum()):.0f} inducing points for {int(is_event.sum())} true ones; "
        f"{float(probability[near].sum() / probability.sum()):.0%} lie within {_NEAR} bins of a true one, "
        f"where chance gives {float(near.float().mean()):.0%}."
    )
