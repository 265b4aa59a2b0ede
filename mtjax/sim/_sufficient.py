"""Trials that draw only what a radial test sees: Qᴴx and ‖P⊥x‖².

In spherical noise these are σ√τ times q complex normals and σ²τ times a Gamma(p − q) variate,
which is exact and takes a fraction of the random numbers.
"""

from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PRNGKeyArray

from mtjax._base import loops
from mtjax._base.arrays import abs2, cast_like, check_channels, matmul, real_dtype
from mtjax._base.compiling import with_own_settings
from mtjax._base.linalg import orthonormal_basis, rank_if_spanning
from mtjax._base.overrides import has_fast_form
from mtjax._base.pytree import Pytree, is_traced, static
from mtjax._method.distances import Residual
from mtjax._method.families import Constant, Radial
from mtjax._method.scores import ProjectedScore
from mtjax._method.statistic import MTTest
from mtjax._method.weighted import Pairs, weighted_mean
from mtjax.sim._noise import CompoundNoise
from mtjax.sim._scenes import Sampler
from mtjax.sim._variates import complex_normal, gamma_of_normal, normal


@jax.jit
@with_own_settings
def spanned_rank(basis: ArrayLike, vectors: Array) -> Array:
    """The rank of `basis` if it spans the rows of `vectors`, else 0."""
    return rank_if_spanning(orthonormal_basis(jnp.asarray(basis)), vectors.T)


class SufficientTrial(Pytree):
    """One trial's statistic, where `rank` dimensions hold the signal and the score's direction."""

    sampler: Sampler
    u: Radial | Constant
    score: ProjectedScore
    floor: Array | None
    n: int = static()
    rank: int = static()

    def __call__(self, key: PRNGKeyArray) -> Array:
        scene, keys = self.sampler.scene, jax.random.split(key, 4)
        noise_law = cast(CompoundNoise, scene.noise)
        vector = scene.signal_vectors()[self.sampler.hypothesis]
        dtype, direction = real_dtype(vector), cast_like(self.score.direction(), vector)
        scale = cast_like(scene.noise_scale(), vector) * noise_law.amplitudes(
            keys[0], self.n, dtype
        )
        noise = scale * jnp.sqrt(abs2(direction).sum()) * complex_normal(keys[1], (self.n,), dtype)
        gain = matmul(vector, direction.conj())
        signal = loops.cond(  # under H0 there is mostly none to draw
            gain != 0,
            lambda: (scene.signal_amplitudes(keys[2], self.n, dtype) * gain).astype(noise.dtype),
            lambda: jnp.zeros(self.n, noise.dtype),
        )
        log_weight = jnp.zeros(self.n, dtype)
        if isinstance(self.u, Radial):
            across = gamma_of_normal(normal(keys[3], self.n, dtype), len(vector) - self.rank)
            log_weight = self.u.log_weight_at(scale**2 * across)
        pairs = Pairs(log_weight, self.score.of_projection(signal + noise))
        return weighted_mean(pairs, self.floor)[0]


@jax.jit
@with_own_settings
def _seen_vectors(sampler: Sampler, score: ProjectedScore) -> Array:
    signals, direction = sampler.scene.signal_vectors(), score.direction()
    check_channels(signals, len(direction), "The score")
    return jnp.vstack([signals, direction[None]])


def sufficient_trial(sampler: object, test: object, n: int) -> SufficientTrial | None:
    """The shortcut, if it is known to be exact for this scene and test."""
    if not isinstance(test, MTTest) or not has_fast_form(test.score, ProjectedScore):
        return None
    if not isinstance(sampler, Sampler) or not sampler.is_spherical():
        return None
    if is_traced((sampler.scene, test)):
        return None
    u, floor = test.u, test.floor_or_none()
    with jax.ensure_compile_time_eval():
        vectors = _seen_vectors(Sampler(sampler.scene, 0), test.score)
    if has_fast_form(u, Constant):
        return SufficientTrial(sampler, u, test.score, floor, n, 1)
    if not has_fast_form(u, Radial) or not has_fast_form(u.distance, Residual):
        return None
    with jax.ensure_compile_time_eval():
        rank = int(np.asarray(spanned_rank(u.distance.basis, vectors)))
    return (
        SufficientTrial(sampler, u, test.score, floor, n, rank)
        if 0 < rank < vectors.shape[1]
        else None
    )
