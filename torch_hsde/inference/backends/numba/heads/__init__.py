"""The built-in heads on the CPU: blocks of rows go through matrix products and fused, vectorised loops.

The tensor code in `torch_hsde.heads` is the reference for all of it; `backends.selection` chooses between the two.
"""
