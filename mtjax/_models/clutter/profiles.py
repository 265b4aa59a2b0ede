"""Learning ψ = Σ g_d(log s)·(β − c)^d, with each profile g_d piecewise linear between knots.

ψ is linear in the profiles' values at the knots, so one ridge solve gives the most deflection. The
constants were tuned on simulated compound-Gaussian noise and on IPIX run 30.
"""

from typing import NamedTuple

import numpy as np

from mtjax._base.backend import constant, iterate, namespace, select, while_loop
from mtjax._base.kernels import median
from mtjax._base.pytree import is_traced
from mtjax._base.rows import Windows, widened
from mtjax._base.types import AnyArray, AnyBool, AnyNumber
from mtjax._models.clutter.score import Observed, hat_functions, terms

# A short recording is cut into at least so many windows, even if they are then shorter than n.
_FEWEST_WINDOWS = 8
# Beyond so many snapshots a statistic is near enough to normal for deflection to judge it.
_FEW_SNAPSHOTS = 16


class Averaging(NamedTuple):
    """How the statistic averages n terms.

    An observation is one snapshot if they are independent, and otherwise the mean over a window.
    """

    n: int
    dependent: bool
    cfar: bool

    def takes_power_law(self, mismatch: AnyNumber) -> AnyBool:
        """Whether the score is to be `power_law`: for one snapshot, or for a few of a target that
        may be mostly off its vector, whose β alone would not stand out."""
        if self.cfar or is_traced(self.n) or self.n > _FEW_SNAPSHOTS:
            return np.False_
        return np.True_ if self.n == 1 else mismatch >= 0.5

    def observations(self, size: int) -> float:
        """About how many independent observations so many snapshots give."""
        return max(size / self.n, _FEWEST_WINDOWS) if self.dependent else size

    @property
    def per_decision(self) -> int:
        """How many observations the statistic averages."""
        return 1 if self.dependent else self.n

    def deviations(self, terms: AnyArray, weight: AnyArray) -> tuple[AnyArray, AnyArray]:
        """The weighted mean of each column of `(N, K)`, and rows R for which RᵀR is the covariance
        of one observation, as in (25) and (26)."""
        if self.dependent:
            windows = Windows.by_quarters(min(self.n, len(terms) // _FEWEST_WINDOWS))
            terms, weight = windows.means(terms), windows.means(weight)
        weight = weight / weight.sum()
        mean = weight @ terms
        return mean, (terms - mean[None]) * (weight * len(weight) ** 0.5)[:, None]

    def law(self, terms: AnyArray, weight: AnyArray) -> tuple[AnyArray, AnyArray]:
        """The statistic's mean and standard deviation, for each column of terms."""
        mean, rows = self.deviations(terms, weight)
        variance = namespace(rows).einsum("nk,nk->k", rows, rows) / self.per_decision
        return mean, (variance + 1e-30) ** 0.5

    def levels(self, level: AnyArray) -> AnyArray:
        """The levels as the profiles see them: with `cfar`, less the median of their trial."""
        if not self.cfar:
            return level
        length = len(level) if is_traced(self.n) else min(self.n, len(level))
        medians = median(Windows(length, 1, 1).split(level))
        return level - medians[np.minimum(np.arange(len(level)) // length, len(medians) - 1)]


# The share of H1 in the covariance. With H0's alone, a feature that noise never shows runs away.
_H1_SHARE = 0.3
# The penalty on rough profiles, over the number of independent observations.
_ROUGHNESS = 25.0
# A snapshot of pure signal scores this share of what the ANMF gives it, in standard deviations of
# the statistic, and no fewer than `_CLEAR` of them if the ANMF comes near that.
_PURE_SHARE, _CLEAR = 0.25, 8.0
# The share of the levels that lies beyond each outer knot, so that there are rows to learn it from.
_OUTERMOST = 0.002
# γ of sᵞ·β, between the ANMF's 0 and the AMF's 1. More finds loud targets, and suffers from spikes.
# It is the first of these for a target on its vector, and nears the second as `mismatch` nears 1.
_EXPONENTS = 0.25, 0.6
# Their number grows as the cube root of the observations, as a histogram's bins do.
_FEWEST_KNOTS, MOST_KNOTS = 4, 12


def place_knots(level: AnyArray, observations: float) -> AnyArray:
    """Knots that are spread partly by the levels' quantiles, and partly evenly between them."""
    xp, count = namespace(level), int(np.clip(observations ** (1 / 3), _FEWEST_KNOTS, MOST_KNOTS))
    outermost, grid = min(max(_OUTERMOST, 8 / len(level)), 0.1), np.linspace(0, 1, 257)
    # Snapshots at a coarse converter's resting value have no level, and go with the lowest knot.
    has_level = level > level.min()
    level = xp.maximum(level, xp.where(has_level, level, level.max()).min() - 1)
    # The slope keeps the knots apart where the level is constant.
    quantiles = xp.quantile(level, outermost + (1 - 2 * outermost) * grid) + 0.1 * (grid - 0.5)
    position = grid + (quantiles - quantiles[0]) / (quantiles[-1] - quantiles[0])
    return xp.interp(np.linspace(0, 2, count), position, quantiles).astype(level.dtype)


class Basis(NamedTuple):
    """The features hat_j(log s)·(β − c)^d of which ψ is a sum, and how they are averaged."""

    knots: AnyArray
    degrees: range
    averaging: Averaging

    def moments(self, seen: Observed, weight: AnyArray) -> tuple[AnyArray, AnyArray]:
        """The features' mean and covariance, for snapshots in one cell."""
        hats = hat_functions(self.averaging.levels(seen.level), self.knots)
        features = namespace(hats).concatenate([hats * seen.excess**d for d in self.degrees], 1)
        mean, rows = self.averaging.deviations(features, weight)
        return widened(mean), widened(rows.T @ rows)

    def penalised(self, cov: AnyArray, observations: float) -> AnyArray:
        """The covariance, with a pull towards the ANMF: g₁ constant, and no other profile."""
        xp, count = namespace(cov), len(self.knots)
        steps, identity = np.diff(np.eye(count), axis=0), np.eye(count)
        rough = np.kron(np.eye(len(self.degrees)), steps.T @ steps)
        other = np.kron(np.diag(np.array(self.degrees) != 1), identity / count)
        penalty = _ROUGHNESS / observations * (rough + other) + 1e-5 * np.eye(len(cov))
        sizes = xp.diagonal(cov).reshape(-1, count).sum(1) + 1e-12
        return cov + xp.repeat(sizes, count)[:, None] * penalty.astype(cov.dtype)


class FeatureMoments(NamedTuple):
    """The features' means and covariances under both hypotheses."""

    mean0: AnyArray
    cov0: AnyArray
    mean1: AnyArray
    cov1: AnyArray


def _multipliers(gram: AnyArray, shortfall: AnyArray, applies: AnyArray) -> AnyArray:
    """λ ≥ 0 with gram·λ ≥ shortfall where that `applies`, and equality where λ > 0.

    Murty's pivoting finds where λ > 0. That choice is discrete, and the rest is a linear solve.
    """
    xp, index, known = namespace(gram, shortfall), np.arange(len(gram)), constant((gram, shortfall))

    def solve(active: AnyArray, gram: AnyArray, shortfall: AnyArray) -> AnyArray:
        system = xp.where(active[None] & active[:, None], gram, xp.eye(len(gram), dtype=gram.dtype))
        return xp.linalg.solve(system, xp.where(active, shortfall, 0))

    def pivot(state: tuple[AnyArray, ...]) -> tuple[AnyArray, ...]:
        active, wrong, count = state
        active = active ^ (wrong & (index == wrong.argmax()))
        found = solve(active, *known)
        return active, applies & xp.where(active, found < 0, known[0] @ found < known[1]), count + 1

    start: tuple[AnyArray, ...] = (index < 0, applies & (known[1] > 0), np.zeros((), np.int32))
    active = while_loop(lambda state: state[1].any() & (state[2] < 20 * len(gram)), pivot, start)[0]
    return xp.maximum(solve(active, gram, shortfall), 0)


def best_profiles(
    basis: Basis, moments: FeatureMoments, observations: float, excess: AnyArray, loud: AnyArray
) -> AnyArray:
    """The profiles of most deflection, `(D, J)`, under which a strong signal stands out.

    Its β − c is `excess`, and it must score high at each knot that is `loud`. It looks like an
    outlier, which the profiles for a weak signal might ignore.
    """
    xp, (mean0, cov0, mean1, cov1), count = namespace(moments), moments, len(loud)
    cov = basis.penalised((1 - _H1_SHARE) * cov0 + _H1_SHARE * cov1, observations)
    identity = xp.eye(count, dtype=cov.dtype)
    pure = xp.hstack([identity * excess**d for d in basis.degrees]) - mean0[None]
    anmf = np.repeat(np.array(basis.degrees) == 1, count).astype(cov.dtype)

    def spread(values: AnyArray) -> AnyArray:
        return xp.maximum(values @ cov0 @ values / basis.averaging.per_decision, 1e-30) ** 0.5

    deflection = pure[0] @ anmf / spread(anmf)
    needed = xp.maximum(_PURE_SHARE * deflection, xp.minimum(_CLEAR, 1.15 * deflection))
    moves = xp.linalg.solve(cov, xp.vstack([pure, mean1 - mean0]).T)
    best, gram = moves[:, -1], pure @ moves[:, :-1]

    def lifted(last: AnyArray) -> tuple[AnyArray, AnyBool]:
        shortfall = needed * spread(last) - pure @ best
        return best + moves[:, :-1] @ _multipliers(gram, shortfall, loud), np.False_

    solved = iterate(lifted, best, 3)  # the spread grows as the floor is met
    are_the_same = spread(best) < 1e-9
    used = select(are_the_same, anmf, solved / spread(solved)).reshape(-1, count)
    return xp.pad(used, [(basis.degrees[0], 0), (0, 0)])


def power_law(basis: Basis, null_share: AnyArray, mismatch: AnyNumber) -> AnyArray:
    """The profiles of sᵞ·β, `(D, J, K)`, in cells where β has the mean `null_share`, `(K,)`.

    With few snapshots the threshold lies in one snapshot's tail, where learned profiles level off,
    and rank real targets, which are loud and off their vector, at random.
    """
    xp, knots, (low, high) = namespace(basis.knots, null_share, mismatch), basis.knots, _EXPONENTS
    exponent = xp.asarray(low + (high - low) * mismatch, knots.dtype)
    gain = xp.exp(exponent * (knots - knots[len(knots) // 2]))[:, None] + 0 * null_share[None]
    return xp.stack([gain * null_share[None], gain, 0 * gain][: basis.degrees.stop])


def standardised(basis: Basis, gains: AnyArray, h0: Observed, weight: AnyArray) -> AnyArray:
    """The profiles, scaled so that each cell's statistic has mean 0 and variance 1 under H0.

    High quantiles would level skewed laws better in training, but do not hold on later clutter.
    """
    mean, std = basis.averaging.law(terms(h0, basis.knots, gains), weight)
    return namespace(gains).concatenate([gains[:1] - mean[None, None], gains[1:]]) / std[None, None]


def extended_past_the_noise(
    basis: Basis,
    gains: AnyArray,
    h0: Observed,
    weight: AnyArray,
    null_share: AnyArray,
    mismatch: AnyNumber,
) -> tuple[AnyArray, AnyArray]:
    """The knots and standardised profiles, with one more knot at a level that noise never reached.

    There β alone decides, and pure signal scores the same in every cell. β must pass what the
    noise shows, and √(q/p), which a source in a sidelobe does not. `mismatch` lowers that.
    """
    xp, room = namespace(gains), 1 - null_share
    pure = xp.stack([gains[d, -1] * room**d for d in range(len(gains))]).sum(0)
    mean, std = basis.averaging.law(h0.excess, weight)
    target = (1 - mismatch) * room
    pivot = xp.minimum(
        xp.maximum(mean + 3 * std, (1 - mismatch) * (null_share**0.5 - null_share)), 0.75 * target
    )
    height = xp.maximum(median(pure), 2 * _CLEAR)
    slope = xp.maximum(height, median(_CLEAR * (room - pivot) / (target - pivot))) / (room - pivot)
    last = xp.stack([-slope * pivot, slope, 0 * slope])[: len(gains), None]
    return xp.append(basis.knots, basis.knots[-1] + 2), xp.concatenate([gains, last], 1)
