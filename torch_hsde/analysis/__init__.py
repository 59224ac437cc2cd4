"""What follows a fit: labelled results, their export, decoding, the learned dynamics and the responses to inputs.

xarray, pandas and plotly load slowly, so the functions that need them import them.
"""

from typing import TYPE_CHECKING

import lazy_loader

from torch_hsde.analysis.decoding import decode
from torch_hsde.analysis.dynamics import responses, timescales
from torch_hsde.analysis.embedding import embed
from torch_hsde.analysis.evidence import jumps
from torch_hsde.analysis.export import save_netcdf, save_nwb, to_pynapple
from torch_hsde.analysis.flow_field import flow
from torch_hsde.analysis.results import infer

if TYPE_CHECKING:
    from torch_hsde.analysis.areas import communication

__getattr__ = lazy_loader.attach(__name__, [], {"areas": ["communication"]})[0]  # its table is a DataFrame
__all__ = [
    "communication",
    "decode",
    "embed",
    "flow",
    "infer",
    "jumps",
    "responses",
    "save_netcdf",
    "save_nwb",
    "timescales",
    "to_pynapple",
]
