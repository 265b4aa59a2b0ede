"""The mean and spread of a clutter statistic, from its terms on a recording."""

from typing import NamedTuple

import numpy as np

from mtjax._base.backend import namespace
from mtjax._base.kernels import median
from mtjax._base.pytree import is_traced
from mtjax._base.rows import Windows
from mtjax._base.types import AnyArray

# A short recording is cut into at least so many windows, even if they are then shorter than n.
_FEWEST_WINDOWS = 8


class Averaging(NamedTuple):
    """How the statistic averages n terms.

    An observation is one snapshot if they are independent, and otherwise the mean over a window.
    """

    n: int
    dependent: bool
    cfar: bool

    def is_one_snapshot(self) -> bool:
        """Whether a decision is on a single snapshot, whose level counts."""
        return not self.cfar and not is_traced(self.n) and self.n == 1

    def observations(self, size: int) -> float:
        """About how many independent observations so many snapshots give."""
        return max(size / self.n, _FEWEST_WINDOWS) if self.dependent else size

    @property
    def per_decision(self) -> int:
        """How many observations the statistic averages."""
        return 1 if self.dependent else self.n

    def deviations(self, terms: AnyArray, weight: AnyArray) -> tuple[AnyArray, AnyArray]:
        """The weighted mean of each column of `(N, K)`, and rows R for which RᵀR is the covariance
        of one observation, as in (25) and (26)."""
        if self.dependent:
            windows = Windows.by_quarters(min(self.n, len(terms) // _FEWEST_WINDOWS))
            terms, weight = windows.means(terms), windows.means(weight)
        weight = weight / weight.sum()
        mean = weight @ terms
        return mean, (terms - mean[None]) * (weight * len(weight) ** 0.5)[:, None]

    def law(self, terms: AnyArray, weight: AnyArray) -> tuple[AnyArray, AnyArray]:
        """The statistic's mean and standard deviation, for each column of terms."""
        mean, rows = self.deviations(terms, weight)
        variance = namespace(rows).einsum("nk,nk->k", rows, rows) / self.per_decision
        return mean, (variance + 1e-30) ** 0.5

    def levels(self, level: AnyArray) -> AnyArray:
        """The levels as the profiles see them: with `cfar`, less the median of their trial."""
        if not self.cfar:
            return level
        length = len(level) if is_traced(self.n) else min(self.n, len(level))
        medians = median(Windows(length, 1, 1).split(level))
        return level - medians[np.minimum(np.arange(len(level)) // length, len(medians) - 1)]
