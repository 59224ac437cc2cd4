"""The `hsde` command."""

import sys
from importlib.metadata import version

from lightning_modules.cli.overview import COMMANDS, first_options, overview
from lightning_modules.cli.signals import holding_the_signal

__all__ = ["main"]


def main(args: list[str] | None = None) -> None:
    """Runs the command with `args`, or with the command line. Bad input ends it with one line."""
    words = sys.argv[1:] if args is None else args
    if words in (["--help"], ["-h"], ["--version"]):
        print(f"hsde {version('torch-hsde')}\n" if words == ["--version"] else overview(), end="")
        raise SystemExit(0)
    command = next((word for word in words if word in COMMANDS), None)
    if command and {"--help", "-h"} & {*words[words.index(command) :]}:
        print(first_options(command), flush=True)
        if sys.stdout.isatty():  # the rest would scroll these away
            raise SystemExit(0)
    with holding_the_signal():
        try:
            from lightning_modules.cli.running import run  # loads torch and Lightning, which takes seconds
        except KeyboardInterrupt:
            print("hsde: interrupted.", file=sys.stderr)
            raise SystemExit(130) from None
        run(args)
