"""From files and arrays to trials of shape (time, channels). Knows nothing of the model."""

from torch_hsde.data.kinds import infer_head
from torch_hsde.data.reading import read
from torch_hsde.data.recording import Recording
from torch_hsde.data.trials import as_trials, pad_trials

__all__ = ["Recording", "as_trials", "infer_head", "pad_trials", "read"]
