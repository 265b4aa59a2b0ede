"""Host arrays that the CPU backend reads without a copy."""

import math
import mmap
from typing import Any, cast

import jax
import numpy as np
from jax import Array, lax
from jaxtyping import Inexact
from numpy.lib.stride_tricks import as_strided

from mtjax._base.arrays import ALIGNMENT, working_dtype
from mtjax._base.pytree import Pytree, replace, static
from mtjax._base.types import Index, Trials


class Unaligned(Pytree):
    """Trials that start `offset` elements into an aligned, flat array.

    Only a slice that fuses into its use costs no copy, so `map_chunks` takes this as it is.
    """

    values: Inexact[Array | np.ndarray, " size"]
    offset: Index
    shape: tuple[int, ...] = static()

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def reshape(self, *shape: int) -> "Unaligned":
        """The same values in another shape."""
        return replace(self, shape=shape)

    def trials(self, start: Index, count: int) -> Trials:
        """So many trials, `(count, N, p)`."""
        each = math.prod(self.shape[-2:])
        flat = lax.dynamic_slice_in_dim(self.values, self.offset + start * each, count * each)
        return flat.reshape(count, *self.shape[-2:])


def is_readable_in_place(x: np.ndarray) -> bool:
    """Whether `in_place` applies."""
    is_plain = x.flags.c_contiguous and x.dtype == working_dtype(x.dtype)
    return is_plain and not x.ctypes.data % x.itemsize and jax.default_backend() == "cpu"


def in_place(x: np.ndarray) -> Any:
    """x, to pass to a compiled function whose result is awaited before x can change.

    NumPy's arrays mostly start 16 bytes past a boundary. The view is widened to the boundaries on
    both sides, which lie in the same pages, and what it gains is never used.
    """
    before = x.ctypes.data % ALIGNMENT // x.itemsize
    if not before:
        return x
    start = as_strided(x.reshape(-1), (before + 1,), (-x.itemsize,), writeable=False)[before:]
    size = before + x.size + -(before + x.size) % (ALIGNMENT // x.itemsize)
    return Unaligned(as_strided(start, (size,), (x.itemsize,), writeable=False), before, x.shape)


def release_pages(x: object) -> None:
    """Drop what was read of a large read-only memory map, so that the process stays small."""
    while x is not None and not isinstance(getattr(x, "base", None), mmap.mmap):
        x = getattr(x, "base", None)
    is_large = isinstance(x, np.memmap) and x.mode == "r" and x.nbytes > 2**28
    if is_large and hasattr(mmap, "MADV_DONTNEED"):
        cast(Any, x).base.madvise(mmap.MADV_DONTNEED)
