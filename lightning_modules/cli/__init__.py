"""The `hsde` command. This file imports nothing slow, so that the help comes at once."""

import atexit
import gc
import sys
from importlib.metadata import version

from lightning_modules.cli.slurm import holding_the_signal

__all__ = ["main"]

COMMANDS = {
    "fit": "Fits a model and saves it with its latents. With no options, it fits simulated spikes.",
    "adapt": "Fits a head for a new day, with other channels, in the latent space of a saved model.",
    "validate": "Scores a saved model on the validation share of the data.",
    "test": "Scores a saved model on predicting each channel from the others, in trials that it never saw.",
    "predict": "Writes the latents, rates and inducing points of a recording under a saved model.",
    "select": "Cross-validates numbers of latents, heads, manifolds and dynamics, and names the simplest good one.",
    "areas": "Fits each brain area alone, and finds what the areas share and which one leads.",
}
_OVERVIEW = """\
usage: hsde COMMAND [FILE ...] [--config FILE] [--OPTION VALUE ...]

Latent trajectories of neural recordings and other time series.

commands:
{}

To start: hsde fit session.nwb --data.bin_size 0.02. For its options: hsde fit --help. For the version: hsde --version.
"""
_FILE = """\
  FILE or --data.path FILE  NWB, Kilosort, suite2p, MATLAB, NumPy, CSV, ...
  --data.bin_size SECONDS   such as 0.02
  --data.dt SECONDS         between the samples of a file that does not say
  --data.trials TABLE       a CSV file with one row a trial
  --data.align COLUMN       the event that is time 0 in each trial
  --data.window [FROM,TO]   the seconds around it, such as [-0.2,0.5]
  --data.deconvolve true    for calcium fluorescence
"""
_FIRST_OPTIONS = {
    "fit": _FILE.replace("...", "...; or several days")
    + """\
  --data.behavior NAMES     to decode: series of the file, or a table of tracking
  --model.latent_dim N      8 by default; hsde select chooses it
  --model.manifold flat     linear tuning, which fits faster and predicts worse
  --model.dynamics linear   the SDE alone, without the training trajectories
  --condition LABEL         by which the report groups trials
""",
    "select": _FILE
    + """\
  --latent_dims N,N,...     the numbers of latents to try
  --heads NAME,NAME         observation models to compare, such as poisson,negative_binomial
  --manifolds flat,curved   to compare them
  --dynamics linear,nonlinear  to compare them
  --folds N                 each model is fitted once a fold
""",
    "areas": _FILE
    + """\
  --data.areas COLUMN       each channel's area, unless the file names it so
  --by LABEL,LABEL          the conditions; by default all labels whose values repeat
  --max_delay SECONDS       the longest delay to look for; 0.2 by default
""",
}
_OF_SAVED = "  --ckpt_path FILE          a run's model.pt, or a checkpoint\n" + _FILE


def _first_options(command: str) -> str:
    """The options that most people need, on one screen."""
    needed = "--data.bin_size SECONDS" if command in _FIRST_OPTIONS else "--ckpt_path FILE"
    return (
        f"usage: hsde {command} FILE {needed} [--OPTION VALUE ...]\n\n{COMMANDS[command]}\n\n"
        f"{_FIRST_OPTIONS.get(command, _OF_SAVED)}"
        "  --config FILE             any options as YAML, such as an earlier run's config.yaml\n\n"
        f"For all options: hsde {command} --help | more\n"
    )


def main(args: list[str] | None = None) -> None:
    """Runs the command with `args`, or with the command line. Bad input ends it with one line."""
    words = list(sys.argv[1:] if args is None else args)
    name = next((word for word in words if word in COMMANDS), None)
    wants_help = {"--help", "-h"} & set(words)
    if words == ["--version"]:
        print(f"hsde {version('torch-hsde')}")
        raise SystemExit(0)
    if name is None and wants_help:
        print(_OVERVIEW.format("\n".join(f"  {command:10}{job}" for command, job in COMMANDS.items())), end="")
        raise SystemExit(0)
    if name is None:
        print(f"hsde: error: Name a command: {', '.join(COMMANDS)}. See `hsde --help`.", file=sys.stderr)
        raise SystemExit(2)
    if wants_help:
        print(_first_options(name), flush=True)
        if sys.stdout.isatty():  # the rest would scroll these away
            raise SystemExit(0)
    words.remove(name)
    with holding_the_signal():
        if args is None:  # the libraries' objects live as long as the process, and searching them costs seconds
            gc.disable()
        try:
            from lightning_modules.cli.commands import run  # loads torch and Lightning, which takes seconds
        except KeyboardInterrupt:
            print("hsde: interrupted.", file=sys.stderr)
            raise SystemExit(130) from None
        if args is None:
            gc.freeze()
            gc.enable()
            atexit.register(gc.unfreeze)  # or Triton's bindings would report them as leaks
        run(name, words)
