"""Estimated laws of the statistic, which know their own uncertainty.

Each is a `Law` with `pvalue(t)`; with `error(t)`, the standard error of its deviate; and with
`for_decisions(confidence)`, the law from which thresholds and p-values are read.
"""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from mtjax._base.imports import special
from mtjax._base.limits import FEWEST_WINDOWS
from mtjax._base.pytree import Pytree, replace
from mtjax._base.types import AnyArray
from mtjax._data.segments import Segments
from mtjax._method.laws import DEVIATES, Normal, Tabulated, interpolate, inverse_tail


class NormalEstimate(Normal):
    """The paper's normal law. `mean_error` is in standard deviations of the statistic."""

    mean_error: ArrayLike

    def pvalue(self, t: Array) -> Array:
        """P(T ≥ t)."""
        return self.sf(t)

    def error(self, t: Array) -> Array:
        """The standard error of `deviate(t)`."""
        return jnp.asarray(self.mean_error)

    def for_decisions(self, confidence: float | None) -> Self:
        """The law itself, as in the paper, or moved up to the confidence bound on its mean."""
        margin = 0.0 if confidence is None else float(special.ndtri(confidence))
        return replace(
            self, mean=np.asarray(self.mean) + margin * np.multiply(self.mean_error, self.std)
        )


class TableEstimate(Tabulated):
    """A law from the saddlepoint or from windows of a recording."""

    def pvalue(self, t: Array) -> Array:
        """P(T ≥ t). Only a constant statistic has an atom, and then its p-value is 1."""
        return jnp.where(
            self.thresholds[0] == self.thresholds[-1], t <= self.thresholds[0], self.sf(t)
        )

    def error(self, t: Array) -> Array:
        """The standard error of `deviate(t)`."""
        held = jnp.clip(t, self.thresholds[0], self.thresholds[-1])
        return interpolate(held, jnp.asarray(self.thresholds), jnp.asarray(self.errors))

    def for_decisions(self, confidence: float | None) -> Self:
        """The law whose rates are right on average over training sets, or an upper bound."""
        deviates, errors = np.asarray(self.deviates), np.asarray(self.errors)
        if confidence is None:
            # E[Q(z + e·Z)] = Q(z/√(1 + e²)): noise in an estimated tail raises its mean rate.
            target = deviates / np.sqrt(1 + errors**2)
        else:
            target = deviates - float(special.ndtri(confidence)) * errors
        # Where the errors outgrow the deviates the data has run out; the table must still rise.
        middle, least = len(target) // 2, 0.1 * deviates
        rising = np.maximum.accumulate((target - least)[middle:])
        falling = np.minimum.accumulate((target - least)[middle::-1])[:0:-1]
        return replace(self, deviates=np.concatenate([falling, rising]) + least)


class SimulatedEstimate(Pytree):
    """The law of m simulated statistics.

    Attributes:
        values: the statistics in increasing order, `(m,)`.
        levels: the p-value of a statistic that k of them equal or exceed, `(m + 1,)`.
    """

    values: Array
    levels: Array

    def _count_above(self, t: ArrayLike, side: str) -> Array:
        return len(self.values) - jnp.searchsorted(self.values, t, side=side)

    def pvalue(self, t: Array) -> Array:
        """P(T ≥ t), as (k + 1)/(m + 1)."""
        return jnp.asarray(self.levels)[self._count_above(t, "left")]

    def sf(self, t: ArrayLike) -> Array:
        """P(T > t)."""
        return jnp.where(t == jnp.inf, 0, jnp.asarray(self.levels)[self._count_above(t, "right")])

    def deviate(self, t: ArrayLike) -> Array:
        """Q⁻¹(P(T > t)), kept finite."""
        return inverse_tail((self._count_above(t, "right") + 0.5) / len(self.levels))

    def isf(self, probability: ArrayLike) -> Array:
        """The threshold above which p-values are at most this; ∞ if none is."""
        allowed = jnp.searchsorted(self.levels, probability, side="right")
        value = jnp.asarray(self.values)[jnp.maximum(len(self.values) - allowed, 0)]
        return jnp.where(allowed > 0, value, jnp.inf)

    def error(self, t: Array) -> Array:
        """The binomial standard error of `deviate(t)`."""
        rate = (self._count_above(t, "right") + 0.5) / len(self.levels)
        density = jnp.exp(-(self.deviate(t) ** 2) / 2) / float(np.sqrt(2 * np.pi))
        return jnp.sqrt(rate * (1 - rate) / len(self.values)) / density

    def for_decisions(self, confidence: float | None) -> Self:
        """The law itself, or with Clopper and Pearson's upper bounds as its p-values."""
        if confidence is None:
            return self
        size = len(self.values)
        bounds = special.betaincinv(np.arange(size) + 1, size - np.arange(size), confidence)
        return replace(self, levels=np.append(bounds, 1).astype(self.levels.dtype))


Estimate = NormalEstimate | TableEstimate | SimulatedEstimate


# The tail is fitted to at least this many independent windows, and starts where so many remain.
# A short recording, and resampled trials, are counted until fewer do.
_TAIL_WINDOWS, _FEWEST_BEYOND = 10, 4
# So many of the most extreme snapshots are too few to speak for themselves.
RARE = 50
# The normal deviate of a 95% interval.
INTERVAL = 1.96
# What a tail's shape is taken to be before any data is seen. Zero is the exponential's.
_USUAL_SHAPE, _SHAPE_SPREAD, _HEAVIEST_SHAPE = 0.2, 0.2, 0.5


def hop_for(size: int, n: int) -> int:
    """A hop that loses next to nothing against sliding by one, and bounds the work."""
    return max(1, n // 32, (size - n) // 2**17)


def check_windows(name: str, segments: Segments, n: int) -> None:
    """Refuse a recording that is too short to cut into windows."""
    if (count := segments.window_count(n)) < FEWEST_WINDOWS:
        raise ValueError(
            f"Calibrating on blocks needs {FEWEST_WINDOWS} windows of n = {n}, or "
            f"{FEWEST_WINDOWS * n} snapshots, but {name} has {segments.size} to spare, which hold "
            f"{count}. Record more, or choose a smaller n."
        )


def _independent_count(extreme: np.ndarray) -> float:
    """How many independent draws a series of indicators is worth, by Geyer's rule."""
    centred = extreme - extreme.mean()
    if not centred.any():
        return float(FEWEST_WINDOWS)
    spectrum = np.abs(np.fft.rfft(centred, 2 * len(centred))) ** 2
    covariance = np.fft.irfft(spectrum)[: len(centred) // 2 * 2]
    pairs = (covariance[::2] + covariance[1::2]) / covariance[0]
    positive = pairs[: np.argmax(np.append(pairs, 0) <= 0)]
    return max(len(centred) / max(2 * positive.sum() - 1, 1), FEWEST_WINDOWS)


def _shape(excess: np.ndarray, count: float) -> tuple[float, float]:
    """The generalised Pareto shape of sorted excesses, from L-moments, and its standard error."""
    spread = (excess * (2 * (np.arange(len(excess)) + 0.5) / len(excess) - 1)).mean()
    seen = 2 - excess.mean() / spread if spread > 0 else 0.0
    trust = _SHAPE_SPREAD**2 / (_SHAPE_SPREAD**2 + 1 / count)
    usual = _USUAL_SHAPE * min(count / _TAIL_WINDOWS, 1)  # fewer windows reach only the bulk
    shape = np.clip(usual + trust * (seen - usual), 0, _HEAVIEST_SHAPE)
    return float(shape), (trust / count) ** 0.5


def _upper_half(values: np.ndarray, *, exponential: bool) -> tuple[np.ndarray, np.ndarray]:
    """Thresholds at the positive `DEVIATES`, and the errors of those deviates."""
    count = _independent_count(values > np.quantile(values, 0.85))
    tail_rate = min(max(_TAIL_WINDOWS, np.sqrt(count)) / count, 0.25)
    excess = np.maximum(values - np.quantile(values, 1 - tail_rate), 0)
    largest = np.sort(excess)[-max(2, int(tail_rate * len(values))) :]
    shape, shape_error = (0.0, 0.0) if exponential else _shape(largest, tail_rate * count)
    remaining = np.clip(0 if exponential else count / 8, _FEWEST_BEYOND, _TAIL_WINDOWS)
    last_rate = min(remaining / count, tail_rate)

    def scale(shape: float) -> float:
        """The Pareto scale of the excesses over the last quantile that is counted."""
        return excess.mean() / tail_rate * (1 - shape) * (tail_rate / last_rate) ** shape

    deviates = DEVIATES[DEVIATES > 0]
    rates = special.ndtr(-deviates)
    counted = np.maximum(rates, last_rate)
    beyond = np.log(counted / rates)
    rise = scale(shape) * beyond * special.exprel(shape * beyond)
    # The count at the last quantile and the mean excess each add to the variance of a log rate.
    log_variance = ((1 - counted) / counted + beyond**2 / tail_rate) / count
    density = np.exp(-(deviates**2) / 2) / np.sqrt(2 * np.pi)
    errors = np.sqrt(log_variance) * rates / density
    if shape_error and excess.any():
        heavier = shape + shape_error
        heavier_rates = counted * (1 + heavier * rise / scale(heavier)) ** (-1 / heavier)
        errors = np.hypot(errors, deviates + special.ndtri(heavier_rates))
    # A heavier tail of the same mean starts lower, which a doubtful shape must not profit from.
    return np.quantile(values, 1 - counted) + np.maximum(rise, scale(0) * beyond), errors


def law_of_windows(values: np.ndarray, *, exponential: bool = False) -> TableEstimate:
    """Quantiles of statistics in time order, continued by a generalised Pareto tail at each end."""
    finite = values[np.isfinite(values)]
    if np.isnan(values).any() or len(finite) < len(values) / 2:
        raise ValueError(
            "The statistic is not finite on some windows of the recording. Remove the stretches "
            "where it overflows or is undefined."
        )
    held = np.clip(values, finite.min(), finite.max()).astype(float)
    (low, low_errors), (high, high_errors) = (
        _upper_half(side, exponential=exponential) for side in (-held, held)
    )
    largest = np.finfo(values.dtype).max / 4
    thresholds = np.clip(np.concatenate([-low[::-1], high]), -largest, largest)
    table = (thresholds, DEVIATES, np.concatenate([low_errors[::-1], high_errors]))
    return TableEstimate(*(column.astype(values.dtype) for column in table))


def law_of_resampled(values: np.ndarray, n: int, size: int) -> TableEstimate:
    """The law of statistics on n snapshots that were drawn from a recording of `size`."""
    law = law_of_windows(values, exponential=True)
    # The recording's own error in the statistic's mean and spread, were its terms exponential.
    variance = (n + 2 * law.deviates**2) / size
    return replace(law, errors=np.sqrt(law.errors**2 + variance))


def hill_index(largest: np.ndarray) -> float:
    """Hill's estimate of a Pareto tail's shape, from its largest values, the least first."""
    return float(np.log(largest[1:] / largest[0]).mean())


def with_unseen(law: TableEstimate, jumps: np.ndarray, n: int, size: int) -> TableEstimate:
    """The law, with errors that allow for snapshots more extreme than any in the recording.

    The recording's own scatter cannot show those, yet at a small rate one of them may carry a
    window alone. Each of its `size` snapshots adds its entry of `jumps` to the statistic. The
    largest are continued by Hill's Pareto tail, and the interval reaches the rate which that gives.
    """
    count = min(RARE, len(jumps) // 8)
    largest = np.partition(jumps, -count - 1)[-count - 1 :].astype(float)
    if not count or not 0 < largest[0] <= largest.max() < np.inf:
        return law
    hill, depths = hill_index(largest), np.arange(24) + 0.5
    unseen = largest[0] * np.exp(np.minimum(hill * (np.log(count) + depths), 600))
    thresholds, deviates = np.asarray(law.thresholds, float), np.asarray(law.deviates, float)
    rates = special.ndtr(-deviates)
    helped = special.ndtr(-np.interp(thresholds[:, None] - unseen, thresholds, deviates))
    upper = rates + n / size * (helped - rates[:, None]) @ np.exp(-depths)
    reach = (deviates + special.ndtri(upper.clip(1e-300, 0.5))).clip(0) * (deviates > 0)
    return replace(law, errors=np.hypot(law.errors, reach / INTERVAL).astype(law.errors.dtype))


def as_deviates(rates: AnyArray, errors: AnyArray) -> tuple[np.ndarray, np.ndarray]:
    """Rates and their relative errors, as normal deviates and their errors."""
    with np.errstate(all="ignore"):
        deviates = -special.ndtri(np.asarray(rates, float))
        return deviates, np.asarray(errors * rates) * np.sqrt(2 * np.pi) * np.exp(deviates**2 / 2)


def law_of_table(
    thresholds: np.ndarray, deviates: np.ndarray, errors: np.ndarray, dtype: np.dtype
) -> TableEstimate:
    """The law through these rising points. Past them it goes on straight, and ever less certain."""
    is_known = np.isfinite(thresholds) & np.isfinite(deviates)
    if not is_known.any():
        raise ValueError("The statistic is constant under H0, so it has no threshold.")
    t, z = thresholds[is_known].astype(float), np.maximum.accumulate(deviates[is_known])
    inside = np.clip(DEVIATES, z[0], z[-1])
    beyond, held = DEVIATES - inside, np.interp(inside, z, t)
    slope = abs(held - np.interp(inside - np.sign(beyond), z, t))
    table = (
        held + slope * beyond,
        DEVIATES,
        np.interp(inside, z, errors[is_known]) + abs(beyond) / 2,
    )
    return TableEstimate(*(column.astype(dtype) for column in table))


def moved_with(h1: Estimate, old: Estimate, new: Estimate) -> Estimate:
    """The law under H1, once that under H0 has gone from `old` to `new`.

    A signal is taken to add what it did. So the law shifts as H0's median does, and gains any
    variance that H0 has gained.
    """
    levels = special.ndtr([1.0, 0.0, -1.0]).astype(np.float32)
    low, middle, high = np.transpose([np.asarray(law.isf(levels), float) for law in (h1, old, new)])
    own, before, after = (high - low) ** 2
    factor = (1 + max(after - before, 0) / own) ** 0.5 if own > 0 else 1.0

    def moved(values: ArrayLike) -> np.ndarray:
        values = np.asarray(values)
        return np.asarray(
            middle[0] + middle[2] - middle[1] + factor * (values - middle[0]), values.dtype
        )

    if isinstance(h1, NormalEstimate):
        return replace(h1, mean=moved(h1.mean), std=np.asarray(h1.std) * float(factor))
    if isinstance(h1, TableEstimate):
        return replace(h1, thresholds=moved(h1.thresholds))
    return replace(h1, values=moved(h1.values))
