"""Stacks of consecutive samples in the training recordings."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from mtjax._base.options import most_training_rows
from mtjax._base.rows import excerpt_rows
from mtjax._base.types import AnyArray
from mtjax._data.segments import Joins
from mtjax._discriminant.student_fit import Weighted
from mtjax._discriminant.timeline import Timeline


class Stacks(NamedTuple):
    """The first row of each stack that crosses no join, and the joins between those stacks."""

    first: Int[np.ndarray, " stacks"]
    lags: int
    joins: Joins

    @classmethod
    def of(cls, joins: Joins, lags: int, n: int, channels: int) -> "Stacks":
        """For a decision on n samples. They are as many as `fit` would use of such long rows."""
        first, between = joins.starts(lags, 1), Joins.of(np.maximum(joins.lengths - lags + 1, 0))
        kept = excerpt_rows(len(first), most_training_rows(lags * channels, n - lags + 1))
        return cls(first[kept], lags, between.among(kept))

    def excerpt(self, most: int) -> tuple["Stacks", Timeline]:
        """At most so many, and their timeline."""
        kept, timeline = Timeline.of(self.joins).excerpt(most)
        return Stacks(self.first[kept], self.lags, self.joins.among(kept)), timeline

    def apart_from(self, is_out: np.ndarray) -> np.ndarray:
        """Which stacks share no sample with a run of those that are left out."""
        out = self.first[is_out]
        return (
            (self.first <= out[0] - self.lags) | (self.first >= out[-1] + self.lags)
            if len(out)
            else ~is_out
        )

    def samples(self, values: AnyArray) -> AnyArray:
        """The values at each stack's samples: `(N, ...)` → `(stacks, L, ...)`."""
        return values[self.first[:, None] + np.arange(self.lags)]

    def rows(self, x: AnyArray) -> AnyArray:
        """The stacks of a recording, `(stacks, L·p)`."""
        return self.samples(x).reshape(len(self.first), -1)

    def weighted(self, x: AnyArray, log_weight: AnyArray) -> Weighted:
        """Those, each with the least weight of its samples."""
        return Weighted.of(self.rows(x), self.samples(log_weight).min(1))


def past_of(lags: int, n: int, channels: int) -> int:
    """How many coordinates of a stack are given, and not scored.

    Consecutive stacks overlap, so each scores only its newest sample. An epoch is scored whole.
    """
    return 0 if lags == n else (lags - 1) * channels
