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
from mtjax._base.pytree import Pytree, replace
from mtjax._method.laws import Normal, Tabulated, interpolate, inverse_tail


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
