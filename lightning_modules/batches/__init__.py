"""Batches of trials: their forms, and the loaders that serve them."""
