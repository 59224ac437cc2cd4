"""What only TensorBoard can show: histograms, figures, and hyperparameters with their final scores."""

import math
import os
from typing import Any

import numpy as np
import torch
from lightning import Callback, Trainer
from lightning.pytorch.core.saving import save_hparams_to_yaml
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor

from lightning_modules.batches.forms import as_batch
from lightning_modules.batches.loader import TrialLoader
from lightning_modules.monitoring.summary import sampled_events
from torch_hsde._utils.parameters import check_count
from torch_hsde.analysis.posteriors import seeded_posterior
from torch_hsde.heads.groups import head_options

_BINS = 40
_MOST_TRIALS = 16
_MOST_STEPS = 1000  # of one trial; a figure can show no more
# TensorBoard opens its groups in the order of their names, which would put Lightning's "epoch" first.
_HEADLINES = {
    "val/score": "0_overview/1_validation_score",
    "train/log_evidence": "0_overview/2_log_evidence",
    "inducing_points/per_second": "0_overview/3_inducing_points_per_second",
}


def hyperparameters(module: Any) -> dict[str, Any]:
    """The settings of an `HSDEModule` as flat numbers and words."""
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
    for name, value in model.settings().items():
        nested = isinstance(value, dict)
        settings |= {f"{name}.{key}": part for key, part in value.items()} if nested else {name: value}
    return {
        name: value if isinstance(value, int | float | str) else str(value)
        for name, value in settings.items()
        if value is not None
    }


class TensorBoardReport(Callback):
    """`HSDEModule` adds this by itself when there is a TensorBoard logger; give your own to change it.

    Args:
        every_n_epochs: how often the figures are drawn, from the first epoch on. They are also drawn last.

    Example:
        >>> trainer = Trainer(accelerator="cpu", callbacks=[TensorBoardReport(every_n_epochs=5)])
    """

    def __init__(self, every_n_epochs: int = 20) -> None:
        self.every_n_epochs = check_count("every_n_epochs", every_n_epochs)
        self._trials: list[Tensor] = []
        self._inputs: list[Tensor] | None = None
        self._events: list[tuple[Tensor, Tensor]] = []
        self._drawn_at = -1

    @staticmethod
    def _loggers(trainer: Trainer) -> list[TensorBoardLogger]:
        loggers = trainer.loggers if trainer.is_global_zero else []
        return [logger for logger in loggers if isinstance(logger, TensorBoardLogger)]

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        self._trials, self._events, self._drawn_at = [], [], -1
        for logger in self._loggers(trainer):  # which has written the file empty, and never writes it again
            save_hparams_to_yaml(os.path.join(logger.log_dir, logger.NAME_HPARAMS_FILE), hyperparameters(pl_module))

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, outputs: Any, batch: Any, batch_idx: int) -> None:
        if not self._loggers(trainer):
            return
        self._events += [sampled_events(posterior) for posterior in outputs["posteriors"]]
        if not self._trials:  # the same ones throughout, so that the figures can be compared
            loader = trainer.train_dataloader
            shown = as_batch(
                loader.whole if isinstance(loader, TrialLoader) else batch,
                pl_module.model.input_names,
                pl_module.model.channel_names,
            )
            shown = shown.pick(range(min(len(shown.trials), _MOST_TRIALS))).shortened(_MOST_STEPS)
            self._trials, self._inputs = shown.trials, shown.inputs

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        events, self._events = self._events, []
        if events:
            waits, marks = (torch.cat(part).double().cpu() for part in zip(*events, strict=True))
            # Waits are whole steps, and bins of any other width would comb them.
            dt, step = pl_module.model.dt, trainer.global_step - 1
            longest = round(float(waits.max()) / dt)
            width = math.ceil(longest / _BINS)
            edges = (np.arange(0, longest + width, width) + 0.5) * dt
            for logger in self._loggers(trainer):
                logger.experiment.add_histogram("waits/seconds", waits, step, bins=edges)
                logger.experiment.add_histogram("marks/values", marks, step, bins=_BINS)
        metrics = trainer.callback_metrics
        for logger in self._loggers(trainer):
            for name in _HEADLINES.keys() & metrics.keys():
                logger.experiment.add_scalar(_HEADLINES[name], float(metrics[name]), trainer.global_step - 1)
        if trainer.current_epoch % self.every_n_epochs == 0:
            self._draw(trainer, pl_module)

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        metrics: Any = trainer.callback_metrics
        if pl_module.choose_final_model():  # the last epoch's figures and scores are of a discarded model
            metrics, self._drawn_at = {"train/log_evidence": max(pl_module.history) / pl_module.num_observed}, -1
        self._draw(trainer, pl_module)
        final = {
            f"final/{name.replace('/', '_')}": float(metrics[name])
            for name in ("train/log_evidence", "val/score")
            if name in metrics
        }
        if (weight := pl_module.chain_scalars.get("chain/weight")) is not None:
            final["final/chain_weight"] = weight
        if any(value for name, value in pl_module.chain_scalars.items() if name.endswith("weight")):
            final.pop("final/val_score", None)  # which is that of the SDE alone
        for logger in self._loggers(trainer):
            logger.log_hyperparams(hyperparameters(pl_module), final, step=trainer.global_step - 1)

    def _draw(self, trainer: Trainer, module: Any) -> None:
        if not self._trials or self._drawn_at == trainer.global_step:
            return
        # Imported late, so that a fit without figures does not wait for matplotlib.
        from lightning_modules.monitoring.figures import render, training_figures

        self._drawn_at = trainer.global_step
        posterior = seeded_posterior(module.model, self._trials, module.seed, self._inputs)
        for name, figure in training_figures(
            module.model, self._trials[0], posterior, module.model.channel_names
        ).items():
            image = render(figure)
            for logger in self._loggers(trainer):
                logger.experiment.add_image(f"figures/{name}", image, trainer.global_step - 1, dataformats="HWC")
