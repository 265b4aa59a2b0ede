"""Choosing between a few detectors by their power at the false-alarm rate that was asked for."""

from typing import NamedTuple

import numpy as np

from mtjax._base.backend import map_over, namespace
from mtjax._base.rows import Windows
from mtjax._base.types import AnyArray
from mtjax._models.clutter.cells import Injection

# A threshold needs so many windows above it, and a recording is cut into at least so many.
_FEWEST_ALARMS, _FEWEST_WINDOWS = 5, 32
# The weights of a scatter are (1 + s/(reach·p))⁻². Zero stands for Tyler's, 1/s, which very spiky
# noise needs. The other is the sample covariance, but for glitches more than 35 dB up, which nulls
# an interferer that is often silent.
REACHES = np.array([0, 3000], np.float32)
# The whitened levels over which power is added up, and the gain for which Tyler's scatter is left.
_STEP_DB, _LEAST_GAIN_DB = 4, 0.5
_LEVELS_DB = np.arange(-24, 45, _STEP_DB, dtype=np.float32)


class Tryout(NamedTuple):
    """The windows to try detectors on, and the false-alarm rate that so many can show."""

    windows: Windows
    rate: AnyArray

    @classmethod
    def of(cls, n: int, alpha: AnyArray, size: int) -> "Tryout":
        """For decisions on n of so many rows."""
        windows = Windows.by_quarters(min(n, size // _FEWEST_WINDOWS))
        least = min(_FEWEST_ALARMS * windows.rows / size, 0.2)
        return cls(windows, namespace(alpha).maximum(alpha, least))

    def thresholds(self, terms: AnyArray) -> AnyArray:
        """Of each detector, from its terms under H0: `(N, detectors)` → `(detectors,)`."""
        return namespace(terms, self.rate).quantile(
            self.windows.means(terms), 1 - self.rate, axis=0
        )

    def powers(self, terms: AnyArray, thresholds: AnyArray) -> AnyArray:
        """Of each detector, from its terms under H1."""
        return (self.windows.means(terms) > thresholds[None]).astype(np.float32).mean(0)


def level_gains(noise: Injection, tryout: Tryout, gain_db: AnyArray) -> AnyArray:
    """The area under the ANMF's power against the signal's level, in dB. That is a constant less
    the mean level that a window needs. The whitening adds `gain_db` to a signal's level."""
    thresholds = tryout.thresholds(noise.at(-np.inf).excess)
    powers = map_over(
        lambda db: tryout.powers(noise.at(db + gain_db).excess, thresholds), _LEVELS_DB
    )
    return _STEP_DB * powers.sum()


def best_reach(gains: AnyArray) -> AnyArray:
    """Of `REACHES` with these `level_gains`, the least that is as good as the best."""
    return namespace(gains).asarray(REACHES)[(gains >= gains.max() - _LEAST_GAIN_DB).argmax()]
