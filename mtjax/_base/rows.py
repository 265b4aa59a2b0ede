"""Rows of a series: excerpts, robust summaries of its columns, and sums over sliding windows."""

import functools
import math
import operator
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Inexact, Int, PyTree
from numpy.lib.stride_tricks import sliding_window_view

from mtjax._base.backend import namespace
from mtjax._base.kernels import materialise, median
from mtjax._base.pytree import is_traced
from mtjax._base.types import AnyArray, ArrayT, HostRecording, Trials

# Array elements that are copied out of a recording at a time.
_WINDOW_ELEMENTS = 2**20


def thin(x: ArrayT, most: int) -> ArrayT:
    """At most `most` rows, evenly spread."""
    return x if len(x) <= most else x[np.linspace(0, len(x) - 1, most).astype(int)]


def column_medians(x: ArrayT) -> ArrayT:
    """The median of each column's real and imaginary parts."""
    if x.dtype.kind != "c":
        return median(x.T)
    both = median(namespace(x).stack([x.real.T, x.imag.T]))  # one median compiles sooner than two
    return both[0] + 1j * both[1]


def quantile_where(values: ArrayT, is_used: AnyArray, level: float, *, empty: float) -> ArrayT:
    """Down each column, the lower quantile of the values that are used, or `empty` if none is."""
    xp, count = namespace(values), is_used.sum(0)
    ordered, index = xp.sort(xp.where(is_used, values, xp.inf), axis=0), level * (count - 1)
    found = xp.take_along_axis(ordered, xp.maximum(index, 0).astype(int)[None], 0)[0]
    return xp.where(count > 0, found, empty)


def channel_scales(centred: ArrayT) -> ArrayT:
    """Each channel's median magnitude, ignoring zeros. A constant channel gets the largest."""
    xp = namespace(centred)
    scales = quantile_where(xp.abs(centred), centred != 0, 0.5, empty=0)
    return xp.where(scales > 0, scales, scales.max() + (scales.max() == 0))


def sliding_windows(x: HostRecording, n: int, hop: int) -> Inexact[np.ndarray, "windows n p"]:
    """A view of the windows of n rows that start at 0, hop, 2·hop, …"""
    return sliding_window_view(x, n, 0)[::hop].swapaxes(1, 2)


def widened(x: ArrayT) -> ArrayT:
    """A host array in double precision. A JAX array keeps its own, which may be all there is."""
    return x if isinstance(x, jax.Array) else x.astype(np.result_type(x, np.float64), copy=False)


def excerpt_rows(size: int, most: int, pieces: int = 16) -> Int[np.ndarray, " rows"]:
    """At most `most` of so many rows, in evenly spread stretches that keep their order in time."""
    if size <= most:
        return np.arange(size)
    length = max(1, most // pieces)
    starts = np.linspace(0, size - length, most // length).astype(int)
    return (starts[:, None] + np.arange(length)).ravel()


def excerpt(x: ArrayT, most: int, pieces: int = 16) -> ArrayT:
    """At most `most` rows of x, in evenly spread stretches that keep their order in time."""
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


Parts = TypeVar("Parts")


class Windows(NamedTuple):
    """A window is so many `segments` of `length` rows, and the next starts `stride` segments on.

    Overlapping windows share the work on their segments. Nothing is ever subtracted, so an outlier
    leaves no trace in the windows after it.
    """

    length: int
    segments: int
    stride: int

    @classmethod
    def of(cls, n: int, hop: int) -> "Windows":
        """Windows of n rows that start `hop` rows apart."""
        length = math.gcd(n, hop)
        return cls(length, n // length, hop // length)

    @classmethod
    def by_quarters(cls, most: int) -> "Windows":
        """Windows of up to so many rows, which slide by about a quarter of that."""
        hop = max(1, most // 4)
        return cls(hop, max(1, most // hop), 1)

    @property
    def rows(self) -> int:
        """The rows in one window."""
        return self.length * self.segments

    def starts(self, size: int) -> Int[np.ndarray, " windows"]:
        """The first row of each whole window, in a series of this size."""
        return np.arange(0, size - self.rows + 1, self.length * self.stride)

    def cut(self, x: Trials) -> Trials:
        """Snapshots that fill a whole number of segments, as `(S, length, p)`."""
        return x.reshape(x.size // (self.length * x.shape[-1]), self.length, x.shape[-1])

    def split(self, series: ArrayT) -> ArrayT:
        """The whole segments of a series: `(N, ...)` → `(S, length, ...)`."""
        count = len(series) // self.length
        return series[: count * self.length].reshape(count, self.length, *series.shape[1:])

    def reduce(self, parts: Parts, combine: Callable[[Parts, Parts], Parts]) -> Parts:
        """Combine each window's segments: `(S, ...)` → `(windows, ...)`.

        Runs of 1, 2, 4, … segments are combined once for all the windows.
        """

        def rows(start: int, stop: int | None, step: int = 1) -> Parts:
            return jax.tree.map(lambda part: part[start:stop:step], parts)

        last, pieces, covered = len(jax.tree.leaves(parts)[0]) - self.segments, [], 0
        for power in range(self.segments.bit_length()):
            run = 2**power
            if power:
                parts = combine(rows(0, -run // 2), rows(run // 2, None))
                # XLA would fuse all the levels, and compute each many times over.
                parts = materialise(parts) if is_traced(parts) and not power % 3 else parts
            if self.segments & run:
                pieces.append(rows(covered, covered + last + 1, self.stride))
                covered += run
        return functools.reduce(combine, pieces)

    def sums(self, parts: ArrayT) -> ArrayT:
        """Each window's sum, from those of its segments: `(S, ...)` → `(windows, ...)`."""
        return self.reduce(parts, operator.add)

    def means(self, series: ArrayT) -> ArrayT:
        """Each window's mean: `(N, ...)` → `(windows, ...)`."""
        return series if self == (1, 1, 1) else self.sums(self.split(series).sum(1)) / self.rows


def directions(x: HostRecording) -> np.ndarray:
    """Each snapshot over its norm. One that is zero, or too large to square, gives zero."""
    with np.errstate(all="ignore"):
        parts = np.ascontiguousarray(x).view(x.real.dtype)
        energy = np.einsum("np,np->n", parts, parts)
        return (parts * np.where(energy > 0, energy**-0.5, 0)[:, None]).view(x.dtype)
