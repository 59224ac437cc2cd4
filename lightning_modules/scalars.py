"""The scalars that describe an epoch of training."""

from collections import Counter

import torch
from torch import Tensor

from torch_hsde import HSDE, Posterior
from torch_hsde.analysis.cosmoothing import Score
from torch_hsde.heads import groups
from torch_hsde.learning.em import Iteration
from torch_hsde.learning.training_set import Team


def sampled_events(posterior: Posterior) -> tuple[Tensor, Tensor]:
    """The waits (n,) and marks (n, D) of all the sampled inducing points."""
    events = posterior.events
    real = events.waits > 0
    return events.waits[real], events.marks[real]


def score_scalars(score: Score, stage: str) -> dict[str, float]:
    """The first group's score, as "score" and under its own name. Several groups add "r2_group_2" and the like."""
    value, name = score.overall()
    by_group = score.by_group()
    scalars = {f"{stage}/score": value, f"{stage}/{name}": value}
    for number, scores in enumerate(by_group if len(by_group) > 1 else [], 1):
        scalars |= {f"{stage}/{name}_group_{number}": value for name, value in scores.items()}
    return scalars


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
    """Sums over the batches of an epoch and over the processes. Those of a single day end in its number."""

    def __init__(self, sums: dict[str, float] | None = None) -> None:
        self.sums = Counter(sums)

    def add(self, iteration: Iteration, team: Team, in_full: bool) -> None:
        """Unless `in_full`, it adds only the evidence. Every process of the `team` must call it."""
        batch = Counter[str]()
        for day, e_steps in zip(team.own_days, iteration.days, strict=True):
            for posterior, (z, *_), *_ in e_steps:
                sums = [posterior.log_evidence.sum(), z.numel() - z.isnan().count_nonzero()]
                evidence, observed = torch.stack(sums).tolist()
                for suffix in ("", day):
                    batch.update({f"log_evidence{suffix}": evidence, f"observed{suffix}": observed})
                if in_full:
                    batch.update({name: float(term) for name, term in _terms(posterior).items()})
        for share in team.gather(batch):
            self.sums.update(share)
        self.sums.update(iteration.seconds)

    def evidence_per_value(self, day: int | str = "") -> float:
        """Of all the data, or of one `day`."""
        return self.sums[f"log_evidence{day}"] / max(1.0, self.sums[f"observed{day}"])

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
