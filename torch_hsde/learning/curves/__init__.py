"""Fits the curved part of a head: each channel is regressed on latents that were inferred without it."""
