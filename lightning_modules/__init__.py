"""Trains torch-hsde models with Lightning."""

from lightning_modules.callbacks.convergence import StopWhenConverged
from lightning_modules.callbacks.progress import EpochProgressBar
from lightning_modules.callbacks.tensorboard import TensorBoardReport
from lightning_modules.data_module import TrialDataModule
from lightning_modules.fitting import fit
from lightning_modules.module import HSDEModule

__all__ = ["EpochProgressBar", "HSDEModule", "StopWhenConverged", "TensorBoardReport", "TrialDataModule", "fit"]
