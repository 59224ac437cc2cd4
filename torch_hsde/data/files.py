"""Turns a missing file, a missing library and a library's failure to open a file into one line each.

The one place that decodes text files.

Formats that are known and not read, with the line of another library that reads each.

The arrays in .npy and .npz files. Nothing is ever unpickled.
"""

import codecs
import importlib
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

_LIBRARIES = ("neo", "quantities", "pynapple", "mne", "xarray", "pandas")


def existing(source: str | PathLike[str]) -> Path:
    path = Path(source).expanduser()
    if not path.exists():
        raise FileNotFoundError(f"There is no file or folder at {path}.")
    if path.is_file() and path.stat().st_size == 0:
        raise ValueError(f"{path.name} is empty (0 bytes).")
    return path


def require(module: str, extra: str, user: str) -> Any:
    """Imports a module that an extra installs."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise ImportError(f'{user} needs the `{extra}` extra: pip install "torch-hsde[{extra}]".') from None


def library_of(data: Any) -> str | None:
    """The library that an object is from, asked without importing any."""
    packages = (cls.__module__.partition(".")[0] for cls in type(data).__mro__)
    return next((package for package in packages if package in _LIBRARIES), None)


@contextmanager
def opening(path: Path, kind: str, remedy: str = "copy or export it again") -> Iterator[None]:
    """Wrap the library's calls only: on damaged bytes they raise almost any type of exception."""
    try:
        yield
    except (PermissionError, MemoryError, ImportError):
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:160] or type(error).__name__
        raise ValueError(f"{path.name} is truncated, damaged or not {kind} ({cause}); {remedy}.") from error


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


# Patterns of a file's name; the format; neo's class for it; and whether that class takes the folder.
_NEO = (
    ("*.res.[0-9]* *.clu.[0-9]*", "NeuroScope (Klusters)", "", True),
    ("*.nev *.ns[1-6]", "Blackrock", "BlackrockIO", False),
    ("*.plx", "Plexon", "PlexonIO", False),
    ("*.pl2", "Plexon", "Plexon2IO", False),
    ("*.nex", "NeuroExplorer", "NeuroExplorerIO", False),
    ("*.smr", "Spike2", "Spike2IO", False),
    ("*.smrx", "Spike2", "CedIO", False),
    ("*.rhd *.rhs", "Intan", "IntanIO", False),
    ("*.abf", "Axon", "AxonIO", False),
    ("*.wcp", "WinWCP", "WinWcpIO", False),
    ("*.ibw *.pxp", "Igor", "IgorIO", False),
    ("*.nix", "NIX", "NixIO", False),
    ("*.kwik", "Klusta", "KwikIO", False),
    ("*.rec", "SpikeGadgets", "SpikeGadgetsIO", False),
    ("*.brw", "3Brain", "BiocamIO", False),
    ("*.trc", "Micromed", "MicromedIO", False),
    ("*.ncs *.nse *.ntt *.nst", "Neuralynx", "NeuralynxIO", True),
    ("*.tsq *.tev *.tbk *.sev", "Tucker-Davis", "TdtIO", True),
    ("*.oebin", "Open Ephys", "OpenEphysBinaryIO", True),
    ("*.continuous *.spikes", "Open Ephys", "OpenEphysIO", True),
    ("*.ap.bin *.lf.bin *.ap.meta *.lf.meta", "SpikeGLX", "SpikeGLXIO", True),
)
_TO_EXPORT = {
    ".isxd": "an Inscopix file; export its cell traces as CSV",
    ".slp": "a SLEAP project; export an analysis file, and give it as the `behavior` of a recording",
    ".xls": "an old Excel workbook; save it as .xlsx or .csv",
    ".ods": "an OpenDocument sheet; save it as .xlsx or .csv",
    ".nc": "a NetCDF file; pass xarray.load_dataset(path) to `read`",
    ".fdt": "the data of an EEGLAB file; name the .set beside it",
    ".pkl": "a pickle, which could run code; if you trust it, load it and pass its contents to `read`",
}


def refuse_other_format(path: Path) -> None:
    """Raises a ValueError that says how to read a file, or a folder's files, if their format is known."""
    for file in sorted(path.iterdir()) if path.is_dir() else [path]:
        for patterns, name, reader, takes_folder in _NEO:
            if any(Path(file.name.lower()).match(pattern) for pattern in patterns.split()):
                where = repr(str(file.parent if takes_folder else file))
                clusters = file.name.replace(".res.", ".clu.")
                line = (
                    f"neo.io.{reader}({where}).read_block()"
                    if reader
                    else f"pynapple.EphysReader({where}, format='neuroscope')[{clusters!r}]"
                )
                raise ValueError(
                    f"{file.name} is in {name}'s format, which is not read here; pass `read` the result of {line}."
                )
    if path.suffix.lower() in _TO_EXPORT:
        raise ValueError(f"{path.name} is {_TO_EXPORT[path.suffix.lower()]}.")


def load_npz(path: Path) -> dict[str, np.ndarray | None]:
    """The file's arrays, with None for a pickled one."""
    with path.open("rb") as file, opening(path, "a .npz file"), np.lib.npyio.NpzFile(file) as archive:
        return {name: _unless_pickled(partial(archive.get, name)) for name in archive.files}


def load_npy(path: Path, mapped: bool = False) -> np.ndarray:
    """The file's array; if it is `mapped`, it stays on disk."""
    with path.open("rb") as file, opening(path, "a .npy file"):
        is_bare_pickle = file.peek(1)[:1] == b"\x80"
        load = partial(np.lib.format.open_memmap, path, "r") if mapped else partial(np.lib.format.read_array, file)
        array = None if is_bare_pickle else _unless_pickled(load)
    if array is None:
        raise pickle_error(path.name)
    return array


def _unless_pickled(load: Callable[[], Any]) -> np.ndarray | None:
    try:
        return load()
    except ValueError as error:
        if "allow_pickle" in str(error) or "Python objects" in str(error):
            return None
        raise


def pickle_error(name: str, alternative: str = "") -> ValueError:
    return ValueError(
        f"{name} is a pickled array, which could run code and is not opened; "
        f"save plain arrays, with numpy.savez(path, *trials) for ragged ones{alternative}."
    )
