"""Many members of a family, on distances and scores that are computed once.

For `Gaussian` no weight is stored: the exponential fuses into the sums. That takes a profile short
enough to unroll, and one whose largest weight is known to be the nearest snapshot's.
"""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax

from mtjax._base.arrays import cast_like
from mtjax._base.batches import by_platform, map_ranges
from mtjax._base.kernels import fold, folded_sums
from mtjax._base.pytree import replace
from mtjax._base.types import Index
from mtjax._method.families import Gaussian, Radial
from mtjax._method.laws import Normal
from mtjax._method.weighted import Evaluation, is_negligible

_CPU_WEIGHTS = 2**20


class _Folded(NamedTuple):
    """Trials in the layout of `kernels.fold`."""

    u: Gaussian
    distances: Array
    scores: Array
    nearest: Array

    def weigh(self, width: Array) -> tuple[Array, Array]:
        """The weights, of which each trial's largest is 1, and the scores that have any."""
        u = replace(self.u, width=width)
        shifted = u.log_weight_at(self.distances) - u.log_weight_at(self.nearest)
        weightless = is_negligible(shifted)
        return jnp.where(weightless, 0, jnp.exp(shifted)), jnp.where(weightless, 0, self.scores)


def _folded(u: Gaussian, distances: Array, scores: Array) -> _Folded:
    folded = fold(distances, jnp.inf)
    nearest = jnp.tile(distances.min(-1), folded.shape[1] // len(distances))[None]
    return _Folded(u, folded, fold(scores, 0), nearest)


def means_at_widths(u: Gaussian, distances: Array, scores: Array) -> Evaluation:
    """`weighted_mean` of trials `(T, N)` at each of u's widths: `(K, T)` each."""
    chex.assert_rank([distances, scores], 2)
    data = _folded(u, distances, scores)

    def at(width: Array) -> Evaluation:
        weight, score = data.weigh(width)
        total, mass, square = folded_sums(len(distances), weight * score, weight, weight**2)
        return total / mass, mass**2 / square

    return lax.map(at, jnp.asarray(u.width))


def is_moderate(z: Array, scores: Array) -> Array:
    """Whether `unguarded_mean` cannot overflow, given bounds on each d/ω² and on each score."""
    most = float(jnp.finfo(scores.dtype).max) ** 0.5
    return ((z < most) & (abs(scores) < most)).all()


def unguarded_mean(u: Radial, distances: Array, scores: Array) -> Evaluation:
    """`weighted_mean` without the guards, each of which would break XLA's fused softmax."""
    z = distances * (1 / cast_like(u.width, distances)) ** 2
    weights = jax.nn.softmax(u.profile(jnp.maximum(z, jnp.finfo(z.dtype).tiny)))
    return (weights * scores).sum(-1), 1 / (weights**2).sum(-1)


def laws_at_widths(
    u: Gaussian, distances: Array, scores: Array, n: Array | int
) -> tuple[Normal, Array]:
    """`normal_law` of a recording `(N,)`, and its effective size, at each of u's widths `(K,)`."""
    chex.assert_rank([distances, scores], 1)
    size, widths = len(scores), jnp.asarray(u.width)
    # Divided by their number, the scores have sums that cannot overflow.
    data = _folded(u, distances[None], scores[None] / size)
    least = jnp.finfo(scores.dtype).tiny * 2**10

    def at(width: Array) -> tuple[Normal, Array]:
        weight, score = data.weigh(width)
        sums = folded_sums(1, weight * score, weight * jnp.abs(score), weight, weight**2)
        total, scale, mass, square = (part[0] for part in sums)
        mean, scale = total / mass, jnp.maximum(scale, least)
        # Depending on the first pass stops XLA from storing its weights, which is slower.
        weight, score = data._replace(nearest=data.nearest + 0 * mass).weigh(width)
        terms = weight * (score - mean) * (1 / scale)
        spread = folded_sums(1, terms**2, terms)[0][0]  # XLA would not fuse a lone sum
        std = jnp.maximum(scale * (size / mass * jnp.sqrt(spread * (size / n))), least)
        return Normal(mean * size, std), mass**2 / square

    def some(start: Index, count: int) -> tuple[Normal, Array]:
        return jax.vmap(at)(lax.dynamic_slice_in_dim(widths, start, count))

    def run(elements: int) -> tuple[Normal, Array]:
        return map_ranges(some, len(widths), max(1, elements // size))

    return by_platform(run, size * len(widths), _CPU_WEIGHTS)
