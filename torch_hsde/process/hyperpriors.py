"""The hyperpriors of the paper's appendix (Rajaei et al. 2025, A.1), as plain data that a file can hold."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor
from torch.distributions import Exponential, Gamma, InverseGamma, LogNormal

from torch_hsde._utils.parameters import check_choice, check_positive

_FAMILIES: dict[str, Any] = {
    "gamma": Gamma,
    "exponential": Exponential,
    "lognormal": LogNormal,
    "inverse_gamma": InverseGamma,
}


def describe(name: str, prior: Any, *allowed: str) -> dict[str, Any] | None:
    """A prior on a positive number as plain data, which YAML and a safe checkpoint can hold."""
    if prior is None:
        return None
    for family, kind in _FAMILIES.items():
        if type(prior) is kind:
            prior = {"family": family, **{argument: getattr(prior, argument) for argument in kind.arg_constraints}}
    if not isinstance(prior, dict):
        kinds = ", ".join(_FAMILIES[family].__name__ for family in allowed)
        raise ValueError(f"{name} must be one of torch.distributions' {kinds}, not {prior!r}.")
    check_choice(f"{name}'s family", prior.get("family"), *allowed)
    arguments = _FAMILIES[prior["family"]].arg_constraints
    if set(prior) != {"family", *arguments}:
        raise ValueError(f"{name} of family {prior['family']!r} takes exactly {' and '.join(arguments)}.")
    values = {argument: float(prior[argument]) for argument in arguments}
    for argument in set(arguments) - {"loc"}:
        check_positive(f"{name}'s {argument}", values[argument])
    return {"family": prior["family"], **values}


def log_density(prior: dict[str, Any], value: Tensor) -> Tensor:
    """The log density (...) at `value` (...) of a prior that `describe` returned."""
    kind = _FAMILIES[prior["family"]]
    values = {argument: value.new_tensor(prior[argument]) for argument in kind.arg_constraints}
    return kind(**values, validate_args=False).log_prob(value)


@dataclass
class NormalInverseWishart:
    """The prior `Sigma ~ InverseWishart(dof, scale)`, `mu | Sigma ~ N(mean, mean_spread * Sigma)` on marks.

    Args:
        scale: a number, D variances or a D x D matrix, in (latent units per second) squared.
        dof: degrees of freedom, above D - 1.
        mean: a number or D numbers, in latent units per second.
        mean_spread: the paper's lambda.

    Example:
        >>> marks = Marks("independent", prior=NormalInverseWishart(scale=50.0, dof=5))
    """

    scale: Any
    dof: float
    mean: Any = 0.0
    mean_spread: float = 1.0

    def __post_init__(self) -> None:
        self.dof, self.mean_spread = check_positive("dof", self.dof), check_positive("mean_spread", self.mean_spread)
        self.scale, self.mean = plain(self.scale), plain(self.mean)


def plain(value: Any) -> Any:
    """Arrays as nested lists, so that settings stay safe to store."""
    return value.tolist() if hasattr(value, "tolist") else value
