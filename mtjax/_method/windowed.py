"""The statistic (18) on sliding windows, each of which normalises its own weights."""

from typing import NamedTuple

import jax.numpy as jnp

from mtjax._base.backend import constant, namespace
from mtjax._base.kernels import row_sums
from mtjax._base.rows import Windows
from mtjax._base.types import AnyArray, Index
from mtjax._method.laws import Normal
from mtjax._method.weighted import Pairs, padded_law, weight_of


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


def window_statistics(pairs: Pairs, windows: Windows, *, empty: float) -> AnyArray:
    """The statistic on each window of a series of pairs, or `empty` where it has no weight."""
    sums = windows.reduce(WeightedSums.of(*map(windows.split, pairs)), WeightedSums.merge)
    xp, is_empty = namespace(sums), sums.mass == 0
    return xp.where(is_empty, empty, sums.total / xp.where(is_empty, 1, sums.mass))


def long_run_law(pairs: Pairs, n: int, size: Index, trial: AnyArray = None) -> Normal:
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
