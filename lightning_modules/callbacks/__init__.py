"""Stopping, progress and TensorBoard."""
