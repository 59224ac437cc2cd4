"""`hsde select`: its options, and what it writes."""

from pathlib import Path
from typing import TYPE_CHECKING

from lightning.pytorch.cli import LightningArgumentParser

from lightning_modules.selection import DEFAULT_DIMS, DEFAULT_FOLDS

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


def parse_dims(given: list[int] | int | str | None) -> list[int] | None:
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
