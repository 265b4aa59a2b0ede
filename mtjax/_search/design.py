"""What a model hands to the calibration."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from mtjax._base.types import AnyArray
from mtjax._calibration.held_out import HeldOut
from mtjax._method.statistic import Test
from mtjax._search.base import SearchSummary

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


class Design(NamedTuple):
    """What a tuned test needs for its threshold and its report."""

    held_out: tuple[HeldOut, HeldOut]
    search: SearchSummary
    sensitivity: Sensitivity | None = None
    warnings: Sequence[str] = ()
    notes: Sequence[str] = ()


class Tuning(NamedTuple):
    """What a model has learned.

    Attributes:
        test: the tuned statistic.
        path: the loss at each width or step of its search.
        design: cross-fits it for a threshold. It needs known values, and is None on traced ones.
    """

    test: Test
    path: AnyArray
    design: Callable[[], Design] | None = None
