"""Words errors and warnings for someone at a terminal."""

import re
import sys
from typing import Any

from tqdm import tqdm

from lightning_modules.cli.sources import READ_OPTIONS

_DATA_OPTIONS = re.compile(rf"`({'|'.join([*READ_OPTIONS, 'batch_size', 'val_fraction'])})`")


def one_line(problem: object) -> str:
    """The message on one line, with the options that it names spelt as they are typed."""
    if isinstance(problem, OSError) and problem.filename and problem.strerror:
        problem = f"{problem.strerror}: {problem.filename}"
    return _DATA_OPTIONS.sub(r"--data.\1", " ".join(str(problem).split()))


def show_warning(message: Warning | str, *args: Any, **kwargs: Any) -> None:
    tqdm.write(f"hsde: warning: {one_line(message)}", file=sys.stderr)
