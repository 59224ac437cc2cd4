"""Brings the heads in what versions 1 and 2 saved into the present form."""

from typing import Any

import torch
from torch import Tensor

# A built-in head held these itself; now its likelihood does.
_OF_LIKELIHOOD = ("knee", "size", "overdispersion", "log_dispersion", "log_noise", "noise_root")


def _built_in_heads(state: dict[str, Tensor]) -> list[str]:
    """The prefixes of their keys in a `state_dict`. Only a likelihood of one's own has a `predictor_unit`."""
    prefixes = [key.removesuffix("imagined_spread") for key in state if key.endswith("imagined_spread")]
    return [prefix for prefix in prefixes if f"{prefix}predictor_unit" not in state]


def _new_keys(state: dict[str, Tensor]) -> dict[str, str]:
    return {head + name: f"{head}likelihood.{name}" for head in _built_in_heads(state) for name in _OF_LIKELIHOOD}


def migrate_heads(state: dict[str, Tensor]) -> None:
    """Updates a `state_dict` in place. One of the present version stays as it is."""
    for old, new in _new_keys(state).items():
        if old in state:
            state[new] = state.pop(old)
    # A Gaussian head marked exact copies of a channel by a `share` below 1. They have the same weights, up to a sign.
    for head in _built_in_heads(state):
        is_copy = state.pop(f"{head}share", torch.ones(1)) < 1
        if is_copy.any():
            weights = (state[f"{head}weight"].double() / state[f"{head}scale"][:, None]).abs()
            are_alike = (torch.cdist(weights, weights) < 1e-3) & is_copy & is_copy[:, None]
            state[f"{head}witness"] = are_alike.fill_diagonal_(True).int().argmax(1)


def frozen_names(package: dict[str, Any]) -> list[str]:
    """The present names of a packed model's frozen parameters."""
    new_keys = _new_keys(package["state"])
    return [new_keys.get(name, name) for name in package["frozen"]]
