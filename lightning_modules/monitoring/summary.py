"""The scalars that describe an epoch of training."""

import re
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torch_hsde import HSDE, Posterior
from torch_hsde.analysis.cosmoothing import UNITS, Score
from torch_hsde.heads import groups
from torch_hsde.learning.maximization import Total

_SUMS = (
    *("log_evidence", "observed", "trials", "steps", "effective_size", "inside"),
    *("events", "wait", "wait_square", "mark", "mark_square"),
)


def sampled_events(posterior: Posterior) -> tuple[Tensor, Tensor]:
    """The waits (n,) and marks (n, D) of all the sampled inducing points."""
    events = posterior.events
    real = events.waits > 0
    return events.waits[real], events.marks[real]


def score_scalars(score: Score) -> dict[str, float]:
    """The first group's score, as "score" and under its own name. Several groups add "r2_group_2" and the like."""
    value, name = score.overall()
    by_group = score.by_group()
    scalars = {"score": value, name: value}
    for number, scores in enumerate(by_group if len(by_group) > 1 else [], 1):
        scalars |= {f"{name}_group_{number}": value for name, value in scores.items()}
    return scalars


def describe_score(metrics: Mapping[str, Any], prefix: str = "val/") -> str:
    unit = next((unit for name, unit in UNITS.items() if prefix + name in metrics), "R2")
    of_groups = (re.fullmatch(f"{prefix}({'|'.join(UNITS)})_group_(\\d+)", name) for name in metrics)
    groups = [f" Group {own[2]}: {float(metrics[own[0]]):.4f} ({UNITS[own[1]]})." for own in of_groups if own]
    return f"Validation score: {float(metrics[f'{prefix}score']):.4f} ({unit}).{''.join(groups)}"


def describe_day_scores(metrics: Mapping[str, Any]) -> str:
    """A line for each day."""
    days = [name.removesuffix("/val_score") for name in metrics if name.endswith("/val_score")]
    return "\n".join(f"{day}: " * (len(days) > 1) + describe_score(metrics, f"{day}/val_") for day in days)


def chain_scalars(model: HSDE) -> dict[str, float]:
    """What a fit with a curve, nonlinear dynamics or a guide found at its end."""
    scalars = {"curve/explained_variance": float(model.explained_variance.sum())} if model.head.is_curved else {}
    if (catalogue := model.catalogue) is not None:
        scalars |= {f"chain/{name}": float(catalogue.get_buffer(name)) for name in ("weight", "forecast_weight")}
        scalars["chain/states"] = float(catalogue.num_states)
    if model.guide is not None:
        scalars |= {
            f"guide/{name}": float(model.guide.get_buffer(name).mean()) for name in ("chain_weight", "widening")
        }
    return scalars


def head_scalars(model: HSDE) -> dict[str, float]:
    return {"train/explained_variance": float(model.explained_variance.sum()), **groups.head_scalars(model.head)}


class EpochSummary:
    """Sums over the batches of an epoch and over the processes, so every process holds the same."""

    def __init__(self, sums: dict[str, float] | None = None) -> None:
        self.sums: dict[str, float] = defaultdict(float, sums or {})

    def add(self, posteriors: list[Posterior], observed: int, total: Total, device: torch.device, full: bool) -> None:
        """Adds a batch with `observed` values; unless `full`, only its evidence."""
        sums = dict.fromkeys(_SUMS, 0.0) | {"observed": float(observed)}
        for posterior in posteriors:
            terms = {"log_evidence": posterior.log_evidence.sum(), **(_terms(posterior) if full else {})}
            for name, value in terms.items():
                sums[name] += float(value)
        totals = total(torch.tensor(list(sums.values()), dtype=torch.float64, device=device))
        for name, number in zip(sums, totals.tolist(), strict=True):
            self.sums[name] += number

    def add_times(self, e_step: float, m_step: float) -> None:
        self.sums["e_step"] += e_step
        self.sums["m_step"] += m_step

    @property
    def evidence_per_value(self) -> float:
        return self.sums["log_evidence"] / max(1.0, self.sums["observed"])

    def scalars(self, model: HSDE) -> dict[str, float]:
        """Those of the latent process."""
        sums, process = self.sums, model.process
        wait, wait_std = self._mean_and_std("wait")
        mark, mark_std = self._mean_and_std("mark")
        scalars: dict[str, Tensor | float] = {
            "train/effective_sample_size": sums["effective_size"] / sums["trials"],
            "inducing_points/per_trial": sums["inside"] / sums["trials"],
            "inducing_points/per_second": sums["inside"] / (sums["steps"] * model.dt),
            "waits/mean": wait,
            "waits/std": wait_std,
            "waits/gamma_shape": process.waits.shape.detach().mean(),
            "waits/gamma_rate": process.waits.rate.detach().mean(),
            "marks/mean": mark,
            "marks/std": mark_std,
            "noise/sigma_x": process.sigma_x.detach().mean(),
            "noise/sigma_y": process.sigma_y.detach().mean(),
            "seconds/e_step": sums["e_step"],
            "seconds/m_step": sums["m_step"],
        }
        return {name: float(value) for name, value in scalars.items()}

    def _mean_and_std(self, name: str) -> tuple[float, float]:
        mean = self.sums[name] / self.sums["events"]
        return mean, max(0.0, self.sums[f"{name}_square"] / self.sums["events"] - mean**2) ** 0.5


def _terms(posterior: Posterior) -> dict[str, Tensor | float]:
    waits, marks = sampled_events(posterior)
    marks, paths = marks.double(), posterior.events.count.shape[1]
    return {
        "trials": len(posterior.lengths),
        "steps": posterior.lengths.sum(),
        "effective_size": posterior.effective_sample_size.sum(),
        "inside": posterior.event_probability.sum(),
        "events": len(waits) / paths,
        "wait": waits.sum() / paths,
        "wait_square": waits.square().sum() / paths,
        "mark": marks.mean(-1).sum() / paths,
        "mark_square": marks.square().mean(-1).sum() / paths,
    }
