"""Learning ψ = Σ g_d(log s)·(β − c)^d, with each profile g_d piecewise linear between knots.

ψ is linear in the profiles' values at the knots, so one ridge solve gives the most deflection.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mtjax._base.backend import namespace
from mtjax._base.types import AnyArray
from mtjax._base.windows import Windows
from mtjax._clutter.cells import Observed

# The share of H1 in the covariance. With H0's alone, a feature that noise never shows runs away.
_H1_SHARE = 0.3
# The penalty on rough profiles, over the number of independent observations.
_ROUGHNESS = 25.0
# A snapshot of pure signal scores this share of what the ANMF gives it, in standard deviations of
# the statistic, and no fewer than `_CLEAR` of them if the ANMF comes near that.
_PURE_SHARE, _CLEAR = 0.25, 8.0
_OUTERMOST = 0.002


class Averaging(NamedTuple):
    """How the statistic averages its terms."""

    n: int
    dependent: bool
    cfar: bool

    def window_means(self, values: AnyArray) -> AnyArray:
        """Means over sliding windows if snapshots are dependent, and otherwise the values."""
        if not self.dependent:
            return values
        return Windows.by_quarters(min(self.n, len(values) // 8)).means(values)

    def spread(self, values: AnyArray) -> AnyArray:
        """The standard deviation of the mean of n values."""
        return self.window_means(values).std(0) / (1 if self.dependent else self.n**0.5)

    def independent(self, size: int) -> float:
        """About how many independent observations so many snapshots give."""
        return max(size / self.n, 8) if self.dependent else size

    def levels(self, level: AnyArray) -> AnyArray:
        """The levels as the profiles see them: with `cfar`, over the median of their trial."""
        if not self.cfar:
            return level
        xp, length = namespace(level), min(self.n, len(level))
        count = len(level) // length
        medians = xp.median(level[: count * length].reshape(count, length), 1)
        return level - medians[np.minimum(np.arange(len(level)) // length, count - 1)]


def place_knots(level: AnyArray, independent: float) -> AnyArray:
    """Knots that are spread partly by the levels' quantiles, and partly evenly between them."""
    xp, count = namespace(level), int(np.clip(independent ** (1 / 3), 4, 12))
    outermost = min(max(_OUTERMOST, 8 / len(level)), 0.1)
    grid = np.linspace(0, 1, 257)
    quantiles = xp.quantile(level, outermost + (1 - 2 * outermost) * grid) + 0.1 * (grid - 0.5)
    position = grid + (quantiles - quantiles[0]) / (quantiles[-1] - quantiles[0])
    return xp.interp(xp.linspace(0, 2, count), position, quantiles).astype(level.dtype)


def hats(level: AnyArray, knots: AnyArray) -> AnyArray:
    """Each knot's weight in the interpolation at these levels, `(N, J)`."""
    xp, index = namespace(level, knots), np.arange(len(knots), dtype=level.dtype)
    position = xp.interp(level, knots, index).astype(level.dtype)
    return xp.maximum(1 - abs(position[:, None] - index[None]), 0)


def terms(observed: Observed, knots: AnyArray, gains: AnyArray) -> AnyArray:
    """ψ for each snapshot and cell, `(N, K)`, from the profiles `gains`, `(D, J, K)`."""
    weights = hats(observed.level, knots)
    total = weights @ gains[-1]
    for gain in gains[-2::-1]:
        total = total * observed.excess + weights @ gain
    return total


class FeatureMoments(NamedTuple):
    """What the ridge solve needs of the features under both hypotheses."""

    mean0: AnyArray
    gap: AnyArray  # μ₁ − μ₀
    cov0: AnyArray
    cov: AnyArray  # mixed from both


def _moments(
    observed: Observed, knots: AnyArray, degrees: range, averaging: Averaging, weight: AnyArray
) -> tuple[AnyArray, AnyArray]:
    xp, basis = namespace(observed.level), hats(averaging.levels(observed.level), knots)
    features = xp.concatenate([basis * observed.excess[:, None] ** d for d in degrees], 1)
    if weight is not None:
        mean = weight @ features
        centred = (features - mean[None]) * weight[:, None]
        return mean, centred.T @ centred * len(weight)
    features = averaging.window_means(features)
    mean = features.mean(0)
    features = features - mean[None]
    return mean, features.T @ features / len(features)


def feature_moments(
    h0: Observed,
    h1: Sequence[Observed],
    knots: AnyArray,
    degrees: range,
    averaging: Averaging,
    weights: tuple[AnyArray, AnyArray] = (None, None),
) -> FeatureMoments:
    """The features' gap and covariance in one cell, under an MT-function's weights if given."""
    mean0, cov0 = _moments(h0, knots, degrees, averaging, weights[0])
    means, covs = zip(
        *(_moments(h, knots, degrees, averaging, weights[1]) for h in h1), strict=True
    )
    cov = (1 - _H1_SHARE) * cov0 + _H1_SHARE * sum(covs) / len(covs)
    return FeatureMoments(mean0, sum(means) / len(means) - mean0, cov0, cov)


def _penalised(moments: FeatureMoments, degrees: range, independent: float) -> AnyArray:
    """The covariance, with a pull towards the ANMF: g₁ constant, and no other profile."""
    xp, count = namespace(moments.cov), len(moments.gap) // len(degrees)
    steps = np.diff(np.eye(count), axis=0)
    sizes = xp.diagonal(moments.cov).reshape(len(degrees), count).sum(1) + 1e-12
    rough = xp.kron(xp.diag(sizes), steps.T @ steps)
    plain = xp.kron(xp.diag(sizes * (np.array(degrees) != 1)), np.eye(count))
    floor = xp.kron(xp.diag(sizes), np.eye(count))
    return moments.cov + _ROUGHNESS / independent * (rough + plain / count) + 1e-5 * floor


def _as_profiles(solved: AnyArray, degrees: range) -> AnyArray:
    used = solved.reshape(len(degrees), -1)
    return namespace(solved).concatenate([0 * used[: degrees[0]], used])


def best_profiles(moments: FeatureMoments, degrees: range, independent: float) -> AnyArray:
    """The profiles of most deflection, `(D, J)`."""
    cov = _penalised(moments, degrees, independent)
    return _as_profiles(namespace(cov).linalg.solve(cov, moments.gap), degrees)


def _multipliers(gram: np.ndarray, shortfall: np.ndarray) -> np.ndarray:
    """λ ≥ 0 with gram·λ ≥ shortfall, and equality where λ > 0, by Murty's pivoting."""
    active, found = np.zeros(len(gram), bool), np.zeros(len(gram))
    for _ in range(20 * len(gram)):
        found[:] = 0
        found[active] = np.linalg.solve(gram[active][:, active], shortfall[active])
        wrong = np.where(active, found < 0, gram @ found < shortfall)
        if not wrong.any():
            break
        active[wrong.argmax()] ^= True
    return np.maximum(found, 0)


def guarded_profiles(
    moments: FeatureMoments,
    degrees: range,
    averaging: Averaging,
    *,
    independent: float,
    chance: float,
    guarded: np.ndarray,
) -> np.ndarray:
    """`best_profiles` among those under which pure signal stands out at each `guarded` knot.

    A loud signal looks like an outlier, which the best profiles for a weak one may ignore.
    """
    count, cov = len(guarded), _penalised(moments, degrees, independent)
    pure = np.hstack([np.eye(count) * (1 - chance) ** d for d in degrees]) - moments.mean0
    anmf = np.repeat(np.array(degrees) == 1, count).astype(float)

    def spread(weights: np.ndarray) -> float:
        variance = weights @ moments.cov0 @ weights / (1 if averaging.dependent else averaging.n)
        return float(max(variance, 1e-30) ** 0.5)

    reach = pure[0] @ anmf / spread(anmf)
    needed = max(_PURE_SHARE * reach, min(_CLEAR, 1.15 * reach))
    best = solved = np.linalg.solve(cov, moments.gap)
    if spread(best) < 1e-9:  # the hypotheses are the same
        return _as_profiles(anmf, degrees)
    moves = np.linalg.solve(cov, pure[guarded].T)
    for _ in range(3):  # the spread grows as the floor is met
        shortfall = needed * spread(solved) - pure[guarded] @ best
        solved = best + moves @ _multipliers(pure[guarded] @ moves, shortfall)
    return _as_profiles(solved / spread(solved), degrees)


def levelled(
    gains: np.ndarray, h0: Observed, knots: np.ndarray, averaging: Averaging
) -> np.ndarray:
    """The profiles, scaled so that each cell's statistic has mean 0 and variance 1 under H0.

    High quantiles would level skewed laws better in training, but do not hold on later clutter.
    """
    values = terms(h0, knots, gains)
    centre, unit = values.mean(0), averaging.spread(values)
    gains = gains.copy()
    gains[0] -= centre
    return gains / np.where(unit > 0, unit, 1)


def with_loud_knot(
    gains: np.ndarray, h0: Observed, knots: np.ndarray, chance: np.ndarray, averaging: Averaging
) -> tuple[np.ndarray, np.ndarray]:
    """Levelled profiles and their knots, continued to levels that the noise never reached.

    There β alone decides, and pure signal scores the same in every cell. β must pass what the
    noise shows, and √(q/p), which a source in a sidelobe does not.
    """
    pure = sum(gain[-1] * (1 - chance) ** d for d, gain in enumerate(gains))
    usual = h0.excess.mean(0) + 3 * averaging.spread(h0.excess)
    pivot = np.clip(usual, chance**0.5 - chance, 0.75 * (1 - chance))
    slope = max(np.median(pure), 2 * _CLEAR) / (1 - chance - pivot)
    loud = np.zeros_like(gains[:, :1])
    loud[0], loud[1] = -slope * pivot, slope
    return np.concatenate([gains, loud], 1), np.append(knots, knots[-1] + 2).astype(knots.dtype)
