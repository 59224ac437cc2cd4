"""Keeps Lightning's remarks from someone who did not build the Trainer."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

_LOGGERS = ("lightning.pytorch", "lightning.fabric")
_IRRELEVANT = (
    r".*available but not used",
    r".*LeafSpec",
    r"The `srun` command is available",
    r"You defined a `validation_step` but have no `val_dataloader`",
    r"The number of training batches",
    r"Checkpoint directory .* exists and is not empty",
    r"Using ModelCheckpoint with manual optimization",
    r"The dirpath has changed",
    r"Be aware that when using `ckpt_path`",
)


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Hides the banners and the advice that does not apply; other warnings still show."""
    loggers = [logging.getLogger(name) for name in _LOGGERS]
    levels = [logger.level for logger in loggers]
    try:
        for logger in loggers:
            logger.setLevel(max(logger.level, logging.WARNING))
        with warnings.catch_warnings():
            for message in _IRRELEVANT:
                warnings.filterwarnings("ignore", message)
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
