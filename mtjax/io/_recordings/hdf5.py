"""HDF5 files, and MATLAB's of version 7.3, which are HDF5 with the axes reversed."""

import functools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from mtjax._base.extras import require
from mtjax.io._limits import FormatError, check_size
from mtjax.io._recordings.matlab import unreadable
from mtjax.io._recordings.samples import Opened, Request, as_rate
from mtjax.io._recordings.variables import RATE_NAME, Variable, choose, open_variable

_MATLAB_NUMBERS = re.compile(r"double|single|u?int\d+")
_NAME_ATTRIBUTES = ("channel_names", "ch_names", "channels", "columns")
_MOST_DEPTH = 16


def _text(value: object) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _numbers(dataset: Any, *, is_matlab: bool) -> np.ndarray:
    fields = list(dataset.dtype.names or ())
    is_complex = [name.lower() for name in fields] in (
        ["real", "imag"],
        ["re", "im"],
        ["r", "i"],
        ["i", "q"],
    )
    dtype = np.result_type(dataset.dtype[0], 1j) if is_complex else dataset.dtype
    shape = dataset.shape[:: -1 if is_matlab else 1]
    check_size(shape, dataset.dtype.itemsize + dtype.itemsize * bool(fields))
    try:
        x = np.asarray(dataset[()])
    except OSError:
        steps, filters = dataset.id.get_create_plist(), require("h5py", "io").h5z
        if not all(
            filters.filter_avail(steps.get_filter(k)[0]) for k in range(steps.get_nfilters())
        ):
            raise FormatError(
                "it is compressed with a plugin. Import hdf5plugin before reading."
            ) from None
        raise
    if is_complex:
        parts, x = x, np.empty(x.shape, dtype)
        x.real, x.imag = parts[fields[0]], parts[fields[1]]
    return x.T if is_matlab else x


def _walk(name: str, item: Any, depth: int, *, is_matlab: bool) -> Iterator[Variable]:
    """The variables at or under this item."""
    if item is None or depth > _MOST_DEPTH or item.attrs.get("MATLAB_empty"):
        return
    kind, is_nested = _text(item.attrs.get("MATLAB_class", "")), depth > 1
    deeper = functools.partial(_walk, depth=depth + 1, is_matlab=is_matlab)
    if "MATLAB_sparse" in item.attrs:
        yield Variable(name, (), None, "sparse", len(item.get("data", ())), is_nested)
    elif kind and kind not in ("struct", "cell", "logical") and not _MATLAB_NUMBERS.fullmatch(kind):
        yield unreadable(name, kind, is_nested=is_nested)
    elif not hasattr(item, "dtype"):
        for key in (key for key in item if not (is_matlab and key.startswith("#"))):
            yield from deeper(
                f"{name}{('.' if is_matlab else '/') * bool(name)}{key}", item.get(key)
            )
    elif getattr(item, "shape", None) is None:
        return
    elif is_matlab and item.dtype.kind == "O":
        parent, _, field = name.rpartition(".")
        for k, reference in enumerate(item[()].ravel(), 1):
            place = f"{name}{{{k}}}" if kind == "cell" else f"{parent}({k}).{field}"
            yield from deeper(place, item.file[reference])
    else:
        parts = [item.dtype[field] for field in item.dtype.names or ()] or [item.dtype]
        shape = item.shape[:: -1 if is_matlab else 1]
        if kind != "logical" and all(part.kind in "iufc" for part in parts):
            load = functools.partial(_numbers, item, is_matlab=is_matlab)
            yield Variable.numeric(name, shape, load, is_nested=is_nested and is_matlab)
        else:
            size = 0 if parts[0].kind in "SUO" and len(parts) == 1 else item.size * len(parts)
            yield Variable(name, shape, None, kind or "not numbers", size, is_nested)


def open_hdf5(path: Path, request: Request, *, is_matlab: bool = False) -> Opened:
    """One dataset, with a sample rate and names from its attributes or those of its groups."""
    with require("h5py", "io").File(path, "r") as file:
        variables = list(_walk("", file, 0, is_matlab=is_matlab))
        if is_matlab:
            return open_variable(variables, request, has_row_vectors=True)
        item = file[choose(variables, request.variable).name]
        opened = open_variable(variables, request._replace(variable=item.name))
        attributes = {
            key: value for owner in (file, item.parent, item) for key, value in owner.attrs.items()
        }
    rates = [as_rate(value) for key, value in attributes.items() if RATE_NAME.fullmatch(key)]
    count = opened.samples.shape[0 if request.channels_as_rows else 1]
    names = [
        tuple(map(_text, value))
        for key, value in attributes.items()
        if key in _NAME_ATTRIBUTES and np.shape(value) == (count,)
    ]
    return opened._replace(
        names=opened.names or next(iter(names), None),
        sample_rate=rates[-1] if rates else opened.sample_rate,
    )
