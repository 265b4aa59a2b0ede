"""Distributions of a test statistic."""

from collections.abc import Iterator
from typing import Protocol

import chex
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erfc, ndtr, ndtri
from jax.typing import ArrayLike

from mtjax._base.backend import namespace
from mtjax._base.kernels import count_below
from mtjax._base.pytree import Pytree
from mtjax._base.types import ArrayT

# The normal deviates at which a law is tabulated, out to a tail probability of 10⁻¹⁹.
DEVIATES = np.linspace(-8.875, 8.875, 72)


def tail(z: ArrayLike) -> Array:
    """Q(z), the standard normal tail probability."""
    return ndtr(jnp.negative(z))


def inverse_tail(probability: ArrayLike) -> Array:
    """Q⁻¹, accurate for small probabilities."""
    return -ndtri(probability)


def log_tail(z: Array) -> Array:
    """log Q(z), with a gradient that stays right far out."""
    far = z > 10
    big = jnp.where(far, z, 10)
    v = 1 / big**2
    series = v * (-1 + v * (3 + v * (-15 + v * (105 + v * (-945 + v * 10395)))))
    asymptote = -(big**2) / 2 - jnp.log(big * float(np.sqrt(2 * np.pi))) + jnp.log1p(series)
    near = jnp.log(erfc(jnp.where(far, 0, z) * 0.5**0.5) / 2)
    return jnp.where(far, asymptote, near)


def interpolate(x: Array, xs: Array, ys: Array) -> Array:
    """The broken line through increasing `xs`, with its end segments extended."""
    chex.assert_rank(xs, 1)
    chex.assert_equal_shape([xs, ys])
    right = jnp.clip(count_below(xs, x), 1, len(xs) - 1)
    x0, x1, y0, y1 = xs[right - 1], xs[right], ys[right - 1], ys[right]
    # A segment of no length is a step, taken just past its point.
    step = jnp.where(x > x0, 1e3, 0 * x)
    return y0 + (y1 - y0) * jnp.where(x1 > x0, (x - x0) / jnp.where(x1 > x0, x1 - x0, 1), step)


class Law(Protocol):
    """What a criterion needs of a distribution."""

    def deviate(self, t: ArrayLike) -> Array:
        """Q⁻¹(P(T > t))."""

    def sf(self, t: ArrayLike) -> Array:
        """P(T > t)."""

    def isf(self, probability: ArrayLike) -> Array:
        """The threshold that T exceeds with this probability."""


class Normal(Pytree):
    """The normal law of Theorem 1.

    Args:
        mean: η, `(...)`.
        std: √λ, `(...)`; a root, so that float32 holds it in any units.
    """

    mean: ArrayLike
    std: ArrayLike

    def __iter__(self) -> Iterator[ArrayLike]:
        return iter((self.mean, self.std))

    def deviate(self, t: ArrayLike) -> Array:
        """(t − η)/√λ."""
        return jnp.subtract(t, self.mean) / self.std

    def sf(self, t: ArrayLike) -> Array:
        """P(T > t), as in (23)."""
        return tail(self.deviate(t))

    def isf(self, probability: ArrayLike) -> Array:
        """The threshold that T exceeds with this probability, (41)."""
        deviate = inverse_tail(probability).astype(jnp.result_type(self.mean, self.std))
        return deviate * self.std + self.mean


class Tabulated(Pytree):
    """A law given by its normal deviate at increasing thresholds, linear in between and beyond.

    Args:
        thresholds: t, `(K,)`.
        deviates: Q⁻¹(P(T > t)), `(K,)`.
        errors: the standard error of each deviate, which the finite training set causes.
    """

    thresholds: Array | np.ndarray
    deviates: Array | np.ndarray
    errors: Array | np.ndarray

    def deviate(self, t: ArrayLike) -> Array:
        """Q⁻¹(P(T > t))."""
        return interpolate(jnp.asarray(t), *map(jnp.asarray, (self.thresholds, self.deviates)))

    def sf(self, t: ArrayLike) -> Array:
        """P(T > t)."""
        return tail(self.deviate(t))

    def isf(self, probability: ArrayLike) -> Array:
        """The threshold that T exceeds with this probability."""
        table = map(jnp.asarray, (self.deviates, self.thresholds))
        return interpolate(inverse_tail(probability).astype(self.deviates.dtype), *table)


def placements(t0: ArrayT, t1: ArrayT) -> ArrayT:
    """The share of t0 that lies below each of t1, with ties as halves. Its mean is the AUC."""
    xp, t0 = namespace(t0, t1), namespace(t0).sort(t0)
    return (xp.searchsorted(t0, t1, "left") + xp.searchsorted(t0, t1, "right")) / (2 * len(t0))
