"""A Gaussian score from weighted snapshots, with covariances that can always be factored."""

from collections.abc import Sequence

import chex
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from mtjax._base.arrays import cast_like
from mtjax._base.types import Scalar
from mtjax._method.scores import GaussianScore
from mtjax._method.weighted import (
    Moments,
    WeightedSnapshots,
    effective_size,
    normalise,
    weighted_moments,
)

# The least shrinkage: enough to factor the covariance of duplicated channels in float32.
_RIDGE = 1e-5


def _diagonal_target(cov: Array) -> tuple[Array, Array]:
    """The diagonal of `cov`, and variances to stand in for its constant channels."""
    variances = jnp.diagonal(cov).real
    largest = lax.stop_gradient(variances.max())
    stand_in = jnp.where(variances > 0, 0, jnp.where(largest > 0, largest, 1))
    return jnp.diag(variances).astype(cov.dtype), jnp.diag(stand_in).astype(cov.dtype)


def shrunk_score(
    h0: WeightedSnapshots, h1: WeightedSnapshots, shrinkage: ArrayLike | None, *, centre: bool
) -> GaussianScore:
    """The score (19) on both classes' MT-moments, with regularised covariances."""
    chex.assert_equal_shape_suffix([h0.x, h1.x], 1)
    weights = [normalise(h.log_weight) for h in (h0, h1)]
    both = [weighted_moments(w, h.x) for w, h in zip(weights, (h0, h1), strict=True)]
    if not centre:
        both = [Moments(0 * mean, cov + jnp.outer(mean, mean.conj())) for mean, cov in both]
    return regularised_score(both, [effective_size(w) for w in weights], shrinkage)


def regularised_score(
    both: Sequence[Moments], sizes: Sequence[Scalar], shrinkage: ArrayLike | None
) -> GaussianScore:
    """The same, from the moments and their effective sizes."""
    total, channels = sizes[0] + sizes[1], len(both[0].mean)
    pooled = sizes[0] / total * both[0].cov + sizes[1] / total * both[1].cov
    diagonal, stand_in = _diagonal_target(pooled)

    def blend(cov: Array, target: Array, share: ArrayLike) -> Array:
        return (1 - share) * cov + share * target

    def regularise(cov: Array, size: Array) -> Array:
        if shrinkage is not None:
            return blend(cov, diagonal, cast_like(shrinkage, cov)) + stand_in
        target = blend(pooled, diagonal, (channels / (channels + total)) ** 2)
        return (
            blend(cov, target, (channels / (channels + size)) ** 2) + _RIDGE * diagonal + stand_in
        )

    shrunk = [Moments(m.mean, regularise(m.cov, s)) for m, s in zip(both, sizes, strict=True)]
    return GaussianScore(*shrunk)
