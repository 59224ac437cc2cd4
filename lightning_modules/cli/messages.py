"""Words errors and warnings for someone at a terminal."""

import re
import sys
from typing import Any

from tqdm import tqdm

from lightning_modules.cli.sources import READ_OPTIONS

_DATA_OPTIONS = re.compile(rf"`({'|'.join([*READ_OPTIONS, 'batch_size', 'val_fraction'])})`")


def gist(message: str) -> str:
    """Cuts jsonargparse's account of every type that a value is not down to its first cause."""
    keys = re.findall(r'Parser key "([\w.]+)"', message)
    option = f"--{keys[-1]}: " if keys else ""
    if "Unable to load config" in message and keys:
        return f"{option}this is a section; set the keys within it, as in --model.marks.kind independent."
    if "Does not validate against any of the Union subtypes" in message:
        causes = re.findall(r"^\s*- (.*)$", message, re.MULTILINE)
        causes = [cause for cause in causes if "NoneType" not in cause and "Union subtypes" not in cause]
        message = option + (causes[0] if causes else "unfit value")
    return re.sub(r"a <class '([\w.]+)'>", r"a value of type \1", message).strip()


def one_line(problem: object) -> str:
    """The message on one line, with the options that it names spelt as they are typed."""
    if isinstance(problem, OSError) and problem.filename and problem.strerror:
        problem = f"{problem.strerror}: {problem.filename}."
    line = _DATA_OPTIONS.sub(r"--data.\1", " ".join(gist(str(problem)).split()))
    return line.replace("`align_on`", "--align_on")


class WarningLog(list[str]):
    """Stands in for `warnings.showwarning`: prints each warning once, on one line, and keeps it for the report."""

    def __call__(self, message: Warning | str, *args: Any, **kwargs: Any) -> None:
        if (line := one_line(message)) not in self:
            self.append(line)
            tqdm.write(f"hsde: warning: {line}", file=sys.stderr)
