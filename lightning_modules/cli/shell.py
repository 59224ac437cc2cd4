"""Writes commands for the user to paste."""

import re
import shlex
import sys


def command_line(*words: object) -> str:
    """`words`, quoted for this system's shell."""
    texts = list(map(str, words))
    return " ".join(map(_for_cmd, texts)) if sys.platform == "win32" else shlex.join(texts)


def _for_cmd(word: str) -> str:
    """cmd.exe knows only double quotes, and `subprocess.list2cmdline` leaves its & ^ ( ) bare."""
    if re.fullmatch(r"[\w.:/\\-]+", word):
        return word
    return '"' + re.sub(r"(\\+)$", r"\1\1", word) + '"'  # a lone backslash would escape the closing quote
