"""Causal inference, one bin at a time."""

from torch_hsde.streaming.encoder import StreamingEncoder

__all__ = ["StreamingEncoder"]
