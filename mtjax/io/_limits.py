"""Refusing files that are damaged or too large, before any memory is spent on them."""

import contextlib
import errno
import math
import os
from collections.abc import Iterator, Sequence

from mtjax._base.warn import printable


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
