"""NumPy's files. Nothing is unpickled."""

import functools
import math
import zipfile
from pathlib import Path

import numpy as np

from mtjax.io._limits import FormatError, check_size, npy_header, npz_headers, warn_of_unread
from mtjax.io._recordings.samples import Opened, Request
from mtjax.io._recordings.variables import Variable, open_variable, oriented

_PICKLED = "it holds pickled objects, which are never loaded. Save numbers."


def open_npy(path: Path, request: Request) -> Opened:
    """A read-only memory map."""
    with path.open("rb") as file:
        shape, dtype = npy_header(file, path.stat().st_size)
        if dtype.hasobject:
            raise FormatError(_PICKLED)
        used = math.prod(shape) * dtype.itemsize
        remedy = "If several arrays were saved into it, load each with numpy.load on the open file."
        warn_of_unread(path, path.stat().st_size - file.tell() - used, used, remedy)
    return oriented(np.load(path, mmap_mode="r", allow_pickle=False), request, None)


def open_npz(path: Path, request: Request) -> Opened:
    """One member of the archive."""
    with zipfile.ZipFile(path) as archive:
        headers = npz_headers(archive)

        def load(name: str) -> np.ndarray:
            check_size(headers[name][0], headers[name][1].itemsize)
            with archive.open(f"{name}.npy") as file:
                return np.lib.format.read_array(file, allow_pickle=False)

        variables = []
        for name, (shape, dtype) in headers.items():
            if dtype.kind in "iufc":
                variables.append(Variable.numeric(name, shape, functools.partial(load, name)))
            else:
                size = archive.getinfo(f"{name}.npy").file_size / 8 if dtype.kind in "OV" else 0
                kind = "pickled objects" if dtype.hasobject else f"{dtype.name} {shape}"
                variables.append(
                    Variable(
                        name, shape, None, kind, math.prod(shape) if dtype.kind == "b" else size
                    )
                )
        if variables and all(dtype.hasobject for _, dtype in headers.values()):
            raise FormatError(_PICKLED)
        return open_variable(variables, request)
