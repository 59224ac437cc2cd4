"""Observation models. A built-in head holds the parameters of a readout and of a likelihood."""
