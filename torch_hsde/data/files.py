"""Opens files: text in its encoding, NumPy's arrays without unpickling, and one clear line for whatever fails."""

import bz2
import gzip
import importlib
import lzma
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from fnmatch import fnmatch
from functools import partial
from io import BytesIO
from math import inf
from os import PathLike
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, TypeGuard

from charset_normalizer import from_bytes
from numpy.lib.format import open_memmap, read_array
from numpy.lib.npyio import NpzFile
from numpy.typing import NDArray

from torch_hsde._utils.warning import warn

if TYPE_CHECKING:
    from pandas import DataFrame

_COMPRESSED = r"(?<=\.(csv|tsv|txt|fif))\.(gz|bz2|xz|zip)$"
_LIBRARIES = ("neo", "quantities", "pynapple", "mne", "xarray", "pandas")
# Among all encodings, the few accents of a table would be taken for Arabic. The wide ones are full of zero bytes.
_NARROW_ENCODINGS, _WIDE_ENCODINGS = ["utf_8", "cp1252"], ["utf_16", "utf_32", "utf_16_le", "utf_16_be"]

# Patterns of a file's name, its format, and the line of another library that reads it.
_OTHER_FORMATS = (
    (
        "*.res.[0-9]* *.clu.[0-9]*",
        "NeuroScope (Klusters)",
        "pynapple.EphysReader({folder!r}, format='neuroscope')[{clu!r}]",
    ),
    ("*.nev *.ns[1-6]", "Blackrock", "neo.io.BlackrockIO({file!r}).read_block()"),
    ("*.plx", "Plexon", "neo.io.PlexonIO({file!r}).read_block()"),
    ("*.pl2", "Plexon", "neo.io.Plexon2IO({file!r}).read_block()"),
    ("*.nex", "NeuroExplorer", "neo.io.NeuroExplorerIO({file!r}).read_block()"),
    ("*.smr", "Spike2", "neo.io.Spike2IO({file!r}).read_block()"),
    ("*.smrx", "Spike2", "neo.io.CedIO({file!r}).read_block()"),
    ("*.rhd *.rhs", "Intan", "neo.io.IntanIO({file!r}).read_block()"),
    ("*.abf", "Axon", "neo.io.AxonIO({file!r}).read_block()"),
    ("*.wcp", "WinWCP", "neo.io.WinWcpIO({file!r}).read_block()"),
    ("*.ibw *.pxp", "Igor", "neo.io.IgorIO({file!r}).read_block()"),
    ("*.nix", "NIX", "neo.io.NixIO({file!r}).read_block()"),
    ("*.kwik", "Klusta", "neo.io.KwikIO({file!r}).read_block()"),
    ("*.rec", "SpikeGadgets", "neo.io.SpikeGadgetsIO({file!r}).read_block()"),
    ("*.brw", "3Brain", "neo.io.BiocamIO({file!r}).read_block()"),
    ("*.trc", "Micromed", "neo.io.MicromedIO({file!r}).read_block()"),
    ("*.ncs *.nse *.ntt *.nst", "Neuralynx", "neo.io.NeuralynxIO({folder!r}).read_block()"),
    ("*.tsq *.tev *.tbk *.sev", "Tucker-Davis", "neo.io.TdtIO({folder!r}).read_block()"),
    ("*.oebin", "Open Ephys", "neo.io.OpenEphysBinaryIO({folder!r}).read_block()"),
    ("*.continuous *.spikes", "Open Ephys", "neo.io.OpenEphysIO({folder!r}).read_block()"),
    ("*.ap.bin *.lf.bin *.ap.meta *.lf.meta", "SpikeGLX", "neo.io.SpikeGLXIO({folder!r}).read_block()"),
)
_TO_EXPORT = {
    ".isxd": "an Inscopix file; export its cell traces as CSV",
    ".slp": "a SLEAP project; export an analysis file, and give it as the `behavior` of a recording",
    ".xls": "an old Excel workbook, or text that ImageJ calls so; save it as .xlsx or .csv",
    ".ods": "an OpenDocument sheet; save it as .xlsx or .csv",
    ".nc": "a NetCDF file; pass xarray.load_dataset(path) to `read`",
    ".fdt": "the data of an EEGLAB file; name the .set beside it",
    ".pkl": "a pickle, which could run code; if you trust it, load it and pass its contents to `read`",
}


def existing(source: str | PathLike[str]) -> Path:
    """The path of a folder, or of a file that holds something."""
    path = Path(source).expanduser()
    if not path.exists():
        raise FileNotFoundError(f"There is no file or folder at {path}.")
    if path.is_file() and not path.stat().st_size:
        raise ValueError(f"{path.name} is empty (0 bytes).")
    return path


def suffix_of(path: str | PathLike[str]) -> str:
    """In lower case, and for compressed text or MNE's .fif.gz that of what it holds."""
    return Path(re.sub(_COMPRESSED, "", str(path).lower())).suffix


def require(module: str, extra: str, user: str) -> ModuleType:
    """Imports a module that an extra installs."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise ImportError(f'{user} needs the `{extra}` extra: pip install "torch-hsde[{extra}]".') from None


def library_of(data: object) -> str | None:
    """The library that an object is from, asked without importing any."""
    packages = (cls.__module__.partition(".")[0] for cls in type(data).__mro__)
    return next((package for package in packages if package in _LIBRARIES), None)


def is_data_frame(data: object) -> TypeGuard["DataFrame"]:
    return library_of(data) == "pandas" and hasattr(data, "columns")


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


def refuse_other_format(path: Path) -> None:
    """Raises a ValueError that says how to read a file, or a folder's files, if their format is known."""
    for file in sorted(path.iterdir()) if path.is_dir() else [path]:
        for patterns, name, line in _OTHER_FORMATS:
            if any(fnmatch(file.name.lower(), pattern) for pattern in patterns.split()):
                clusters = file.name.replace(".res.", ".clu.")
                call = line.format(file=str(file), folder=str(file.parent), clu=clusters)
                raise ValueError(
                    f"{file.name} is in {name}'s format, which is not read here; pass `read` the result of {call}."
                )
    if advice := _TO_EXPORT.get(path.suffix.lower()):
        raise ValueError(f"{path.name} is {advice}.")


def read_text(path: Path, encoding: str | None = None) -> str:
    """A file's text, with every line ending as a newline. Only a byte-order mark overrules a given `encoding`."""
    content = path.read_bytes()
    if decompress := _DECOMPRESSORS.get(path.suffix.lower()):
        with opening(path, "one compressed table"):
            content = decompress(content)
    is_wide = 10 * content.count(0) > len(content)
    # Numbers and separators look like noise to the library, so that must neither rule UTF-8 out nor put it second.
    guesses = from_bytes(content, cp_isolation=_WIDE_ENCODINGS if is_wide else _NARROW_ENCODINGS, threshold=inf)
    guess = min(guesses, key=lambda match: match.encoding == "cp1252", default=None)
    if guess and (guess.bom or not encoding):
        encoding = guess.encoding
        # One code page cannot be told from another by its bytes.
        if encoding == "cp1252" and (accent := re.search(r"[^\0-\x7f].{0,10}", str(guess))):
            line = content.count(b"\n", 0, accent.start()) + 1
            warn(
                f"{path.name} was read as Windows-1252 (line {line}: {accent[0]!r}); "
                "if that looks wrong, give its `encoding`."
            )
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"`encoding`: {encoding!r} is unknown; use a name such as 'cp1252'.") from None
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise ValueError(
            f"{path.name}, line {line}, is not {encoding or 'UTF-8'} text ({error.reason}); "
            "save it as UTF-8, or give its `encoding`."
        ) from None
    if "\0" in text:
        raise ValueError(f"{path.name} holds zero bytes, so it is binary or damaged; save it as UTF-8 text.")
    return re.sub(r"\r(\r?\n)?", "\n", text.strip("\ufeff\x1a"))  # DOS programs end a file with Ctrl-Z


def _unzip(content: bytes) -> bytes:
    (member,) = filter(zipfile.Path.is_file, zipfile.Path(BytesIO(content)).iterdir())
    return member.read_bytes()


_DECOMPRESSORS = {".gz": gzip.decompress, ".bz2": bz2.decompress, ".xz": lzma.decompress, ".zip": _unzip}


def load_npz(path: Path) -> dict[str, NDArray | None]:
    """The file's arrays, with None for a pickled one."""
    with path.open("rb") as file, opening(path, "a .npz file"), NpzFile(file) as archive:
        return {name: _unless_pickled(partial(archive.get, name)) for name in archive}


def load_npy(path: Path, mapped: bool = False) -> NDArray:
    """The file's array; if it is `mapped`, it stays on disk."""
    with path.open("rb") as file, opening(path, "a .npy file"):
        is_bare_pickle = file.peek().startswith(b"\x80")
        load = partial(open_memmap, path, "r") if mapped else partial(read_array, file)
        array = None if is_bare_pickle else _unless_pickled(load)
    if array is None:
        raise pickle_error(path.name)
    return array


def _unless_pickled(load: Callable[[], NDArray | None]) -> NDArray | None:
    try:
        return load()
    except ValueError as error:
        if re.search("allow_pickle|Python objects", str(error)):
            return None
        raise


def pickle_error(name: str, alternative: str = "") -> ValueError:
    return ValueError(
        f"{name} is a pickled array, which could run code and is not opened; "
        f"save plain arrays, with numpy.savez(path, *trials) for ragged ones{alternative}."
    )
