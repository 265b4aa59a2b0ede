"""Rates, ROC curves and differences in power from simulated trials, with their intervals."""

from collections.abc import Callable, Sized
from typing import NamedTuple, TypeVar

import jax
import numpy as np
import numpy.typing as npt

from mtjax._base.imports import special, stats
from mtjax._base.options import check_probability
from mtjax._base.pytree import Pytree
from mtjax._base.warn import warn
from mtjax._method.laws import placements

Tree = TypeVar("Tree")


def _shown(rates: np.ndarray) -> str:
    if ((rates > 0) & (rates < 1e-3)).any():
        return np.array2string(rates, formatter={"float_kind": "{:.3g}".format})
    return np.array2string(rates, precision=5)


class Rate(Pytree):
    """A measured figure and its interval, each `(...)`. A count's is Clopper and Pearson's."""

    value: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def __repr__(self) -> str:
        shown = (_shown(np.asarray(part)) for part in vars(self).values())
        return "Rate(value={}, low={}, high={})".format(*shown)


class Roc(Pytree):
    """A receiver operating characteristic.

    Attributes:
        size: false-alarm rates, `(K,)`.
        threshold: for each, the lowest threshold whose observed rate is no higher, `(..., K)`.
        power: the `Rate` of detections there. Its interval includes the threshold's error.
        auc: the area under the whole curve, `(...)`.
    """

    size: np.ndarray
    threshold: np.ndarray
    power: Rate
    auc: float | np.ndarray


def binomial_rate(count: npt.ArrayLike, trials: int, confidence: float = 0.95) -> Rate:
    """The rate of `count` events in `trials`."""
    check_probability("confidence", confidence)
    count, tail = np.asarray(count, float), (1 - confidence) / 2
    low = np.where(count > 0, special.betaincinv(count, trials - count + 1, tail), 0)
    high = np.where(count < trials, special.betaincinv(count + 1, trials - count, 1 - tail), 1)
    return Rate(count / trials, low[()], high[()])


def rate(events: npt.ArrayLike, *, confidence: float = 0.95) -> Rate:
    """How often `events`, booleans `(..., trials)`, are true.

    Example:
        >>> mt.sim.rate(np.arange(1000) < 10)
        Rate(value=0.01, low=0.00481, high=0.01831)
    """
    events = np.asarray(events)
    if events.dtype != bool or not events.ndim or not events.size:
        raise ValueError("rate needs booleans, one a trial, such as statistics > threshold.")
    return binomial_rate(events.sum(-1), events.shape[-1], confidence)


def threshold_at(ordered: np.ndarray, sizes: np.ndarray, confidence: float) -> Rate:
    """The lowest threshold that at most these shares of sorted statistics exceed, `(m,)`.

    The number that exceed the true one is binomial, which gives its interval.
    """
    count, tail = len(ordered), (1 - confidence) / 2
    if not ((sizes * count >= 1 - 1e-9) & (sizes <= 1)).all():
        raise ValueError(f"{count} trials under H0 resolve sizes from {1 / count:.2g} to 1.")
    alarms = np.floor(sizes * count + 1e-9).astype(int)
    most, fewest = (stats.binom.ppf(level, count, sizes).astype(int) for level in (1 - tail, tail))
    padded = np.r_[-np.inf, ordered.astype(float), np.inf]
    return Rate(*(padded[count - beyond] for beyond in (alarms, most, fewest - 1)))


class _Power(NamedTuple):
    """A power, and how far below and above it the truth may lie, `(2, ...)`.

    Attributes:
        by_count: because the trials under H1 are few.
        by_threshold: because those under H0 are.
    """

    value: np.ndarray
    by_count: np.ndarray
    by_threshold: np.ndarray

    @classmethod
    def of(cls, ordered: np.ndarray, threshold: Rate, confidence: float) -> "_Power":
        """From sorted statistics under H1."""
        levels = np.stack([threshold.value, threshold.high, threshold.low])
        counts = len(ordered) - np.searchsorted(ordered, levels, "right")
        counted = binomial_rate(counts[0], len(ordered), confidence)
        by_count = abs(np.stack([counted.low, counted.high]) - counted.value)
        return cls(counted.value, by_count, abs(counts[1:] / len(ordered) - counted.value))


def power_at(ordered: np.ndarray, threshold: Rate, confidence: float) -> Rate:
    """The share of sorted statistics that exceed an uncertain threshold."""
    power = _Power.of(ordered, threshold, confidence)
    below, above = np.hypot(power.by_count, power.by_threshold)
    return Rate(power.value, np.maximum(power.value - below, 0), np.minimum(power.value + above, 1))


def ordered_statistics(values: npt.ArrayLike) -> np.ndarray:
    """Statistics `(m,)` in increasing order, unless there are none or some are NaN."""
    ordered = np.sort(values)
    if not len(ordered) or np.isnan(ordered[-1]):
        raise ValueError("The statistics are empty or hold NaN. Keep only the valid trials.")
    return ordered


def _each(function: Callable[..., Tree], *arrays: np.ndarray) -> Tree:
    """The function's results for each index of the arrays' leading axes, which broadcast."""
    shapes = [array.shape[:-1] for array in arrays]
    try:
        shape = np.broadcast_shapes(*shapes)
    except ValueError:
        raise ValueError(
            f"Apart from the axis of trials, the shapes must broadcast, but are {shapes}."
        ) from None
    wide = [np.broadcast_to(array, shape + array.shape[-1:]) for array in arrays]
    found = [function(*(array[index] for array in wide)) for index in np.ndindex(shape)]
    return jax.tree.map(lambda *all: np.reshape(all, shape + np.shape(all[0]))[()], *found)


def _trials_last(values: npt.ArrayLike, axis: int | None) -> np.ndarray:
    values = np.asarray(values)
    if not values.size:
        raise ValueError("The statistics are empty. Pass one for each trial.")
    if axis is None or values.ndim < 2:  # one set of trials serves a sweep along any axis
        return values.ravel()
    return np.moveaxis(values, axis, -1)


def roc(
    t0: npt.ArrayLike,
    t1: npt.ArrayLike,
    *,
    sizes: npt.ArrayLike | None = None,
    confidence: float = 0.95,
    axis: int | None = None,
) -> Roc:
    """The ROC curve of statistics under H0, `(m₀,)`, and under H1, `(m₁,)`.

    Args:
        t0: statistics under H0.
        t1: statistics under H1.
        sizes: false-alarm rates to give the power at. By default log-spaced from 10/m₀ to 1.
        confidence: of the intervals.
        axis: that of the trials, for one curve for each index of the others. Those broadcast, so
            one `(m₀,)` can serve a sweep over the signal. Without it, all are pooled.

    Example:
        >>> t0, t1 = np.random.default_rng(0).normal(size=(2, 10_000))
        >>> mt.sim.roc(t0, t1 + np.array([[2], [3]]), sizes=0.05, axis=-1).power.value.round(1)
        array([0.6, 0.9])
    """
    check_probability("confidence", confidence)
    if axis is None and any(np.squeeze(t).ndim > 1 for t in (t0, t1)):
        warn(
            f"roc pools statistics of shapes {np.shape(t0)} and {np.shape(t1)} into one curve. For "
            "one in each row, pass axis=-1. If they are all of one test and scene, flatten them."
        )
    t0, t1 = _trials_last(t0, axis), _trials_last(t1, axis)
    count = max(t0.shape[-1], 1)
    least = max(min(10 / count, 0.1), 1 / count)
    levels = np.geomspace(least, 1, 50) if sizes is None else np.asarray(sizes)

    def curve(t0: np.ndarray, t1: np.ndarray) -> tuple[np.ndarray, Rate, float]:
        t0, t1 = ordered_statistics(t0), ordered_statistics(t1)
        threshold = threshold_at(t0, levels, confidence)
        return threshold.value, power_at(t1, threshold, confidence), placements(t0, t1).mean()

    threshold, power, auc = _each(curve, t0, t1)
    return Roc(levels, threshold, power, auc if np.ndim(auc) else float(auc))


def _correlation(first: np.ndarray, second: np.ndarray) -> float:
    """Of two series of events. One trial is added on which they differ, since a few can agree by
    chance."""
    count = len(first)
    sums = first.sum(dtype=float), second.sum(dtype=float)
    together = (first & second).sum() - sums[0] * sums[1] / count
    spreads = [total * (1 - total / count) + 0.5 for total in sums]
    return together / np.sqrt(spreads[0] * spreads[1])


def _margins_of_difference(first: np.ndarray, second: np.ndarray, correlation: float) -> np.ndarray:
    """Their squares, from those of two correlated figures (Zou and Donner, 2008)."""
    # Each margin is itself rough, which would inflate the difference between one side's two.
    return (first.mean() - second.mean()) ** 2 + 2 * (1 - correlation) * first * second[::-1]


def power_gain(
    first: tuple[npt.ArrayLike, npt.ArrayLike],
    second: tuple[npt.ArrayLike, npt.ArrayLike],
    size: float,
    *,
    confidence: float = 0.95,
) -> Rate:
    """The first test's power less the second's, each at exactly this false-alarm rate.

    Both must have seen the same windows in the same order, as in one call of `statistics`. Their
    errors then partly cancel, and the interval is narrower than two from `roc` would make it.

    Args:
        first: one test's statistics under H0, `(..., m₀)`, and under H1, `(..., m₁)`.
        second: the other's.
        size: the false-alarm rate.
        confidence: of the interval.

    Example:
        >>> t0, t1, error0, error1 = np.random.default_rng(0).normal(size=(4, 20_000))
        >>> gain = mt.sim.power_gain((t0, t1 + 3), (t0 + error0 / 3, t1 + 3 + error1 / 3), 0.01)
        >>> bool(0 < gain.low < 0.048 < gain.high)  # the exact gain
        True
    """
    check_probability("size", size)
    check_probability("confidence", confidence)
    if any(
        not isinstance(pair, Sized) or len(pair) != 2 or not all(map(np.ndim, pair))
        for pair in (first, second)
    ):
        raise ValueError("power_gain takes a pair for each test: its statistics under H0 and H1.")
    t0, t1, s0, s1 = (np.asarray(part) for part in (*first, *second))
    if t0.shape[-1] != s0.shape[-1] or t1.shape[-1] != s1.shape[-1]:
        raise ValueError(
            f"The tests must share their windows, but one has {t0.shape[-1]} and {t1.shape[-1]} "
            f"and the other {s0.shape[-1]} and {s1.shape[-1]}. Simulate both in one call of "
            "statistics."
        )

    def measured(h0: np.ndarray, h1: np.ndarray) -> tuple[_Power, np.ndarray, np.ndarray]:
        threshold = threshold_at(ordered_statistics(h0), np.asarray(size), confidence)
        power = _Power.of(ordered_statistics(h1), threshold, confidence)
        return power, h0 > threshold.value, h1 > threshold.value

    def gain(t0: np.ndarray, t1: np.ndarray, s0: np.ndarray, s1: np.ndarray) -> Rate:
        one, alarms, hits = measured(t0, t1)
        other, other_alarms, other_hits = measured(s0, s1)
        squares = _margins_of_difference(
            one.by_count, other.by_count, _correlation(hits, other_hits)
        )
        squares += _margins_of_difference(
            one.by_threshold, other.by_threshold, _correlation(alarms, other_alarms)
        )
        value, (below, above) = one.value - other.value, np.sqrt(squares)
        return Rate(value, np.maximum(value - below, -1), np.minimum(value + above, 1))

    return _each(gain, t0, t1, s0, s1)
