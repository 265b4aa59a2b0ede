"""The distance and the score from one reading of the snapshots, where their forms allow it."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from mtjax._base.arrays import cast_like, check_channels, matmul, real_parts
from mtjax._base.batch import Load, map_chunks
from mtjax._base.kernels import coordinates_and_distance, two_forms
from mtjax._base.linalg import clipped_offset, rank_if_spanning, unclipped, whitening
from mtjax._base.types import PerSnapshot, Scalar, Series, Snapshots, Trials
from mtjax._method.distances import Mahalanobis, Residual
from mtjax._method.scores import GaussianScore, ProjectedScore, Score
from mtjax._method.weighted import Evaluation

# The subspace kernel keeps no copy of the snapshots, and the quadratic one keeps four.
_SUBSPACE_CHUNK, _QUADRATIC_CHUNK = 2**21, 2**18
# A lone trial with no more elements gains less from a kernel than it takes to compile one.
_SHORT_TRIAL = 2**15

Finish = Callable[[Series, Series], Evaluation]


def map_pairs(
    finish: Finish,
    distance: Callable[[Snapshots], PerSnapshot],
    score: Score,
    width: Scalar,
    x: Trials,
) -> Evaluation:
    """`finish(d, ψ)` on each chunk of trials. `width` is the narrowest that it will use."""
    if x.size > (_SHORT_TRIAL if x.ndim == 2 else 0):
        if type(distance) is Mahalanobis and type(score) is GaussianScore:
            return _quadratic(finish, distance, score, x)
        if (
            isinstance(distance, Residual)
            and isinstance(score, ProjectedScore)
            and jnp.shape(distance.basis)[1:] <= (2,)
        ):
            return _subspace(finish, distance, score, width, x)
    return map_chunks(lambda load: finish(distance(load()), score(load())), x)


def _subspace(
    finish: Finish, distance: Residual, score: ProjectedScore, width: Scalar, x: Trials
) -> Evaluation:
    """(36) and (47). A chunk in which the kernel reports a lost digit is redone explicitly."""
    basis, direction = distance.orthonormal_basis(x), cast_like(score.direction(), x)
    check_channels(x, len(direction), "The score")
    rank = rank_if_spanning(basis, direction[:, None]).astype(int)
    mixing = matmul(direction.conj(), basis)

    def attempt(load: Load, rank: int) -> Evaluation:
        parts, d = coordinates_and_distance(load(), basis[:, :rank], cast_like(width, x) ** 2)
        # Where the parts overflow the weight is zero, so their product does no harm.
        projection = functools.reduce(jnp.add, (mixing[k] * parts[k] for k in range(rank)))
        return finish(d, score.of_projection(projection))

    def chunk(load: Load) -> Evaluation:
        attempts = [functools.partial(attempt, load, k + 1) for k in range(basis.shape[1])]
        shapes = jax.eval_shape(attempts[0])

        def unusable() -> Evaluation:
            return jax.tree.map(lambda part: jnp.full(part.shape, jnp.nan, part.dtype), shapes)

        result = lax.switch(rank, [unusable, *attempts])
        spoilt = jnp.isnan(result[0]).any()
        return lax.cond(spoilt, lambda: finish(distance(load()), score(load())), lambda: result)

    return map_chunks(chunk, x, _SUBSPACE_CHUNK)


def _quadratic(
    finish: Finish, distance: Mahalanobis, score: GaussianScore, x: Trials
) -> Evaluation:
    """The general (18), in two matrix products.

    Rotated by the singular vectors of L₁⁻¹L₀, the coordinates z that whiten H0 make H1 diagonal
    too, so one product serves both densities and no inverse covariance is formed.
    """
    share, center, scatter = (
        score.density_share(x),
        cast_like(distance.center, x),
        cast_like(distance.scatter, x),
    )
    check_channels(x, len(center), "The center")
    dtype = jnp.result_type(x, *(cast_like(leaf, x) for leaf in jax.tree.leaves((distance, score))))
    covs = jnp.stack([scatter, score.moments0.cov, score.moments1.cov], dtype=dtype)
    (white, white0, white1), log_dets = jax.vmap(whitening)(covs)
    # Solving for the difference keeps the score at exactly zero if the hypotheses are the same.
    change = lax.linalg.triangular_solve(white0, white1 - white0, lower=True)
    left, gains, right = jnp.linalg.svd(jnp.eye(len(change), dtype=dtype) + change)
    rotated = matmul(right, white0)
    origin0 = matmul(rotated, cast_like(score.moments0.mean, x) - center)
    origin1 = matmul(left.conj().T, matmul(white1, cast_like(score.moments1.mean, x) - center))
    if dtype.kind == "c":
        origin0, origin1, gains = real_parts(origin0), real_parts(origin1), jnp.tile(gains, 2)

    def log_ratio(z: Array) -> Array:
        h0, h1 = z - origin0[None], z * gains[None] - origin1[None]
        return (h0 - h1) * (h0 + h1)

    def chunk(load: Load) -> Evaluation:
        centred = clipped_offset(load(), center, scatter)
        d, ratio = two_forms(centred, (white, rotated), (jnp.square, log_ratio))
        return finish(unclipped(d), share * (ratio + (log_dets[1] - log_dets[2])))

    return map_chunks(chunk, x, _QUADRATIC_CHUNK)
