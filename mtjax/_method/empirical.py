"""A smooth law of any statistic, from its values on windows.

Its slopes come from a table of quantiles, each a weighted mean of neighbouring order statistics.
The weights depend on ranks alone, so no bandwidth is estimated, and heavy tails do no harm.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri
from jax.typing import ArrayLike
from jaxtyping import Float

from mtjax._base.arrays import as_array
from mtjax._base.pytree import Pytree, is_traced
from mtjax._base.sharding import auto_sharded
from mtjax._base.warn import warn
from mtjax._method.laws import Normal, interpolate, inverse_tail, tail

# The ranks fall into bins, each so many standard errors of a rank wide, and a quantile is a mean
# over neighbouring bins with these weights. Wider ones would steady its gradient, and blur a gap.
_BIN, _KERNEL = 1.25, (1, 2, 3, 4, 3, 2, 1)
# A quantile is counted only if so many statistics lie beyond it.
FEWEST_BEYOND = 10
_FEWEST = 2 * FEWEST_BEYOND
# How far the table may stray from the counted rate, as it would at a gap or a tie.
_MOST_BLUR = 0.01
# The normal law's deviates past the last quantile.
_FURTHER = np.array([0.02, 0.1, 0.25, 0.5, 1, 2, 4, 8])


def _with_slope_of(smooth: Array, value: Array) -> Array:
    """The value, whose own slope is that of one window, with the table's."""
    return lax.stop_gradient(value) + (smooth - lax.stop_gradient(smooth))


class Empirical(Pytree):
    """The law of m statistics."""

    _ordered: Float[Array, " m"]
    _normal: Normal
    _thresholds: Float[Array, " K"]
    _deviates: Float[Array, " K"]

    def deviate(self, t: ArrayLike) -> Array:
        """Q⁻¹(P(T > t))."""
        return _deviate(self, jnp.asarray(t))

    def sf(self, t: ArrayLike) -> Array:
        """P(T > t)."""
        return tail(self.deviate(t))

    def isf(self, probability: ArrayLike) -> Array:
        """The threshold that T exceeds with this probability."""
        count = self._ordered.shape[-1]
        least = 1.0 if is_traced(probability) else float(np.asarray(probability).min())
        if 0 < least * count < FEWEST_BEYOND * (1 - 1e-6):
            warn(
                f"{count:,} windows are too few to show a rate of {least:.3g}, so the threshold "
                "comes from their mean and variance, as if the statistic were normal. The power "
                f"may then be too high. Use {FEWEST_BEYOND / least:,.0f} windows or more, or a "
                "larger alpha."
            )
        return _quantile(self, jnp.asarray(probability, self._ordered.dtype))


@jax.jit
@auto_sharded
def _deviate(law: Empirical, t: Array) -> Array:
    ordered, thresholds, deviates = law._ordered, law._thresholds, law._deviates
    # Read from above, statistics that tie with t do not exceed it.
    smooth = -interpolate(-t, -thresholds[::-1], -deviates[::-1])
    counted = 1 - jnp.searchsorted(ordered, t, "right").astype(smooth.dtype) / len(ordered)
    low, high = (inverse_tail((counted + blur).clip(0, 1)) for blur in (_MOST_BLUR, -_MOST_BLUR))
    return _with_slope_of(smooth, smooth.clip(low, high))


@jax.jit
@auto_sharded
def _quantile(law: Empirical, probability: Array) -> Array:
    ordered, thresholds, deviates = law._ordered, law._thresholds, law._deviates
    least = FEWEST_BEYOND / len(ordered)
    shown = probability.clip(least, 1 - least)
    ranks = jnp.arange(len(ordered), dtype=ordered.dtype)
    counted = jnp.interp((1 - shown) * ranks[-1], ranks, ordered)
    quantile = _with_slope_of(interpolate(inverse_tail(shown), deviates, thresholds), counted)
    beyond = law._normal.isf(probability)
    quantile = jnp.where(probability < least * (1 - 1e-6), jnp.maximum(beyond, quantile), quantile)
    return jnp.where(probability > 1 - least, jnp.minimum(beyond, quantile), quantile)


def _bin_edges(count: int) -> np.ndarray:
    """The first rank of each bin, and then the end. The arcsine evens out a rank's error."""
    bins = max(round(math.pi * count**0.5 / _BIN), len(_KERNEL) + 1)
    return np.round(count * np.sin(np.linspace(0, np.pi / 2, bins + 1)) ** 2).astype(int)


def _smoothed(values: Float[Array, " m"], edges: np.ndarray) -> Float[Array, " K"]:
    """The kernel's means of sorted values."""
    sizes = np.diff(edges)
    bins = jnp.repeat(np.arange(len(sizes)), sizes, total_repeat_length=len(values))
    sums = jax.ops.segment_sum(values, bins, len(sizes), indices_are_sorted=True)
    count = len(sizes) - len(_KERNEL) + 1
    total = sum(weight * sums[k : k + count] for k, weight in enumerate(_KERNEL))
    means = total / np.convolve(sizes, _KERNEL, "valid").astype(values.dtype)
    # Rounding must not part a mean from values that all tie.
    lowest, highest = values[edges[:count]], values[edges[-count:] - 1]
    return jnp.where(lowest == highest, lowest, means)


def _mean_and_deviation(values: Float[Array, " m"]) -> tuple[Array, Array]:
    """Without overflow, and with a gradient where all the values are the same."""
    unit = lax.stop_gradient(jnp.maximum(abs(values).max(), jnp.finfo(values.dtype).tiny * 2**20))
    scaled = values * (1 / unit)
    variance = jnp.maximum(scaled.var(), jnp.finfo(values.dtype).eps ** 2)
    return unit * scaled.mean(), unit * jnp.sqrt(variance)


@jax.jit
@auto_sharded
def empirical_law(statistics: Float[Array, " m"]) -> Empirical:
    """`empirical`, unchecked."""
    count, dtype = len(statistics), statistics.dtype
    largest = float(jnp.finfo(dtype).max) / (64 * count)
    ordered = jnp.sort(jnp.clip(statistics, -largest, largest))
    median = lax.stop_gradient(ordered[count // 2])
    centred = ordered - median + 0 * ordered[-1]  # a NaN is sorted last, and spoils them all
    edges = _bin_edges(count)
    thresholds = _smoothed(centred, edges)
    # The same means of normal quantiles leave a normal law without any bias.
    deviates = _smoothed(ndtri((jnp.arange(count, dtype=dtype) + 0.5) / count), edges)

    mean, deviation = _mean_and_deviation(centred)
    below = deviates[0] - _FURTHER[::-1].astype(dtype)
    above = deviates[-1] + _FURTHER.astype(dtype)
    lower = jnp.minimum(mean + deviation * below, thresholds[0])
    upper = jnp.maximum(mean + deviation * above, thresholds[-1])
    thresholds = jnp.concatenate([lower, thresholds, upper]) + median
    deviates = jnp.concatenate([below, deviates, above])
    return Empirical(ordered, Normal(mean + median, deviation), thresholds, deviates)


def empirical(statistics: ArrayLike) -> Empirical:
    """A smooth law of any statistic, from its values on m windows, `(m,)`.

    A criterion takes one for each hypothesis, and gives the power or the risk that counting would,
    to 0.01, with a gradient from the windows near the threshold. It is pure, so a loop of your own
    can tune any test by it.

    It shows rates down to 10/m. Beyond that it is the normal law of the windows' mean and variance,
    though never under what they have shown, and it warns if it is asked for such a threshold.

    Returns:
        A law with `sf(t)` and `isf(probability)`.

    Example:
        >>> t0, t1 = jax.random.exponential(jax.random.key(0), (2, 20_000))
        >>> power = mt.NeymanPearson(0.01).power(mt.empirical(t0), mt.empirical(9 * t1))
        >>> round(float(power), 1)  # exactly 0.599; normal laws give 0.74
        0.6
    """
    values = as_array(statistics)
    if values.ndim != 1 or len(values) < _FEWEST or values.dtype.kind == "c":
        raise ValueError(
            f"empirical takes one real statistic for each of {_FEWEST} windows or more, (m,), but "
            f"got {values.dtype}{list(values.shape)}. Pass test(windows); for several laws, use "
            "jax.vmap."
        )
    if not is_traced(values) and np.isnan(np.asarray(values)).any():
        raise ValueError("Some statistics are NaN. Keep only the valid windows, or mend the test.")
    return empirical_law(values)
