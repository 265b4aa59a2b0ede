"""Parts of a recording, and robust summaries of its channels."""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Inexact, Int, PyTree
from numpy.lib.stride_tricks import sliding_window_view

from mtjax._base.backend import namespace
from mtjax._base.kernels import median
from mtjax._base.types import AnyArray, HostRecording

# Array elements that are copied out of a recording at a time.
_WINDOW_ELEMENTS = 2**20


def thin(x: AnyArray, most: int) -> AnyArray:
    """At most `most` rows, evenly spread."""
    return x if len(x) <= most else x[np.linspace(0, len(x) - 1, most).astype(int)]


def column_medians(x: AnyArray) -> AnyArray:
    """The median of each column's real and imaginary parts."""
    return median(x.real.T) + 1j * median(x.imag.T) if x.dtype.kind == "c" else median(x.T)


def quantile_where(values: AnyArray, is_used: AnyArray, level: float, *, empty: float) -> AnyArray:
    """Down each column, the lower quantile of the values that are used, or `empty` if none is."""
    xp, count = namespace(values), is_used.sum(0)
    ordered, index = xp.sort(xp.where(is_used, values, xp.inf), axis=0), level * (count - 1)
    found = xp.take_along_axis(ordered, xp.maximum(index, 0).astype(int)[None], 0)[0]
    return xp.where(count > 0, found, empty)


def channel_scales(centred: AnyArray) -> AnyArray:
    """Each channel's median magnitude, ignoring zeros. A constant channel gets the largest."""
    xp, scales = namespace(centred), quantile_where(abs(centred), centred != 0, 0.5, empty=0)
    return xp.where(scales > 0, scales, scales.max() + (scales.max() == 0))


def sliding_windows(x: HostRecording, n: int, hop: int) -> Inexact[np.ndarray, "windows n p"]:
    """A view of the windows of n rows that start at 0, hop, 2·hop, …"""
    return sliding_window_view(x, n, 0)[::hop].swapaxes(1, 2)


def widened(x: AnyArray) -> AnyArray:
    """A host array in double precision. A JAX array keeps its own, which may be all there is."""
    return x if isinstance(x, jax.Array) else x.astype(np.result_type(x, np.float64), copy=False)


def excerpt_rows(size: int, most: int, pieces: int = 16) -> Int[np.ndarray, " rows"]:
    """At most `most` of so many rows, in evenly spread stretches that keep their order in time."""
    if size <= most:
        return np.arange(size)
    length = max(1, most // pieces)
    starts = np.linspace(0, size - length, most // length).astype(int)
    return (starts[:, None] + np.arange(length)).ravel()


def excerpt(x: AnyArray, most: int, pieces: int = 16) -> AnyArray:
    """Those rows of x."""
    return x if len(x) <= most else x[excerpt_rows(len(x), most, pieces)]


def at_windows(
    function: Callable[[np.ndarray], PyTree[AnyArray]], x: HostRecording, starts: np.ndarray, n: int
) -> PyTree[np.ndarray]:
    """A function of a batch of trials, on the windows of n rows at these starts, on the host."""
    windows, most = sliding_windows(x, n, 1), max(1, _WINDOW_ELEMENTS // (n * x.shape[1]))
    # Batches of a power of two, which repeat windows to fill up, share their compiled programs.
    size = min(most, 1 << (len(starts) - 1).bit_length())
    batches = np.resize(starts, (-(-len(starts) // size), size))
    found = [jax.device_get(function(windows[batch])) for batch in batches]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(starts)], *found)
