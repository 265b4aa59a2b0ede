"""Self-normalised weighted averages, on trials and on sliding windows."""

import math
from typing import NamedTuple

import chex
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Inexact

from mtjax._base.arrays import cast_like, saturate
from mtjax._base.backend import constant, namespace
from mtjax._base.kernels import apart_on_gpu, row_sums
from mtjax._base.pytree import is_traced
from mtjax._base.rows import Windows
from mtjax._base.types import AnyArray, ArrayT, Index, PerTrial, Series, Trial, Trials
from mtjax._method.laws import Normal

# A statistic and its effective sample size.
Evaluation = tuple[PerTrial, PerTrial]


class Moments(NamedTuple):
    """An MT-mean, `(..., p)`, and an MT-covariance, `(..., p, p)`."""

    mean: Inexact[Array, "*batch p"]
    cov: Inexact[Array, "*batch p p"]


class Pairs(NamedTuple):
    """log u and ψ at each snapshot, `(..., N)` each: all that a test needs of the data."""

    log_weight: Series
    score: Series


def is_negligible(shifted: ArrayT) -> ArrayT:
    """Far below rounding a log weight counts as −∞, which bounds its products in the gradient."""
    return shifted < 4 * math.log(jnp.finfo(shifted.dtype).eps)


def weight_of(shifted: ArrayT) -> ArrayT:
    """The exponential of a relative log weight, or zero where that is negligible."""
    xp = namespace(shifted)
    return xp.where(is_negligible(shifted), 0, xp.exp(shifted))


def relative_weights(log_weight: ArrayT) -> ArrayT:
    """u over its largest value along the last axis."""
    shifted = log_weight - constant(log_weight.max(-1, keepdims=True))
    return weight_of(shifted)


def normalise(log_weight: Series) -> Series:
    """The weights (14)."""
    weight = relative_weights(log_weight)
    return weight / weight.sum(-1, keepdims=True)


def effective_size(weight: Series) -> PerTrial:
    """Kish's effective sample size, (Σw)²/Σw²."""
    return weight.sum(-1) ** 2 / (weight**2).sum(-1)


def floor_mass(floor: Array, n: int, top: AnyArray) -> Array:
    """κn, for weights that were divided by exp(top)."""
    most = math.log(jnp.finfo(top.dtype).max) - 8  # beyond it the statistic is zero anyway
    return cast_like(floor, top) * n * jnp.exp(jnp.minimum(-top, most))


def weighted_mean(pairs: Pairs, floor: Array | None = None) -> Evaluation:
    """Σuψ/(Σu + κn) over the last axis, and the effective sample size of u. κ is the floor."""
    chex.assert_equal_rank(pairs)
    chex.assert_equal_shape_suffix(pairs, 1)
    xp, (log_weight, score) = namespace(pairs), pairs
    top = constant(log_weight.max(-1))
    top = apart_on_gpu(top) if is_traced(top) else top
    if floor is not None:  # a window without any weight then gives zero
        top = xp.maximum(top, xp.finfo(top.dtype).min)
    weight = weight_of(log_weight - top[..., None])
    total = (weight * xp.where(weight == 0, 0, score)).sum(-1)
    mass = weight.sum(-1)
    if floor is None:
        return total / mass, effective_size(weight)
    size = mass**2 / xp.maximum((weight**2).sum(-1), 1)
    return total / (mass + floor_mass(floor, score.shape[-1], top)), size


def floored(pairs: Pairs, floor: Array | None) -> Pairs:
    """The pairs whose plain weighted mean has this floor: weights u + κ, and scores uψ/(u + κ)."""
    if floor is None:
        return pairs
    xp = namespace(pairs, floor)
    log_floor = xp.log(xp.asarray(floor, pairs.score.dtype))
    log_weight = xp.logaddexp(pairs.log_weight, log_floor)
    share = weight_of(pairs.log_weight - log_weight)
    return Pairs(log_weight, share * xp.where(share == 0, 0, pairs.score))


def centred(weight: Series, x: Trials) -> tuple[Array, Array]:
    """The weighted mean of the rows of x, and the rows less it; zero where weightless."""
    # Measuring from a row of the data keeps an offset out of the sums, and a constant exact.
    index = jnp.argmax(weight, -1)[..., None, None]
    x = saturate(x)
    origin = lax.stop_gradient(jnp.take_along_axis(x, index, -2))
    weightless = weight[..., None] == 0
    x = jnp.where(weightless, 0, x - origin)
    shift = jnp.einsum("...n,...np->...p", weight, x, precision="highest")
    return origin[..., 0, :] + shift, jnp.where(weightless, 0, x - shift[..., None, :])


def weighted_moments(weight: Series, x: Trials) -> Moments:
    """(12) and (13) for normalised weights."""
    chex.assert_shape(weight, x.shape[:-1])
    mean, x = centred(weight, x)
    weighted = weight[..., None] * x
    return Moments(mean, jnp.einsum("...np,...nq->...pq", weighted, x.conj(), precision="highest"))


def fluctuations(pairs: Pairs) -> tuple[Array, Array, Array]:
    """η̂, and the terms φ̂·(ψ − η̂) as a scale and values of order one."""
    chex.assert_equal_shape(pairs)
    weight = normalise(pairs.log_weight)
    score = jnp.where(weight == 0, 0, pairs.score)
    mean = (weight * score).sum(-1)
    terms = weight * (score - mean[..., None])
    scale = lax.stop_gradient(jnp.abs(terms).max(-1))
    scale = jnp.maximum(scale, jnp.finfo(scale.dtype).tiny * 2**20)
    return mean, scale, terms * (1 / scale[..., None])


def normal_law(pairs: Pairs, n: float | Array) -> Normal:
    """(25) and the root of (26)."""
    mean, scale, terms = fluctuations(pairs)
    # A constant score has no spread, and the root has no gradient there.
    square = jnp.maximum((terms**2).sum(-1), jnp.finfo(terms.dtype).eps)
    return Normal(mean, scale * jnp.sqrt(square * (terms.shape[-1] / n)))


def padded_law(pairs: Pairs, n: float, size: Index) -> Normal:
    """`normal_law` of so many pairs, which weightless ones follow."""
    return normal_law(pairs, n * float(len(pairs.score)) / cast_like(size, pairs.score))


class WeightedSnapshots(NamedTuple):
    """Snapshots, `(N, p)`, with the log of their weights."""

    x: Trial
    log_weight: Series


class WeightedSums(NamedTuple):
    """Σwψ, Σw and Σw² over stretches of snapshots, where w is u over exp(top)."""

    total: AnyArray
    mass: AnyArray
    square: AnyArray
    top: AnyArray

    @classmethod
    def of(cls, log_weight: AnyArray, score: AnyArray) -> "WeightedSums":
        """The sums over the last axis."""
        xp = namespace(log_weight, score)
        top = constant(xp.maximum(log_weight.max(-1), xp.finfo(log_weight.dtype).min))
        weight = weight_of(log_weight - top[..., None])
        terms = (weight * xp.where(weight == 0, 0, score), weight, weight**2)
        total, mass, square = row_sums(*terms) if xp is jnp else (term.sum(-1) for term in terms)
        return cls(total, mass, square, top)

    def mean(self, floor: Array | None, n: int) -> Evaluation:
        """`weighted_mean` of the n snapshots that these are the sums of."""
        total, mass, square = map(jnp.asarray, self[:3])
        if floor is None:
            return total / mass, mass**2 / square
        size = mass**2 / jnp.where(mass == 0, 1, square)
        return total / (mass + floor_mass(floor, n, self.top)), size

    def on_scale(self, top: AnyArray) -> "WeightedSums":
        """The same sums for a larger `top`."""
        gain = weight_of(self.top - top)
        total = gain * namespace(gain).where(gain == 0, 0, self.total)
        return WeightedSums(total, gain * self.mass, gain**2 * self.square, top)

    def merge(self, other: "WeightedSums") -> "WeightedSums":
        """The sums over both stretches."""
        top = namespace(self).maximum(self.top, other.top)
        a, b = self.on_scale(top), other.on_scale(top)
        return WeightedSums(a.total + b.total, a.mass + b.mass, a.square + b.square, top)


def window_statistics(pairs: Pairs, windows: Windows, *, empty: float) -> Series:
    """The statistic on each window of a series of pairs, or `empty` where it has no weight."""
    sums = windows.reduce(WeightedSums.of(*map(windows.split, pairs)), WeightedSums.merge)
    xp, is_empty = namespace(sums), sums.mass == 0
    return xp.where(is_empty, empty, sums.total / xp.where(is_empty, 1, sums.mass))


def long_run_law(pairs: Pairs, n: int, size: Index, trial: AnyArray | None = None) -> Normal:
    """The mean and long-run deviation of the statistic, from overlapping windows of a series.

    Linearising, as (26) does, would credit u with suppressing whole loud stretches, which no
    decision can do. Pairs past `size` are padding, and no window spans two values of `trial`.
    """
    windows = Windows.by_quarters(min(n, len(pairs.score) // 4))
    values = window_statistics(pairs, windows, empty=jnp.inf)
    starts = windows.starts(len(pairs.score))
    is_whole = starts + windows.rows <= size
    if trial is not None:
        is_inside = is_whole & (trial[starts] == trial[starts + windows.rows - 1])
        is_whole = jnp.where(is_inside.sum() > 1, is_inside, is_whole)
    log_weight = jnp.where(is_whole & (values != jnp.inf), jnp.zeros_like(values), -jnp.inf)
    return padded_law(Pairs(log_weight, values), n / windows.rows, is_whole.sum())
