"""What inference and the M-step ask of a built-in head, for one block of rows at a time."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.utils._pytree import tree_map_only

from torch_hsde.heads.likelihood_head import LikelihoodHead
from torch_hsde.heads.likelihoods.base import Formulas
from torch_hsde.inference.backends.numba.heads.entries import arrays, evaluate
from torch_hsde.inference.backends.numba.heads.readouts import CurvedTables, FlatTables, Reading, factor_pseudo_obs
from torch_hsde.inference.backends.numba.vectors import Vector
from torch_hsde.process.catalogue import symmetric

_PAIRED = ("derivatives", "concave_derivatives", "score")  # the methods of `Formulas` that have two results


def _on_vectors(law: Formulas, methods: list[str], entries: list[Vector], constants: Iterator[Vector]) -> list[Vector]:
    """All results of those `methods` of the `entries`, with the `constants` in place of the tensors of `law`."""
    law = law.converted(lambda value: next(constants) if torch.is_tensor(value) else value)
    results: list[Vector] = []
    for method in methods:
        result = getattr(law, method)(*entries)
        results += result if method in _PAIRED else [result]
    return results


class FusedHead:
    """The parameters that `head` has now. Beliefs are about latents that the `affine_matrix` `change` takes to `y`.

    The methods take observations `z` (n, M), and a belief's `mean` (n, D) and `covariance` (n, D, D).

    Attributes:
        is_bent: whether it has a curve that is not 0.
        noise: the likelihood's parameter in a list, if it has one.
    """

    def __init__(self, head: LikelihoodHead, dtype: torch.dtype, change: Tensor | None = None) -> None:
        self.head, self.dtype, self.channels = head, head.compute_dtype(dtype), head.num_channels
        formulas = head.formulas(torch.float64, change)
        self.readout, self.law = formulas.readout, replace(formulas, readout=None)
        self.is_bent = head.is_curved and bool(self.readout.weight.any())
        if head.is_curved and not self.is_bent:
            self.readout = self.readout.flat
        self.tables = (CurvedTables if self.is_bent else FlatTables)(self.readout, self.dtype)
        self.row_size, self.distance_size = self.tables.row_size, self.tables.distance_size
        constants = [value.expand(1, self.channels) for value in vars(self.law).values() if torch.is_tensor(value)]
        self.constants = list(torch.stack(constants).to(self.dtype))
        self.name = type(formulas).__name__, getattr(head, "link", "")
        self.noise = list(head.likelihood.parameters())

    def _prepare(self, *tensors: Tensor) -> list[Tensor]:
        return [tensor.detach().to(self.dtype).contiguous() for tensor in tensors]

    def _read(self, mean: Tensor, covariance: Tensor, variance: bool = True) -> Reading:
        mean, covariance = self._prepare(mean, covariance)
        return self.tables.read(mean, covariance, variance)

    def _evaluate(self, methods: list[str], z: Tensor, *arguments: Tensor) -> list[Tensor]:
        """All results of those methods of `Formulas`. They overwrite the `arguments`, but not their padding."""
        count = sum(1 + (method in _PAIRED) for method in methods)
        outputs = [*arguments[:count], *(torch.zeros_like(arguments[0]) for _ in range(count - len(arguments)))]
        name, formula = "_".join([*self.name, *methods]), partial(_on_vectors, self.law, methods)
        evaluate(name, formula, self._prepare(z, *arguments), self.constants, outputs)
        return outputs

    def pseudo_obs_rows(self, z: Tensor, mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
        """See `Observer.pseudo_obs_rows`."""
        reading = self._read(mean, covariance, not self.law.is_quadratic)
        slope, curvature = self._evaluate(["concave_derivatives"], z, *reading[:2])
        sums, gradient = self.tables.sum_channels(reading, slope, curvature)
        factor, target = (mean.new_zeros(like.shape, dtype=torch.float64) for like in (covariance, mean))
        jitter = 4 * mean.shape[1] * torch.finfo(self.dtype).eps
        factor_pseudo_obs(*arrays(sums, gradient, *self._prepare(mean)), jitter, *arrays(factor, target))
        return factor, target

    def expected_log_prob(self, z: Tensor, mean: Tensor, covariance: Tensor) -> Tensor:
        """See `Head.expected_log_prob`."""
        return self._evaluate(["log_prob_terms"], z, *self._read(mean, covariance)[:2])[0].sum(1)

    def distance(self, z: Tensor, mean: Tensor, shift: Tensor, widening: Tensor) -> Tensor:
        """See `Formulas.distance`."""
        readout = tree_map_only(Tensor, lambda values: values.to(shift), self.readout)
        if self.law.is_quadratic:
            largest = -z.isnan().all(1).to(shift)
        else:
            arguments = readout.at(mean), *readout.change(shift, widening)
            largest = self._evaluate(["observed_change"], z, *arguments)[0].amax(1)
        return (largest + readout.bend(shift, widening)) * (largest >= 0)

    def curvature(self, z: Tensor, mean: Tensor, covariance: Tensor) -> Tensor:
        """See `Head.curvature`."""
        reading = self._read(mean, covariance, not self.law.is_quadratic)
        methods = ["concave_derivatives", *["noise_information"] * len(self.noise)]
        _, curvature, *on_noise = self._evaluate(methods, z, *reading[:2])
        on_loadings = symmetric(curvature.T @ reading.moments[:, : self.tables.split], self.tables.dim + 1)
        by_channel = on_loadings, *(entries.sum(0) for entries in on_noise)
        return torch.cat([sums[: self.channels].flatten() for sums in by_channel])

    def objective(self, z: Tensor, mean: Tensor, covariance: Tensor) -> Tensor:
        """The sum of `Head.objective`. Under autograd it is a tangent, whose gradient comes from the kernel.

        That by the loadings holds for a flat readout only.
        """
        reading, tables = self._read(mean, covariance), self.tables
        methods = ["derivatives", *["noise_slope"] * len(self.noise)] if torch.is_grad_enabled() else []
        terms, *derivatives = self._evaluate(["objective_terms", *methods], z, *reading[:2])
        value = terms.sum(1).double().sum()
        if not derivatives:
            return value
        slope, curvature, *by_noise = (entries.T[: self.channels] for entries in derivatives)
        loadings = self.head.loadings()
        # The weights also set the predictors' variance, `w' V w`.
        spread = symmetric(curvature @ reading.moments[:, tables.split :], tables.dim)
        by_variance = pad((spread * loadings.detach()[:, None, :-1]).sum(2), (0, 1))
        tangent = ((slope @ tables.extended(reading.moments) - by_variance) * loadings).sum()
        for parameter, entries in zip(self.noise, by_noise, strict=True):
            tangent = tangent + (entries.sum(1).double() * parameter).sum()
        return value + (tangent - tangent.detach())

    def predictors(self, mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
        """Their mean and variance (n, M)."""
        reading = self._read(mean, covariance)
        return reading.mean[:, : self.channels], reading.variance[:, : self.channels]

    def score(self, z: Tensor, mean: Tensor, variance: Tensor) -> list[Tensor]:
        """See `Formulas.score`; `mean` and `variance` (n, M) are the predictors'."""
        return self._evaluate(["score"], z, *map(torch.clone, self._prepare(mean, variance)))
