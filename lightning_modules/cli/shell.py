"""Writes commands for the user to paste."""

import re
import shlex
import shutil
import sys
from pathlib import Path


def command_line(*words: object) -> str:
    """`words`, quoted for this system's shell."""
    texts = list(map(str, words))
    return " ".join(map(_for_cmd, texts)) if sys.platform == "win32" else shlex.join(texts)


def _for_cmd(word: str) -> str:
    """cmd.exe knows only double quotes, and `subprocess.list2cmdline` leaves its & ^ ( ) bare."""
    if re.fullmatch(r"[\w.:/\\-]+", word):
        return word
    return '"' + re.sub(r"(\\+)$", r"\1\1", word) + '"'  # a lone backslash would escape the closing quote


def tensorboard_command(folder: Path) -> str:
    """Names the program in full where its environment is not activated."""
    beside_python = shutil.which("tensorboard", path=Path(sys.executable).parent)
    program = "tensorboard" if beside_python in (None, shutil.which("tensorboard")) else beside_python
    return command_line(program, "--logdir", folder)
