"""The measure transform of a sample: section III, and the estimates of section IV-B."""

import chex
import jax
import jax.numpy as jnp
from jax import Array

from mtjax._base.arrays import (
    as_array,
    cast_like,
    check_channels,
    check_snapshots,
    one_per_snapshot,
)
from mtjax._base.options import check_positive
from mtjax._base.pytree import Pytree, as_tree
from mtjax._base.sharding import auto_sharded
from mtjax._base.types import (
    RecordingLike,
    Series,
    Snapshots,
    SnapshotsLike,
    Trial,
    Trials,
    TrialsLike,
)
from mtjax._method.families import MTFunction
from mtjax._method.laws import Normal
from mtjax._method.own_code import follow_own_code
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


def snapshots_for(u: MTFunction, score: Score | None, x: TrialsLike) -> Trials:
    """`snapshots`, on which u and the score are about to be used."""
    x = snapshots(x)
    follow_own_code(u, score, x, is_quick=True)
    return x


def weighted_by(u: MTFunction, x: Trials) -> WeightedSnapshots:
    """x, with log u at each row."""
    return WeightedSnapshots(x, one_per_snapshot("u.log_weight", u.log_weight(x), x))


def pairs_of(u: MTFunction, score: Score, x: Trials) -> Pairs:
    """log u and ψ at each row of x."""
    return Pairs(weighted_by(u, x).log_weight, one_per_snapshot("The score", score(x), x))


def mt_statistic(u: MTFunction, score: Score, x: Trials, floor: Array | None = None) -> Evaluation:
    """The statistic (18), Σ φ̂·ψ, and its effective sample size. Every fast form equals this."""
    chex.assert_shape(x, (..., None, None))
    return weighted_mean(pairs_of(u, score, x), floor)


def weights(u: MTFunction, x: TrialsLike) -> Series:
    """The normalised weights φ̂ = u/Σu of (14): `(..., N, p)` → `(..., N)`.

    Example:
        >>> mt.weights(mt.Constant(), jnp.ones((4, 2))).tolist()
        [0.25, 0.25, 0.25, 0.25]
    """
    return _weights(u, snapshots_for(u, None, x))


@jax.jit
@auto_sharded
def _weights(u: MTFunction, x: Trials) -> Series:
    return normalise(weighted_by(u, x).log_weight)


def moments(u: MTFunction, x: TrialsLike) -> Moments:
    """The MT-mean (12), `(..., p)`, and MT-covariance (13), `(..., p, p)`, of `(..., N, p)`."""
    return _moments(u, snapshots_for(u, None, x))


@jax.jit
@auto_sharded
def _moments(u: MTFunction, x: Trials) -> Moments:
    return weighted_moments(_weights(u, x), x)


def asymptotics(u: MTFunction, score: Score, x: TrialsLike, n: int) -> Normal:
    """The normal law of the statistic on `n` snapshots like the rows of x, `(..., N, p)`.

    Returns:
        The mean (25) and the square root of the variance (26), `(...)` each.
    """
    check_positive("n", n)
    score = as_tree(score)
    return _asymptotics(u, score, snapshots_for(u, score, x), n)


@jax.jit
@auto_sharded
def _asymptotics(u: MTFunction, score: Score, x: Trials, n: int) -> Normal:
    return normal_law(pairs_of(u, score, x), n)


class Influence(Pytree):
    """The rate at which an outlier moves each estimate."""

    mean: Array
    cov: Array
    statistic: Array | None


def influence(
    u: MTFunction, x: RecordingLike, y: SnapshotsLike, *, score: Score | None = None
) -> Influence:
    """The influence functions of section III-D at the points y, `(..., p)`.

    Each is the derivative at ε = 0 of an estimate under (1 − ε)·P + ε·δ_y, where P is the
    distribution of the rows of x, `(N, p)`.

    Returns:
        A record of the influence on the MT-`mean`, `(..., p)`, on the MT-`cov`, `(..., p, p)`, and
        on the `statistic`, `(...)`, which is None without a score.

    Example:
        >>> x = jnp.array([[1.0], [3.0]])
        >>> mt.influence(mt.Constant(), x, jnp.array([10.0])).mean.tolist()
        [8.0]
    """
    score = None if score is None else as_tree(score)
    x, y = snapshots_for(u, score, x), as_array(y)
    if x.ndim != 2:
        raise ValueError(f"Expected one recording, (N, p), but got {x.shape}. Use jax.vmap.")
    check_channels(y, x.shape[-1], "x")
    return _influence(u, x, cast_like(y, x), score)


@jax.jit
@auto_sharded
def _influence(u: MTFunction, x: Trial, y: Snapshots, score: Score | None) -> Influence:
    log_weight = u.log_weight(x)
    log_mass = jax.nn.logsumexp(log_weight) - jnp.log(len(x))
    weight = jax.nn.softmax(log_weight)
    mean, cov = weighted_moments(weight, x)
    average = 0.0 if score is None else (weight * jnp.where(weight > 0, score(x), 0)).sum()

    def at(point: Array) -> Influence:
        ratio = jnp.exp(u.log_weight(point) - log_mass)
        point = jnp.where(ratio == 0, mean, point)

        def contaminated(epsilon: Array) -> Influence:
            share = epsilon * ratio / (1 - epsilon + epsilon * ratio)
            step = point - mean
            spread = (1 - share) * (cov + jnp.outer(share * step, step.conj()))
            value = None if score is None else average + share * (score(point) - average)
            return Influence(mean + share * step, spread, value)

        return jax.jvp(contaminated, (jnp.zeros_like(ratio),), (jnp.ones_like(ratio),))[1]

    flat = jax.vmap(at)(y.reshape(-1, y.shape[-1]))
    return jax.tree.map(lambda part: part.reshape(y.shape[:-1] + part.shape[1:]), flat)
