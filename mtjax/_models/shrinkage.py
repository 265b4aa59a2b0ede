"""A Gaussian score from weighted snapshots, with covariances that can always be factored."""

from collections.abc import Sequence

import chex
import jax.numpy as jnp
from jax.typing import ArrayLike

from mtjax._base.arrays import cast_like
from mtjax._base.types import Scalar
from mtjax._method.scatter import blend, diagonal_target, regularised
from mtjax._method.scores import GaussianScore
from mtjax._method.weighted import (
    Moments,
    WeightedSnapshots,
    effective_size,
    normalise,
    weighted_moments,
)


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
    covs = [m.cov for m in both]
    if shrinkage is None:
        covs = regularised(covs, sizes)
    else:
        diagonal, stand_in = diagonal_target(blend(covs[0], covs[1], sizes[1] / sum(sizes)))
        covs = [blend(cov, diagonal, cast_like(shrinkage, cov)) + stand_in for cov in covs]
    return GaussianScore(*(Moments(m.mean, cov) for m, cov in zip(both, covs, strict=True)))
