"""Influence functions, by differentiating in the amount of contamination."""

import jax
import jax.numpy as jnp
from jax import Array

from mtjax._base.arrays import as_array, cast_like, check_channels
from mtjax._base.pytree import Pytree, as_tree
from mtjax._base.types import RecordingLike, Snapshots, SnapshotsLike, Trial
from mtjax._method.families import MTFunction
from mtjax._method.scores import Score
from mtjax._method.transform import snapshots
from mtjax._method.weighted import weighted_moments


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
    x, y = snapshots(x), as_array(y)
    if x.ndim != 2:
        raise ValueError(f"Expected one recording, (N, p), but got {x.shape}. Use jax.vmap.")
    check_channels(y, x.shape[-1], "x")
    return _influence(u, x, cast_like(y, x), None if score is None else as_tree(score))


@jax.jit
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
