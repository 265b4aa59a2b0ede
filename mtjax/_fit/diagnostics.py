"""Tests of what the method assumes about the training data."""

from typing import Any, NamedTuple

import jax
import numpy as np

from mtjax._core.families import MTFunction
from mtjax._core.weighted import Pairs
from mtjax._fit.checks import thin
from mtjax._fit.robust import channel_scales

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
    return float(sums @ sums / (len(sums) * length * (1 - length / len(running))))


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
    terms = weight * (score - weight @ score / weight.sum())
    return serial_dependence([terms, np.abs(terms), weight], n)


def is_improper(x: np.ndarray) -> bool:
    """Whether centred complex snapshots clearly have a pseudo-covariance.

    Blocks of directions are compared with each other, which neither heavy tails nor dependence
    within a block can mislead.
    """
    blocks = 32
    x = x[: len(x) // blocks * blocks].astype(complex)
    if not len(x):
        return False
    x /= channel_scales(thin(x, 256))
    x /= np.maximum(np.abs(x).max(1, keepdims=True), 1e-300)
    x = x.reshape(blocks, -1, x.shape[1])
    pseudo = (x.transpose(0, 2, 1) @ x).reshape(blocks, -1)
    agreement = (pseudo @ pseudo.conj().T).real[np.triu_indices(blocks, 1)]
    return bool(agreement.sum() > 7 * np.sqrt((agreement**2).sum()))


def is_blind(u: MTFunction, signals: np.ndarray, x: np.ndarray) -> bool:
    """Whether adding any of the signals leaves the weights alone, throughout u's family."""
    x = thin(x, 64)
    peaks = np.abs(signals).max(0)
    steps = (signals[:, peaks > 0] / peaks[peaks > 0]).T * np.median(np.abs(x - x[::-1]))
    moved = np.stack([x, *(x + step for step in steps)])
    generator = np.random.default_rng(0)
    nudges = [generator.normal(0, 0.1, np.shape(leaf)) for leaf in jax.tree.leaves(_params(u))]
    log_weights = np.asarray(_nudged_log_weight(u, nudges, moved))
    log_weights = log_weights[:, np.isfinite(log_weights).all(0)]
    if not log_weights.size:
        return False
    change = np.abs(log_weights[1:] - log_weights[0]).max(0)
    return bool(np.median(change) <= 1e-3 * np.median(np.abs(np.diff(log_weights[0]))))


def parameter_count(u: MTFunction) -> int:
    """How many real numbers the family tunes."""
    return sum(leaf.size * (1 + (leaf.dtype.kind == "c")) for leaf in jax.tree.leaves(_params(u)))


@jax.jit
def params_of(u: MTFunction) -> Any:
    """`u.params`, in one compiled call."""
    return u.params


def _params(u: MTFunction) -> Any:
    return jax.eval_shape(params_of, u)


@jax.jit
def _nudged_log_weight(u: MTFunction, nudges: list[Any], x: Any) -> Any:
    leaves, tree = jax.tree.flatten(u.params)
    params = jax.tree.unflatten(
        tree, [leaf + nudge for leaf, nudge in zip(leaves, nudges, strict=True)]
    )
    return u.with_params(params).log_weight(x)
