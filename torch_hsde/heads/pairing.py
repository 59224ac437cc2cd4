"""A readout and a likelihood, joined by the chain rule. Batches and streams both get their sites here."""

from typing import NamedTuple

from torch_hsde.heads.arrays import Array, library, split_missing
from torch_hsde.heads.likelihoods import Likelihood
from torch_hsde.heads.readouts.curved import Curved
from torch_hsde.heads.readouts.flat import Flat


class Pairing(NamedTuple):
    """A head's parameters at one moment, as tensors or as NumPy arrays."""

    readout: Flat | Curved
    likelihood: Likelihood

    def sites(self, z: Array, mean: Array, covariance: Array) -> tuple[Array, Array]:
        """See `Head.sites`."""
        reading = self.readout.read(mean, covariance, variance=not self.likelihood.is_quadratic)
        return self.readout.sites(mean, reading, *self.likelihood.derivatives(z, reading.mean, reading.variance))

    def distance(self, z: Array, mean: Array, shift: Array, widening: Array) -> Array:
        """See `Head.distance`: the largest of any observed channel."""
        each = self.likelihood.distance(self.readout.at(mean), *self.readout.change(shift, widening))
        seen = z == z
        return library(each).amax(each * seen, -1) + self.readout.bend(shift, widening) * seen.any(-1)

    def score(self, z: Array, mean: Array, variance: Array) -> tuple[Array, Array]:
        """The slope and the information (N, M), in the predictor's `mean`, of the quasi-likelihood of a prediction.

        Unlike the expected log likelihood, it does not flatten a channel's tuning where the latents are uncertain.
        """
        seen, values = split_missing(z, mean)
        expected, growth, noise = self.likelihood.moments(mean, variance)
        gain = seen * growth / (noise + growth * growth * variance)
        return gain * (values - expected), gain * growth
