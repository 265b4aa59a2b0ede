"""Stretches of a recording of noise that look like the signal."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float

# A stretch is a target if its mean β is so many times (80% point − median) above the median. That
# is 5 standard deviations of normal noise, and holds while targets fill under a fifth of the time.
_SPREADS, _UPPER = 6.0, 0.8
# Among many cells some clutter burst always passes that. Each doubling of the cells adds this much,
# up to twice the whole. Tuned on IPIX seas, where without it a scan had 2.4 times its false alarms.
_SPREADS_A_DOUBLING = 1.5
# A target distorts the whitening that it is judged by, so the search is repeated without it.
_PASSES = 3
# A mean of fewer rows is too skewed to judge so, and a recording needs so many such stretches.
_SHORTEST, _FEWEST_STRETCHES = 32, 8

# From the rows to learn a whitening on, to β in each cell at evenly spaced rows of them all.
Shares = Callable[[Bool[np.ndarray, " N"]], Float[np.ndarray, "places K"]]


def target_rows(shares: Shares, size: int, n: int) -> Bool[np.ndarray, " N"]:
    """The rows of every stretch of 2n in which some cell's mean β stands out."""
    found, length = np.zeros(size, bool), max(2 * n, _SHORTEST)
    for _ in range(_PASSES if size >= _FEWEST_STRETCHES * length else 0):
        values = shares(~found)
        places = np.minimum(np.arange(size) * len(values) // size, len(values) - 1)
        width = max(2, length * len(values) // size)
        sums = np.cumsum(values, 0, float)
        means = sums[width:] - sums[:-width]
        is_known = np.bincount(places, found)[width // 2 + 1 :][: len(means)] > 0
        middle, upper = np.quantile(means[~is_known][:: max(1, width // 8)], [0.5, _UPPER], 0)
        spreads = min(_SPREADS + _SPREADS_A_DOUBLING * np.log2(values.shape[1]), 2 * _SPREADS)
        is_high = (means > middle + spreads * (upper - middle)).any(1) & (upper > middle).all()
        counts = np.cumsum(np.pad(is_high, (width + 1, width)))
        more = found | (counts[width:] > counts[:-width])[places]
        if np.array_equal(more, found) or more.mean() > 0.5:
            break
        found = more
    return found
