"""Brings what earlier format versions saved into the present form.

Version 3 replaced the parity of each training count, which came near to the spikes themselves, by a `Signature`.
It also gave a guide its decoders, which stay empty in older models.
"""

import math
from collections.abc import MutableMapping
from typing import Any

import torch
from torch import Tensor

from torch_hsde.heads.guide import Decoder
from torch_hsde.inference.signature import Signature, block_length
from torch_hsde.process.catalogue import Catalogue

_PARITY_FIELDS = ("codes", "num_bins", "channels", "resolution")
_HASHED_BINS, _LEAST_HASHED_VALUES, _MULTIPLIER = (8, 16, 32), 14, 0x2545F4914F6CDD1D


def migrate_state(state: dict[str, Any], prefix: str, dt: float) -> None:
    """Updates in place the entries under `prefix` of a `state_dict`, if they are those of version 1 or 2."""
    if f"{prefix}initialized" not in state or f"{prefix}finished" in state:
        return
    signature, of_catalogue = Signature(), f"{prefix}catalogue."
    hashes = state.pop(f"{prefix}guide.signatures", torch.zeros(0))
    signature.fill(version_2_hashes=hashes)
    is_finished = bool(hashes.any())
    for name in ("decoder", "causal_decoder") if f"{prefix}guide.widening" in state else ():
        state.update(Decoder().state_dict(prefix=f"{prefix}guide.{name}."))

    old = {name.removeprefix(of_catalogue): state.pop(name) for name in list(state) if name.startswith(of_catalogue)}
    if old:
        catalogue, own_day, is_finished = Catalogue(), old.pop("own_day"), bool(len(old["cluster"]))
        catalogue.to(old["mean"].dtype)
        if is_finished:
            catalogue.fill(**migrate_trajectories(old))
            _sign_with_parities(signature, old, own_day, dt)
            catalogue.drop_if_unused(state.get(f"{prefix}guide.chain_weight"))
        state.update(catalogue.state_dict(prefix=of_catalogue))
    state.update(signature.to(state[f"{prefix}explained_variance"].dtype).state_dict(prefix=f"{prefix}signature."))
    state[f"{prefix}finished"] = torch.tensor(is_finished)


def migrate_trajectories(fields: dict[str, Tensor]) -> dict[str, Tensor]:
    """The `fields` of `Trajectories`, of any version. Those of version 2 count as a trial each, with a made-up id."""
    if "codes" not in fields:
        return fields
    kept = {name: value for name, value in fields.items() if name not in _PARITY_FIELDS}
    return kept | {"trial": _made_up_ids(fields["day"]), "first_bin": torch.zeros_like(fields["day"])}


def _made_up_ids(day: Tensor) -> Tensor:
    return day + torch.arange(len(day), device=day.device)


def _sign_with_parities(signature: Signature, fields: dict[str, Tensor], own_day: Tensor, dt: float) -> None:
    """A bin's two `codes` have a bit for each channel: whether its value was odd, and whether it was observed."""
    fields = {name: value.cpu() for name, value in fields.items()}
    is_own = fields["day"] == own_day.cpu()
    if not is_own.any():
        return
    channels, resolution = fields["channels"][is_own][0], fields["resolution"][is_own][0]
    signature.to(resolution.dtype).fill(channels=channels[resolution > 0], resolution=resolution[resolution > 0])

    codes = fields["codes"][is_own.repeat_interleave(fields["num_bins"])]
    is_odd, is_observed = (codes.T[..., None] >> torch.arange(len(signature.channels))) & 1
    lengths = fields["num_bins"][is_own]
    values = is_odd.float().masked_fill(is_observed == 0, math.nan).split(lengths.tolist())
    # Only a whole trial may be shorter than a block, and the pieces of one differ by at most a bin.
    block_bins = min([block_length(dt), *(lengths[~fields["begins_trial"][is_own]] - 1).clamp(min=1).tolist()])
    signature.note(values, list(map(len, values)), _made_up_ids(fields["day"])[is_own], block_bins)


def has_version_2_hash(trial: Tensor, hashes: Tensor) -> bool:
    """Whether a stretch of `trial` (time, channels) has one of the `hashes` (n,) that a guided model kept."""

    def powers(count: int) -> Tensor:
        return torch.full((count,), _MULTIPLIER).cumprod(0)

    for bins in trial.detach().split(2**16) if hashes.any() else ():
        values = bins.float().nan_to_num().cpu().contiguous()
        codes = (values.view(torch.int32) * powers(values.shape[1])).sum(1)
        for size in {min(window, len(values)) for window in _HASHED_BINS}:
            is_busy = values.count_nonzero(1).unfold(0, size, 1).sum(1) >= _LEAST_HASHED_VALUES
            stretches = (((codes >> 23) ^ codes).unfold(0, size, 1) * powers(size)).sum(1)
            if torch.isin(stretches[is_busy], hashes.cpu()).any():
                return True
    return False


def migrate_training(model: dict[str, Any], training: dict[str, Any]) -> dict[str, Any]:
    """The `training` state of a checkpoint of any version, beside its packed `model`, in the present layout.

    Versions 1 and 2 had one layout for several days, and another for a single recording.
    """
    if "random_states" in training:
        return training
    processes = training.get("processes", [])
    if "days" in training:
        days = [day | {"em": [day["em"]]} for day in training["days"]]
    else:
        days = [{"model": model, "best": training.get("best", {}), "em": [process["em"] for process in processes]}]
    for day in days:
        day["em"] = [
            {"curves": [state["curve"]] if state.get("curve") else [], "response": None, "alignment": None} | state
            for state in day["em"]
        ]
    inherited = training.get("inherited", {})
    defaults: dict[str, object] = {
        "identity": {"kind of fit": "fit"},
        "held_out_channels": None,
        "history": [],
        "grown_steps": 0,
    }
    return (
        defaults
        | training
        | {
            "days": days,
            "random_states": [process["random_state"] for process in processes],
            "inherited": inherited and inherited | {"trajectories": migrate_trajectories(inherited["trajectories"])},
        }
    )


def migrate_config(config: MutableMapping[str, Any]) -> None:
    """Spells out the defaults of its time in a `config`, with dotted keys, that a run wrote before version 3.

    A run writes every option that has a value, and only those runs wrote no `as_is`.
    """
    is_of_a_run = all(config.get(f"data.{name}") is not None for name in ("seed", "min_spikes", "max_gigabytes"))
    if not is_of_a_run or "model" not in config or config.get("data.as_is") is not None:
        return
    if config.get("data.path") or config.get("data.paths"):
        config["data.as_is"] = True
    if not config.get("ckpt_path"):  # whose model holds
        config["model.manifold"] = config.get("model.manifold") or "flat"
        config["model.dynamics"] = config.get("model.dynamics") or "linear"


def migrate_data_options(options: dict[str, Any]) -> dict[str, Any]:
    """The `data` section that a run kept with its model. One that knew no `as_is` took its files so."""
    return {"as_is": bool(options.get("path") or options.get("paths"))} | options
