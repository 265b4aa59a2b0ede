"""The headers of NumPy's files, which are read before any data."""

import math
import zipfile
from typing import IO

import numpy as np

from mtjax.io._limits import FormatError


def npy_header(file: IO[bytes], size: int) -> tuple[tuple[int, ...], np.dtype]:
    """The shape and dtype of a .npy stream of `size` bytes, which must hold what it claims."""
    first = np.lib.format.read_magic(file) == (1, 0)
    reader = np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0
    shape, _, dtype = reader(file)
    claimed, present = math.prod(shape) * dtype.itemsize, size - file.tell()
    if not dtype.hasobject and claimed > present:
        raise FormatError(
            f"it is truncated: its header claims shape {shape}, {claimed:,} bytes, but only "
            f"{present:,} follow. Copy or export it again."
        )
    return shape, dtype


def npz_headers(archive: zipfile.ZipFile) -> dict[str, tuple[tuple[int, ...], np.dtype]]:
    """The shape and dtype of each member, without loading any."""
    headers = {}
    for member in archive.infolist():
        if member.filename.endswith(".npy"):
            with archive.open(member) as file:
                headers[member.filename[:-4]] = npy_header(file, member.file_size)
    return headers
