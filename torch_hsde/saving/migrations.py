"""Brings what earlier format versions saved into the present form.

| Version | What it changed |
|---|---|
| 2 | A package holds its channels' names, which only a command's file had. |
| 3 | A `Signature` replaces the parity of each training count, which came near to the spikes themselves. A guide has
      decoders, the channels' scores name their trials, and a likelihood holds its own parameters. A checkpoint has
      one layout for any number of days, and a run's config spells out its model. Channels may have slow gains. |

A package goes through `migrate_package`. Its values go through `migrate_state` as they are loaded, and so does any
bare `state_dict`, which has no version number. The other functions serve checkpoints and the command's options.
Only a built-in head renames its keys itself, in `heads/likelihood_head.py`, since it can be loaded without a model.
"""

import re
from collections.abc import MutableMapping
from typing import Any

import torch
from torch import Tensor

from torch_hsde.heads.guide import Decoder
from torch_hsde.inference.signature import Signature, block_length
from torch_hsde.process.catalogue import Catalogue

FORMAT_VERSION = 3

# The SDE alone, which was the default before version 3.
PLAIN_MODEL = {"manifold": "flat", "dynamics": "linear", "gains": "fixed"}

Package = dict[str, Any]  # a model as tensors and plain data; see `package.pack`

# Of version 2: the fields of trajectories that held parities, and the hash of stretches of bins that a guide kept.
_PARITY_FIELDS = ("codes", "num_bins", "channels", "resolution")
_HASHED_BINS, _LEAST_HASHED_VALUES, _MULTIPLIER = (8, 16, 32), 14, 0x2545F4914F6CDD1D


def migrate_package(package: Package, command: dict | None = None) -> Package:
    """`package` with all the entries of the present version, given the options of any `command` that wrote it."""
    version = package["format_version"]
    if version > FORMAT_VERSION:
        raise ValueError(
            f"The file has format version {version}, and this torch-hsde reads up to {FORMAT_VERSION}; "
            "upgrade torch-hsde."
        )
    package = package | {"settings": {"dynamics": "linear", "gains": "fixed"} | package["settings"]}
    if version < 3:  # files of version 2 may lack the names too
        names = (command or {}).get("channel_names")
        defaults = {"channel_names": names, "score": None, "trial_ids": torch.zeros(0).long()}
        # A built-in head's parameter has moved to its likelihood, and one of the same name in any other head has not.
        moved = [
            re.sub(r"(log_noise|noise_root|log_dispersion)$", r"likelihood.\1", name) for name in package["frozen"]
        ]
        return defaults | package | {"frozen": package["frozen"] + moved}
    return package


def migrate_state(state: dict[str, Tensor], prefix: str, dt: float) -> None:
    """Updates in place the entries under `prefix` of a `state_dict`, if they are those of version 1 or 2."""
    if f"{prefix}initialized" not in state or f"{prefix}finished" in state:
        return
    signature = Signature().to(state[f"{prefix}explained_variance"].dtype)
    hashes = state.pop(f"{prefix}guide.signatures", torch.zeros(0))
    signature.fill(version_2_hashes=hashes)
    is_finished = hashes.any()
    if f"{prefix}guide.widening" in state:
        for name in ("decoder", "causal_decoder"):  # they stay empty
            state |= Decoder().state_dict(prefix=f"{prefix}guide.{name}.")

    of_catalogue = f"{prefix}catalogue."
    old = {name.removeprefix(of_catalogue): state.pop(name) for name in list(state) if name.startswith(of_catalogue)}
    if old:
        catalogue, models_day = Catalogue().to(old["mean"].dtype), old.pop("own_day")
        is_finished = torch.tensor(len(old["cluster"]) > 0)
        if is_finished:
            fields = migrate_trajectories(old)
            catalogue.fill(**fields)
            catalogue.drop_if_unused(state.get(f"{prefix}guide.chain_weight"))
            _sign_with_parities(signature, old | fields, old["day"] == models_day, dt)
        state |= catalogue.state_dict(prefix=of_catalogue)
    state |= signature.state_dict(prefix=f"{prefix}signature.")
    state[f"{prefix}finished"] = is_finished


def migrate_trajectories(fields: dict[str, Tensor]) -> dict[str, Tensor]:
    """The `fields` of `Trajectories`, of any version. Those of version 2 count as a trial each, with a made-up id."""
    if "codes" not in fields:
        return fields
    kept, day = {name: value for name, value in fields.items() if name not in _PARITY_FIELDS}, fields["day"]
    return kept | {"trial": day + torch.arange(len(day)).to(day), "first_bin": 0 * day}


def _sign_with_parities(signature: Signature, fields: dict[str, Tensor], is_models_day: Tensor, dt: float) -> None:
    """Fills `signature` from those of a version 2 catalogue's P trajectories where `is_models_day` (P,) holds.

    A bin's two `codes` have a bit for each channel: whether its value was odd, and whether it was observed.
    """
    if not is_models_day.any():
        return
    names = "channels", "resolution", "num_bins", "begins_trial", "trial"
    channels, resolution, lengths, begins_trial, ids = (fields[name][is_models_day].cpu() for name in names)
    is_used = resolution[0] > 0
    signature.fill(channels=channels[0, is_used], resolution=resolution[0, is_used])

    codes = fields["codes"][is_models_day.repeat_interleave(fields["num_bins"])].cpu()
    is_odd, is_observed = (codes.T[..., None] >> torch.arange(len(signature.channels))) & 1
    values = is_odd.where(is_observed > 0, torch.nan).split(lengths.tolist())
    # Only a whole trial may be shorter than a block, and the pieces of one differ by at most a bin.
    block_bins = min([block_length(dt), *(lengths[~begins_trial] - 1).clamp(min=1).tolist()])
    signature.note(values, lengths.tolist(), ids, block_bins)


def has_version_2_hash(trial: Tensor, hashes: Tensor) -> bool:
    """Whether a stretch of `trial` (time, channels) has one of the `hashes` (n,) that a guided model kept."""

    def hashed(integers: Tensor) -> Tensor:
        """A polynomial in the last axis, which wraps around in 64 bits."""
        return (integers * torch.full(integers.shape[-1:], _MULTIPLIER).cumprod(0)).sum(1)

    for bins in trial.detach().split(2**16) if hashes.any() else ():
        values = bins.float().nan_to_num().cpu().contiguous()
        codes = hashed(values.view(torch.int32))
        for window in _HASHED_BINS:
            size = min(window, len(values))
            is_busy = values.count_nonzero(1).unfold(0, size, 1).sum(1) >= _LEAST_HASHED_VALUES
            stretches = hashed(((codes >> 23) ^ codes).unfold(0, size, 1))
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
        # An unfinished round's equations were of other features. It ends with its epoch, idle, and is then taken again.
        for state in day["em"]:
            state["curves"] = [
                curve | {"sums": [torch.zeros(()), *curve["sums"][1:]], "widenings": [], "round": curve["round"] - 1}
                if curve["sums"]
                else curve
                for curve in state["curves"]
            ]
    if inherited := training.get("inherited", {}):
        inherited = inherited | {"trajectories": migrate_trajectories(inherited["trajectories"])}
    defaults: dict = {"identity": {"kind of fit": "fit"}, "held_out_channels": None, "history": [], "grown_steps": 0}
    random_states = [process["random_state"] for process in processes]
    return defaults | training | {"days": days, "random_states": random_states, "inherited": inherited}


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
        for name, value in PLAIN_MODEL.items():
            config[f"model.{name}"] = config.get(f"model.{name}") or value


def migrate_data_options(options: dict[str, Any]) -> dict[str, Any]:
    """The `data` section that a run kept with its model. One that knew no `as_is` took its files so."""
    return {"as_is": bool(options.get("path") or options.get("paths"))} | options
