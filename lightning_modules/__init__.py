"""Trains torch-hsde models with Lightning."""

import lazy_loader

# A name loads on first use: `hsde --help` needs no Lightning, and only the estimator needs scikit-learn.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
