"""The paper's particle filter."""

from torch_hsde.inference.bootstrap.engine import BootstrapFilter

__all__ = ["BootstrapFilter"]
