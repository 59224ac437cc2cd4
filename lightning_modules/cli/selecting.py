"""`hsde select`: its options, its fits, and what it writes."""

import itertools
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import yaml
from jsonargparse import Namespace
from lightning.pytorch.cli import LightningArgumentParser

from lightning_modules.callbacks.convergence import StopWhenConverged
from lightning_modules.cli.models import ModelSection
from lightning_modules.cli.shell import command_line
from lightning_modules.cli.sources import Source, names_in
from lightning_modules.data_module import TrialDataModule
from lightning_modules.module import HSDEModule
from lightning_modules.runtime.cluster import Member
from lightning_modules.selection import DEFAULT_DIMS, DEFAULT_FOLDS, candidates, cross_validate, first_as_good_as_best
from torch_hsde import HSDE, load
from torch_hsde._utils.parameters import check_choice, check_seed
from torch_hsde.data.batches import TrialBatch
from torch_hsde.data.guides import as_columns
from torch_hsde.data.inputs import find_inputs
from torch_hsde.data.orientation import Oriented
from torch_hsde.heads.guide import as_ranges
from torch_hsde.saving.atomic import open_atomically
from torch_hsde.saving.package import save

if TYPE_CHECKING:
    from pandas import DataFrame


# By the command's option: the model's, and its values from the simplest on.
_COMPARED = {
    "dynamics": ("dynamics", ("linear", "nonlinear")),
    "manifolds": ("manifold", ("flat", "curved")),
    "heads": ("head", ("poisson", "negative_binomial", "events", "gaussian")),
}


def add_arguments(parser: LightningArgumentParser) -> None:
    dims = ",".join(map(str, DEFAULT_DIMS))
    parser.add_argument(
        "--latent_dims",
        type=list[int] | int | str | None,
        help=f"The dimensions to try; by default {dims}, as far as there are channels.",
    )
    parser.add_argument("--folds", type=int, default=DEFAULT_FOLDS, help="Each dimension is fitted once a fold.")
    for option, (_, choices) in _COMPARED.items():
        parser.add_argument(
            f"--{option}", type=list[str] | str | None, help=f"Those to compare, of {','.join(choices)}."
        )


def _variants(options: Namespace) -> list[dict[str, str]]:
    """Each combination of what is compared, as the model's options, from the simplest on."""
    compared = {}
    for option, (name, choices) in _COMPARED.items():
        if given := [word.lower() for word in names_in(options[option] or [])]:
            for word in given:
                check_choice(f"--{option}", word, *choices)
            compared[name] = [word for word in choices if word in given]
    if len(heads := compared.get("head", [])) > 1 and not set(heads) <= set(_COMPARED["heads"][1][:2]):
        raise ValueError(
            "--heads can compare poisson with negative_binomial only; the others' scores have other units."
        )
    return [dict(zip(compared, own, strict=True)) for own in itertools.product(*compared.values())]


def score_dims(
    options: Namespace, choices: ModelSection, source: Source, member: Member, kept: Path | None
) -> "DataFrame":
    """Cross-validates the fits that `hsde fit` would make with these `options`.

    The models are `kept` in a folder, if one is given, where a requeued job finds those that it has fitted.
    """
    import pandas

    if not member.alone:
        raise ValueError("hsde select runs in one process; leave --trainer.devices and --trainer.num_nodes out.")
    config, trials, seed = options["trainer"].as_dict(), source.recording.trials, check_seed(options["data.seed"])
    silent = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar"), False)

    numbers = itertools.count()

    def fit_one(variant: dict[str, Any], train: TrialBatch, dim: int) -> HSDE:
        if (path := kept and kept / f"{next(numbers)}.pt") and path.exists():
            return load(path)
        module = HSDEModule(replace(choices, latent_dim=dim, **variant).build(source, train, ranges))
        stoppers = [StopWhenConverged()] if options["stop_when_converged"] else []
        data = TrialDataModule(
            Oriented(train.trials), options["data.batch_size"], 0, seed=seed, inputs=train.inputs, guide=train.guide
        )
        member.trainer(**{**config, **silent, "callbacks": stoppers}).fit(module, datamodule=data)
        if path:
            save(module.model, path)
        return module.model

    dims = candidates(_parse_dims(options["latent_dims"]), trials)
    inputs = find_inputs(source.recording, choices.input_patterns).values if choices.inputs else None
    guide = as_columns(source.recording, choices.guide_for(None))
    ranges = as_ranges(guide[0].shape[1]) if guide else None
    data, progress = TrialBatch(trials, inputs=inputs, guide=guide), config["enable_progress_bar"] is not False
    tables = [
        cross_validate(partial(fit_one, variant), data, dims, options["folds"], seed, progress).assign(**variant)
        for variant in _variants(options)
    ]
    table = pandas.concat(tables)
    table["chosen"] = first_as_good_as_best(table)
    return table


def _parse_dims(given: list[int] | int | str | None) -> list[int] | None:
    if given is None or isinstance(given, list):
        return given
    try:
        return [int(word) for word in str(given).split(",")]
    except ValueError:
        raise ValueError(f"--latent_dims is {given!r}; give whole numbers, as in 2,4,8.") from None


def write_scores(folder: Path, scores: "DataFrame") -> list[str]:
    """Prints the table, writes it and its plot, and puts the choice into the folder's config. Returns where to look."""
    rows, names = scores.reset_index(), [name for name, _ in _COMPARED.values() if name in scores]
    (choice,) = rows.loc[rows["chosen"], ["latent_dim", *names]].to_dict("records")
    flags, dim = " ".join(f"--model.{name} {value}" for name, value in choice.items()), choice["latent_dim"]
    found = "simplest model within one standard error of the best has latent_dim"
    # Printed first, so that a write that fails does not lose the outcome of all those fits.
    print(f"Hidden channels of held-out data, in {scores.attrs['unit']}:")
    print(rows[[*names, "latent_dim", "score", "std_error"]].to_string(index=False, float_format="{:.4f}".format))
    print(f"The {found if names else 'smallest dimension within one standard error of the best is'} {dim}: {flags}")
    if dim == scores["score"].idxmax() == scores.index[-1]:
        print("It is the largest that was tried, so a larger one may be better still.")

    table, figure, path = folder / "scores.csv", folder / "scores.png", folder / "config.yaml"
    with open_atomically(table) as file:
        scores.to_csv(file)
    with open_atomically(path) as file:
        config = yaml.safe_load(path.read_text(encoding="utf-8"))
        config["model"] |= choice
        yaml.safe_dump(config, file, encoding="utf-8", allow_unicode=True, sort_keys=False)
    with open_atomically(figure) as file:
        from torch_hsde import plots  # matplotlib is slow to load

        plots.latent_dim_scores(scores).savefig(file, format="png", dpi=110)
    return [
        f"Scores:   {table}",
        f"Figure:   {figure}",
        f"To fit it: {command_line('hsde', 'fit', '--config', path)}",
    ]
