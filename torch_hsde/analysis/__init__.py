"""What follows a fit: labelled results, their export, decoding, and the learned dynamics.

xarray, pandas and plotly load slowly, so the functions that need them import them.
"""

from torch_hsde.analysis.decoding import decode
from torch_hsde.analysis.dynamics import timescales
from torch_hsde.analysis.export import save_netcdf, save_nwb
from torch_hsde.analysis.results import infer

__all__ = ["decode", "infer", "save_netcdf", "save_nwb", "timescales"]
