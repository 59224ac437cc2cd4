"""Ends a fit: collects the training trajectories, chooses the chain's weight, and calibrates any guide."""
