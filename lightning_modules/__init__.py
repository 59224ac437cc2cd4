"""Trains torch-hsde models with Lightning."""

from typing import TYPE_CHECKING, Any

from lightning_modules.callbacks.convergence import StopWhenConverged
from lightning_modules.callbacks.progress import EpochProgressBar
from lightning_modules.callbacks.tensorboard import TensorBoardReport
from lightning_modules.data_module import TrialDataModule
from lightning_modules.fitting import fit
from lightning_modules.module import HSDEModule
from lightning_modules.selection import select_latent_dim

if TYPE_CHECKING:
    from lightning_modules.estimator import HSDEEstimator

__all__ = [
    "EpochProgressBar",
    "HSDEEstimator",
    "HSDEModule",
    "StopWhenConverged",
    "TensorBoardReport",
    "TrialDataModule",
    "fit",
    "select_latent_dim",
]


def __getattr__(name: str) -> Any:
    """scikit-learn loads slowly, and only the estimator needs it."""
    if name != "HSDEEstimator":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from lightning_modules.estimator import HSDEEstimator

    return HSDEEstimator
