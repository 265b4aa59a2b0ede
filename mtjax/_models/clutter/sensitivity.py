"""The faintest signal that a detector in clutter finds."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mtjax._tuning.tuning import Design

DETECTABLE_POWER = 0.9


class Sensitivity(NamedTuple):
    """How a detector's statistic grows with the signal.

    Attributes:
        snr_db: increasing signal levels, after whitening.
        reached: the statistic that each passes with the probability `DETECTABLE_POWER`.
        gain_db: the whitened SNR of the steering vector as it was given.
        cell: the row of a scan's bank that this is for.
    """

    snr_db: Sequence[float]
    reached: Sequence[float]
    gain_db: float
    cell: int | None

    def detectable_db(self, threshold: float) -> float:
        """The least level that passes this threshold, or ∞ if none does."""
        return float(np.interp(threshold, self.reached, self.snr_db, right=np.inf))


@dataclasses.dataclass(frozen=True)
class DetectorDesign(Design):
    """A design that also knows how its statistic grows with the signal."""

    sensitivity: Sensitivity | None = None
