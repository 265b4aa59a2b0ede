"""Whether the snapshots of a recording depend on each other in time."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mtjax._base.arrays import energies
from mtjax._base.backend import fetch, namespace
from mtjax._base.rows import column_medians, excerpt, thin, widened
from mtjax._base.types import AnyArray, AnyBool, AnyNumber
from mtjax._method.weighted import Pairs

# So many rows show a variance that is off by 5% at a lag of 60.
_MOST_ROWS = 2**20
# Standard errors that count as evidence. Independent data crosses it in about 3 of 10⁴ fits.
EVIDENCE = 4.2
# A variance that is off by less moves a false-alarm rate of 10⁻³ by under a third.
_SMALLEST_EFFECT = 0.05


class Dependence(NamedTuple):
    """The variance of sums of neighbours over what independence would give, where most telling."""

    found: AnyBool
    ratio: AnyNumber

    def __str__(self) -> str:
        if not self.found:
            return "the snapshots show no serial dependence"
        if math.isnan(self.ratio):
            return "the test uses the order of the samples in a window"
        return (
            "the snapshots depend on each other in time (a sum of neighbours has "
            f"{self.ratio:.3g} times the variance that independent ones would give)"
        )


# For a test that must see whole windows, whatever the snapshots are like.
IN_ORDER = Dependence(np.True_, np.nan)


def variance_ratio(running: AnyArray, length: int) -> AnyArray:
    """Bartlett's estimate, from the cumulative sum of a series of mean 0 and variance 1."""
    sums = running[length:] - running[:-length]
    return energies(sums) / (len(sums) * length * (1 - length / len(running)))


def _running_sum(values: AnyArray) -> AnyArray:
    """The cumulative sum of the series, winsorised at a tenth and standardised. NaN if constant."""
    xp = namespace(values)
    sample = xp.sort(thin(values, 512))
    low, high = sample[len(sample) // 10], sample[-1 - len(sample) // 10]
    values = (widened(xp.clip(values, low, high)) - low) / (high - low)
    return xp.cumsum((values - values.mean()) / values.std())


def serial_dependence(series: Sequence[AnyArray], n: int, evidence: float = EVIDENCE) -> Dependence:
    """Test each series for correlation within windows of several lengths. They have one size."""
    xp, size = namespace(series), len(series[0])
    lengths = [2 * 3**k for k in range(20) if 2 * 3**k <= min(max(n, 64), size // 8)]
    if not lengths:
        return Dependence(np.False_, 1.0)
    with np.errstate(all="ignore"):
        sums = [_running_sum(values) for values in series]
        ratios = xp.asarray([[variance_ratio(running, k) for k in lengths] for running in sums])
    # The ratio is close to a scaled χ², whose cube root is close to normal.
    spread = np.sqrt([[2 * (2 * k - 1) * (k - 1) / (3 * k * size) for k in lengths]]) / 3
    is_clear = abs(xp.cbrt(ratios) - 1 + spread**2) > evidence * spread
    ratios = xp.where(is_clear & (abs(ratios - 1) > _SMALLEST_EFFECT), ratios, 1).ravel()
    return Dependence((ratios != 1).any(), ratios[abs(xp.log(ratios + 1e-12)).argmax()])


def pair_dependence(pairs: Pairs, n: int) -> Dependence:
    """The dependence of u·(ψ − η), of its size and of u. A slow texture shows in the last two."""
    log_weight, score = fetch(pairs)
    xp = namespace(log_weight, score)
    weight = xp.exp(log_weight - log_weight.max())
    score = widened(xp.where(weight > 0, score, 0))
    terms = weight * (score - (weight * score).sum() / weight.sum())
    return serial_dependence([terms, abs(terms), weight], n)


def snapshot_dependence(x: AnyArray, n: int, evidence: float = EVIDENCE) -> Dependence:
    """The dependence of each channel, of its size, and of the largest size in a snapshot."""
    most = min(_MOST_ROWS, 8 * _MOST_ROWS // x.shape[1])
    x = excerpt(x, max(most, 16 * n))
    centred = x - column_medians(thin(x, 2**16))[None]
    sizes = namespace(x).abs(centred)
    return serial_dependence([sizes.max(1), *centred.real.T, *sizes.T], n, evidence)
