"""The batch path for a radial u, and its rules for `vmap` and `grad`."""

from collections.abc import Callable
from typing import TypeGuard, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import PyTree

from mtjax._base.batches import Load, map_chunks
from mtjax._base.compiling import with_own_settings
from mtjax._base.pytree import Pytree
from mtjax._base.types import Trials
from mtjax._fused import widths
from mtjax._fused.one_pass import map_pairs
from mtjax._method.families import MTFunction
from mtjax._method.laws import Normal
from mtjax._method.radial import Radial
from mtjax._method.scores import Score
from mtjax._method.transform import mt_statistic
from mtjax._method.weighted import Evaluation, Pairs, normal_law, weighted_mean

Out = TypeVar("Out")


def plain(u: MTFunction, score: Score, x: Trials) -> Evaluation:
    """The statistic and the effective sample size, for any u and score."""

    def chunk(load: Load) -> Evaluation:
        # Recomputing a chunk in the backward pass keeps a gradient's memory bounded too.
        return jax.checkpoint(lambda: mt_statistic(u, score, load()))()

    return map_chunks(chunk, x)


def _single(u: Radial, score: Score, x: Trials) -> Evaluation:
    def finish(distance: Array, scores: Array) -> Evaluation:
        return weighted_mean(Pairs(u.log_weight_at(distance), scores))

    return map_pairs(finish, u.distance, score, jnp.asarray(u.width), x)


def _member(index: Trials, batched: list[PyTree], arguments: list[PyTree]) -> PyTree:
    return jax.tree.map(lambda mapped, leaf: leaf[index] if mapped else leaf, batched, arguments)


_batchable = jax.custom_batching.custom_vmap(_single)


@_batchable.def_vmap
@with_own_settings
def _vmap_rule(size: int, batched: list[PyTree], u: Radial, score: Score, x: Trials) -> PyTree:
    u_batched, score_batched, x_batched = batched
    if not any(jax.tree.leaves((u_batched, score_batched))):
        return _batchable(u, score, x), (True, True)

    def member(index: Trials) -> PyTree:
        return _member(index, batched, [u, score, x])

    if not size or x_batched or any(jax.tree.leaves((u_batched.distance, score_batched))):
        if not size or x.size < 2**14 * (size if x_batched else 1):  # too small for a loop to pay
            axes = jax.tree.map(lambda b: 0 if b else None, tuple(batched))
            return jax.vmap(plain, axes)(u, score, x), (True, True)
        return lax.map(lambda i: _batchable(*member(i)), jnp.arange(size)), (True, True)

    # Only the profile varies: each chunk is read once, and its distances serve every member.
    def finish(distance: Array, scores: Array) -> Evaluation:
        if widths.can_sweep(u):
            return widths.means(u, distance, scores)

        def one(index: Trials) -> Evaluation:
            return weighted_mean(Pairs(member(index)[0].log_weight_at(distance), scores))

        return jax.tree.map(jnp.transpose, lax.map(one, jnp.arange(size)))

    result = map_pairs(finish, u.distance, score, jnp.min(jnp.abs(u.width)), x)
    return jax.tree.map(lambda part: jnp.moveaxis(part, -1, 0), result), (True, True)


def _with_derivatives_of(
    simple: Callable[..., Out], fast: Callable[..., Out]
) -> Callable[..., Out]:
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


def _radial_law(u: Radial, distances: Array, scores: Array, n: Array) -> Normal:
    return normal_law(Pairs(u.log_weight_at(distances), scores), n)


_batchable_law = jax.custom_batching.custom_vmap(_radial_law)


@_batchable_law.def_vmap
@with_own_settings
def _law_vmap_rule(size: int, batched: list[PyTree], u: Radial, *data: Array) -> PyTree:
    if not size:
        law = jax.vmap(_radial_law, jax.tree.map(lambda b: 0 if b else None, tuple(batched)))(
            u, *data
        )
    elif widths.can_sweep(u) and batched[0].width and not any(batched[1:]):
        law = widths.laws(u, *data)[0]
    else:  # one member at a time stays in the cache, and memory does not grow with them
        law = lax.map(lambda i: _batchable_law(*_member(i, batched, [u, *data])), jnp.arange(size))
    return law, jax.tree.map(lambda _: True, law)


def is_tunable(u: MTFunction, score: Score) -> TypeGuard[Radial]:
    """Whether these paths apply. A plain function may close over values that they cannot see."""
    return isinstance(u, Radial) and isinstance(u.distance, Pytree) and isinstance(score, Pytree)


tuned = _with_derivatives_of(plain, _batchable)
radial_law = _with_derivatives_of(_radial_law, _batchable_law)
