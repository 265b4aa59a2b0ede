"""The measure transform of a sample: section III, and the estimates of section IV-B."""

import chex
import jax

from mtjax._base.arrays import as_array, check_snapshots, one_per_snapshot
from mtjax._base.pytree import as_tree
from mtjax._base.running.sharding import auto_sharded
from mtjax._base.types import Series, Trials, TrialsLike
from mtjax._method.families import MTFunction
from mtjax._method.laws import Normal
from mtjax._method.scores import Score
from mtjax._method.weighted import (
    Evaluation,
    Moments,
    Pairs,
    WeightedSnapshots,
    normal_law,
    normalise,
    weighted_mean,
    weighted_moments,
)


def snapshots(x: TrialsLike) -> Trials:
    """`x` as a JAX array `(..., N, p)` of its working dtype."""
    x = as_array(x)
    check_snapshots(x)
    return x


def weighted_by(u: MTFunction, x: Trials) -> WeightedSnapshots:
    """x, with log u at each row."""
    return WeightedSnapshots(x, one_per_snapshot("u.log_weight", u.log_weight(x), x))


def pairs_of(u: MTFunction, score: Score, x: Trials) -> Pairs:
    """log u and ψ at each row of x."""
    return Pairs(weighted_by(u, x).log_weight, one_per_snapshot("The score", score(x), x))


def mt_statistic(u: MTFunction, score: Score, x: Trials) -> Evaluation:
    """The statistic (18), Σ φ̂·ψ, and its effective sample size. Every fast form equals this."""
    chex.assert_shape(x, (..., None, None))
    return weighted_mean(pairs_of(u, score, x))


def weights(u: MTFunction, x: TrialsLike) -> Series:
    """The normalised weights φ̂ = u/Σu of (14): `(..., N, p)` → `(..., N)`.

    Example:
        >>> mt.weights(mt.Constant(), jnp.ones((4, 2))).tolist()
        [0.25, 0.25, 0.25, 0.25]
    """
    return _weights(u, snapshots(x))


@jax.jit
@auto_sharded
def _weights(u: MTFunction, x: Trials) -> Series:
    return normalise(weighted_by(u, x).log_weight)


def moments(u: MTFunction, x: TrialsLike) -> Moments:
    """The MT-mean (12), `(..., p)`, and MT-covariance (13), `(..., p, p)`, of `(..., N, p)`."""
    return _moments(u, snapshots(x))


@jax.jit
@auto_sharded
def _moments(u: MTFunction, x: Trials) -> Moments:
    return weighted_moments(_weights(u, x), x)


def asymptotics(u: MTFunction, score: Score, x: TrialsLike, n: int) -> Normal:
    """The normal law of the statistic on `n` snapshots like the rows of x, `(..., N, p)`.

    Returns:
        The mean (25) and the square root of the variance (26), `(...)` each.
    """
    return _asymptotics(u, as_tree(score), snapshots(x), n)


@jax.jit
@auto_sharded
def _asymptotics(u: MTFunction, score: Score, x: Trials, n: int) -> Normal:
    return normal_law(pairs_of(u, score, x), n)
