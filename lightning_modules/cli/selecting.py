"""The commands that make many fits and compare them: `hsde select` and `hsde areas`."""

import itertools
import shutil
from dataclasses import fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
import yaml
from jsonargparse import Namespace

from lightning_modules.cli.invocation import Invocation
from lightning_modules.cli.options import COMPARED
from lightning_modules.cli.outputs import save_figure
from lightning_modules.cli.runs import name_in_job, new_folder, quoted
from lightning_modules.cli.slurm import in_job
from lightning_modules.cli.sources import kept_options, names_in
from lightning_modules.days import Days
from lightning_modules.fitting import fit_days
from lightning_modules.options import DEFAULT_LATENT_DIM, FitOptions, ModelOptions
from lightning_modules.selection import cross_validate, first_as_good_as_best
from torch_hsde._utils.parameters import check_choice
from torch_hsde.analysis import infer, save_netcdf
from torch_hsde.analysis.results import label_coordinate
from torch_hsde.data.names import counted, listed
from torch_hsde.saving.atomic import open_atomically
from torch_hsde.saving.package import save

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


def _fit_options(call: Invocation) -> FitOptions:
    """Those of `hsde fit`, for fits that log nothing."""
    if not call.member.alone:
        raise ValueError(f"hsde {call.name} runs in one process; leave --trainer.devices and --trainer.num_nodes out.")
    given = call.options
    return FitOptions(
        **{option.name: getattr(call.choices, option.name) for option in fields(ModelOptions)},
        seed=torch.initial_seed(),
        batch_size=given.data.batch_size,
        stop_when_converged=given.stop_when_converged,
        held_out_score=given.held_out_score,
        trainer=given.trainer.as_dict() | _SILENT,
    )


def select(call: Invocation) -> None:
    """Cross-validates the fits that `hsde fit` would make with the same options."""
    import pandas

    call.root.mkdir(parents=True, exist_ok=True)  # a place that cannot be written shows before the fits
    cache = call.root / name_in_job(call) if in_job() else None  # where a requeued job finds the models that it fitted
    given, options = call.options, _fit_options(call)
    dims, tables = _parse_dims(given.latent_dims), []
    for number, variant in enumerate(_variants(given)):
        folder = cache and cache / str(number)
        table = cross_validate(
            call.days, replace(options, **variant), dims, given.folds, given.data.seed, call.progress, folder
        )
        tables.append(table.assign(**variant))
    _write_scores(new_folder(call), pandas.concat(tables).assign(chosen=first_as_good_as_best))
    if cache:
        shutil.rmtree(cache, ignore_errors=True)


def _parse_dims(given: list[int] | int | str | None) -> list[int] | None:
    try:
        return None if given is None else list(map(int, names_in(given)))
    except ValueError:
        raise ValueError(f"--latent_dims is {given!r}; give whole numbers, as in 2,4,8.") from None


def _write_scores(folder: Path, scores: "DataFrame") -> None:
    """Prints the table, writes it and its plot, and puts the choice into the folder's config."""
    from torch_hsde import plots  # matplotlib is slow to load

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
    save_figure(plots.latent_dim_scores(scores), figure)
    print(f"Scores:   {table}\nFigure:   {figure}\nTo fit it: hsde fit --config {quoted(path)}")


def areas(call: Invocation) -> None:
    """Fits each brain area alone, and then compares their latents."""
    from torch_hsde import plots  # these load matplotlib and pandas
    from torch_hsde.analysis.areas import communication, require_enough
    from torch_hsde.plots.report import write_communication

    given, whole = call.options, call.sources[0].recording
    by_area = whole.by_area()
    if len(by_area) < 2:
        raise ValueError(f"All channels are of one area, {listed(by_area)}; name another column as `areas`.")
    labels = names_in(given.by or [])
    if absent := [label for label in labels if label not in whole.labels]:
        raise ValueError(f"--by has {listed(absent)}, but the recording's labels are: {listed(whole.labels)}.")
    require_enough(list(map(len, whole.stored)), whole.dt, given.max_delay, len(by_area))
    options, root = _fit_options(call), new_folder(call)
    results, details, doubts = {}, [], call.warned[:]
    for number, (name, area) in enumerate(by_area.items(), 1):
        folder, channels = root / f"area_{number}", area.channel_names  # a name may hold a slash
        details.append(f"{name} has {counted(len(channels), 'channel')}, and goes into {folder}")
        call.say(details[-1])
        call.warned.clear()
        dim = min(options.latent_dim or DEFAULT_LATENT_DIM, len(channels))
        (model,) = fit_days(Days([area], None, call.days.inputs, call.guide), replace(options, latent_dim=dim))
        reading = kept_options(call.readings[0] | {"channels": channels, "areas": None}, area)
        save(model, folder / "model.pt", call.to_keep(reading))
        results[name] = infer(model, area, progress=call.progress)
        save_netcdf(results[name], folder / "results.nc")
        doubts += [f"{name}: {line}" for line in call.warned]

    call.warned.clear()
    by = None if given.by is None else [label_coordinate(by_area[name], label) for label in labels]
    table = communication(results, by, given.max_delay)
    with open_atomically(root / "communication.csv") as file:
        table.replace(r"^[=+@-]", r"'\g<0>", regex=True).to_csv(file)  # or a spreadsheet would run such a name
    save_figure(plots.communication(table), root / "communication.png")
    lines = {"read": [f"{whole.summary()}."], "warnings": doubts + call.warned, "details": details}
    write_communication(root / "report.html", f"torch-hsde: {root.name}", table, lines)
    call.say(f"\nShared dimensions, within conditions (labels: {listed(table.conditions)}); delays are in seconds:")
    call.say(table.round(4).to_string(na_rep="-") if len(table) else "None holds against the null.")
    call.say(f"Report: {root / 'report.html'}")
