"""Refusing files that are damaged or too large, by their headers, before memory is spent."""

import contextlib
import errno
import math
import os
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO

import numpy as np

from mtjax._base.warn import printable, warn


class FormatError(ValueError):
    """A problem that already names its cause and remedy."""


class OutOfMemoryError(MemoryError, ValueError):
    """The file may be sound. `read` raises a ValueError for whatever it cannot read."""


def memory_limit() -> int:
    """Half of the physical memory in bytes, or 8 GiB where the system does not tell."""
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") // 2
    except (AttributeError, ValueError, OSError):
        return 8 * 2**30


def check_size(shape: Sequence[int], itemsize: float) -> None:
    """Refuse an array whose reading, at so many bytes an element, would pass `memory_limit`."""
    size = math.prod(map(int, shape)) * itemsize
    if size > memory_limit():
        raise FormatError(
            f"it claims an array of shape {tuple(map(int, shape))}, which takes "
            f"{size / 2**30:,.1f} GiB to read, and "
            f"the limit is half of this machine's memory, {memory_limit() / 2**30:.1f} GiB. If "
            "that size is right, convert it to .npy, which is memory-mapped."
        )


def warn_of_unread(path: Path, unread: int, read: int, remedy: str) -> None:
    """Say if so many bytes of a file are not read, unless they could be mere padding."""
    if unread > max(64, min(read // 100, 2**16)):
        warn(f"{path.name} has {unread:,} bytes after its samples that are not read. {remedy}")


@contextlib.contextmanager
def explained(path: object, kind: str) -> Iterator[None]:
    """Turn whatever a parser raises into a ValueError that names the file."""
    try:
        yield
    except (ImportError, FileNotFoundError, PermissionError, IsADirectoryError, Warning):
        raise
    except FormatError as error:
        raise ValueError(printable(f"{path}: {error}")) from None
    except Exception as error:  # each library has its own kinds for a broken file
        if isinstance(error, MemoryError) or getattr(error, "errno", None) == errno.ENOMEM:
            raise OutOfMemoryError(
                f"{path}: there is not enough free memory to read it. Free some, or convert it to "
                ".npy, which is memory-mapped."
            ) from error
        reason = printable(" ".join(str(error).split()).rstrip(".")[:300])
        raise ValueError(
            f"{path}: it cannot be read as {kind}{f' ({reason})' * bool(reason)}. It may be "
            "another format, truncated or damaged. Check its extension, or copy or export it again."
        ) from error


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
