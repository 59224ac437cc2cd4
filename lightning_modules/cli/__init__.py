"""The `hsde` command."""

import sys

from lightning_modules.cli.overview import overview

__all__ = ["main"]


def main(args: list[str] | None = None) -> None:
    """Runs the command with `args`, or with the command line. Bad input ends it with one line."""
    if (sys.argv[1:] if args is None else args) in (["--help"], ["-h"]):
        print(overview(), end="")
        raise SystemExit(0)
    from lightning_modules.cli.running import run  # loads torch and Lightning, which takes seconds

    run(args)
