"""Readouts map a belief about `y` to a Gaussian over each channel's predictor, and slopes back to a site."""
