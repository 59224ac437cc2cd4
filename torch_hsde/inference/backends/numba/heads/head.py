"""What inference and the M-step ask of a built-in head, for one block of rows at a time."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_hsde.heads.likelihood_head import LikelihoodHead
from torch_hsde.heads.readouts import Curved
from torch_hsde.inference.backends.numba.heads import packed
from torch_hsde.inference.backends.numba.heads.entries import evaluate
from torch_hsde.inference.backends.numba.heads.readouts import CurvedTables, FlatTables, Reading, arrays, unpack


class FusedHead:
    """The parameters that `head` has now. Beliefs are about latents that the `affine_matrix` `change` takes to `y`.

    The methods take observations `z` (n, M), and a belief's `mean` (n, D) and `covariance` (n, D, D).
    """

    def __init__(self, head: LikelihoodHead, dtype: torch.dtype, change: Tensor | None = None) -> None:
        self.head, self.dtype, self.channels = head, head.compute_dtype(dtype), head.num_channels
        formulas = head.formulas(torch.float64, change)
        readout, self.is_quadratic = formulas.readout, formulas.is_quadratic
        self.curved = readout if isinstance(readout, Curved) and readout.weight.any() else None
        flat = readout.flat if isinstance(readout, Curved) else readout
        self.tables = FlatTables(flat, self.dtype) if self.curved is None else CurvedTables(self.curved, self.dtype)
        if self.curved is not None:  # of the weights, `bend` needs only the largest
            self.bend = Curved(flat, self.curved.rbfs.to(dtype), self.curved.weight.abs().max().to(dtype)).bend
        self.law, constants = formulas.kernel()
        self.constants = [part.detach().to(self.dtype).expand(1, self.channels).contiguous() for part in constants]
        self.has_noise, self.row_size = hasattr(head.likelihood, "log_noise"), self.tables.row_size
        self.distance_size = self.tables.distance_size

    def _own(self, *tensors: Tensor) -> list[Tensor]:
        return [tensor.detach().to(self.dtype).contiguous() for tensor in tensors]

    def read(self, mean: Tensor, covariance: Tensor, variance: bool = True) -> Reading:
        mean, covariance = self._own(mean, covariance)
        return self.tables.read(mean, covariance, variance)

    def _evaluate(self, z: Tensor, reading: Reading, *names: str) -> list[Tensor]:
        """Those results of the likelihood's formula. They use up the `reading`, and like it are 0 in the padding."""
        outputs = [reading.mean, reading.variance, *(torch.zeros_like(reading.mean) for _ in names[2:])]
        inputs = [*self._own(z), reading.mean, reading.variance]
        evaluate(self.law, inputs, self.constants, **dict(zip(names, outputs, strict=False)))
        return outputs[: len(names)]

    def pseudo_obs_rows(self, z: Tensor, mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
        """See `Observer.pseudo_obs_rows`."""
        reading = self.read(mean, covariance, variance=not self.is_quadratic)
        sums, gradient = self.tables.sum_channels(reading, *self._evaluate(z, reading, "slope", "curvature"))
        factor, target = (mean.new_zeros(part.shape, dtype=torch.float64) for part in (covariance, mean))
        jitter = 4 * mean.shape[1] * torch.finfo(self.dtype).eps
        packed.factor_pseudo_obs(*arrays(sums, gradient, *self._own(mean)), jitter, *arrays(factor, target))
        return factor, target

    def expected_log_prob(self, z: Tensor, mean: Tensor, covariance: Tensor) -> Tensor:
        """See `Head.expected_log_prob`."""
        return self._evaluate(z, self.read(mean, covariance), "value")[0].sum(1)

    def distance(self, z: Tensor, mean: Tensor, shift: Tensor, widening: Tensor) -> Tensor:
        """See `Head.distance`."""
        if self.is_quadratic:
            largest = -z.isnan().all(1).to(shift.dtype)
        else:
            z, mean, *change = self._own(z, mean, shift, widening)
            each, easing = self.tables.at(mean), z.new_full((1, self.channels), self.law.endswith("softplus"))
            evaluate("change", [z, each, *self.tables.change(*change)], [easing], distance=each)
            largest = each[:, : self.channels].amax(1)
        if self.curved is None:
            return largest.clamp(min=0)
        return largest.clamp(min=0) + self.bend(shift, widening) * (largest >= 0)

    def _information(self, reading: Reading, curvature: Tensor, on_noise: Tensor | None) -> Tensor:
        on_rows = curvature.T @ reading.moments[:, : self.tables.split]
        return torch.cat([on_rows, self._by_channel(on_noise)], 1)[: self.channels].flatten()

    def _by_channel(self, entries: Tensor | None) -> Tensor:
        """(M, 1) their sums; the channels are padded."""
        return self.tables.rows.new_zeros(self.tables.rows.shape[1], 1) if entries is None else entries.sum(0)[:, None]

    def curvature(self, z: Tensor, mean: Tensor, covariance: Tensor) -> Tensor:
        """`Head.curvature` for `unpack_curvature`; like the next two, it adds up over rows."""
        reading = self.read(mean, covariance, variance=not self.is_quadratic)
        other, curvature = self._evaluate(z, reading, "noise_information" if self.has_noise else "slope", "curvature")
        return self._information(reading, curvature, other if self.has_noise else None)

    def objective(self, z: Tensor, mean: Tensor, covariance: Tensor) -> Tensor:
        """(1,) float64 `Head.objective`."""
        return _total(self._evaluate(z, self.read(mean, covariance), "objective")[0])

    def objective_and_sums(self, z: Tensor, mean: Tensor, covariance: Tensor, curvature: bool = False) -> Tensor:
        """`objective`, followed by what `tangent` needs, and then by the `curvature` if it is asked for."""
        reading = self.read(mean, covariance)
        noise = ("by_noise", "noise_information") if self.has_noise else ()
        objective, slope, bend, *rest = self._evaluate(z, reading, "objective", "slope", "bend", *noise)
        by_noise, on_noise = rest or (None, None)
        sums = [slope.T @ self.tables.extended(reading.moments), bend.T @ reading.moments[:, self.tables.split :]]
        parts = [_total(objective), torch.cat([*sums, self._by_channel(by_noise)], 1)[: self.channels].flatten()]
        return torch.cat([*parts, self._information(reading, bend.clamp_(min=0), on_noise)] if curvature else parts)

    def unpack_curvature(self, sums: Tensor) -> Tensor:
        """`Head.curvature`, from the end of `sums`."""
        own = sums[-self.channels * (self.tables.split + 1) :].view(self.channels, -1)
        return torch.cat([unpack(own[:, :-1], self.tables.dim + 1).flatten(), own[:, -1]])

    def tangent(self, sums: Tensor) -> Tensor:
        """A function of the head's parameters with the objective's value and gradient, from `objective_and_sums`.

        That by the rows holds for a flat readout only.
        """
        head = self.head
        dim, rows = self.tables.dim, head.loadings(torch.float64)
        sizes = [dim + 1, dim * (dim + 1) // 2, 1]
        by_rows, spread, by_noise = sums[1 : 1 + self.channels * sum(sizes)].view(self.channels, -1).split(sizes, 1)
        by_rows = by_rows - pad((unpack(spread, dim) * rows.detach()[:, None, :-1]).sum(-1), (0, 1))
        linear = (by_rows * rows).sum()
        if self.has_noise:
            linear = linear + (by_noise[:, 0] * head.likelihood.log_noise).sum()
        return sums[0] + (linear - linear.detach())

    def predictors(self, mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
        """Their mean and variance (n, M)."""
        reading = self.read(mean, covariance)
        return reading.mean[:, : self.channels], reading.variance[:, : self.channels]

    def score(self, z: Tensor, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """See `Formulas.score`; `mean` and `variance` (n, M) are the predictors'."""
        inputs = self._own(z, mean, variance)
        slope, information = torch.empty_like(inputs[0]), torch.empty_like(inputs[0])
        evaluate(self.law, inputs, self.constants, score=slope, score_information=information)
        return slope, information


def _total(entries: Tensor) -> Tensor:
    return entries.sum(1).double().sum(0, keepdim=True)
