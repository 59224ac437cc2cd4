"""What a fit logs: each epoch's scalars for any logger, and histograms, figures and final scores for TensorBoard."""

import math
import os
from collections import Counter
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from lightning import Callback, Trainer
from lightning.pytorch.core.saving import save_hparams_to_yaml
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor

from torch_hsde import HSDE, Posterior
from torch_hsde._utils.parameters import check_count
from torch_hsde.analysis.cosmoothing import Score
from torch_hsde.analysis.posteriors import seeded_posterior
from torch_hsde.data.batches import TrialBatch
from torch_hsde.heads import groups
from torch_hsde.heads.groups import head_options
from torch_hsde.learning.em import Iteration
from torch_hsde.learning.training_set import Team
from torch_hsde.saving.package import as_plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BINS = 40
_MOST_TRIALS = 16
_MOST_STEPS = 1000  # of one trial; a figure can show no more
# TensorBoard opens its groups in the order of their names, which would put Lightning's "epoch" first.
_HEADLINES = {
    "val/score": "0_overview/1_validation_score",
    "train/log_evidence": "0_overview/2_log_evidence",
    "inducing_points/per_second": "0_overview/3_inducing_points_per_second",
}
_FINAL = {
    "train/log_evidence": "final/train_log_evidence",
    "val/score": "final/val_score",
    "chain/weight": "final/chain_weight",
}


def _sampled_events(posterior: Posterior) -> tuple[Tensor, Tensor]:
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
    if catalogue := model.catalogue:
        scalars |= {f"chain/{name}": float(catalogue.get_buffer(name)) for name in ("weight", "forecast_weight")}
        scalars["chain/states"] = float(catalogue.num_states)
    if guide := model.guide:
        scalars |= {f"guide/{name}": float(guide.get_buffer(name).mean()) for name in ("chain_weight", "widening")}
    return scalars


def head_scalars(model: HSDE) -> dict[str, float]:
    return {"train/explained_variance": float(model.explained_variance.sum()), **groups.head_scalars(model.head)}


class EpochSums(Counter):
    """By name, over the batches of an epoch and over the processes. Those of a single day end in its number."""

    def add(self, iteration: Iteration, team: Team, in_full: bool) -> None:
        """Unless `in_full`, it adds only the evidence. Every process of the `team` must call it."""
        batch = EpochSums()
        for day, e_steps in zip(team.own_days, iteration.days, strict=True):
            for posterior, (z, *_), *_ in e_steps:
                sums = [posterior.log_evidence.sum(), z.numel() - z.isnan().count_nonzero()]
                evidence, observed = torch.stack(sums).tolist()
                for suffix in ("", day):
                    batch.update({f"log_evidence{suffix}": evidence, f"observed{suffix}": observed})
                if in_full:
                    batch.update({name: float(term) for name, term in _terms(posterior).items()})
        for share in team.gather(batch):
            self.update(share)
        self.update(iteration.seconds)

    def evidence_per_value(self, day: int | str = "") -> float:
        """Of all the data, or of one `day`."""
        return self[f"log_evidence{day}"] / max(1.0, self[f"observed{day}"])

    def scalars(self, model: HSDE) -> dict[str, float]:
        """Those of the latent process."""
        process = model.process
        parameters = {
            "waits/gamma_shape": process.waits.shape,
            "waits/gamma_rate": process.waits.rate,
            "noise/sigma_x": process.sigma_x,
            "noise/sigma_y": process.sigma_y,
        }
        scalars = {name: values.mean().item() for name, values in parameters.items()}
        for name in ("wait", "mark"):
            mean = self[name] / self["events"]
            variance = self[f"{name}_square"] / self["events"] - mean**2
            scalars |= {f"{name}s/mean": mean, f"{name}s/std": max(0.0, variance) ** 0.5}
        return scalars | {
            "train/effective_sample_size": self["effective_size"] / self["trials"],
            "inducing_points/per_trial": self["inside"] / self["trials"],
            "inducing_points/per_second": self["inside"] / (self["steps"] * model.dt),
            "seconds/e_step": self["e_step"],
            "seconds/m_step": self["m_step"],
        }


def _terms(posterior: Posterior) -> dict[str, Tensor | float]:
    waits, marks = _sampled_events(posterior)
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


def hyperparameters(module: Any) -> dict[str, Any]:
    """The settings of an `HSDEModule` as plain data."""
    model = module.model
    settings = {
        "head": type(model.head).__name__,
        "manifold": head_options(model.head)["manifold"],
        "num_channels": model.num_channels,
        "latent_dim": model.latent_dim,
        "engine": type(model.engine).__name__,
        **model.engine.settings(),
        "seed": module.seed,
        "batch_size": getattr(module.trainer.datamodule or module.trainer.train_dataloader, "batch_size", None),
    }
    return as_plain(settings | model.settings())


class TensorBoardReport(Callback):
    """`HSDEModule` adds this by itself when there is a TensorBoard logger; give your own to change it.

    Args:
        every_n_epochs: how often the figures are drawn. They are also drawn last.

    Example:
        >>> trainer = Trainer(accelerator="cpu", callbacks=[TensorBoardReport(every_n_epochs=5)])
    """

    def __init__(self, every_n_epochs: int = 20) -> None:
        self.every_n_epochs = check_count("every_n_epochs", every_n_epochs)
        self._events: list[tuple[Tensor, Tensor]] = []
        self._drawn_at = -1

    @staticmethod
    def _loggers(trainer: Trainer) -> list[TensorBoardLogger]:
        return [
            logger for logger in trainer.loggers if isinstance(logger, TensorBoardLogger) and trainer.is_global_zero
        ]

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        self._events, self._drawn_at = [], -1
        for logger in self._loggers(trainer):  # which has written the file empty, and never writes it again
            save_hparams_to_yaml(os.path.join(logger.log_dir, logger.NAME_HPARAMS_FILE), hyperparameters(pl_module))

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, outputs: Any, *_: object, **__: object) -> None:
        if self._loggers(trainer):
            self._events += map(_sampled_events, outputs["posteriors"])

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        events, self._events = self._events, []
        metrics, dt, step = trainer.callback_metrics, pl_module.model.dt, trainer.global_step - 1
        for logger in self._loggers(trainer):
            for name in _HEADLINES.keys() & metrics.keys():
                logger.experiment.add_scalar(_HEADLINES[name], float(metrics[name]), step)
            if events:
                waits, marks = (torch.cat(values).double().cpu() for values in zip(*events, strict=True))
                # Waits are whole steps, and bins of any other width would comb them.
                longest = round(float(waits.max()) / dt)
                width = math.ceil(longest / _BINS)
                edges = (np.arange(0, longest + width, width) + 0.5) * dt
                logger.experiment.add_histogram("waits/seconds", waits, step, bins=edges)
                logger.experiment.add_histogram("marks/values", marks, step, bins=_BINS)
        if (trainer.current_epoch + 1) % self.every_n_epochs == 0:
            self._draw(trainer, pl_module)

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        metrics: Any = trainer.callback_metrics
        if pl_module.end_fit():  # the last epoch's figures and scores are of a discarded model
            metrics, self._drawn_at = {"train/log_evidence": max(pl_module.history) / pl_module.num_observed}, -1
        self._draw(trainer, pl_module)
        metrics = metrics | pl_module.chain_scalars
        if any(value for name, value in pl_module.chain_scalars.items() if name.endswith("weight")):
            metrics.pop("val/score", None)  # which is that of the SDE alone
        final = {tag: float(metrics[name]) for name, tag in _FINAL.items() if name in metrics}
        for logger in self._loggers(trainer):
            logger.log_hyperparams(hyperparameters(pl_module), final, step=trainer.global_step - 1)

    def _draw(self, trainer: Trainer, module: Any) -> None:
        if not self._loggers(trainer) or self._drawn_at == trainer.global_step:
            return
        self._drawn_at = trainer.global_step
        for name, figure in _figures(module.model, module.training_set().data[0], module.seed).items():
            image = _as_card(figure)
            for logger in self._loggers(trainer):
                logger.experiment.add_image(f"figures/{name}", image, trainer.global_step - 1, dataformats="HWC")


@torch.no_grad()
def _figures(model: HSDE, data: TrialBatch, seed: int) -> dict[str, "Figure"]:
    """By name. They show the first trials throughout, so that they can be compared."""
    from torch_hsde import plots  # late, so that a fit without figures does not wait for matplotlib

    places = [(trial, slice(0, _MOST_STEPS)) for trial in range(min(len(data.trials), _MOST_TRIALS))]
    shown = data.excerpts(places).to(torch.device("cpu"))
    z, posterior = shown.trials[0], seeded_posterior(model, shown, seed)
    expected = model.predict(posterior)[0, : len(z)]
    return {
        "latents": plots.latents(posterior, model.dt),
        "event_probability": plots.event_probability(posterior, model.dt),
        "prediction": plots.prediction(z, expected, model.dt, channel_names=model.channel_names),
    }


def _as_card(figure: "Figure") -> np.ndarray:
    """(height, width, 3) uint8. TensorBoard's cards are about 320 pixels wide, and would shrink a wider one's text."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg  # not pyplot, whose backend is the user's to choose

    figure.set_size_inches(4.4, max(3.0, 0.8 * figure.get_figheight()))
    figure.set_dpi(144)
    if wide := figure.axes[0].get_legend():
        handles: list[Any] = wide.legend_handles
        names = [text.get_text() for text in wide.get_texts()]
        wide.remove()
        figure.legend(handles, names, loc="outside upper center", ncols=2, frameon=False, fontsize="small")
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3].copy()
