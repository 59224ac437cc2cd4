"""`hsde select`: its fits, and what it writes."""

import itertools
from dataclasses import fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
import yaml
from jsonargparse import Namespace

from lightning_modules.cli.invocation import Invocation
from lightning_modules.cli.options import COMPARED
from lightning_modules.cli.runs import quoted
from lightning_modules.cli.sources import names_in
from lightning_modules.days import Days
from lightning_modules.options import FitOptions, ModelOptions
from lightning_modules.selection import cross_validate, first_as_good_as_best
from torch_hsde._utils.parameters import check_choice
from torch_hsde.saving.atomic import open_atomically

if TYPE_CHECKING:
    from pandas import DataFrame

_SILENT = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "callbacks": None}


def _variants(options: Namespace) -> list[dict[str, Any]]:
    """Each combination of what is compared, as the model's options, from the simplest on."""
    compared = {}
    for option, (name, choices) in COMPARED.items():
        if given := [word.lower() for word in names_in(options[option] or [])]:
            for word in given:
                check_choice(f"--{option}", word, *choices)
            compared[name] = [word for word in choices if word in given]
    heads = compared.get("head", [])
    if len(heads) > 1 and heads != ["poisson", "negative_binomial"]:
        raise ValueError(
            "--heads can compare poisson with negative_binomial only; the others' scores have other units."
        )
    return [dict(zip(compared, values, strict=True)) for values in itertools.product(*compared.values())]


def fit_options(call: Invocation, choices: ModelOptions) -> FitOptions:
    """For a command that makes many fits, which log nothing."""
    if not call.member.alone:
        raise ValueError(f"hsde {call.name} runs in one process; leave --trainer.devices and --trainer.num_nodes out.")
    given = call.options
    return FitOptions(
        **{option.name: getattr(choices, option.name) for option in fields(ModelOptions)},
        seed=torch.initial_seed(),
        batch_size=given.data.batch_size,
        stop_when_converged=given.stop_when_converged,
        trainer=given.trainer.as_dict() | _SILENT,
    )


def score_models(call: Invocation, choices: ModelOptions, days: Days, cache: Path | None) -> "DataFrame":
    """Cross-validates the fits that `hsde fit` would make with the same options.

    In a `cache` folder, a requeued job finds the models that it has fitted.
    """
    import pandas

    given, options = call.options, fit_options(call, choices)
    dims, tables = _parse_dims(given.latent_dims), []
    for number, variant in enumerate(_variants(given)):
        folder = cache and cache / str(number)
        table = cross_validate(
            days, replace(options, **variant), dims, given.folds, given.data.seed, call.progress, folder
        )
        tables.append(table.assign(**variant))
    table = pandas.concat(tables)
    table["chosen"] = first_as_good_as_best(table)
    return table


def _parse_dims(given: list[int] | int | str | None) -> list[int] | None:
    try:
        return None if given is None else list(map(int, names_in(given)))
    except ValueError:
        raise ValueError(f"--latent_dims is {given!r}; give whole numbers, as in 2,4,8.") from None


def write_scores(folder: Path, scores: "DataFrame") -> None:
    """Prints the table, writes it and its plot, and puts the choice into the folder's config."""
    rows, names = scores.reset_index(), [name for name, _ in COMPARED.values() if name in scores]
    (choice,) = rows.loc[rows["chosen"], ["latent_dim", *names]].to_dict("records")
    flags, dim = " ".join(f"--model.{name} {value}" for name, value in choice.items()), choice["latent_dim"]
    of_variants = "simplest model within one standard error of the best has latent_dim"
    # Printed first, so that a write that fails does not lose the outcome of all those fits.
    print(f"Hidden channels of held-out data, in {scores.attrs['unit']}:")
    print(rows[[*names, "latent_dim", "score", "std_error"]].to_string(index=False, float_format="{:.4f}".format))
    print(
        f"The {of_variants if names else 'smallest dimension within one standard error of the best is'} {dim}: {flags}"
    )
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
    print(f"Scores:   {table}\nFigure:   {figure}\nTo fit it: hsde fit --config {quoted(path)}")
