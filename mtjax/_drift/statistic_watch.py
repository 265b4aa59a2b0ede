"""Watching the statistic itself, for a law that no longer gives the promised false-alarm rate."""

import statistics
from typing import NamedTuple

import numpy as np

from mtjax._base.imports import special
from mtjax._drift.watch import Drift

_NORMAL, _LEVELS = statistics.NormalDist(), np.array([0.16, 0.5, 0.84])
# The latest so many windows are judged: a short run is prompt, and a long one sees a small excess.
_RUNS, _EVERY = (48, 192, 768), 24
# Standard errors to spare. Fewer would warn sooner, and also of noise that is as it was.
_ERRORS = 3.0
# The rate is broken at this many times α. That lies between rates that are sound and five times α.
_TOO_MANY = 2.5
# A window so far past the threshold, in standard deviations, is a signal and not part of the bulk.
_SIGNAL = 1.0


class _Bulk(NamedTuple):
    """Scores without the signals among them, and their quantiles at −1, 0 and 1 deviations."""

    scores: np.ndarray
    low: float
    middle: float
    high: float

    @classmethod
    def of(cls, scores: np.ndarray, threshold: float) -> "_Bulk":
        ordered = np.sort(scores)
        if len(scores) / 2 < (count := ordered.searchsorted(threshold + _SIGNAL)) < len(scores):
            scores, ordered = scores[scores < threshold + _SIGNAL], ordered[:count]
        places = (len(scores) - 1) * _LEVELS  # np.quantile takes ten times as long
        return cls(scores, *np.interp(places, np.arange(len(scores)), ordered).tolist())

    def deviate(self, threshold: float) -> float:
        """How many deviations the threshold lies above the median."""
        return (threshold - self.middle) / max((self.high - self.low) / 2, 0.2)

    def error(self, deviate: float) -> float:
        """The standard error of that."""
        centred = np.clip(self.scores, self.low, self.high)
        centred -= centred.mean()
        likeness = np.clip(centred[1:] @ centred[:-1] / (centred @ centred + 1e-12), 0, 0.6)
        # The variances of a median and of a range between quantiles, for normal scores.
        variance = (1.57 + 0.93 * max(deviate, 0) ** 2) * (1 + likeness) / (1 - likeness)
        return (variance / len(centred)) ** 0.5


class StatisticWatch:
    """Takes the p-values of windows that do not overlap, and finds where α is first broken.

    Alarms are too few to count, and may be signals. So the rate is foretold from the bulk of the
    normal scores Q⁻¹(p), which under H0 has median 0 and deviation 1.
    """

    def __init__(self, alpha: float) -> None:
        self.threshold = -_NORMAL.inv_cdf(alpha)
        self.limit = -_NORMAL.inv_cdf(min(_TOO_MANY * alpha, 0.9))
        self.starts, self.scores, self.unjudged = np.empty(0, int), np.empty(0), 0

    def feed(self, starts: np.ndarray, pvalues: np.ndarray) -> Drift | None:
        """Take the next windows. Gives a drift, if these show the rate to be broken."""
        is_valid = ~np.isnan(pvalues)
        scores = -special.ndtri(np.clip(pvalues[is_valid], 1e-12, 1 - 1e-6))
        self.starts = np.append(self.starts[-max(_RUNS) :], starts[is_valid])
        self.scores = np.append(self.scores[-max(_RUNS) :], scores)
        self.unjudged += len(scores)
        # A long call is sampled, which keeps the watch far quicker than the decisions.
        step = max(_EVERY, self.unjudged // 8)
        ends = range(len(self.scores), len(self.scores) - self.unjudged + step - 1, -step)[::-1]
        self.unjudged *= not ends
        return next(filter(None, map(self._judge, ends)), None)

    def finish(self) -> Drift | None:
        """The same for the last few windows."""
        return self._judge(len(self.scores)) if self.unjudged else None

    def _judge(self, end: int) -> Drift | None:
        for run in (run for run in _RUNS if run <= end):
            bulk = _Bulk.of(self.scores[end - run : end], self.threshold)
            found = bulk.deviate(self.threshold)
            if found < self.limit and found + _ERRORS * bulk.error(found) < self.limit:
                return Drift(
                    start=int(self.starts[end - run]),
                    db=0.0,
                    channel=None,
                    channel_name=None,
                    alarm_rate=_NORMAL.cdf(-found),
                    remedy="Either the noise has changed, or a signal never stops: they look the "
                    "same. If it is noise, set the threshold anew with calibrate(rule, "
                    "h0=new_noise), or follow it with Rolling.",
                )
        return None
