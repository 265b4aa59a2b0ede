"""Fast forms of the statistic (18) for a radial u. Each equals `mt_statistic`.

The distance and the score come from one reading of the snapshots, `vmap` over widths shares that
reading, and sliding windows share their sums. Gradients take the plain form.
"""

import functools
from collections.abc import Callable
from typing import TypeGuard, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import PyTree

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
from mtjax._base.compiling import with_own_settings
from mtjax._base.digests import has_own_code
from mtjax._base.kernels import (
    coordinates_and_distance,
    coordinates_and_residual,
    materialise,
    two_forms,
)
from mtjax._base.linalg import clipped_offset, rank_if_spanning, small_svd, unclipped, whitening
from mtjax._base.overrides import has_fast_form
from mtjax._base.pytree import is_traced
from mtjax._base.rows import Windows
from mtjax._base.types import AnyArray, PerSnapshot, Scalar, Series, Snapshots, Trials
from mtjax._method.distances import Mahalanobis, Residual
from mtjax._method.families import Gaussian, MTFunction, Radial
from mtjax._method.fused_widths import laws_at_widths, means_at_widths
from mtjax._method.laws import Normal
from mtjax._method.scores import GaussianScore, ProjectedScore, Score, StudentScore
from mtjax._method.transform import mt_statistic, pairs_of
from mtjax._method.weighted import (
    Evaluation,
    Pairs,
    WeightedSums,
    effective_size,
    normal_law,
    relative_weights,
    weighted_mean,
)

# The subspace kernel keeps no copy of the snapshots, and the quadratic one keeps four.
_SUBSPACE_CHUNK, _QUADRATIC_CHUNK = 2**20, 2**19
# A lone trial with no more elements gains less from a kernel than it takes to compile one.
_SHORT_TRIAL = 2**15

# Arrays with an entry for each trial, of which the first is NaN if a distance is.
Out = TypeVar("Out", bound=tuple[AnyArray, ...])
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
        if has_fast_form(distance, Mahalanobis):
            if has_fast_form(score, GaussianScore):
                return _quadratic(finish, distance, score, x)
            if has_fast_form(score, StudentScore) and not score.past:
                return _student(finish, distance, score, x)
        if (
            has_fast_form(distance, Residual)
            and has_fast_form(score, ProjectedScore)
            and jnp.shape(distance.basis)[1:] <= (2,)
        ):
            return _subspace(finish, distance, score, width, x)

    def chunk(load: Load) -> Out:
        return finish(distance(load()), one_per_snapshot("The score", score(load()), load()))

    return map_chunks(chunk, x)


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
        forms: list[Callable[[], Out]] = [unusable, *attempts, careful]
        result = loops.switch(choice, forms)
        spoilt = jnp.isnan(result[0]).any()
        return loops.cond(spoilt, lambda: finish(distance(load()), score(load())), lambda: result)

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


Result = TypeVar("Result")


def plain_statistic(u: MTFunction, score: Score, floor: Array | None, x: Trials) -> Evaluation:
    """The statistic and the effective sample size, for any u and score."""

    def chunk(load: Load) -> Evaluation:
        # Recomputing a chunk in the backward pass keeps a gradient's memory bounded too.
        return jax.checkpoint(lambda: mt_statistic(u, score, load(), floor))()

    return map_chunks(chunk, x)


def _single(u: Radial, score: Score, floor: Array | None, x: Trials) -> Evaluation:
    def finish(distance: Array, scores: Array) -> Evaluation:
        return weighted_mean(Pairs(u.log_weight_at(distance), scores), floor)

    return map_pairs(finish, u.distance, score, jnp.asarray(u.width), x)


def _member(index: Trials, batched: list[PyTree], arguments: list[PyTree]) -> PyTree:
    return jax.tree.map(lambda mapped, leaf: leaf[index] if mapped else leaf, batched, arguments)


_batchable = jax.custom_batching.custom_vmap(_single)


@_batchable.def_vmap
@with_own_settings
def _vmap_rule(
    size: int, batched: list[PyTree], u: Radial, score: Score, floor: Array | None, x: Trials
) -> PyTree:
    u_batched, score_batched, floor_batched, x_batched = batched
    if not any(jax.tree.leaves((u_batched, score_batched, floor_batched))):
        return _batchable(u, score, floor, x), (True, True)

    def member(index: Trials) -> PyTree:
        return _member(index, batched, [u, score, floor, x])

    if not size or x_batched or any(jax.tree.leaves((u_batched.distance, score_batched))):
        if not size or x.size < 2**14 * (size if x_batched else 1):  # too small for a loop to pay
            axes = jax.tree.map(lambda b: 0 if b else None, tuple(batched))
            return jax.vmap(plain_statistic, axes)(u, score, floor, x), (True, True)
        return lax.map(lambda i: _batchable(*member(i)), jnp.arange(size)), (True, True)

    # Only the profile varies: each chunk is read once, and its distances serve every member.
    def finish(distance: Array, scores: Array) -> Evaluation:
        if has_fast_form(u, Gaussian) and floor is None:
            return means_at_widths(u, distance, scores)

        def one(index: Trials) -> Evaluation:
            own, _, own_floor, _ = member(index)
            return weighted_mean(Pairs(own.log_weight_at(distance), scores), own_floor)

        return jax.tree.map(jnp.transpose, lax.map(one, jnp.arange(size)))

    result = map_pairs(finish, u.distance, score, jnp.min(jnp.abs(u.width)), x)
    return jax.tree.map(lambda part: jnp.moveaxis(part, -1, 0), result), (True, True)


def _with_derivatives_of(
    simple: Callable[..., Result], fast: Callable[..., Result]
) -> Callable[..., Result]:
    """`fast`, differentiated as `simple`, which gives the same values."""

    @with_own_settings
    def jvp(primals: PyTree, tangents: PyTree) -> PyTree:
        leaves, tree = jax.tree.flatten(primals)
        tangents = enumerate(jax.tree.leaves(tangents))
        moving = {i: t for i, t in tangents if type(t) is not SymbolicZero}

        def of_moving(values: dict[int, Array]) -> PyTree:
            return simple(
                *jax.tree.unflatten(tree, [values.get(i, leaf) for i, leaf in enumerate(leaves)])
            )

        return jax.jvp(of_moving, ({i: leaves[i] for i in moving},), (moving,))

    function = jax.custom_jvp(lambda *arguments: fast(*arguments))
    function.defjvp(jvp, symbolic_zeros=True)
    return function


def _radial_law(u: Radial, distances: Array, scores: Array, n: Array) -> tuple[Normal, Array]:
    """`normal_law`, and the effective size of the weights."""
    log_weight = u.log_weight_at(distances)
    return normal_law(Pairs(log_weight, scores), n), effective_size(relative_weights(log_weight))


_batchable_law = jax.custom_batching.custom_vmap(_radial_law)


@_batchable_law.def_vmap
@with_own_settings
def _law_vmap_rule(size: int, batched: list[PyTree], u: Radial, *data: Array) -> PyTree:
    if not size:
        law = jax.vmap(_radial_law, jax.tree.map(lambda b: 0 if b else None, tuple(batched)))(
            u, *data
        )
    elif has_fast_form(u, Gaussian) and batched[0].width and not any(batched[1:]):
        law = laws_at_widths(u, *data)
    else:  # one member at a time stays in the cache, and memory does not grow with them
        law = lax.map(lambda i: _batchable_law(*_member(i, batched, [u, *data])), jnp.arange(size))
    return law, jax.tree.map(lambda _: True, law)


def can_fuse(u: MTFunction, score: Score | None, x: Trials) -> TypeGuard[Radial]:
    """Whether these paths apply. Their own rules for `vmap` and `grad` would not see a traced value
    that the user's code closes over."""
    if not has_fast_form(u, Radial):
        return False
    if not has_own_code((u, score)):
        return True
    trial = jax.ShapeDtypeStruct(x.shape[-2:], x.dtype)
    program = jax.make_jaxpr(
        lambda u, score, x: (u.log_weight(x), None if score is None else score(x))
    )
    return not is_traced(program(u, score, trial).consts)


fused_statistic = _with_derivatives_of(plain_statistic, _batchable)
radial_law = _with_derivatives_of(_radial_law, _batchable_law)


# On one scale for all the windows, the least mass at which a window's sums have lost nothing.
_LEAST_MASS = 1e-12


def _segment_sums(pairs: Pairs, length: int) -> WeightedSums:
    sums = WeightedSums.of(*materialise([part.reshape(-1, length) for part in pairs]))
    return jax.tree.map(lambda part: part.reshape(len(pairs.score), -1), sums)


def sliding_mean(
    u: MTFunction, score: Score, floor: Array | None, x: Trials, windows: Windows
) -> Evaluation:
    """The statistic (18) on each window of a recording, cut into trials of whole segments."""
    if can_fuse(u, score, x):

        def finish(distance: Array, scores: Array) -> WeightedSums:
            return _segment_sums(Pairs(u.log_weight_at(distance), scores), windows.length)

        sums = map_pairs(finish, u.distance, score, jnp.asarray(u.width), x)
    else:
        sums = map_chunks(lambda load: _segment_sums(pairs_of(u, score, load()), windows.length), x)
    sums = jax.tree.map(jnp.ravel, sums)
    top = jnp.nanmax(sums.top)
    total, mass, square = map(windows.sums, materialise(sums.on_scale(top)[:3]))
    shared = WeightedSums(total, mass, square, jnp.full_like(mass, top))
    is_faint = (mass < _LEAST_MASS).any()
    sums = loops.cond(is_faint, lambda: windows.reduce(sums, WeightedSums.merge), lambda: shared)
    return sums.mean(floor, windows.rows)
