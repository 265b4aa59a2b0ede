"""MATLAB's files: up to version 7 through SciPy, and 7.3 as HDF5 with the axes reversed."""

import functools
import itertools
import math
import re
import struct
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from mtjax._base.imports import require
from mtjax._base.warn import muting_library
from mtjax.io._limits import FormatError, check_size, memory_limit
from mtjax.io._recordings.hdf5 import stored, text_of
from mtjax.io._recordings.samples import Opened, Request
from mtjax.io._recordings.variables import Variable, open_variable

_NUMERIC = dict(enumerate(["f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"], 6))
_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 4, 5, 16, 17
_COMPRESSED, _IS_COMPLEX, _IS_LOGICAL = 15, 0x800, 0x200
# SciPy holds the parts of a variable and what it makes of them at once.
_PEAK_REAL, _PEAK_COMPLEX, _PEAK_NESTED = 2, 5, 3
_SMALL_OBJECTS = ("string", "datetime", "duration", "categorical", "function_handle", "char")


def unreadable(name: str, kind: str, *, is_nested: bool = False) -> Variable:
    """An object of a class. A table, or one that is not known, may hold the recording."""
    return Variable(name, (), None, kind, 0 if kind in _SMALL_OBJECTS else math.inf, is_nested)


class _Header(NamedTuple):
    name: str
    flags: int
    shape: tuple[int, ...]
    class_name: str
    stored_bytes: int


def _elements(data: bytes, order: str) -> Iterator[bytes]:
    place = 0
    while place + 8 <= len(data):
        kind, length = struct.unpack_from(f"{order}II", data, place)
        start, length = (place + 4, kind >> 16) if kind >> 16 else (place + 8, length)
        yield data[start : start + length]
        place = start + length + -(start + length) % 8


def _headers(file: IO[bytes], size: int) -> Iterator[_Header]:
    """Each variable's own description. SciPy's listing gives up at the first object."""
    file.seek(126)
    order = "<" if file.read(2) == b"IM" else ">"
    while len(tag := file.read(8)) == 8:
        (kind, length), start = struct.unpack(f"{order}II", tag), file.tell()
        if start + length > size:
            raise FormatError("it is truncated: its last variable is cut short. Copy it again.")
        head = file.read(min(length, 4096))
        head = zlib.decompressobj().decompress(head, 1024) if kind == _COMPRESSED else tag + head
        file.seek(start + length)
        parts, stored = list(itertools.islice(_elements(head[8:], order), 4)), head[4:8]
        flags, stored_bytes = (struct.unpack(f"{order}I", v[:4])[0] for v in (parts[0], stored))
        if flags & 0xFF == _OPAQUE:
            yield _Header(parts[1].decode("latin-1"), flags, (), parts[3].decode("latin-1"), 0)
        elif parts[2]:  # the nameless one is MATLAB's own workspace
            shape = tuple(np.frombuffer(parts[1], f"{order}i4").tolist())
            yield _Header(parts[2].decode("latin-1"), flags, shape, "", stored_bytes)


def _inside(name: str, value: Any) -> Iterator[Variable]:
    from scipy.io import matlab

    if isinstance(value, matlab.MatlabOpaque):
        yield unreadable(name, bytes(value.flat[0][2]).decode("latin-1"), is_nested=True)
    elif isinstance(value, matlab.MatlabFunction) or value is None:
        return
    elif not isinstance(value, np.ndarray):
        yield Variable(name, value.shape, None, "sparse", value.size, True)
    elif value.dtype.names:
        for k, item in enumerate(value.ravel("F"), 1):
            for field in value.dtype.names:
                yield from _inside(f"{name}{f'({k})' * (value.size > 1)}.{field}", item[field])
    elif value.dtype.hasobject:
        for k, item in enumerate(value.ravel("F"), 1):
            yield from _inside(f"{name}{{{k}}}", item)
    elif value.dtype.kind in "iufc":
        # MATLAB stores whole doubles as small integers, and SciPy does not say which were.
        def load() -> np.ndarray:
            return _as_type(value, value.dtype if value.dtype.kind in "fc" else np.dtype(float))

        yield Variable.numeric(name, value.shape, load, is_nested=True)


def _as_type(array: np.ndarray, dtype: np.dtype) -> np.ndarray:
    check_size(array.shape, array.itemsize + dtype.itemsize * (array.dtype != dtype))
    return array if np.iscomplexobj(array) else array.astype(dtype, copy=False)


def _variables(header: _Header, read: Callable[[str], Any], wanted: str | None) -> list[Variable]:
    name, kind, count = header.name, header.flags & 0xFF, math.prod(header.shape)
    if kind in _NUMERIC and not header.flags & _IS_LOGICAL:
        dtype = np.dtype(_NUMERIC[kind])

        def load() -> np.ndarray:
            is_complex = header.flags & _IS_COMPLEX
            each = max(dtype.itemsize, 8 * (dtype.kind != "f")) * _PEAK_COMPLEX
            check_size(header.shape, each if is_complex else dtype.itemsize * _PEAK_REAL)
            return _as_type(read(name), dtype)

        return [Variable.numeric(name, header.shape, load)]
    if kind not in (_CELL, _STRUCT, _OBJECT):
        if kind in (_OPAQUE, _FUNCTION, _CHAR):
            return [
                unreadable(
                    name, header.class_name or ("char" if kind == _CHAR else "function_handle")
                )
            ]
        return [
            Variable(name, header.shape, None, "sparse" if kind == _SPARSE else "logical", count)
        ]
    closed = [
        Variable(
            name, header.shape, None, "cell" if kind == _CELL else "struct", header.stored_bytes / 8
        )
    ]
    if wanted is None and _PEAK_NESTED * header.stored_bytes > memory_limit():
        return closed
    if wanted is not None and re.split(r"[./({]", wanted.strip("/"))[0] != name:
        return closed
    check_size([header.stored_bytes], _PEAK_NESTED)
    try:
        return list(_inside(name, read(name))) or [closed[0]._replace(size=0)]
    except (TypeError, ValueError, IndexError):  # it holds what SciPy cannot read
        return closed


def open_classic_mat(path: Path, request: Request, version: int) -> Opened:
    """One variable of a file of version 4 (0), or 5 to 7 (1)."""
    from scipy.io import matlab

    with path.open("rb") as file:

        def read(name: str) -> Any:
            file.seek(0)
            with muting_library(module=rf"scipy\.io|{__name__}"):  # of variables that are not read
                return matlab.loadmat(file, variable_names=[name], spmatrix=False)[name]

        if version:
            headers = list(_headers(file, path.stat().st_size))
        else:
            kinds = {"double": 6 | _IS_COMPLEX, "char": _CHAR}
            headers = [
                _Header(name, kinds.get(kind, _SPARSE), shape, "", 0)
                for name, shape, kind in matlab.whosmat(file)
            ]
        variables = [v for header in headers for v in _variables(header, read, request.variable)]
        return open_variable(variables, request, has_row_vectors=True)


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
