"""A whole fit in one call: of one recording, of several days in one latent space, or of a new day in a model's."""

import copy
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, Trainer
from lightning.pytorch.callbacks import Checkpoint, ProgressBar

from lightning_modules.assessment import Assessment, assess, judge_alignment
from lightning_modules.callbacks import EpochProgressBar, StopWhenConverged
from lightning_modules.cluster import TRAINER_DEFAULTS, as_list, membership, quiet_lightning
from lightning_modules.data_module import TrialDataModule
from lightning_modules.days import Days
from lightning_modules.module import HSDEModule
from lightning_modules.options import OF_HEADS, FitOptions, ModelOptions, takes_options
from torch_hsde import HSDE, Head, Likelihood
from torch_hsde._utils.memory import explain_exhaustion
from torch_hsde._utils.parameters import check_choice, check_count, check_seed
from torch_hsde._utils.warning import warn
from torch_hsde.analysis.checks import warn_if_unpredictive
from torch_hsde.analysis.cosmoothing import UNITS
from torch_hsde.analysis.posteriors import never_fatal
from torch_hsde.analysis.results import as_recording
from torch_hsde.data import read
from torch_hsde.inference.rao_blackwell import for_device
from torch_hsde.learning.finishing import forget_last_step
from torch_hsde.learning.training_set import TrainingSet
from torch_hsde.schedules import EPOCHS_TO_JUDGE

_HeadOption = Head | Likelihood | str | None


@takes_options()
def fit(
    trials: Any,
    dt: float | None = None,
    latent_dim: int | None = None,
    head: _HeadOption = None,
    seed: int = 0,
    **others: Any,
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
    options = FitOptions.of(latent_dim=latent_dim, head=head, seed=seed, **others)
    return fit_days(Days([trials], dt, [options.inputs], [options.guide]), options)[0]


# The model's options are described once, for the command's help and for this docstring.
_OF_MODEL = str(ModelOptions.__doc__).partition("Args:\n")[2].rstrip()
fit.__doc__ = re.sub(" +trainer_options:", rf"{_OF_MODEL}\n\g<0>", str(fit.__doc__))


@takes_options()
def fit_sessions(
    sessions: Sequence[Any],
    dt: float | None = None,
    latent_dim: int | None = None,
    head: _HeadOption | Sequence[_HeadOption] = None,
    seed: int = 0,
    *,
    align_on: str | None = None,
    **others: Any,
) -> list[HSDE]:
    """Fits days that have channels of their own in one latent space. Arguments not listed here are those of `fit`.

    The days share the latent process, the responses to inputs and the trajectories of nonlinear dynamics. Each has its
    own head.

    Args:
        sessions: for each day a `Recording`, its trials, a path, or a function that returns one of those. With several
            processes, only the one that fits a day reads its path or calls its function.
        dt: the step in seconds. A path is read with this `bin_size`.
        head: a name or a `Likelihood` for every day, or a list with a head for each day. By default each gets the one
            that suits its data.
        align_on: the label whose conditions have the same average latents on every day. With None, that holds for the
            average over all trials, which says nothing of latents that only tell conditions apart; or, with a
            guide, for each state of the behaviour, so that days need no trials.
        inputs: names, or for each day one (time, k) array for each trial.
        guide: likewise. It must be in the same units and coordinates on every day.
        batch_size: the most trials of one day in one EM iteration.
        trainer_options: for the `Trainer`.

    Returns:
        One independent model for each day, on the CPU, in every process.

    Example:
        >>> monday, tuesday = fit_sessions([recording, another_day], latent_dim=2, align_on="condition")
        >>> monday.num_channels, tuesday.num_channels
        (12, 10)
    """
    if not isinstance(sessions, list | tuple):
        raise TypeError(f"sessions must be a list with one item for each day, not a {type(sessions).__name__}.")
    if not sessions:
        raise ValueError("sessions is empty; give at least one day.")
    options = FitOptions.of(latent_dim=latent_dim, head=head, seed=seed, **others)
    return fit_days(Days(sessions, dt, options.inputs, options.guide, True, align_on), options)


@takes_options(without=("latent_dim", "dynamics", "input_span", "waits", "marks", "sigma_x", "sigma_y"))
def adapt(
    model: HSDE,
    recording: Any,
    align_on: str | None = None,
    head: _HeadOption = None,
    seed: int = 0,
    *,
    learn: str = "head",
    **others: Any,
) -> HSDE:
    """Fits only a head for a new day, or only the dynamics for another state, in the latent space of `model`.

    Arguments not listed here are those of `fit`.

    Args:
        model: from `fit_sessions`, from `adapt`, or from `fit` on a `Recording` with labels. It is left as it is.
        recording: the new day, in any form that `fit_sessions` takes.
        align_on: see `fit_sessions`. The model must keep its averages by this label. `fit` keeps those of the labels
            whose values repeat, as far as they are small, and `fit_sessions` those of its `align_on`.
        head: as for `fit`. By default the head is of the model's kind if that suits the data; `manifold`, `noise` and
            `engine` are the model's too.
        learn: "head" for other channels under the same dynamics. "dynamics" for the same channels in another state,
            such as sleep: any fitted model keeps its tuning, and `align_on`, `head` and `guide` do not apply.
        inputs: one (time, k) array for each trial, for a model with inputs that it cannot find by name.
        guide: likewise. A guided model needs the new day's behaviour.
        trainer_options: for the `Trainer`.

    Returns:
        The new day's model, on the CPU, with a copy of the process and of the averages. With nonlinear dynamics, it
        has the model's trajectories beside its own, which replace any that the model had of the same day. Another
        state's model has only its own.

    Example:
        >>> adapt(model, another_day, align_on="condition").num_channels
        10
    """
    if not isinstance(model, HSDE):
        raise TypeError(f"adapt takes one model and then the new day, but got a {type(model).__name__} first.")
    check_choice("learn", learn, "head", "dynamics")
    if learn == "dynamics":
        if align_on or head or others.keys() & {"guide", *OF_HEADS}:
            raise ValueError("learn='dynamics' keeps the model's head, so leave out its options, align_on and guide.")
        return _with_new_dynamics(model, recording, FitOptions.of(seed=seed, **others))
    options = FitOptions.of(head=[head], seed=seed, **others)
    return fit_days(Days([recording], model.dt, [options.inputs], [options.guide], True, align_on, model), options)[0]


def _with_new_dynamics(model: HSDE, recording: Any, options: FitOptions) -> HSDE:
    """EM goes on from the model's process, under its frozen head, which also pins the latents' coordinates."""
    start = copy.deepcopy(model).cpu()
    forget_last_step(start)
    guide, start.guide, options.head = start.guide, None, start.head.requires_grad_(False)
    if isinstance(recording, str | os.PathLike):
        recording = read(recording, bin_size=model.dt, verbose=False)
    (adapted,) = fit_days(Days([as_recording(recording, model)], model.dt, [options.inputs], fitted=start), options)
    for parameter, original in zip(adapted.head.parameters(), model.head.parameters(), strict=True):
        parameter.requires_grad_(original.requires_grad)
    adapted.guide = guide
    return adapted


def fit_days(days: Days, options: FitOptions) -> list[HSDE]:
    """Every day's model, on the CPU, each with a latent process of its own."""
    checkpoint = os.path.expanduser(options.ckpt_path) if options.ckpt_path else None
    with _quiet_trainer(options) as trainer:
        data = TrialDataModule(days, options.batch_size, options.val_fraction, seed=options.seed)
        starts = not checkpoint and trainer.strategy.root_device.type == "cpu"
        module = new_module(options.resuming(checkpoint, days.aligns), days, options.seed, starts)
        train(trainer, module, data, checkpoint)
        if days.aligns and module.epochs_to_count >= EPOCHS_TO_JUDGE:
            days.team.for_own_days(partial(judge_alignment, module, days))
        with never_fatal():
            if data.validates:
                outcomes = assess(module, data)
                days.team.for_own_days(lambda day: _report_validation(module, day, outcomes[day]))
            elif options.held_out_score:
                assess(module, data)
        models = days.team.for_all_days(lambda day: copy.deepcopy(module.cpu().models[day]))
    for model in models:
        model.engine = for_device(model.engine, torch.device("cpu"))
    return models


def new_module(options: ModelOptions, days: Days, seed: int | None, starts: bool) -> HSDEModule:
    """A single day's model is built here. If it `starts` too, bad data are refused before anything is written.

    The others wait for the Trainer, which puts a model on its GPU, and starts the processes that open several days.
    """
    module = HSDEModule(options, seed)
    if days.opened:
        module.build_models(days)
        if starts:
            module.start(TrainingSet(module.models, {0: days.opened[0].train}, days.conditions))
    return module


def train(trainer: Trainer, module: HSDEModule, data: TrialDataModule, checkpoint: str | Path | None) -> None:
    """Runs the fit, from any `checkpoint`, and leaves the models on the device on which they were fitted."""
    if not data.days.opened and getattr(trainer.strategy, "_start_method", "popen") != "popen":
        raise ValueError("Spawned processes cannot hand their days back; use strategy='ddp', in a script.")
    trainer.fit(module, datamodule=data, ckpt_path=checkpoint)
    module.to(trainer.strategy.root_device)


def _report_validation(module: HSDEModule, day: int, outcome: Assessment | str) -> None:
    """Gives the model of that `day` its `validation_score`, and prints it."""
    if isinstance(outcome, str):
        warn(f"There is no validation score. {outcome}")
        return
    score, name = outcome.score.overall()
    outcome.model.validation_score = score
    warn_if_unpredictive(score, module.epochs_to_count)
    line, groups = f"Validation score: {score:.4f} ({UNITS[name]}).", outcome.score.by_group()
    for number, scores in enumerate(groups if len(groups) > 1 else [], 1):
        line += "".join(f" Group {number}: {value:.4f} ({UNITS[unit]})." for unit, value in scores.items())
    if module.team.within_day.rank == 0:
        print(f"Day {day + 1}: {line}" if module.team.num_days > 1 else line)


@contextmanager
def _quiet_trainer(options: FitOptions) -> Iterator[Trainer]:
    """With a random state of its own."""
    trainer_options = _trainer_options(options)
    with (
        quiet_lightning(),
        explain_exhaustion(),
        membership(trainer_options) as member,
        torch.random.fork_rng(devices=[]),
        torch.inference_mode(False),
        torch.enable_grad(),
    ):
        torch.default_generator.manual_seed(check_seed(options.seed))
        try:
            yield member.trainer(**trainer_options)
        except SystemExit as stop:  # Lightning's answer to Ctrl-C, which would end the caller's session
            if isinstance(stop.__context__, KeyboardInterrupt):
                raise stop.__context__ from None
            raise


def _trainer_options(options: FitOptions) -> dict[str, Any]:
    callbacks: list[Callback] = [StopWhenConverged()] if options.stop_when_converged else []
    callbacks += [EpochProgressBar()] if options.progress else []
    callbacks += as_list(options.trainer.get("callbacks"))
    # Otherwise nobody reads an epoch's scalars.
    is_watched = bool(options.progress or options.trainer.keys() - {"accelerator", "devices"})
    defaults = {
        "max_epochs": check_count("max_epochs", options.max_epochs),
        "logger": False,
        "enable_checkpointing": any(isinstance(callback, Checkpoint) for callback in callbacks),
        "enable_progress_bar": any(isinstance(callback, ProgressBar) for callback in callbacks),
        "barebones": not is_watched,
        "limit_val_batches": None if is_watched else 0,
    }
    return TRAINER_DEFAULTS | defaults | options.trainer | {"callbacks": callbacks}
