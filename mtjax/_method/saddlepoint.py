"""The saddlepoint approximation to the law of the statistic."""

from collections.abc import Callable
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax

from mtjax._base import loops
from mtjax._base.arrays import matmul
from mtjax._base.options import check_positive
from mtjax._base.pytree import as_tree
from mtjax._base.sharding import auto_sharded
from mtjax._base.types import Index, RecordingLike, Trial
from mtjax._method.families import MTFunction
from mtjax._method.laws import DEVIATES, Tabulated
from mtjax._method.scores import Score
from mtjax._method.transform import pairs_of, snapshots_for
from mtjax._method.weighted import Pairs, fluctuations, normalise

_STEP = float(DEVIATES[1] - DEVIATES[0])
# Enough for bisection alone to use up the digits of a float64.
_MOST_ITERATIONS = 60
# Far beyond any table, in units of the largest term, and still finite in a float32 gradient.
_FARTHEST = 1e15
# Below this the series for expm1 is exact to rounding, and above it the difference nearly is.
_SMALL = 0.25


class _Tilt(NamedTuple):
    """The sample reweighted by exp(s·y), which gives its snapshots the probabilities q."""

    cgf: Array  # K(s)
    mean: Array  # K′(s)
    variance: Array  # K″(s)
    square: Array  # Σq²
    weight: Array  # Σq·weight


def _expm1(x: Array) -> Array:
    """exp(x) − 1, in a form that vectorises where XLA's own does not."""
    is_small = abs(x) < _SMALL
    near, series = jnp.where(is_small, x, 0), jnp.ones_like(x)
    for k in range(6 if x.dtype == jnp.float32 else 12, 1, -1):
        series = 1 + series * near * (1 / k)
    return jnp.where(is_small, near * series, jnp.exp(x) - 1)


class _Terms(NamedTuple):
    """The sample's y; a table of 1, y, y² and the weights, with zeros as padding; and y's
    largest."""

    y: Array
    table: Array
    top: Array

    @classmethod
    def of(cls, y: Array, weight: Array, is_real: Array) -> "_Terms":
        table = jnp.stack([is_real, y, y * y, weight])
        return cls(y, table, lax.stop_gradient(y).max())

    def tilt(self, s: Array, size: Array) -> _Tilt:
        """The sample under the tilt s. Sums are products with the table, which XLA vectorises."""
        shift = lax.stop_gradient(jnp.maximum(s * self.top - 20, 0))
        # expm1 keeps K accurate near zero, where n·K is all that counts.
        excess = _expm1(s * self.y - shift)
        mean_excess, e = matmul(self.table[0], excess) / size, excess + self.table[0]
        mass = size * (1 + mean_excess)
        _, mean, second, weight = matmul(self.table, e) / mass
        return _Tilt(
            shift + jnp.log1p(mean_excess), mean, second - mean**2, matmul(e, e) / mass**2, weight
        )


def _solve(terms: _Terms, s: Array, n: Array, size: Array) -> Array:
    """The positive root of K′ from the guess s, or zero if there is none. Its derivative is that
    of the implicit function."""
    known, known_n, known_size = lax.stop_gradient((terms, n, size))

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        """Newton's method in a bracket."""
        s, low, high, _, count = state
        tilt = known.tilt(s, known_size)
        # No looser: one huge outlier swells the variance, and would end the search early.
        found = known_n * tilt.mean**2 < 1e-6 * tilt.variance
        low, high = jnp.where(tilt.mean < 0, s, low), jnp.where(tilt.mean < 0, high, s)
        newton = s - tilt.mean / tilt.variance
        inside = found | (newton > low) & (newton < jnp.minimum(high, 4 * s))
        s = jnp.where(inside, newton, jnp.minimum((low + high) / 2, 4 * s))
        return s, low, high, found, count + 1

    def search(_: object, s: Array) -> Array:
        start: tuple[Array, ...] = (s, 0 * s, jnp.full_like(s, jnp.inf), s < 0, jnp.zeros((), int))
        s, _, _, found, _ = loops.while_loop(
            lambda c: ~c[3] & (c[4] < _MOST_ITERATIONS), step, start
        )
        return jnp.where(found & (s > 0), s, 0)

    def divide(slope: Callable[[Array], Array], value: Array) -> Array:
        return value / _positive(slope(jnp.ones_like(s)))

    return lax.custom_root(lambda s: terms.tilt(s, size).mean, s, search, divide)


def _positive(value: Array) -> Array:
    """The value if it is positive, and otherwise 1, which keeps NaN out of a gradient."""
    return jnp.where(value > 0, value, 1)


def _upper_half(
    terms: Array, weight: Array, ceiling: Array, n: Array, size: Array
) -> tuple[Array, ...]:
    """Thresholds above the mean, about `_STEP` deviates apart, with deviates and their errors.

    With y = terms − t·weight, T > t exactly when n draws of y have a positive sum. No draw
    passes `ceiling`, so the steps shrink towards it.
    """

    is_real = (jnp.arange(len(terms)) < size.astype(int)).astype(terms.dtype)

    @jax.checkpoint
    def advance(
        state: tuple[Array, ...], stride: Array
    ) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        t, s, w, z, error, spacing, alive = state
        next_t = jnp.minimum(t + stride * spacing, (t + ceiling) / 2)
        y = terms - next_t * weight
        shifted = _Terms.of(y, weight, is_real)
        guess = jnp.where(s > 0, s * (1 + stride / jnp.maximum(w, stride)), next_t)
        s = _solve(shifted, lax.stop_gradient(jnp.where(alive, guess, -1)), n, size)
        tilt = shifted.tilt(s, size)
        w, v = jnp.sqrt(_positive(-2 * n * tilt.cgf)), s * jnp.sqrt(_positive(n * tilt.variance))
        next_z = w + jnp.log(_positive(v) / w) / w
        # By the delta method: log P ≈ n·K, and K is the log of a sample mean.
        variance = (n / w) ** 2 * (tilt.square - 1 / size)
        next_error = jnp.sqrt(jnp.maximum(variance, n / size))
        next_spacing = w / _positive(n * s * tilt.weight)
        alive &= (s > 0) & (tilt.cgf < 0) & (tilt.variance > 0) & (next_t > t)
        alive &= jnp.isfinite(next_z + next_error + next_spacing)
        # Past the reach of the sample, the table goes on straight and ever less certain.
        t = jnp.where(alive, next_t, t + stride * spacing)
        z = jnp.where(alive, next_z, z + stride)
        error = jnp.where(alive, next_error, error + stride / 2)
        spacing = jnp.where(alive, jnp.minimum(next_spacing, 8 * spacing), spacing)
        return (t, s, w, z, error, spacing, alive), (t, z, error)

    zero = jnp.zeros((), terms.dtype)
    strides = jnp.full(len(DEVIATES) // 2, _STEP, terms.dtype).at[0].set(_STEP / 2)
    start: tuple[Array, ...] = (
        zero,
        zero,
        zero,
        zero,
        jnp.sqrt(n / size),
        lax.rsqrt(n),
        jnp.ones((), bool),
    )
    return loops.scan(advance, start, strides)[1]


def saddlepoint_law(pairs: Pairs, n: int | Array, count: Index) -> Tabulated:
    """The law of the statistic on n independent draws from the first `count` pairs, `(N,)` each.

    Any others are weightless padding.
    """
    chex.assert_rank(pairs, 1)
    chex.assert_equal_shape(pairs)
    mean, scale, terms = fluctuations(pairs)
    size = jnp.asarray(count, terms.dtype)
    rms = jnp.sqrt(jnp.maximum((terms**2).sum() / size, jnp.finfo(terms.dtype).eps ** 2))
    weight, n = normalise(pairs.log_weight) * size, jnp.asarray(n, terms.dtype)
    unit = rms * size

    def half(sign: Array) -> tuple[Array, ...]:
        top = jnp.where(weight > 0, sign * pairs.score, -jnp.inf).argmax()
        highest = sign * (pairs.score[top] - mean)
        ceiling = jnp.minimum(highest, scale * _FARTHEST) * (1 / scale) / unit
        return _upper_half(sign * terms / rms, weight, ceiling, n, size)

    t, z, error = lax.map(half, jnp.array([-1, 1], terms.dtype))

    def mirrored(halves: Array, sign: int) -> Array:
        return jnp.concatenate([sign * halves[0, ::-1], halves[1]])

    # A few dominant snapshots can make the approximation dip. The smaller deviate is kept.
    ramp = 1e-3 * jnp.asarray(DEVIATES, terms.dtype)
    deviates = lax.cummin(mirrored(z, -1) - ramp, reverse=True) + ramp
    return Tabulated(mean + mirrored(t, -1) * (scale * unit), deviates, mirrored(error, 1))


def saddlepoint(u: MTFunction, score: Score, x: RecordingLike, n: int) -> Tabulated:
    """The law of the statistic on `n` independent snapshots like the rows of x, `(N, p)`.

    It replaces `asymptotics` where the tails matter. T > t exactly when Σ u·(ψ − t) > 0, and
    that sum's tail comes from Barndorff-Nielsen's formula on the empirical cumulant generating
    function. It works under `jit`, `vmap` and `grad`, so `criterion.loss(law0, law1)` tunes the
    power at a small n, where the normal law can be far off.

    Returns:
        A law with `sf(t)` and `isf(probability)`, which the criteria accept.

    Example:
        >>> x = jax.random.normal(jax.random.key(0), (50_000, 2), jnp.complex64)
        >>> law = mt.saddlepoint(mt.Constant(), mt.EnergyScore([1.0, 0.0]), x, n=20)
        >>> round(float(law.isf(1e-3)), 1)  # exactly 1.835; the normal law gives 1.69
        1.8
    """
    check_positive("n", n)
    score = as_tree(score)
    x = snapshots_for(u, score, x)
    if x.ndim != 2:
        raise ValueError(f"Expected one recording, (N, p), but got {x.shape}. Use jax.vmap.")
    return _saddlepoint(u, score, x, n)


@jax.jit
@auto_sharded
def _saddlepoint(u: MTFunction, score: Score, x: Trial, n: int) -> Tabulated:
    return saddlepoint_law(pairs_of(u, score, x), n, len(x))
