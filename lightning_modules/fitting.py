"""A whole fit in one call."""

import copy
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from lightning import Callback, Trainer
from lightning.pytorch.callbacks import Checkpoint, ProgressBar

from lightning_modules.assessment import assess_by_second_fit, assess_on_validation
from lightning_modules.callbacks.convergence import StopWhenConverged
from lightning_modules.callbacks.progress import EpochProgressBar
from lightning_modules.data_module import TrialDataModule
from lightning_modules.em.options import ModelOptions, input_options, step_of, takes_model_options
from lightning_modules.module import HSDEModule
from lightning_modules.monitoring.quiet import quiet_lightning
from lightning_modules.monitoring.summary import describe_score
from lightning_modules.runtime.cluster import as_list, membership
from torch_hsde import HSDE, Head, Likelihood
from torch_hsde._utils.memory import explain_exhaustion
from torch_hsde._utils.parameters import check_count, check_seed
from torch_hsde.analysis.checks import warn_if_unpredictive
from torch_hsde.analysis.sampling import never_fatal
from torch_hsde.data import Recording, infer_head
from torch_hsde.inference.rao_blackwell import for_device
from torch_hsde.learning.initialization import initialize
from torch_hsde.learning.training_set import TrainingSet
from torch_hsde.schedules import MAX_EPOCHS


@takes_model_options()
def fit(
    trials: Any,
    dt: float | None = None,
    latent_dim: int | None = None,
    head: Head | Likelihood | str | None = None,
    seed: int = 0,
    *,
    batch_size: int | None = None,
    val_fraction: float = 0.0,
    max_epochs: int = MAX_EPOCHS,
    stop_when_converged: bool = True,
    held_out_score: bool = True,
    progress: bool = False,
    ckpt_path: str | os.PathLike[str] | None = None,
    **options: Any,
) -> HSDE:
    """Fits a new model to all of `trials`. It prints nothing and writes no file, unless it is asked to.

    Args:
        trials: a `Recording`, a list of (time, channels) arrays, or one array (batch, time, channels).
        dt: the step in seconds; a `Recording` knows its own.
        seed: the same seed gives the same model.
        batch_size: the most trials in one EM iteration; by default all.
        val_fraction: the share of the data to withhold; see `TrialDataModule`. The score on it is printed, and
            kept as the model's `validation_score`.
        max_epochs: the most passes over the data.
        stop_when_converged: whether to stop sooner, once the evidence no longer rises.
        held_out_score: whether a second, shorter fit without a fifth of the data gives the model its `held_out_score`
            and `channel_scores`. With `val_fraction`, the model itself is scored instead.
        progress: whether to show a progress bar.
        ckpt_path: a checkpoint of the same call, to go on from.
        trainer_options: for the `Trainer`, such as `accelerator`, `logger` or `callbacks`.

    Returns:
        The fitted model, on the CPU. It is float64 if float32 cannot hold the data's offsets.

    Example:
        >>> model = fit(spikes, dt=0.02, latent_dim=2)
        >>> model(spikes).mean.shape
        torch.Size([8, 30, 2])
    """
    choices = ModelOptions.take(options, latent_dim=latent_dim, head=head).resuming(ckpt_path)
    step = step_of(trials, dt)
    with fitting(seed, max_epochs, stop_when_converged, progress, bool(val_fraction), options) as trainer:
        data = TrialDataModule(trials, batch_size, val_fraction, seed=seed, inputs=choices.inputs, guide=choices.guide)
        suited = trials.head if isinstance(trials, Recording) else infer_head(data.all.trials, step)
        inputs = input_options(trials, data.input_names, choices.input_span)
        model = choices.make_model(choices.make_head(data.train, suited, step), step, inputs, data.guide_ranges)
        blank_model = copy.deepcopy(model)
        if ckpt_path is None:
            initialize(TrainingSet.of_one(model, data.train), may_widen=True)
        module = HSDEModule(model, seed)
        trainer.fit(module, datamodule=data, ckpt_path=None if ckpt_path is None else os.path.expanduser(ckpt_path))
        if data.val is not None:
            _report_score(trainer, module, data)
        with never_fatal():
            model.to(trainer.strategy.root_device)
            if data.val is not None:
                assess_on_validation(model, data.train, data.val, data.all, seed)
            elif held_out_score:
                assess_by_second_fit(module, TrainingSet.of_one(model, data.train), {0: blank_model}, seed)
    return on_cpu(model)


def on_cpu(model: HSDE) -> HSDE:
    """Moves `model` there, with an engine that can run there."""
    model.engine = for_device(model.engine, torch.device("cpu"))
    return model.cpu()


@contextmanager
def fitting(
    seed: int, max_epochs: int, stop_when_converged: bool, progress: bool, scored: bool, options: dict[str, Any]
) -> Iterator[Trainer]:
    """A quiet Trainer with these `options`, and a random state of its own, for a fit that is one call."""
    callbacks: list[Callback] = [StopWhenConverged()] if stop_when_converged else []
    callbacks += [EpochProgressBar()] if progress else []
    options = _trainer_options(callbacks, check_count("max_epochs", max_epochs), scored, options)
    with (
        quiet_lightning(),
        explain_exhaustion(),
        membership(options) as member,
        torch.random.fork_rng(devices=[]),
        torch.inference_mode(False),
        torch.enable_grad(),
    ):
        torch.default_generator.manual_seed(check_seed(seed))
        try:
            yield member.trainer(**options)
        except SystemExit as stop:  # Lightning's answer to Ctrl-C, which would end the caller's session
            if isinstance(stop.__context__, KeyboardInterrupt):
                raise stop.__context__ from None
            raise


def _report_score(trainer: Trainer, module: HSDEModule, data: TrialDataModule) -> None:
    """Scores the model as it is returned."""
    for scores in trainer.validate(module, datamodule=data, verbose=False):
        if "val/score" in scores:
            module.model.validation_score = scores["val/score"]
            warn_if_unpredictive(scores["val/score"], module.epochs_to_count)
            if trainer.is_global_zero:
                print(describe_score(scores))


def _trainer_options(
    callbacks: list[Callback], max_epochs: int, scored: bool, options: dict[str, Any]
) -> dict[str, Any]:
    given = as_list(options.pop("callbacks", None))
    callbacks = callbacks + given
    has_bar = any(isinstance(callback, ProgressBar) for callback in callbacks)
    watched = bool(options or given or has_bar)  # or nobody reads an epoch's scalars
    defaults: dict[str, Any] = {
        "accelerator": "cpu",
        "devices": 1,
        "logger": False,
        "enable_checkpointing": any(isinstance(callback, Checkpoint) for callback in callbacks),
        "enable_progress_bar": has_bar,
        "enable_model_summary": False,
        "num_sanity_val_steps": 0,
        "barebones": not (watched or scored),
        "check_val_every_n_epoch": 1 if watched else max_epochs + 1,
    }
    return {"callbacks": callbacks, "max_epochs": max_epochs, **defaults, **options}
