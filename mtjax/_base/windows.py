"""Sliding windows of a series, and sums over them."""

import functools
import math
import operator
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Int

from mtjax._base.kernels import materialise
from mtjax._base.pytree import is_traced
from mtjax._base.types import AnyArray, Trials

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

    def split(self, series: AnyArray) -> AnyArray:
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

    def sums(self, parts: AnyArray) -> AnyArray:
        """Each window's sum, from those of its segments: `(S, ...)` → `(windows, ...)`."""
        return self.reduce(parts, operator.add)

    def means(self, series: AnyArray) -> AnyArray:
        """Each window's mean: `(N, ...)` → `(windows, ...)`."""
        return series if self == (1, 1, 1) else self.sums(self.split(series).sum(1)) / self.rows
