"""Checkpoints: their layout, their files, and the last step of a fit, which they must not miss.

Beside Lightning's entries, a checkpoint holds the first day's packed model under `KEY`, and under `TRAINING_KEY`:

| Entry | Content |
|---|---|
| `days` | For each day: its packed `model`, each process's `em` state, its `best` epoch, and EM's `noise_weights` |
| `random_states` | One for each process; none in a checkpoint of the weights alone, which cannot be resumed |
| `identity` | What a resumed fit must agree with |
| others | What the module knows of the fit so far, such as its `seed` and `history` |
"""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from lightning import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.plugins import TorchCheckpointIO
from torch import Tensor

from torch_hsde import HSDE
from torch_hsde._utils.warning import warn
from torch_hsde.learning.training_set import Team
from torch_hsde.saving.atomic import FileInUseError, save_atomically
from torch_hsde.saving.migrations import migrate_training
from torch_hsde.saving.package import KEY, TRAINING_KEY, read_file, require_same


def training_state(checkpoint: dict[str, Any]) -> dict[str, Any]:
    """In the present layout, whatever its version. A saved model counts as a checkpoint of the weights alone."""
    return migrate_training(checkpoint[KEY], checkpoint.get(TRAINING_KEY, {}))


def require_same_fit(saved: dict[str, object], present: dict[str, object], resumes: bool) -> None:
    """Refuses a checkpoint whose `identity` is not the present fit's. Any of one recording may be scored."""
    if saved["kind of fit"] != present["kind of fit"]:
        raise ValueError(
            f"This checkpoint is one of {saved['kind of fit']}; give it to that function as ckpt_path, or leave it out."
        )
    if saved["kind of fit"] == "fit" and not resumes:
        return
    for name, value in present.items():
        if saved.get(name, value) != value:  # a fit on a DataLoader notes only its kind
            raise ValueError(
                f"This fit and the checkpoint differ in their {name}; give the same data in the same order, with "
                "the same options. To train further on other data, start from the saved model, not from a checkpoint."
            )


def require_same_noise(*settings: dict[str, Any]) -> None:
    """Refuses to resume unless the saved and the present model, by their `settings`, learn the same noise."""
    saved, present = (
        {name: of_model[name] if isinstance(of_model[name], str) else "fixed" for name in ("sigma_x", "sigma_y")}
        for of_model in settings
    )
    require_same(saved, present, "checkpoint")


def resumable_state(states: list[dict[str, Any]], team: Team) -> dict[str, Any]:
    """This process's EM state for a day, from those of the processes that shared it."""
    sharers = team.within_day
    if len(states) == sharers.size:
        return states[sharers.rank]
    # The trials are shared out anew, so each process needs the beliefs about all.
    return states[0] | {"beliefs": {trial: belief for state in states for trial, belief in state["beliefs"].items()}}


def noise_weights(state: dict[str, Tensor]) -> dict[str, Tensor]:
    """Copies of those entries of a model's `state` that the fit's last step sets anew, and that EM needs to go on."""
    return {name: value.clone() for name, value in state.items() if name.endswith(("redundancy", "row_covariance"))}


def restore_noise_weights(model: HSDE, weights: dict[str, Tensor]) -> None:
    state = model.state_dict()
    for name in noise_weights(state):  # a group may have had no redundancy before
        del state[name]
    model.load_state_dict(state | weights)


def finish_checkpoints(trainer: Trainer, is_current: bool, finished: Callable[[list], list]) -> None:
    """Rewrites the best and the last ones. Every process must call it.

    Args:
        trainer: whose fit has ended.
        is_current: whether the model is that of the last step, so that its checkpoints can simply be saved again.
        finished: takes every day's packed model through the fit's last step; it gives none if they lack nothing.
    """
    files = trainer.strategy.checkpoint_io
    for callback in trainer.checkpoint_callbacks:
        if not isinstance(callback, ModelCheckpoint):
            continue
        top_few = callback.best_k_models if callback.save_top_k > 0 else []  # -1 keeps every epoch
        for path in filter(None, dict.fromkeys([*top_few, callback.best_model_path, callback.last_model_path])):
            if not callback.file_exists(path, trainer) or trainer.strategy.broadcast(os.path.islink(path)):
                continue
            contents = files.load_checkpoint(path) if trainer.is_global_zero else {}
            training = training_state(contents) if contents else {"days": []}
            if trainer.strategy.broadcast(is_current and contents.get("global_step") == trainer.global_step):
                trainer.save_checkpoint(path, callback.save_weights_only)
                continue
            packages = finished(trainer.strategy.broadcast([day["model"] for day in training["days"]]))
            if packages and contents:
                for day, package in zip(training["days"], packages, strict=True):
                    day |= {"model": package, "noise_weights": noise_weights(day["model"]["state"])}
                contents["state_dict"].update({f"model.{name}": value for name, value in packages[0]["state"].items()})
                files.save_checkpoint(contents | {KEY: packages[0], TRAINING_KEY: training}, path)


def _is_remote(path: str | Path) -> bool:
    return "://" in str(path)


class AtomicCheckpointIO(TorchCheckpointIO):
    """Renames a finished file into place, and explains a file that is damaged or newer.

    Lightning's own writer moves the file from the temporary folder, which across disks is a plain copy.
    A checkpoint that another program holds open, which on Windows locks it, does not end the fit.
    """

    def __init__(self) -> None:
        super().__init__()
        self._spares: dict[str, Path] = {}  # where the newest contents of a locked checkpoint are

    def save_checkpoint(self, checkpoint: dict[str, Any], path: str | Path, storage_options: object = None) -> None:
        if _is_remote(path) or storage_options is not None:
            super().save_checkpoint(checkpoint, path, storage_options)
            return
        outdated = self._spares.pop(str(path), None)
        try:
            save_atomically(checkpoint, path)
        except FileInUseError as error:
            self._spares[str(path)] = error.kept
            warn(str(error))
        if outdated and outdated != self._spares.get(str(path)):
            self.remove_checkpoint(outdated)

    def remove_checkpoint(self, path: str | Path) -> None:
        try:
            super().remove_checkpoint(path)
        except PermissionError:
            warn(f"Cannot delete the outdated {path}, which another program may hold open.")

    def load_checkpoint(self, path: str | Path, *args: Any, **kwargs: Any) -> dict[str, Any]:
        if _is_remote(path) or kwargs.get("weights_only") is False:
            return super().load_checkpoint(path, *args, **kwargs)
        contents = read_file(path)
        if "state_dict" not in contents:
            raise ValueError(
                f"{path} is a saved model, not a checkpoint; give a .ckpt file to resume a fit. To train the model "
                "further, pass HSDEModule(load(path)) and no ckpt_path."
            )
        return contents
