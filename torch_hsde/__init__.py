"""Latent trajectories of neural recordings and other time series, from a hierarchical SDE."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

import lazy_loader

from torch_hsde.encoder import LatentEncoder, StreamingEncoder
from torch_hsde.heads.base import Head
from torch_hsde.heads.groups import GroupedHead
from torch_hsde.heads.likelihood_head import LikelihoodHead
from torch_hsde.heads.likelihoods.base import Likelihood
from torch_hsde.heads.presets import EventsHead, GaussianHead, NegativeBinomialHead, PoissonHead
from torch_hsde.inference.bootstrap import BootstrapFilter
from torch_hsde.inference.rao_blackwell import RaoBlackwellFilter
from torch_hsde.model import HSDE, load
from torch_hsde.posterior import Events, Posterior, Simulation
from torch_hsde.process.hyperpriors import NormalInverseWishart
from torch_hsde.process.marks import Marks
from torch_hsde.process.waits import Waits

if TYPE_CHECKING:
    from torch_hsde.analysis import infer

__all__ = [
    "HSDE",
    "BootstrapFilter",
    "Events",
    "EventsHead",
    "GaussianHead",
    "GroupedHead",
    "Head",
    "LatentEncoder",
    "Likelihood",
    "LikelihoodHead",
    "Marks",
    "NegativeBinomialHead",
    "NormalInverseWishart",
    "PoissonHead",
    "Posterior",
    "RaoBlackwellFilter",
    "Simulation",
    "StreamingEncoder",
    "Waits",
    "adapt",
    "fit",
    "fit_sessions",
    "infer",
    "load",
    "select_latent_dim",
]

# `infer` brings the readers with it, and the fits Lightning, which a program that only runs a model can spare.
_load_lazily = lazy_loader.attach(__name__, ["analysis", "plots"], {"analysis": ["infer"]})[0]


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("torch-hsde")
    if name in ("adapt", "fit", "fit_sessions", "select_latent_dim"):
        return getattr(import_module("lightning_modules"), name)
    return _load_lazily(name)
