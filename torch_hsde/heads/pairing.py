"""A readout and a likelihood, joined by the chain rule. Batches and streams both get their sites here."""

from typing import NamedTuple

from torch_hsde.heads.arrays import Array, library
from torch_hsde.heads.likelihoods import Likelihood
from torch_hsde.heads.readouts.flat import Flat


class Pairing(NamedTuple):
    """A head's parameters at one moment, as tensors or as NumPy arrays."""

    readout: Flat
    likelihood: Likelihood

    def sites(self, z: Array, mean: Array, covariance: Array) -> tuple[Array, Array]:
        """See `Head.sites`."""
        reading = self.readout.read(mean, covariance, variance=not self.likelihood.is_quadratic)
        return self.readout.sites(mean, reading, *self.likelihood.derivatives(z, reading.mean, reading.variance))

    def distance(self, z: Array, mean: Array, shift: Array, widening: Array) -> Array:
        """See `Head.distance`: the largest of any observed channel."""
        each = self.likelihood.distance(self.readout.at(mean), *self.readout.change(shift, widening))
        return library(each).amax(each * (z == z), -1)
