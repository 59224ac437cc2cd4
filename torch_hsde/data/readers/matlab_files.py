"""The variables of a MATLAB file of any version, by dotted name. Of version 7.3, only what is used gets loaded."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from torch_hsde.data.files import opening, require
from torch_hsde.data.options import Options
from torch_hsde.data.readers.arrays import to_numpy

_NUMERIC = {
    b"double",
    b"single",
    b"logical",
    *(b"%sint%d" % (u, bits) for u in (b"", b"u") for bits in (8, 16, 32, 64)),
}


class Cells(list[Any]):
    """A cell array, or one field of a struct array, in MATLAB's order of elements."""

    def __init__(self, items: Iterable[Any], name: str, shape: tuple[int, ...], of_structs: bool = False) -> None:
        super().__init__(items)
        self.name, self.of_structs = name, of_structs
        self.grid = tuple(size for size in shape if size > 1)

    def holding(self, items: Iterable[Any], of_structs: bool = False) -> "Cells":
        return Cells(items, self.name, self.grid, self.of_structs or of_structs)


@dataclass
class Stored:
    """An array that is still on disk."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    load: Callable[[], Any]

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))


@contextmanager
def open_variables(path: Path) -> Iterator[dict[str, Any]]:
    """Squeezed arrays, text, `Stored` arrays and nested `Cells`; None for an object that cannot be read."""
    import h5py
    import scipy.io

    with ExitStack() as stack:
        with opening(path, "a MATLAB file"), path.open("rb") as file:
            if scipy.io.matlab.matfile_version(file)[0] < 2:
                content = {name: _simplify(value, name) for name, value in scipy.io.loadmat(file).items()}
            else:
                content = _outline_file(path, stack.enter_context(h5py.File(path, "r")))
        yield _flatten({name: value for name, value in content.items() if not name.startswith("__")})


def unpack(value: Any, path: Path, options: Options) -> Any:
    """A chosen variable as dense arrays."""
    if value is None:
        raise ValueError(f"That variable of {path.name} is damaged, or an object such as a table; save a plain array.")
    if isinstance(value, Cells):
        return value.holding(np.empty(0) if item is None else unpack(item, path, options) for item in value)
    if isinstance(value, Stored):
        with opening(path, "a MATLAB file"):
            value = value.load()
    return to_numpy(value, options) if hasattr(value, "toarray") else value


def _simplify(value: Any, name: str) -> Any:
    if type(value) is not np.ndarray:
        return value
    if value.dtype.names:
        structs = [{field: _simplify(item[field], field) for field in value.dtype.names} for item in value.ravel("F")]
        return _contain(structs, name, value.shape)
    if value.dtype == object:
        return _contain(
            [_simplify(item, name if value.size == 1 else "") for item in value.ravel("F")], name, value.shape
        )
    return value.item() if value.dtype.kind == "U" and value.size == 1 else _squeeze(value)


def _contain(items: list[Any], name: str, shape: tuple[int, ...]) -> Any:
    return items[0] if len(items) == 1 else Cells(items, name, shape)


def _squeeze(values: np.ndarray) -> np.ndarray:
    return values.ravel() if values.size < 2 else values.squeeze()


def _outline_file(path: Path, file: Any) -> dict[str, Any]:
    read_mat = require("pymatreader", "matlab", f"{path.name}, a MATLAB 7.3 file,").read_mat
    content = _outline_members(file, file)
    # pymatreader loads a variable whole or not at all, so it serves for those that are one array.
    for name, value in content.items():
        if isinstance(value, Stored) and file[name].attrs["MATLAB_class"] != b"cell":
            value.load = partial(lambda name: read_mat(path, [name])[name], name)
    return content


def _outline_members(group: Any, file: Any) -> dict[str, Any]:
    """One variable or field that cannot be read does not spoil the others."""
    members = dict.fromkeys(name for name in group if not name.startswith("#"))
    for name in members:
        with suppress(OSError, KeyError, ValueError, TypeError, RecursionError):
            members[name] = _outline(group[name], name, file)
    return members


def _outline(node: Any, name: str, file: Any) -> Any:
    kind = np.bytes_(node.attrs.get("MATLAB_class", b""))
    if "MATLAB_empty" in node.attrs:
        return "" if kind == b"char" else np.empty(0)
    if "MATLAB_sparse" in node.attrs:
        shape = int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1
        return Stored(shape, np.dtype(float), partial(_load_sparse, node, shape))
    if kind == b"struct":
        fields = _outline_members(node, file)
        # In a struct array each field is a list of references, without a class of its own.
        shapes = [child.shape[::-1] for child in node.values() if "MATLAB_class" not in child.attrs]
        if not shapes or np.prod(shapes[0]) == 1:
            return fields
        fields = {field: items for field, items in fields.items() if items is not None}
        return Cells(
            (dict(zip(fields, row, strict=True)) for row in zip(*fields.values(), strict=True)), name, shapes[0]
        )
    if not hasattr(node, "dtype"):
        return None
    if node.dtype == object and kind in (b"cell", b""):
        inner = name if node.size == 1 or not kind else ""
        return _contain([_outline(file[item], inner, file) for item in node[()].ravel()], name, node.shape[::-1])
    if kind == b"char" and node.ndim == 2:
        lines = ["".join(map(chr, line)) for line in node[()].T.tolist()]
        return lines[0] if len(lines) == 1 else np.array(lines)
    if kind not in _NUMERIC or node.dtype.kind not in "biuf":
        return None
    if node.size == 1:
        return node[()].ravel()
    return Stored(tuple(size for size in node.shape[::-1] if size > 1), node.dtype, lambda: _squeeze(node[()].T))


def _load_sparse(node: Any, shape: tuple[int, int]) -> Any:
    import scipy.sparse

    return scipy.sparse.csc_array((node.get("data", []), node.get("ir", []), node["jc"]), shape=shape)


def _flatten(content: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Gives each field of a struct a name of its own, however deep in cells the structs lie."""
    variables: dict[str, Any] = {}
    for name, value in content.items():
        if fields := _fields(value):
            variables |= _flatten({field: _field(value, field) for field in fields}, f"{prefix}{name}.")
        else:
            variables[prefix + name] = value
    return variables


def _fields(value: Any) -> dict[str, None]:
    if isinstance(value, Cells):
        return {field: None for item in value for field in _fields(item)}
    return dict.fromkeys(value) if isinstance(value, dict) else {}


def _field(value: Any, field: str) -> Any:
    """One field of every struct, nested as they are, with None where a cell holds no struct."""
    if isinstance(value, Cells):
        return value.holding((_field(item, field) for item in value), of_structs=True)
    return value.get(field) if isinstance(value, dict) else None
