"""Whether the snapshots of a recording depend on each other in time."""

from typing import NamedTuple

import numpy as np

from mtjax._base.recordings import thin
from mtjax._method.weighted import Pairs

# Standard errors that count as evidence. Independent data crosses it in about 3 of 10⁴ fits.
_EVIDENCE = 4.2
_SMALLEST_EFFECT = 0.05


class Dependence(NamedTuple):
    """The variance of sums of neighbours over what independence would give, where most telling."""

    found: bool
    ratio: float

    def __str__(self) -> str:
        if not self.found:
            return "the snapshots show no serial dependence"
        return f"the snapshots depend on each other in time (variance ratio {self.ratio:.3g})"


def variance_ratio(running: np.ndarray, length: int) -> float:
    """Bartlett's estimate, from the cumulative sum of a series of mean 0 and variance 1."""
    sums = running[length:] - running[:-length]
    return float(
        np.einsum("n,n->", sums, sums) / (len(sums) * length * (1 - length / len(running)))
    )


def serial_dependence(series: list[np.ndarray], n: int) -> Dependence:
    """Test each series, winsorised, for correlation within windows of several lengths."""
    ratios = []
    for values in series:
        sample = np.sort(thin(values, 512))
        values = np.clip(values, sample[len(sample) // 10], sample[-1 - len(sample) // 10])
        if not np.isfinite(values).all() or values.min() == values.max():
            continue
        values = values.astype(float) - values.mean(dtype=float)
        running, size, length = np.cumsum(values / values.std()), len(values), 2
        while length <= min(max(n, 64), size // 8):
            ratio = variance_ratio(running, length)
            # The ratio is close to a scaled χ², whose cube root is close to normal.
            spread = np.sqrt(2 * (2 * length - 1) * (length - 1) / (3 * length * size)) / 3
            significant = abs(np.cbrt(ratio) - 1 + spread**2) > _EVIDENCE * spread
            if significant and abs(ratio - 1) > _SMALLEST_EFFECT:
                ratios.append(ratio)
            length *= 3
    return Dependence(bool(ratios), max(ratios, key=lambda r: abs(np.log(r + 1e-12)), default=1.0))


def pair_dependence(pairs: Pairs, n: int) -> Dependence:
    """The dependence of u·(ψ − η), of its size and of u. A slow texture shows in the last two."""
    log_weight, score = map(np.asarray, pairs)
    weight = np.exp(log_weight - log_weight.max())
    score = np.where(weight > 0, score, 0).astype(float)
    terms = weight * (score - np.einsum("n,n->", weight, score) / weight.sum())
    return serial_dependence([terms, np.abs(terms), weight], n)
