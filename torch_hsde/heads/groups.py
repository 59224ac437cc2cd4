"""Groups of channels, each with a head of its own, and the questions that other code may ask of any head.

Given the latents the groups are independent, `log p(z | y) = sum_g log p(z_g | y)`, so their Gaussian
pseudo-observations add, and no filter knows of them.
"""

import copy
from collections.abc import Sequence
from functools import reduce
from operator import add
from typing import Any

import torch
from torch import Tensor, nn

from torch_hsde.heads.arrays import Array, indices
from torch_hsde.heads.base import Head
from torch_hsde.heads.likelihood_head import LikelihoodHead
from torch_hsde.heads.likelihoods.base import Likelihood
from torch_hsde.heads.presets import NegativeBinomialHead, PoissonHead, head_name

_SPIKE_HEADS = (PoissonHead, NegativeBinomialHead)  # which take counts in any units


class GroupedHead(Head):
    """Several heads on the same latents, for consecutive groups of channels.

    Args:
        heads: one for each group, in the channels' order. They need the same `latent_dim`.

    Attributes:
        heads: those heads.

    Example:
        >>> head = GroupedHead([PoissonHead(12, 2), GaussianHead(12, 2)])  # spikes, then LFP power
        >>> model = fit(torch.cat([spikes, signals], -1), dt=0.02, head=head)
        >>> model.head.heads[1].noise_variance.shape
        torch.Size([12])
    """

    def __init__(self, heads: Sequence[Head]) -> None:
        if not isinstance(heads, list | tuple | nn.ModuleList) or not all(isinstance(head, Head) for head in heads):
            raise TypeError(
                "heads must be a list of heads, as in GroupedHead([PoissonHead(9, 2), GaussianHead(4, 2)])."
            )
        leaves = [leaf for head in heads for _, leaf in groups_of(head)]
        if len(dims := {head.latent_dim for head in leaves}) != 1:
            raise ValueError(f"Give one head or more, all with the same latent_dim; these have {sorted(dims)}.")
        if len(set(leaves)) < len(leaves):
            raise ValueError("One head is given twice; build one for each group.")
        super().__init__(sum(head.num_channels for head in leaves), dims.pop())
        self.heads: Any = nn.ModuleList(leaves)
        self._gather_scales()

    @property
    def is_conjugate(self) -> bool:  # type: ignore[override]
        return all(head.is_conjugate for head in self.heads)

    @property
    def is_curved(self) -> bool:  # type: ignore[override]
        return any(head.is_curved for head in self.heads)

    @property
    def takes_counts(self) -> bool:  # type: ignore[override]
        return all(head.takes_counts for head in self.heads)

    @property
    def row_size(self) -> int:
        return max(head.row_size for head in self.heads)

    def _each(self, method: str, z: Tensor, *arguments: Tensor) -> list:
        """Each head's `method` of its own channels of `z` (..., M)."""
        return [getattr(head, method)(z[..., channels], *arguments) for channels, head in groups_of(self)]

    def log_prob(self, z: Tensor, y: Tensor) -> Tensor:
        return torch.cat(self._each("log_prob", z, y), -1)

    def mean(self, y: Tensor) -> Tensor:
        return torch.cat([head.mean(y) for head in self.heads], -1)

    def sample(self, y: Tensor, generator: torch.Generator | None = None) -> Tensor:
        return torch.cat([head.sample(y, generator) for head in self.heads], -1)

    def predict(self, mean: Tensor, covariance: Tensor) -> Tensor:
        return torch.cat([head.predict(mean, covariance) for head in self.heads], -1)

    def sensitivity(self, mean: Tensor, covariance: Tensor) -> Tensor:
        return torch.cat([head.sensitivity(mean, covariance) for head in self.heads])

    def check(self, z: Tensor) -> None:
        self._each("check", z)

    def calibrate(self, z: Tensor) -> None:
        self._each("calibrate", z)
        self._gather_scales()

    def _gather_scales(self) -> None:
        for name in ("center", "scale", "limit"):
            getattr(self, name).copy_(torch.cat([getattr(head, name) for head in self.heads]))
        self.total_variance.copy_(reduce(add, (head.total_variance for head in self.heads)))

    def log_likelihood(self, z: Tensor, y: Tensor) -> Tensor:
        return reduce(add, self._each("log_likelihood", z, y))

    def expected_log_prob(self, z: Tensor, mean: Tensor, covariance: Tensor) -> Tensor:
        return reduce(add, self._each("expected_log_prob", z, mean, covariance))

    def pseudo_obs(self, z: Tensor, mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
        precisions, gradients = zip(*self._each("pseudo_obs", z, mean, covariance), strict=True)
        # Each is a sum of its own rounded terms, which the jitter of the coarsest dtype must cover.
        return reduce(add, precisions).to(min(precisions, key=Tensor.element_size)), reduce(add, gradients)

    def distance(self, z: Tensor, mean: Tensor, shift: Tensor, widening: Tensor) -> Tensor | None:
        distances = self._each("distance", z, mean, shift, widening)
        return None if any(distance is None for distance in distances) else reduce(torch.maximum, distances)


def groups_of(head: Head) -> list[tuple[slice, Head]]:
    """Each group's channels and head. Any other head than a `GroupedHead` is one group."""
    groups, first = [], 0
    for group in head.heads if isinstance(head, GroupedHead) else [head]:
        groups.append((slice(first, first + group.num_channels), group))
        first += group.num_channels
    return groups


def gather_scales(head: Head) -> None:
    """Brings a `GroupedHead` up to date after its groups were calibrated without it."""
    if isinstance(head, GroupedHead):
        head._gather_scales()


def with_loadings(head: Head) -> list[tuple[slice, LikelihoodHead]]:
    """Those of its groups that have a readout and a likelihood, unlike a head of one's own."""
    return [(channels, group) for channels, group in groups_of(head) if isinstance(group, LikelihoodHead)]


def all_have_loadings(head: Head) -> bool:
    return len(with_loadings(head)) == len(groups_of(head))


def has_given_loadings(head: Head) -> bool:
    """Whether some group's `W` is fixed, which pins the latents' coordinates."""
    return any(not group.weight.requires_grad for _, group in with_loadings(head))


def learned_curves(head: Head) -> list[tuple[slice, LikelihoodHead]]:
    """The groups that have a curve to learn."""
    return [
        (channels, group) for channels, group in with_loadings(head) if group.curve and group.curve.weight.requires_grad
    ]


def has_learned_curve(head: Head) -> bool:
    """Whether the data have bent any of its `learned_curves`."""
    return any(group.curve and group.curve.is_active for _, group in learned_curves(head))


def without_curves(head: Head) -> Head:
    """A copy that lacks its `learned_curves`."""
    return copy.deepcopy(head, {id(group.curve): None for _, group in learned_curves(head)})


def spike_sizes(head: Head) -> Tensor:
    """(M,) what one spike adds to each channel: 1 for counts, a cell's size for events, and NaN for other signals."""
    sizes = head.scale * torch.nan
    for channels, group in groups_of(head):
        if isinstance(group, LikelihoodHead) and (size := group.likelihood.spike_size()) is not None:
            sizes[channels] = size
        elif group.takes_counts:
            sizes[channels] = 1
    return sizes


def signal_range(head: Head) -> Tensor | None:
    """(2, M) the least and the greatest values in the brief responses that training confirmed; None without any."""
    groups = [group for _, group in groups_of(head)]
    if all(group.signal_range is None for group in groups):
        return None
    return torch.cat(
        [group.center.expand(2, -1) if group.signal_range is None else group.signal_range for group in groups], 1
    )


def witnesses(head: Head) -> Tensor:
    """(M,) int64, equal for channels that are one witness, such as a unit and its copy; otherwise `arange(M)`.

    The number is that of the witness's cleanest channel. To predict a channel from the rest, hide its whole witness.
    """
    numbers = indices(head.num_channels, head.center)
    for channels, group in groups_of(head):
        if group.witness is not None:
            numbers[channels] = channels.start + group.witness
    return numbers


def counted_once(head: Head, z: Array) -> Array:
    """`z` (N, M) as evidence about the latents: NaN in all but one observed channel of each of the `witnesses`."""
    if all(group.witness is None for _, group in groups_of(head)):
        return z
    if not isinstance(z, Tensor):
        return counted_once(head, torch.from_numpy(z)).numpy()
    witness = witnesses(head).to(z.device)
    channels, spikes = indices(len(witness), z), (head.center / spike_sizes(head)).to(z.device)
    # A cell whose spikes are a minority of a larger cluster's tells what that cluster does not, so it counts too.
    witness = channels.where(spikes < 0.5 * spikes[witness], witness)
    is_copy = witness != channels
    # In this order each witness's channels follow each other, the cleanest first.
    order = (2 * witness + is_copy).argsort(stable=True)
    if z.is_cpu:  # leaving out the lone channels would make a GPU wait
        order = order[witness.bincount()[witness[order]] > 1]
    is_seen = (~z[:, order].isnan()).int()
    seen_before = is_seen.cumsum(1) - is_seen
    is_repeated = seen_before > seen_before[:, torch.searchsorted(witness[order], witness[order])]
    return z.index_copy(1, order, z[:, order].masked_fill(is_repeated, torch.nan))


def counts_spikes(head: Head) -> bool:
    """Whether one group's data are spikes, as whole counts or in other units."""
    return head.takes_counts or isinstance(head, _SPIKE_HEADS)


def set_spike_size(head: Head, size: float | None) -> None:
    """Has one group that `counts_spikes` take data to which a spike adds `size`; None stands for whole counts."""
    if isinstance(head, _SPIKE_HEADS):
        head.likelihood._set_optional("size", None if size is None else torch.tensor(size, dtype=torch.float64))
    elif size:
        raise ValueError(f"The data are multiples of {size:.4g}, but this head needs counts; divide them by that.")


def as_counts(head: Head, expected: Tensor, z: Tensor) -> tuple[Tensor, Tensor] | None:
    """One group's `expected` values and data `z`, both (N, M), in spikes; None if they are to be scored by R2."""
    if isinstance(head, LikelihoodHead):
        size = head.likelihood.spike_size()
        return None if size is None else (expected / size, z / size)
    are_counts = ((z >= 0) & (z % 1 == 0) | z.isnan()).all() and (expected >= 0).all()
    return (expected, z) if are_counts else None


def head_options(head: Head) -> dict[str, Any]:
    """Its `head`, `manifold`, `noise` and `link` as `fit` takes them; None for what it lacks."""
    name = head_name(head)
    manifold = ("curved" if head.is_curved else "flat") if with_loadings(head) else None
    settings = head.settings() if name else {}
    return {"head": name, "manifold": manifold} | {key: settings.get(key) for key in ("noise", "link")}


def likelihood_of(head: Head) -> Likelihood | None:
    """That of a `LikelihoodHead` with a likelihood of one's own, for a head on other channels."""
    return head.likelihood if type(head) is LikelihoodHead else None


def head_scalars(head: Head) -> dict[str, float]:
    """What to log of it. With several groups, each has tags of its own."""
    scalars: dict[str, float] = {}
    groups = groups_of(head)
    for number, (_, group) in enumerate(groups, 1):
        if isinstance(group, LikelihoodHead):
            values, curve = group.likelihood.scalars(), group.curve
            if curve:
                values = values | {
                    "curve/amplitude": curve.amplitude.median(),
                    "curve/length_scale": curve.length_scale,
                }
            suffix = f"_group_{number}" if len(groups) > 1 else ""
            scalars |= {tag + suffix: float(value) for tag, value in values.items()}
    return scalars
