"""Several days in one latent space, each in one call."""

import os
from collections.abc import Sequence
from typing import Any

from lightning_modules.assessment import assess_by_second_fit, assess_on_validation
from lightning_modules.days.data_module import DaysDataModule
from lightning_modules.days.module import DaysModule
from lightning_modules.em.options import ModelOptions, takes_model_options
from lightning_modules.fitting import fitting, on_cpu
from lightning_modules.monitoring.summary import describe_day_scores
from torch_hsde import HSDE
from torch_hsde.analysis.sampling import never_fatal
from torch_hsde.data.guides import is_named
from torch_hsde.schedules import MAX_EPOCHS


@takes_model_options()
def fit_sessions(
    sessions: Sequence[Any],
    dt: float | None = None,
    latent_dim: int | None = None,
    head: Any = None,
    seed: int = 0,
    *,
    align_on: str | None = None,
    batch_size: int | None = None,
    val_fraction: float = 0.0,
    max_epochs: int = MAX_EPOCHS,
    stop_when_converged: bool = True,
    held_out_score: bool = True,
    progress: bool = False,
    ckpt_path: str | os.PathLike[str] | None = None,
    **options: Any,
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
    choices = ModelOptions.take(options, latent_dim=latent_dim, head=head)
    data = DaysDataModule(
        sessions, align_on, dt, choices.inputs, choices.input_span, batch_size, val_fraction, seed, guide=choices.guide
    )
    return _fit_days(data, choices, ckpt_path, max_epochs, stop_when_converged, held_out_score, progress, options)


@takes_model_options("manifold", "inputs", "guide", "noise", "link", "engine")
def adapt(
    model: HSDE,
    recording: Any,
    align_on: str | None = None,
    head: Any = None,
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
    """Fits only a head for a new day, in the latent space of `model`. Arguments not listed here are those of `fit`.

    Args:
        model: from `fit_sessions`, from `adapt`, or from `fit` on a `Recording` with labels. It is left as it is.
        recording: the new day, in any form that `fit_sessions` takes.
        align_on: see `fit_sessions`. The model must keep its averages by this label.
        head: as for `fit`. By default the head is of the model's kind if that suits the data; `manifold`, `noise` and
            `engine` are the model's too.
        inputs: one (time, k) array for each trial, for a model with inputs that it cannot find by name.
        guide: likewise. A guided model needs the new day's behaviour.
        trainer_options: for the `Trainer`.

    Returns:
        The new day's model, on the CPU, with a copy of the process and of the averages. With nonlinear dynamics, it
        has the model's trajectories beside its own.

    Example:
        >>> adapt(model, another_day, align_on="condition").num_channels
        10
    """
    if not isinstance(model, HSDE):
        raise TypeError(f"adapt takes one model and then the new day, but got a {type(model).__name__} first.")
    choices = ModelOptions.take(options, head=[head])
    inputs, guide = (own if own is None or is_named(own) else [own] for own in (choices.inputs, choices.guide))
    data = DaysDataModule([recording], align_on, None, inputs, None, batch_size, val_fraction, seed, model, guide)
    return _fit_days(data, choices, ckpt_path, max_epochs, stop_when_converged, held_out_score, progress, options)[0]


def _fit_days(
    data: DaysDataModule,
    choices: ModelOptions,
    ckpt_path: str | os.PathLike[str] | None,
    max_epochs: int,
    stop_when_converged: bool,
    held_out_score: bool,
    progress: bool,
    trainer_options: dict[str, Any],
) -> list[HSDE]:
    scored = bool(data.val_fraction)
    with fitting(data.seed, max_epochs, stop_when_converged, progress, scored, trainer_options) as trainer:
        module = DaysModule(data, choices.resuming(ckpt_path), data.seed)
        module.fit_with(trainer, None if ckpt_path is None else os.path.expanduser(ckpt_path))
        if scored:  # as the models are returned
            for scores in trainer.validate(module, datamodule=data, verbose=False):
                if trainer.is_global_zero:
                    print(describe_day_scores(scores))
        with never_fatal():
            for number, day in data.days.items():
                model = module.models[number].to(trainer.strategy.root_device)
                if day.val is not None:
                    assess_on_validation(model, day.train, day.val, day.all, data.seed)
            if held_out_score and not scored:
                assess_by_second_fit(module, module.training_set(), module.blank_models(), data.seed)
        return list(map(on_cpu, module.all_models()))
