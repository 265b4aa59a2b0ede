"""The statistic for many steering vectors in the same snapshots, by real matrix products."""

from typing import cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from mtjax._base import loops
from mtjax._base.arrays import cast_like, matmul
from mtjax._base.batches import CPU_CHUNK, Load, map_chunks
from mtjax._base.kernels import coordinates_along_each, energy
from mtjax._base.linalg import rank_if_spanning
from mtjax._base.types import Trials
from mtjax._method.distances import Residual
from mtjax._method.families import Radial
from mtjax._method.fused_pairs import Subspace
from mtjax._method.fused_widths import is_moderate, unguarded_mean
from mtjax._method.scores import ProjectedScore
from mtjax._method.transform import mt_statistic
from mtjax._method.weighted import Evaluation


def means_along_each(
    u: Radial, score: ProjectedScore, axes: PyTree, size: int, x: Trials
) -> Evaluation:
    """`mt_statistic` for each of so many members, which lie along these axes: `(..., K)` each.

    A chunk in which a digit is lost, or something could overflow, is redone in the plain form.
    """

    def vectors(u: Radial, score: ProjectedScore) -> tuple[Array, Array, Array]:
        basis, direction = Subspace(cast(Residual, u.distance), score).vectors(x)
        is_spanned = rank_if_spanning(basis, direction[:, None]) > 0
        gain = jnp.where(is_spanned, matmul(direction.conj(), basis)[0], jnp.nan)
        return basis[:, 0], gain, cast_like(u.width, x) ** 2

    def mean(u: Radial, score: ProjectedScore, gain: Array, along: Array, d: Array) -> Evaluation:
        return unguarded_mean(u, d, score.of_projection(gain * along))

    def plainly(x: Trials, index: Array) -> Evaluation:
        def own(axis: int | None, leaf: Array) -> Array:
            return leaf if axis is None else leaf[index]

        member = jax.tree.map(own, axes, (u, score), is_leaf=lambda axis: axis is None)
        return mt_statistic(member[0], member[1], x)

    units, gains, squares = jax.vmap(vectors, axes, axis_size=size)(u, score)

    def chunk(load: Load) -> Evaluation:
        energies = energy(load())
        parts = coordinates_along_each(load(), energies, units, squares)
        found = jax.vmap(mean, (*axes, 0, 0, 0))(u, score, gains, *parts)
        is_sound = is_moderate(energies / squares.min(), energies) & jnp.isfinite(found[0]).all()

        def again() -> Evaluation:
            return lax.map(lambda index: plainly(load(), index), jnp.arange(size))

        return jax.tree.map(jnp.transpose, loops.cond(is_sound, lambda: found, again))

    return map_chunks(chunk, x, max(CPU_CHUNK * min(x.shape[-1], size) // size, 1))
