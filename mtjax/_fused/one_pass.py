"""The distance and the score from one reading of the snapshots, where their forms allow it."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from mtjax._base.arrays import cast_like, check_channels, matmul, real_parts
from mtjax._base.batches import Load, map_chunks
from mtjax._base.kernels import (
    coordinates_and_distance,
    coordinates_and_residual,
    materialise,
    two_forms,
)
from mtjax._base.linalg import clipped_offset, rank_if_spanning, unclipped, whitening
from mtjax._base.types import PerSnapshot, Scalar, Series, Snapshots, Trials
from mtjax._method.distances import Mahalanobis, Residual
from mtjax._method.scores import GaussianScore, ProjectedScore, Score
from mtjax._method.student_score import StudentScore

# The subspace kernel keeps no copy of the snapshots, and the quadratic one keeps four.
_SUBSPACE_CHUNK, _QUADRATIC_CHUNK = 2**20, 2**19
# A lone trial with no more elements gains less from a kernel than it takes to compile one.
_SHORT_TRIAL = 2**15

# Arrays with an entry for each trial, of which the first is NaN if a distance is.
Out = TypeVar("Out", bound=tuple[Array, ...])
Finish = Callable[[Series, Series], Out]


def map_pairs(
    finish: Finish[Out],
    distance: Callable[[Snapshots], PerSnapshot],
    score: Score,
    width: Scalar,
    x: Trials,
) -> Out:
    """`finish(d, ψ)` on each chunk of trials. `width` is the narrowest that it will use."""
    if x.size > _SHORT_TRIAL if x.ndim == 2 else x.size != 0:
        if type(distance) is Mahalanobis and type(score) is GaussianScore:
            return _quadratic(finish, distance, score, x)
        if type(distance) is Mahalanobis and type(score) is StudentScore and not score.past:
            return _student(finish, distance, score, x)
        if (
            isinstance(distance, Residual)
            and isinstance(score, ProjectedScore)
            and jnp.shape(distance.basis)[1:] <= (2,)
        ):
            return _subspace(finish, distance, score, width, x)
    return map_chunks(lambda load: finish(distance(load()), score(load())), x)


def _subspace(
    finish: Finish[Out], distance: Residual, score: ProjectedScore, width: Scalar, x: Trials
) -> Out:
    """(36) and (47). A chunk in which a kernel reports a lost digit is redone explicitly."""
    basis, direction = distance.orthonormal_basis(x), cast_like(score.direction(), x)
    check_channels(x, len(direction), "The score")
    rank = rank_if_spanning(basis, direction[:, None]).astype(int)
    mixing = matmul(direction.conj(), basis)

    floor = cast_like(width, x) ** 2

    def attempt(load: Load, rank: int, *, is_loud: bool = False) -> Out:
        if is_loud:
            parts, d = coordinates_and_residual(load(), basis)
        else:
            parts, d = coordinates_and_distance(load(), basis[:, :rank], floor)
        # Where the parts overflow the weight is zero, so their product does no harm.
        projection = functools.reduce(jnp.add, (mixing[k] * parts[k] for k in range(rank)))
        return finish(d, score.of_projection(projection))

    def chunk(load: Load) -> Out:
        attempts = [functools.partial(attempt, load, k + 1) for k in range(basis.shape[1])]
        shapes = jax.eval_shape(attempts[0])

        def unusable() -> Out:
            return jax.tree.map(lambda part: jnp.full(part.shape, jnp.nan, part.dtype), shapes)

        # A few snapshots from all over the chunk show whether the quickest form is worth a try.
        is_loud = jnp.isnan(coordinates_and_distance(load()[:, 0], basis, floor)[1]).any()
        careful = functools.partial(attempt, load, basis.shape[1], is_loud=True)
        choice = jnp.where(is_loud & (rank > 0), len(attempts) + 1, rank)
        result = lax.switch(choice, [unusable, *attempts, careful])
        spoilt = jnp.isnan(result[0]).any()
        return lax.cond(spoilt, lambda: finish(distance(load()), score(load())), lambda: result)

    return map_chunks(chunk, x, _SUBSPACE_CHUNK)


def _centred(x: Trials, center: Array, scatter: Array) -> Trials:
    """Fused into `two_forms`, the clipping would be done again for each coordinate."""
    x = clipped_offset(x, center, scatter)
    return lax.complex(*materialise((x.real, x.imag))) if x.dtype.kind == "c" else materialise(x)


def _square(z: Array, at: slice) -> Array:
    return z**2


def _quadratic(finish: Finish[Out], distance: Mahalanobis, score: GaussianScore, x: Trials) -> Out:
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
    dtype = jnp.result_type(
        x.dtype, *(cast_like(leaf, x) for leaf in jax.tree.leaves((distance, score)))
    )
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

    def log_ratio(z: Array, at: slice) -> Array:
        h0, h1 = z - origin0[None, at], z * gains[None, at] - origin1[None, at]
        return (h0 - h1) * (h0 + h1)

    def chunk(load: Load) -> Out:
        centred = _centred(load(), center, scatter)
        d, ratio = two_forms(centred, (white, rotated), ([_square], [log_ratio]))
        return finish(unclipped(d), share * (ratio + (log_dets[1] - log_dets[2])))

    return map_chunks(chunk, x, _QUADRATIC_CHUNK)


def _student(finish: Finish[Out], distance: Mahalanobis, score: StudentScore, x: Trials) -> Out:
    """`_quadratic` for a `StudentScore`, whose two distances are kept apart."""
    center, scatter = cast_like(distance.center, x), cast_like(distance.scatter, x)
    check_channels(x, len(center), "The center")
    first, second = (score.matrix(k, x) for k in (0, 1))
    left, gains, right = jnp.linalg.svd(jnp.linalg.solve(first.T, second.T).T)
    origins = [
        matmul(turn, matmul(matrix, cast_like(own.center, x) - center) + cast_like(shift, x))
        for turn, matrix, own, shift in zip(
            (right, left.conj().T), (first, second), score.distances, score.shift, strict=True
        )
    ]
    if "c" in (x.dtype.kind, first.dtype.kind):
        origins, gains = list(map(real_parts, origins)), jnp.tile(gains, 2)
    terms = [
        lambda z, at: (z - origins[0][None, at]) ** 2,
        lambda z, at: (z * gains[None, at] - origins[1][None, at]) ** 2,
    ]
    matrices = (whitening(scatter)[0], matmul(right, first))

    def chunk(load: Load) -> Out:
        d, d0, d1 = two_forms(_centred(load(), center, scatter), matrices, ([_square], terms))
        return finish(unclipped(d), materialise(score.of_distances(d0, d1)))

    return map_chunks(chunk, x, _QUADRATIC_CHUNK)
