"""A radial u's distance and the score, from one reading of the snapshots."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from mtjax._base import loops
from mtjax._base.arrays import (
    cast_like,
    check_channels,
    matmul,
    one_per_snapshot,
    over_rows,
    real_parts,
)
from mtjax._base.backend import select
from mtjax._base.batches import Load, map_chunks
from mtjax._base.kernels import (
    coordinates_and_distance,
    coordinates_and_residual,
    materialise,
    residual_and_projection,
    two_forms,
)
from mtjax._base.linalg import clipped_offset, rank_if_spanning, small_svd, unclipped, whitening
from mtjax._base.overrides import has_fast_form
from mtjax._base.types import (
    Basis,
    PerSnapshot,
    Scalar,
    Series,
    Snapshots,
    Trial,
    Trials,
    Vector,
)
from mtjax._method.distances import Mahalanobis, Residual
from mtjax._method.scores import GaussianScore, ProjectedScore, Score, StudentScore

# The subspace kernel keeps no copy of the snapshots, and the quadratic one keeps four.
_SUBSPACE_CHUNK, _QUADRATIC_CHUNK = 2**20, 2**19
# A lone trial with no more elements gains less from a kernel than it takes to compile one.
_SHORT_TRIAL = 2**15
# More channels would not fit into a GPU's registers.
_MOST_WRITTEN_OUT = 16

# A tree of arrays with an entry for each trial, of which the first is NaN if a distance is.
Out = TypeVar("Out")
Finish = Callable[[Series, Series], Out]


class Subspace(NamedTuple):
    """The distance and the score of (36) or (47)."""

    distance: Residual
    score: ProjectedScore

    def vectors(self, x: Trials) -> tuple[Basis, Vector]:
        """The orthonormal basis and the score's direction, in the precision of x."""
        basis, direction = self.distance.orthonormal_basis(x), cast_like(self.score.direction(), x)
        check_channels(x, len(direction), "The score")
        return basis, direction

    def plain(self, x: Snapshots) -> tuple[PerSnapshot, PerSnapshot]:
        """d and ψ as they are written."""
        return self.distance(x), self.score(x)

    def branch_free(self, x: Snapshots) -> tuple[PerSnapshot, PerSnapshot]:
        """d and ψ in the form for a GPU."""
        if x.shape[-1] > _MOST_WRITTEN_OUT:
            return self.plain(x)
        distances, projections = residual_and_projection(x, *self.vectors(x))
        # Each use would otherwise read the snapshots again.
        return lax.optimization_barrier((distances, self.score.of_projection(projections)))

    def of_recording(self, x: Trial) -> tuple[PerSnapshot, PerSnapshot]:
        """d and ψ without chunks, so that sharded rows stay where they are."""

        def by_kernel() -> tuple[PerSnapshot, PerSnapshot]:
            basis, direction = self.vectors(x)
            parts, distances = coordinates_and_distance(x, basis, jnp.zeros((), x.real.dtype))
            projections = _mixed(matmul(direction.conj(), basis), parts)
            found = distances, self.score.of_projection(projections)
            is_sound = (rank_if_spanning(basis, direction[:, None]) > 0) & (
                distances < jnp.inf
            ).all()
            return loops.cond(is_sound, lambda: found, lambda: self.plain(x))

        on_gpu = functools.partial(self.branch_free, x)
        return lax.platform_dependent(
            cpu=by_kernel, cuda=on_gpu, rocm=on_gpu, default=lambda: self.plain(x)
        )


def as_subspace(distance: object, score: object) -> Subspace | None:
    """The two, if the kernels for a subspace of one or two dimensions may stand in for them."""
    if has_fast_form(distance, Residual) and has_fast_form(score, ProjectedScore):
        return Subspace(distance, score) if jnp.shape(distance.basis)[1:] <= (2,) else None
    return None


def _mixed(mixing: Vector, coordinates: list[Array]) -> Array:
    return functools.reduce(jnp.add, (mixing[k] * part for k, part in enumerate(coordinates)))


def map_pairs(
    finish: Finish[Out],
    distance: Callable[[Snapshots], PerSnapshot],
    score: Score,
    width: Scalar,
    x: Trials,
) -> Out:
    """`finish(d, ψ)` on each chunk of trials. `width` is the narrowest that it will use."""
    if x.size > _SHORT_TRIAL if x.ndim == 2 else x.size != 0:
        if has_fast_form(distance, Mahalanobis):
            if has_fast_form(score, GaussianScore):
                return _quadratic(finish, distance, score, x)
            if has_fast_form(score, StudentScore) and not score.past:
                return _student(finish, distance, score, x)
        if (parts := as_subspace(distance, score)) is not None:
            return _subspace(finish, parts, width, x)

    def chunk(load: Load) -> Out:
        return finish(distance(load()), one_per_snapshot("The score", score(load()), load()))

    return map_chunks(chunk, x)


def _subspace(finish: Finish[Out], subspace: Subspace, width: Scalar, x: Trials) -> Out:
    """A chunk in which a kernel reports a lost digit is redone explicitly."""
    basis, direction = subspace.vectors(x)
    rank = rank_if_spanning(basis, direction[:, None]).astype(int)
    mixing = matmul(direction.conj(), basis)

    floor = cast_like(width, x) ** 2

    def attempt(load: Load, rank: int, *, is_loud: bool = False) -> Out:
        if is_loud:
            parts, d = coordinates_and_residual(load(), basis)
        else:
            parts, d = coordinates_and_distance(load(), basis[:, :rank], floor)
        # Where the parts overflow the weight is zero, so their product does no harm.
        return finish(d, subspace.score.of_projection(_mixed(mixing, parts[:rank])))

    def chunk(load: Load) -> Out:
        attempts = [functools.partial(attempt, load, k + 1) for k in range(basis.shape[1])]
        shapes = jax.eval_shape(attempts[0])

        def unusable() -> Out:
            return jax.tree.map(lambda part: jnp.full(part.shape, jnp.nan, part.dtype), shapes)

        # A few snapshots from all over the chunk show whether the quickest form is worth a try.
        is_loud = jnp.isnan(coordinates_and_distance(load()[:, 0], basis, floor)[1]).any()
        careful = functools.partial(attempt, load, basis.shape[1], is_loud=True)
        choice = jnp.where(is_loud & (rank > 0), len(attempts) + 1, rank)
        forms: list[Callable[[], Out]] = [unusable, *attempts, careful]
        result = loops.switch(choice, forms)
        spoilt = jnp.isnan(jax.tree.leaves(result)[0]).any()
        return loops.cond(spoilt, lambda: finish(*subspace.plain(load())), lambda: result)

    return map_chunks(
        chunk, x, _SUBSPACE_CHUNK, on_gpu=lambda load: finish(*subspace.branch_free(load()))
    )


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
    # The score must be exactly zero if the hypotheses are the same. So this solves for their
    # difference, and does not leave the identity to an SVD, which on a GPU rounds even that.
    change = lax.linalg.triangular_solve(white0, white1 - white0, lower=True)
    identity = jnp.eye(len(change), dtype=dtype)
    unchanged = (identity, jnp.ones_like(center.real), identity)
    left, gains, right = select(change.any(), small_svd(identity + change), unchanged)
    rotated = matmul(right, white0)
    origin0 = matmul(rotated, cast_like(score.moments0.mean, x) - center)
    origin1 = matmul(left.conj().T, matmul(white1, cast_like(score.moments1.mean, x) - center))
    if dtype.kind == "c":
        origin0, origin1, gains = real_parts(origin0), real_parts(origin1), jnp.tile(gains, 2)

    def log_ratio(z: Array, at: slice) -> Array:
        h0, h1 = (
            z - over_rows(origin0[at], z),
            z * over_rows(gains[at], z) - over_rows(origin1[at], z),
        )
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
    left, gains, right = small_svd(jnp.linalg.solve(first.T, second.T).T)
    origins = [
        matmul(turn, matmul(matrix, cast_like(own.center, x) - center) + cast_like(shift, x))
        for turn, matrix, own, shift in zip(
            (right, left.conj().T), (first, second), score.distances, score.shift, strict=True
        )
    ]
    if "c" in (x.dtype.kind, first.dtype.kind):
        origins, gains = list(map(real_parts, origins)), jnp.tile(gains, 2)
    terms = [
        lambda z, at: (z - over_rows(origins[0][at], z)) ** 2,
        lambda z, at: (z * over_rows(gains[at], z) - over_rows(origins[1][at], z)) ** 2,
    ]
    matrices = (whitening(scatter)[0], matmul(right, first))

    def chunk(load: Load) -> Out:
        d, d0, d1 = two_forms(_centred(load(), center, scatter), matrices, ([_square], terms))
        return finish(unclipped(d), materialise(score.of_distances(d0, d1)))

    return map_chunks(chunk, x, _QUADRATIC_CHUNK)
