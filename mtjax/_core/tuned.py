"""The batch path for a radial u, and its rules for `vmap` and `grad`."""

import functools
from collections.abc import Callable
from typing import Any, TypeGuard

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from mtjax._core.arrays import abs2, like, matmul, unit_columns
from mtjax._core.batch import Load, map_chunks
from mtjax._core.distances import Residual
from mtjax._core.families import MTFunction
from mtjax._core.kernels import coordinates_and_distance
from mtjax._core.laws import Normal
from mtjax._core.pytree import Pytree
from mtjax._core.radial import Radial
from mtjax._core.scores import ProjectedScore, Score
from mtjax._core.transform import pairs_of
from mtjax._core.weighted import Pairs, normal_law, weighted_mean

# The one-pass kernel keeps no copy of the snapshots, so its chunks can be larger.
_ONE_PASS_CHUNK = 2**21

Result = tuple[Array, Array]
Finish = Callable[[Array, Array], Result]


def plain(u: MTFunction, score: Score, x: Array) -> Result:
    """The statistic and the effective sample size, for any u and score."""

    def chunk(load: Load) -> Result:
        # Recomputing a chunk in the backward pass keeps a gradient's memory bounded too.
        return jax.checkpoint(lambda: weighted_mean(pairs_of(u, score, load())))()

    return map_chunks(chunk, x)


def subspace_form(distance: Residual, score: ProjectedScore, x: Array) -> tuple[Array, ...]:
    """The orthonormal basis Q, vᴴQ for the score's direction v, and Q's rank: 0 if v is outside."""
    basis, direction = distance._orthonormal(x), like(score._direction(), x)
    unit = unit_columns(direction)
    outside = unit - matmul(basis, matmul(unit, basis.conj()))
    inside = abs2(outside).sum() < (256 * jnp.finfo(x.dtype).eps) ** 2
    rank = (abs2(basis).sum(0) > 0.5).sum()
    return basis, matmul(direction.conj(), basis), jnp.where(inside, rank, 0)


def _shared_distances(finish: Finish, distance: Any, score: Score, width: Array, x: Array) -> Any:
    """`finish(d, ψ)` on each chunk. `width` is the narrowest that it will use."""

    def explicit(load: Load) -> Result:
        return finish(distance(load()), score(load()))

    projected = isinstance(distance, Residual) and isinstance(score, ProjectedScore)
    if not projected or jnp.shape(distance.basis)[1:] > (2,) or not x.size:
        return map_chunks(explicit, x)
    assert isinstance(score, ProjectedScore)
    jax.eval_shape(score, x)  # for its check of the channels
    basis, mixing, rank = subspace_form(distance, score, x)

    def one_pass(load: Load, rank: int) -> Result:
        parts, d = coordinates_and_distance(load(), basis[:, :rank], like(width, x) ** 2)
        # Where the parts overflow the weight is zero, so their product does no harm.
        projection = functools.reduce(jnp.add, (mixing[k] * parts[k] for k in range(rank)))
        return finish(d, score._of_projection(projection))

    def chunk(load: Load) -> Result:
        attempts = [functools.partial(one_pass, load, k + 1) for k in range(basis.shape[1])]
        shapes = jax.eval_shape(attempts[0])

        def unusable() -> Result:
            return jax.tree.map(lambda part: jnp.full(part.shape, jnp.nan, part.dtype), shapes)

        result = lax.switch(rank, [unusable, *attempts])
        return lax.cond(jnp.isnan(result[0]).any(), lambda: explicit(load), lambda: result)

    return map_chunks(chunk, x, _ONE_PASS_CHUNK)


def _single(u: Radial, score: Score, x: Array) -> Result:
    def finish(distance: Array, scores: Array) -> Result:
        return weighted_mean(Pairs(u._at_distance(distance), scores))

    return _shared_distances(finish, u.distance, score, jnp.asarray(u.width), x)


_batchable = jax.custom_batching.custom_vmap(_single)


@_batchable.def_vmap
def _vmap_rule(size: int, batched: list[Any], u: Radial, score: Score, x: Array) -> Any:
    u_batched, score_batched, x_batched = batched
    if not any(jax.tree.leaves((u_batched, score_batched))):
        return _batchable(u, score, x), (True, True)

    def member(index: Array) -> Any:
        return jax.tree.map(lambda b, v: v[index] if b else v, batched, [u, score, x])

    if x_batched or any(jax.tree.leaves((u_batched.distance, score_batched))):
        if x[0].size < 2**14 if x_batched else x.size < 2**14:  # too small for a loop to pay
            axes = jax.tree.map(lambda b: 0 if b else None, tuple(batched))
            return jax.vmap(plain, axes)(u, score, x), (True, True)
        return lax.map(lambda i: _batchable(*member(i)), jnp.arange(size)), (True, True)

    # Only the profile varies: each chunk is read once, and its distances serve every member.
    def finish(distance: Array, scores: Array) -> Result:
        def one(index: Array) -> Result:
            return weighted_mean(Pairs(member(index)[0]._at_distance(distance), scores))

        return jax.tree.map(jnp.transpose, lax.map(one, jnp.arange(size)))

    result = _shared_distances(finish, u.distance, score, jnp.min(jnp.abs(u.width)), x)
    return jax.tree.map(lambda part: jnp.moveaxis(part, -1, 0), result), (True, True)


def _with_derivatives_of(simple: Callable[..., Any], fast: Callable[..., Any]) -> Any:
    """`fast`, differentiated as `simple`, which gives the same values."""

    def jvp(primals: Any, tangents: Any) -> Any:
        leaves, tree = jax.tree.flatten(primals)
        tangents = enumerate(jax.tree.leaves(tangents))
        moving = {i: t for i, t in tangents if type(t) is not SymbolicZero}

        def of_moving(values: dict[int, Array]) -> Any:
            return simple(
                *jax.tree.unflatten(tree, [values.get(i, leaf) for i, leaf in enumerate(leaves)])
            )

        return jax.jvp(of_moving, ({i: leaves[i] for i in moving},), (moving,))

    function = jax.custom_jvp(lambda *arguments: fast(*arguments))
    function.defjvp(jvp, symbolic_zeros=True)
    return function


def _radial_law(u: Radial, distances: Array, scores: Array, n: Array) -> Normal:
    return normal_law(Pairs(u._at_distance(distances), scores), n)


def is_tunable(u: MTFunction, score: Score) -> TypeGuard[Radial]:
    """Whether these paths apply. A plain function may close over values that they cannot see."""
    return isinstance(u, Radial) and isinstance(u.distance, Pytree) and isinstance(score, Pytree)


tuned = _with_derivatives_of(plain, _batchable)
# Over many widths, one at a time stays in the cache, and memory does not grow with them.
radial_law = _with_derivatives_of(_radial_law, jax.custom_batching.sequential_vmap(_radial_law))
