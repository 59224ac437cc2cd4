"""`hsde select`: its options, its fits, and what it writes."""

import itertools
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from jsonargparse import Namespace
from lightning.pytorch.cli import LightningArgumentParser

from lightning_modules.callbacks.convergence import StopWhenConverged
from lightning_modules.cli.models import ModelSection
from lightning_modules.cli.sources import Source
from lightning_modules.data_module import TrialDataModule
from lightning_modules.module import HSDEModule
from lightning_modules.runtime.cluster import Member
from lightning_modules.selection import DEFAULT_DIMS, DEFAULT_FOLDS, candidates, cross_validate
from torch_hsde import HSDE, load
from torch_hsde._utils.parameters import check_seed
from torch_hsde.data.batches import TrialBatch
from torch_hsde.data.guides import as_columns
from torch_hsde.data.inputs import find_inputs
from torch_hsde.data.orientation import Oriented
from torch_hsde.heads.guide import as_ranges
from torch_hsde.saving.files import save

if TYPE_CHECKING:
    from pandas import DataFrame


def add_arguments(parser: LightningArgumentParser) -> None:
    dims = ",".join(map(str, DEFAULT_DIMS))
    parser.add_argument(
        "--latent_dims",
        type=list[int] | int | str | None,
        help=f"The dimensions to try; by default {dims}, as far as there are channels.",
    )
    parser.add_argument("--folds", type=int, default=DEFAULT_FOLDS, help="Each dimension is fitted once a fold.")


def score_dims(
    options: Namespace, choices: ModelSection, source: Source, member: Member, kept: Path | None
) -> "DataFrame":
    """Cross-validates the fits that `hsde fit` would make with these `options`.

    The models are `kept` in a folder, if one is given, where a requeued job finds those that it has fitted.
    """
    if not member.alone:
        raise ValueError("hsde select runs in one process; leave --trainer.devices and --trainer.num_nodes out.")
    config, trials, seed = options["trainer"].as_dict(), source.recording.trials, check_seed(options["data.seed"])
    silent = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar"), False)

    numbers = itertools.count()

    def fit_one(train: TrialBatch, dim: int) -> HSDE:
        if (path := kept and kept / f"{next(numbers)}.pt") and path.exists():
            return load(path)
        module = HSDEModule(replace(choices, latent_dim=dim).build(source, train, ranges))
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
    return cross_validate(
        fit_one,
        TrialBatch(trials, inputs=inputs, guide=guide),
        dims,
        options["folds"],
        seed,
        config["enable_progress_bar"] is not False,
    )


def _parse_dims(given: list[int] | int | str | None) -> list[int] | None:
    if given is None or isinstance(given, list):
        return given
    try:
        return [int(word) for word in str(given).split(",")]
    except ValueError:
        raise ValueError(f"--latent_dims is {given!r}; give whole numbers, as in 2,4,8.") from None


def write_scores(folder: Path, scores: "DataFrame") -> list[str]:
    """Writes the table and its plot, and returns the lines to print."""
    from torch_hsde import plots  # matplotlib is slow to load

    table, figure = folder / "scores.csv", folder / "scores.png"
    scores.to_csv(table)
    plots.latent_dim_scores(scores).savefig(figure, dpi=110)
    chosen, best = scores["chosen"].idxmax(), scores["score"].idxmax()
    lines = [
        f"Hidden channels of held-out data, in {scores.attrs['unit']}:",
        scores[["score", "std_error"]].reset_index().to_string(index=False, float_format="{:.4f}".format),
        f"The smallest dimension within one standard error of the best is {chosen}: --model.latent_dim {chosen}",
    ]
    if chosen == best == scores.index[-1]:
        lines.append("It is the largest that was tried, so a larger one may be better still.")
    return [*lines, f"Scores:   {table}", f"Figure:   {figure}"]
