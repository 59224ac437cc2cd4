"""Gives the checkpoints that a fit leaves behind what it learns in its last step."""

import os
from collections.abc import Callable
from typing import Any

from lightning import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint


def finish_checkpoints(trainer: Trainer, is_current: bool, finish: Callable[[dict[str, Any]], bool]) -> None:
    """Rewrites the best and the last ones. Every process must call it.

    Args:
        trainer: whose fit has ended.
        is_current: whether the model is that of the last step, so that its checkpoints can simply be saved again.
        finish: completes the contents of any other in place, and says whether it could. The first process calls it.
    """
    files = trainer.strategy.checkpoint_io
    for callback in trainer.checkpoint_callbacks:
        if not isinstance(callback, ModelCheckpoint):
            continue
        top_few = callback.best_k_models if callback.save_top_k > 0 else []  # -1 keeps every epoch
        for path in filter(None, dict.fromkeys([*top_few, callback.best_model_path, callback.last_model_path])):
            is_final = False
            if callback.file_exists(path, trainer) and trainer.is_global_zero and not os.path.islink(path):
                contents = files.load_checkpoint(path)
                is_final = is_current and contents["global_step"] == trainer.global_step
                if not is_final and finish(contents):
                    files.save_checkpoint(contents, path)
            if trainer.strategy.broadcast(is_final):
                trainer.save_checkpoint(path, callback.save_weights_only)
