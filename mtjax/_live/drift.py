"""Watching a recording for noise that has left its summary, or a statistic that breaks α."""

import dataclasses
import statistics
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from mtjax._base.imports import special
from mtjax._base.pytree import internal
from mtjax._data.converters import clipped_channels
from mtjax._data.gaps import Gaps, finite_rows
from mtjax._live.noise_summary import NoiseSummary

# Readings are averaged over runs of so many stretches, to catch large and small changes alike.
_RUNS = np.array([1, 4])
# A change is so many standard errors, at half of which most steady recordings would warn. It is
# also at least so many dB in the level or a channel's share, which a user would call a change.
_ERRORS, _LEAST_LEVEL_DB, _LEAST_SHARE_DB = 6.0, 1.8, 3.0
# Stretches that are awaited after the first sign, to measure the change whole.
_AWAITED = 3
# Of a long recording about so many snapshots are measured, with at most so many between stretches.
_BUDGET, _LONGEST_PERIOD = 2**14, 2**16
# One channel is blamed if it has moved so far from the others. Less would blame one for a source.
_CLEAR_CHANNEL_DB = 6.0
_CALIBRATE = "Set the threshold anew with calibrate(rule, h0=new_noise), or fit anew."


class DriftWarning(UserWarning):
    """The noise is no longer what the rule was fitted on, so its false-alarm rate may not hold."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Drift:
    """How the noise differs from training. `str` gives it as a sentence, with the remedy.

    Attributes:
        start: about where it begins, in snapshots from 0.
        db: the change of level, or 0 if only the statistic shows the drift.
        channel: the one channel that has changed, counted from 0, or None.
        channel_name: its name, if it has one.
        clipped_channels: those that lie at their converter's limit there, if that is the cause.
        alarm_rate: if only the statistic shows it, about what share of the windows alarm.
        remedy: what to do about it.
    """

    start: int
    db: float
    channel: int | None
    channel_name: str | None
    clipped_channels: tuple[int, ...] = ()
    alarm_rate: float | None = None
    remedy: str = _CALIBRATE

    @internal
    def change(self) -> str:
        """What has changed, as a clause."""
        if self.alarm_rate is not None:
            return f"the statistic is so high that about {self.alarm_rate:.0%} of windows alarm"
        what, side = "the noise", "above" if self.db > 0 else "below"
        if self.channel is not None:
            name = repr(self.channel_name) if self.channel_name else f"{self.channel} (from 0)"
            what = f"channel {name}"
        state = (
            f"{abs(self.db):.1f} dB {side} its level in training" if self.db > -200 else "silent"
        )
        if self.clipped_channels:
            what, state = (
                "the recording",
                f"clipped in channels {list(self.clipped_channels)} (from 0)",
            )
        return f"{what} is {state}"

    @internal
    def sentence(self, when: str) -> str:
        """All of it, where `start` is at this time."""
        return (
            f"From about {when}, {self.change()}, so the rule's error rates no longer hold. "
            f"{self.remedy}"
        )

    def __str__(self) -> str:
        return self.sentence(f"snapshot {self.start:,}")


def rows_near_alarms(
    starts: Sequence[int] | np.ndarray, first: int, count: int, n: int
) -> Bool[np.ndarray, " rows"]:
    """Which of so many rows from `first` lie within n of a window that alarmed.

    A wave rises before its first alarm, and the rows after the last window have none yet.
    """
    if not len(starts):
        return np.zeros(count, bool)
    rows = first + np.arange(count)
    return np.searchsorted(starts, rows + n, "right") > np.searchsorted(
        starts, rows - 2 * n, "right"
    )


class NoiseWatch:
    """Takes a recording in blocks of any size, and finds its first drift."""

    def __init__(
        self,
        summary: NoiseSummary,
        names: Sequence[str] | None,
        gaps: Gaps,
        *,
        level_free: bool,
        has_steering: bool,
        total: int | None,
    ) -> None:
        self.summary, self.names, self.gaps, self.has_steering = summary, names, gaps, has_steering
        sparse = min((total or 0) * summary.rows // _BUDGET, _LONGEST_PERIOD)
        self.period = max(summary.rows * summary.step, sparse)
        self.position, self.is_done = 0, False
        self.waiting: list[tuple[np.ndarray, ...]] = []  # blocks that cannot complete a stretch
        self.waiting_rows = 0
        self.rows, self.places = np.empty((0, len(summary.raw)), np.float32), np.empty(0, int)
        self.history: list[tuple[int, np.ndarray, np.ndarray]] = []
        least = np.full(len(summary.spread), _LEAST_SHARE_DB)
        least[0] = np.inf if level_free else _LEAST_LEVEL_DB
        share = np.minimum(summary.memory / _RUNS[:, None], 1) + summary.memory / summary.stretches
        self.allowed = np.maximum(_ERRORS * summary.spread * np.sqrt(share), least)
        self.first_sign: tuple[int, int] | None = None  # the stretch, and the reading

    def feed(self, block: np.ndarray, is_in_gap: np.ndarray, is_signal: np.ndarray) -> Drift | None:
        """The drift, once, when it is known. Rows in a gap are passed over, and so are those that
        `is_signal` marks."""
        self.waiting_rows += len(block)
        if self.waiting_rows <= (self.summary.rows - len(self.rows) - 1) * self.summary.step:
            self.waiting.append((block.copy(), is_in_gap, is_signal))
            return None
        if self.waiting:
            parts = zip(*self.waiting, (block, is_in_gap, is_signal), strict=True)
            block, is_in_gap, is_signal = map(np.concatenate, parts)
        self.waiting, self.waiting_rows = [], 0
        first, self.position = self.position, self.position + len(block)
        if not len(places := self._places(first, self.position)):
            return None
        rows = block.take(places - first, 0) if block.flags.c_contiguous else block[places - first]
        # Zeros in only some channels may be a sensor that has failed, which is worth telling.
        is_used = ~is_in_gap[places - first]
        if not is_used.all():
            is_used |= rows.any(1) & ~rows.all(1) & self.gaps.has_offset().any()
        if is_signal.any() and not self._has_odd_sensor(rows[is_signal[places - first] & is_used]):
            is_used &= ~is_signal[places - first]
        # A rule from an older file was summarised without its zeros, and knows no other gaps.
        is_used &= finite_rows(rows) & (bool(self.gaps.shortest) or rows.any(1))
        return (
            self._take(rows, places)
            if is_used.all()
            else self._take(rows[is_used], places[is_used])
        )

    def _has_odd_sensor(self, x: np.ndarray) -> bool:
        """A wave reaches all sensors alike, so alarms with one far from the others are its
        fault."""
        if len(x) < self.summary.rows // 4:
            return False
        levels = self.summary.meter.raw_levels(x)
        return bool(
            np.minimum(abs(levels), abs(levels - self.summary.raw)).max() > 2 * _CLEAR_CHANNEL_DB
        )

    def _places(self, first: int, end: int) -> Int[np.ndarray, " rows"]:
        """The snapshots to measure. A stretch keeps its spacing, on which its readings depend."""
        starts = np.arange(first // self.period * self.period, end, self.period)
        places = np.add.outer(starts, self.summary.step * np.arange(self.summary.rows)).ravel()
        return places[(places >= first) & (places < end)]

    def _take(self, picked: np.ndarray, places: np.ndarray) -> Drift | None:
        if self.is_done:
            return None
        size = self.summary.rows
        rows, places = np.vstack([self.rows, picked]), np.append(self.places, places)
        whole = len(rows) // size * size
        self.rows, self.places = rows[whole:], places[whole:]
        if not whole:
            return None
        stretches = rows[:whole].reshape(-1, size, rows.shape[1])
        known = len(self.history)
        self.history += zip(places[::size], self.summary.meter(stretches), stretches, strict=False)
        if self.first_sign is None:
            self._judge(known)
        if self.first_sign is None or len(self.history) <= self.first_sign[0] + _AWAITED:
            return None
        del self.history[self.first_sign[0] + _AWAITED + 1 :]
        return self.finish()

    def _judge(self, known: int) -> None:
        """Find the first sign after so many stretches, and forget those long before it."""
        readings = np.array([entry[1] for entry in self.history])
        sums = np.vstack([0 * readings[0], np.cumsum(readings, 0, float)])
        ends = np.arange(known, len(readings))[:, None] + 1
        means = (sums[ends] - sums[np.maximum(ends - _RUNS, 0)]) / _RUNS[:, None]
        excess = (abs(self._outside(means)) / self.allowed * (ends >= _RUNS)[..., None]).max(1)
        signs = np.flatnonzero(excess.max(1) > 1)
        end = known + 1 + signs[0] if len(signs) else len(readings)
        del self.history[: max(int(end - _RUNS[-1]), 0)]
        if len(signs):
            self.first_sign = (int(min(end, _RUNS[-1])) - 1, int(excess[signs[0]].argmax()))

    def _outside(self, readings: np.ndarray) -> np.ndarray:
        return readings - np.minimum(np.maximum(readings, self.summary.low), self.summary.high)

    def finish(self) -> Drift | None:
        """The drift, if there is one that has not been given yet."""
        if self.is_done or self.first_sign is None:
            return None
        self.is_done, (last, reading) = True, self.first_sign
        starts, readings, stretches = map(np.array, zip(*self.history, strict=True))
        outside = self._outside(readings)
        sums = np.cumsum(outside[last::-1, reading])
        onset = last - int(np.argmax(sums**2 / np.arange(1, last + 2)))
        sizes = outside[onset:, reading] * np.sign(sums[last - onset])
        changed = onset + np.flatnonzero(sizes >= sizes.max() / 2)
        changed = changed[len(changed) > 2 :]  # the first may be changed only in part
        rows = np.concatenate(stretches[changed])
        channel, db = self._cause(np.median(outside[changed], 0), rows, reading)
        remedy = _CALIBRATE if channel is None else "Check that sensor, or fit anew."
        if clipped := tuple(clipped_channels(rows).tolist()):
            channel, remedy = None, "Record with less gain."
        elif channel is None and self.has_steering:
            remedy = f"{_CALIBRATE} A rule with cfar=True ignores the level."
        name = None if channel is None or self.names is None else self.names[channel]
        start = int(starts[onset])
        return Drift(
            start=start,
            db=db,
            channel=channel,
            channel_name=name,
            clipped_channels=clipped,
            remedy=remedy,
        )

    def _cause(self, change: np.ndarray, x: np.ndarray, reading: int) -> tuple[int | None, float]:
        """The one channel that explains a change of the readings, if any, and the change in dB."""
        level, shares = float(change[0]), change[1:]
        raw = self.summary.meter.raw_levels(x) - self.summary.raw
        loudest, odd = int(shares.argmax()), int(abs(raw).argmax())
        stands_out = shares[loudest] > _LEAST_SHARE_DB
        if len(raw) > 2 and abs(raw[odd]) > _CLEAR_CHANNEL_DB and (odd == loudest or raw[odd] < 0):
            return odd, float(raw[odd])
        if stands_out or reading:
            channel = loudest if stands_out or shares[loudest] > 1 else reading - 1
            return channel, float(shares[channel] + level)
        return None, level


_NORMAL, _LEVELS = statistics.NormalDist(), np.array([0.16, 0.5, 0.84])
# The latest so many windows are judged: a short run is prompt, and a long one sees a small excess.
_WINDOW_RUNS, _EVERY = (48, 192, 768), 24
# Standard errors to spare. Fewer would warn sooner, and also of noise that is as it was.
_RATE_ERRORS = 3.0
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
        if not (is_valid := ~np.isnan(pvalues)).any():
            return None
        scores = -special.ndtri(np.clip(pvalues[is_valid], 1e-12, 1 - 1e-6))
        self.starts = np.append(self.starts[-max(_WINDOW_RUNS) :], starts[is_valid])
        self.scores = np.append(self.scores[-max(_WINDOW_RUNS) :], scores)
        self.unjudged += len(scores)
        # A long call is sampled, which keeps the watch far quicker than the decisions.
        step = max(_EVERY, self.unjudged // 8)
        ends = range(len(self.scores), len(self.scores) - self.unjudged + step - 1, -step)[::-1]
        self.unjudged *= not ends
        return next(filter(None, map(self._judge, ends)), None)

    def finish(self) -> Drift | None:
        """A drift, if the windows that have not been judged yet show the rate to be broken."""
        return self._judge(len(self.scores)) if self.unjudged else None

    def _judge(self, end: int) -> Drift | None:
        for run in (run for run in _WINDOW_RUNS if run <= end):
            bulk = _Bulk.of(self.scores[end - run : end], self.threshold)
            found = bulk.deviate(self.threshold)
            if found < self.limit and found + _RATE_ERRORS * bulk.error(found) < self.limit:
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
