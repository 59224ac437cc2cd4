"""What `hsde --help` says. It imports nothing slow, so that the help comes at once."""

from argparse import ArgumentParser
from typing import Any

COMMANDS = {
    "fit": "Fits a model and saves it with its latents. With no options, it fits simulated spikes.",
    "adapt": "Fits a head for a new day, with other channels, in the latent space of a saved model.",
    "validate": "Scores a saved model on the validation share of the data.",
    "test": "Scores a saved model on predicting every fourth channel from the others.",
    "predict": "Writes the latents, rates and inducing points of a recording under a saved model.",
    "select": "Cross-validates the number of latents, and names the smallest that is as good as the best.",
}
HEADINGS: dict[str, Any] = {
    "prog": "hsde",
    "description": "Latent trajectories of neural recordings and other time series.",
    "usage": "hsde COMMAND [--config FILE] [--OPTION VALUE ...]",
    "epilog": "To start: hsde fit --data.path session.nwb --data.bin_size 0.02. For all options: hsde fit --help.",
}


def overview() -> str:
    parser = ArgumentParser(**HEADINGS)
    parser.add_argument("-c", "--config", metavar="FILE", help="A YAML or JSON file of options.")
    parser.add_argument("--print_config", action="store_true", help="Prints the options as such a file, and exits.")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND")
    for name, description in COMMANDS.items():
        commands.add_parser(name, help=description)
    return parser.format_help()
