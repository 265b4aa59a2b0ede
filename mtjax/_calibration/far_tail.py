"""The far tail of a weighted mean of independent snapshots, by convolution.

At a small α, one outlier along the signal can carry a window over the threshold, and it is far
rarer than any training snapshot. But in spherical noise a snapshot's direction is uniform whatever
its length. So for the paper's tests, the snapshots that favour H1 most are replaced by a quadrature
over the training lengths and all directions.
"""

from typing import NamedTuple

import jax
import numpy as np

from mtjax._base.arrays import as_array, real_parts
from mtjax._base.compiling import quick_jit
from mtjax._base.imports import special
from mtjax._base.overrides import has_fast_form
from mtjax._base.rows import thin
from mtjax._base.types import HostRecording
from mtjax._calibration.estimates import (
    RARE,
    TableEstimate,
    as_deviates,
    hill_index,
    law_of_table,
    with_unseen,
)
from mtjax._method.scores import LinearScore, ProjectedScore
from mtjax._method.statistic import MTTest, is_weighted_mean
from mtjax._method.weighted import Pairs
from mtjax._method.window_test import Test

# The quadrature's nodes: in the length, and in the share of it that lies across the signals.
_LENGTHS, _SHARES = 128, 1024
# A budget of time: about ten seconds.
_MOST_ROWS = 2**20
# Spherical noise fails each of 13 checks this often.
_SIGNIFICANCE = 1e-4
# The convolution's rounding is a hundredth of the rate at this deviate, 10⁻¹².
_LAST_DEVIATE = 7.0
# What the quadrature, the grids and the table add to a rate's relative error.
_NUMERICAL_ERROR = 0.1

_pairs_of = quick_jit(MTTest.pairs)


class _Polar(NamedTuple):
    """Snapshots about the mean of H0, in real coordinates.

    Attributes:
        axes: an orthogonal matrix, whose first `rank` rows span the signals.
        lengths: the squared length of each snapshot.
        across: the share of that which lies across the signals.
    """

    centre: np.ndarray
    axes: np.ndarray
    rank: int
    lengths: np.ndarray
    across: np.ndarray

    @classmethod
    def of(cls, x: HostRecording, centre: np.ndarray, signals: np.ndarray) -> "_Polar":
        w, span = x - centre.astype(np.result_type(centre, float)), signals.T
        if w.dtype.kind == "c":
            w, span = real_parts(w), real_parts(np.vstack([span, 1j * span]))
        _, values, axes = np.linalg.svd(np.vstack([span.real, span.imag]).astype(float))
        rank = int((values > 1e-5 * values[0]).sum())
        lengths, along = (w**2).sum(1), ((w @ axes[:rank].T) ** 2).sum(1)
        return cls(centre, axes, rank, lengths, np.maximum(1 - along / lengths, 0))

    @property
    def beta(self) -> tuple[float, float]:
        """The parameters of the Beta law of `across`, for uniform directions."""
        return (len(self.axes) - self.rank) / 2, self.rank / 2

    def looks_uniform(self) -> bool:
        """Whether `across` passes Kolmogorov's test and has no outlier, in all snapshots and in
        the longest."""
        places = special.betainc(*self.beta, self.across[np.argsort(-self.lengths)])
        for count in len(places) // np.array([1, 8, 64, 512]):
            ordered = np.sort(places[: max(count, 1)])
            gap = abs(ordered - (np.arange(len(ordered)) + 0.5) / len(ordered)).max()
            chances = special.kolmogorov(len(ordered) ** 0.5 * gap), len(ordered) * ordered[0]
            if not np.min(chances) > _SIGNIFICANCE:
                return False
        return True

    def quadrature(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Snapshots that reach far into the tails, their probabilities, and for each the chance
        of a longer one. Past the longest in training, the lengths follow Hill's Pareto tail."""
        deviates = np.broadcast_arrays(
            -4 + 11.5 * (np.arange(_LENGTHS)[:, None] + rng.random(_SHARES)) / _LENGTHS,
            -7.5 + 11.5 * (np.arange(_SHARES) + 0.5) / _SHARES,
        )
        mass = np.exp(-(deviates[0] ** 2 + deviates[1] ** 2) / 2).ravel()
        longer = special.ndtr(-deviates[0]).ravel()
        across = np.tile(special.betaincinv(*self.beta, special.ndtr(deviates[1][0])), _LENGTHS)
        ordered = np.sort(self.lengths)[::-1]
        rank, hill = longer * len(ordered), hill_index(ordered[RARE::-1])
        lengths = ordered[rank.astype(int)] * np.maximum(1 / rank, 1) ** hill
        w = rng.standard_normal((len(mass), len(self.axes)))
        for part, share in ((w[:, : self.rank], 1 - across), (w[:, self.rank :], across)):
            part *= np.sqrt(lengths * share / (part**2).sum(1))[:, None]
        w, p = w @ self.axes, len(self.centre)
        x = self.centre + (w if w.shape[1] == p else w[:, :p] + 1j * w[:, p:])
        return x, mass / mass.sum(), longer


def chances(log_size: np.ndarray, sign: np.ndarray, mass: np.ndarray, n: int) -> np.ndarray:
    """For each atom ±exp(log_size), the chance that it and n − 1 random ones have a positive sum.

    No one grid holds weights of all sizes. So the sums are taken scale by scale, each grid for
    those whose largest term is within a factor of 8 of its own.
    """
    found, active = np.zeros(len(mass)), np.arange(len(mass))
    for _ in range(48):
        size = np.exp(log_size[active] - log_size[active].max())
        cells, own, is_small = 1024 * sign[active] * size, mass[active], size < 1 / 8
        found[active] += _with_others(cells, own, n - 1)
        active, cells, own = active[is_small], cells[is_small], own[is_small]
        if not len(active):
            return found
        coarse = _with_others(cells, own, n - 1)
        if own.sum() ** n < 1e-3 * (mass @ found):  # a finer grid could change nothing
            return found
        found[active] -= coarse
    # Weights that are still unresolved lie so far apart that the largest term decides.
    order = active[np.argsort(log_size[active])]
    is_largest = np.diff(np.cumsum(mass[order]) ** n, prepend=0)
    found[order] += (sign[order] > 0) * is_largest / mass[order]
    return found


def _with_others(cells: np.ndarray, mass: np.ndarray, count: int) -> np.ndarray:
    """P(cell + Σ > 0), for a sum Σ of `count` of these atoms, whose masses may add up to less."""
    if not count:
        return (cells > 0) * 1.0
    mean = mass @ cells / mass.sum()
    spread = (count * (mass @ (cells - mean) ** 2 / mass.sum() + 1)) ** 0.5
    length = 2 ** int(np.ceil(np.log2(24 * spread + 16 * abs(cells).max())))
    below = np.floor(cells).astype(int)
    share = cells - below
    one = np.bincount(below % length, mass * (1 - share), length)
    one += np.bincount((below + 1) % length, mass * share, length)
    # The circular convolution is read about the sum's mean.
    first = round(count * mean) - length // 2
    total = np.roll(np.fft.irfft(np.fft.rfft(one) ** count), -first)
    above = np.cumsum(total[::-1])[::-1] - total / 2
    return np.interp(-cells, first + np.arange(length), above)


class _Atoms(NamedTuple):
    """Weights and scores: of `size` training snapshots, and then of the quadrature's nodes."""

    log_weight: np.ndarray
    score: np.ndarray
    size: int
    mass: np.ndarray
    longer: np.ndarray

    @classmethod
    def of(cls, pairs: Pairs, nodes: Pairs, mass: np.ndarray, longer: np.ndarray) -> "_Atoms":
        log_weight, score = np.concatenate([pairs, nodes], 1, dtype=float)
        score = np.where(log_weight > -np.inf, score, 0)
        log_weight = np.maximum(log_weight - log_weight.max(), -1e30)
        return cls(log_weight, score, len(pairs.score), mass, longer)

    def terms(self, threshold: float) -> list[np.ndarray]:
        """u·(ψ − t) of the snapshots and of the nodes. T > t where n of them sum to more than 0."""
        return np.split(np.exp(self.log_weight) * (self.score - threshold), [self.size])

    def agree(self, threshold: float) -> bool:
        """Whether the snapshots' largest terms are as frequent as the nodes say."""
        (seen, drawn), ranks = self.terms(threshold), np.array([1, 3, 10, RARE, 4 * RARE])
        expected = [self.size * self.mass[drawn >= value].sum() for value in np.sort(seen)[-ranks]]
        return bool((abs(special.gammainc(ranks, expected) - 0.5) < 0.5 - _SIGNIFICANCE / 2).all())

    def rate(self, threshold: float, n: int) -> tuple[float, float]:
        """P(T > threshold), and its relative error by the delta method."""
        seen, drawn = self.terms(threshold)
        cut = np.partition(seen, -RARE)[-RARE] if len(drawn) else np.inf
        count, is_rare = np.count_nonzero(seen < cut), drawn >= cut
        mass = np.append(np.full(count, (1 - self.mass[is_rare].sum()) / count), self.mass[is_rare])
        kept = np.append(seen < cut, is_rare)
        excess = self.score[kept] - threshold
        log_size = self.log_weight[kept] + np.log(np.maximum(abs(excess), 1e-300))
        chance = chances(log_size, np.sign(excess), mass, n)
        rate = mass @ chance
        common, nodes = np.split(mass * (chance / rate - 1), [count])
        # A training length brings all its nodes with it. Those beyond count as one more, and
        # share the error of Hill's index.
        rank = self.longer[is_rare] * self.size
        by_length = np.bincount(np.log2(np.maximum(2 * rank, 1)).astype(int), nodes, 1)
        counts = 2.0 ** np.maximum(np.arange(len(by_length)) - 1, 0)
        variance = common @ common + by_length**2 @ (1 / counts)
        variance += (nodes @ np.log(np.minimum(rank, 1))) ** 2 / RARE
        return rate, np.hypot(n * variance**0.5, _NUMERICAL_ERROR)


def _spherical_atoms(test: MTTest, x: HostRecording, pairs: Pairs, middle: float) -> _Atoms | None:
    """The pairs with the quadrature's nodes, unless the test or the noise does not allow them."""
    if not has_fast_form(test.score, ProjectedScore) or len(pairs.score) < 10 * RARE:
        return None
    signals = np.asarray(test.signals())
    centre = signals[:, 0] * isinstance(test.score, LinearScore)
    if x.dtype.kind != "c" and not centre.imag.any():
        centre = centre.real
    polar = _Polar.of(x, centre + np.zeros((), x.dtype), signals)
    if not polar.beta[0] or not polar.looks_uniform():
        return None
    drawn, mass, longer = polar.quadrature(np.random.default_rng(0))
    nodes = jax.device_get(_pairs_of(test, as_array(drawn.astype(x.dtype))))
    atoms = _Atoms.of(pairs, nodes, mass, longer)
    return atoms if atoms.agree(middle) else None


def far_law(
    test: Test, x: HostRecording, pairs: Pairs | None, n: int, law: TableEstimate, inflation: float
) -> tuple[TableEstimate, bool] | None:
    """`law` with its upper half found anew, and whether the noise was taken to be spherical. None
    if the statistic is no weighted mean over single snapshots.

    Args:
        test: the statistic.
        x: independent snapshots under H0.
        pairs: the test's, on snapshots like those that it was not tuned on; None if it was
            not tuned on x.
        n: snapshots in a decision.
        law: the statistic's, by a method that holds in the bulk.
        inflation: the factor that cross-fitting puts on standard errors.
    """
    if not is_weighted_mean(test):
        return None
    x = thin(x, _MOST_ROWS)
    pairs = _pairs_of(test, as_array(x)) if pairs is None else pairs
    seen: Pairs = jax.tree.map(lambda part: thin(np.asarray(part), _MOST_ROWS), pairs)
    columns, nothing = (law.thresholds, law.deviates, law.errors), np.empty(0)
    table = np.array(columns, float).T[: len(law.deviates) // 2 + 1].tolist()
    middle = table[-1][0]
    with np.errstate(all="ignore"):
        spherical = _spherical_atoms(test, x, seen, middle)
        atoms = spherical or _Atoms.of(
            seen, jax.tree.map(lambda part: part[:0], seen), nothing, nothing
        )
        while table[-1][1] < _LAST_DEVIATE and len(table) < 2 * len(law.deviates):
            # The next point aims a third of a deviate further on.
            (t0, z0, _), (t1, z1, _) = table[-2:]
            threshold = t1 + (t1 - t0) / max(3 * (z1 - z0), 0.5)
            deviate, error = as_deviates(*np.array(atoms.rate(threshold, n)))
            if not deviate < _LAST_DEVIATE + 0.5:
                break
            table.append([threshold, deviate, error * inflation])
        thresholds, deviates, errors = np.transpose(table)
        found = law_of_table(thresholds, deviates, errors, law.thresholds.dtype)
        if spherical:
            return found, True
        jumps = atoms.terms(middle)[0] / (n * np.exp(atoms.log_weight).mean())
        return with_unseen(found, jumps, n, atoms.size), False
