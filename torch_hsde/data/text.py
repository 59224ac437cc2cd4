"""The one place that decodes text files."""

import codecs
import warnings
from os import PathLike
from pathlib import Path

# UTF-32 comes first, as its little-endian mark begins with UTF-16's.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_text(path: str | PathLike[str], encoding: str | None = None) -> str:
    """Returns a file's text, without a byte-order mark and with every line ending as a newline.

    A byte-order mark settles the encoding; failing that, `encoding` does. Otherwise the file is UTF-16 if
    it has that pattern of zero bytes, and UTF-8 if it is valid as such. What remains is read as
    Windows-1252, with a warning, since a legacy code page cannot be told from its bytes.
    """
    path = Path(path)
    content = path.read_bytes()
    marked = next((name for mark, name in _BYTE_ORDER_MARKS.items() if content.startswith(mark)), None)
    known = marked or encoding or _unmarked_utf16(content)
    try:
        text = content.decode(known) if known else _decode_unknown(content, path)
    except LookupError:
        raise ValueError(f"`encoding`: {encoding!r} is unknown; use a name such as 'cp1252'.") from None
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise ValueError(
            f"{path.name}, line {line}, is not {known or 'UTF-8'} text ({error.reason}); "
            "save it as UTF-8, or give its `encoding`."
        ) from None
    if "\0" in text:
        raise ValueError(f"{path.name} holds zero bytes, so it is binary or damaged; save it as UTF-8 text.")
    text = text.lstrip("\ufeff").removesuffix("\x1a")  # DOS programs end a file with Ctrl-Z.
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _unmarked_utf16(content: bytes) -> str | None:
    start = content[:4096]
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 20:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _decode_unknown(content: bytes, path: Path) -> str:
    try:
        return content.decode("utf-8")
    except UnicodeDecodeError as error:
        text = content.decode("cp1252")
        if "\0" not in text:
            line = content.count(b"\n", 0, error.start) + 1
            sample = text[max(0, error.start - 10) : error.start + 10]
            warnings.warn(
                f"{path.name} is not UTF-8 and was read as Windows-1252 (line {line}: {sample!r}); "
                "if that looks wrong, save it as UTF-8 or give its `encoding`.",
                stacklevel=3,
            )
        return text
