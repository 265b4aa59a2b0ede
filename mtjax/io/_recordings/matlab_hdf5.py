"""MATLAB's files of version 7.3, which are HDF5 with the axes reversed."""

import functools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mtjax._base.imports import require
from mtjax.io._recordings.hdf5_datasets import stored, text_of
from mtjax.io._recordings.matlab import unreadable
from mtjax.io._recordings.samples import Opened, Request
from mtjax.io._recordings.variables import Variable, open_variable

_NUMBERS = re.compile(r"double|single|u?int\d+")
_MOST_DEPTH = 16


def _walk(name: str, item: Any, depth: int) -> Iterator[Variable]:
    """The variables at or under this item."""
    if item is None or depth > _MOST_DEPTH or item.attrs.get("MATLAB_empty"):
        return
    kind, is_nested = text_of(item.attrs.get("MATLAB_class", "")), depth > 1
    if "MATLAB_sparse" in item.attrs:
        yield Variable(name, (), None, "sparse", len(item.get("data", ())), is_nested)
    elif kind and kind not in ("struct", "cell", "logical") and not _NUMBERS.fullmatch(kind):
        yield unreadable(name, kind, is_nested=is_nested)
    elif not hasattr(item, "dtype"):
        for key in (key for key in item if not key.startswith("#")):
            yield from _walk(f"{name}.{key}" if name else key, item.get(key), depth + 1)
    elif item.dtype.kind == "O":
        parent, _, field = name.rpartition(".")
        for k, reference in enumerate(item[()].ravel(), 1):
            place = f"{name}{{{k}}}" if kind == "cell" else f"{parent}({k}).{field}"
            yield from _walk(place, item.file[reference], depth + 1)
    elif kind == "logical":
        yield Variable(name, item.shape[::-1], None, kind, item.size, is_nested)
    elif item.shape is not None:
        load = functools.partial(stored, item, is_matlab=True)
        yield Variable.numeric(name, item.shape[::-1], load, is_nested=is_nested)


def open_hdf5_mat(path: Path, request: Request) -> Opened:
    """One variable, as MATLAB shows it."""
    with require("h5py", "io").File(path, "r") as file:
        return open_variable(list(_walk("", file, 0)), request, has_row_vectors=True)
