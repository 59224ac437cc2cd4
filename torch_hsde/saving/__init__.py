"""Writes files. `torch_hsde.storage` opens a saved model again."""
