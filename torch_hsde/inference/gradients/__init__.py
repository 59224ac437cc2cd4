"""Backward passes that run on the fused kernels, whichever backend has them."""
