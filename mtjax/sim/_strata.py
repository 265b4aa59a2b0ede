"""A scene in the forms that multilevel splitting climbs best."""

import math
from typing import cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtr, ndtri
from jaxtyping import PRNGKeyArray

from mtjax._base.arrays import abs2, cast_like, matmul, over_rows, real_dtype
from mtjax._base.kernels import materialise
from mtjax._base.pytree import static
from mtjax._base.types import PerTrial
from mtjax._calibration.monte_carlo import NEEDS_INDEPENDENCE, Drawn, check_independence, strata_of
from mtjax._calibration.splitting import Latent, Stratum
from mtjax._method.families import Radial
from mtjax._method.weighted import WeightedSums
from mtjax._method.window_test import Test
from mtjax.sim._noise import ColouredNoise, CompoundNoise, JammedNoise, SlowTextureNoise
from mtjax.sim._scenes import Sampler, Scene, WidebandScene
from mtjax.sim._sufficient import SufficientTrial, sufficient_trial
from mtjax.sim._variates import complex_normal, gamma_of_normal, normal

# The normal deviate of the energy across the signals, below which a snapshot counts as aligned.
_ALIGNED = -4.0
_ALIGNED_SHARE = math.erfc(-_ALIGNED / 2**0.5) / 2


def _amplitudes(scene: Scene, key: PRNGKeyArray, trials: int, n: int) -> tuple[Array, Array]:
    """The signal's and the noise's, `(trials, n)` each."""
    vector, keys = scene.signal_vectors()[0], jax.random.split(key)
    noise = cast(CompoundNoise, scene.noise).amplitudes(keys[0], trials * n, real_dtype(vector))
    signal = scene.signal_amplitudes(keys[1], trials * n, real_dtype(vector))
    scale = cast_like(scene.noise_scale(), vector) * noise
    return signal.reshape(trials, n), scale.reshape(trials, n)


class _Spherical(Stratum):
    """All the trials in compound noise, whose Gaussian factor can move."""

    sampler: Sampler
    test: Test

    def latent(self, key: PRNGKeyArray, trials: int, n: int) -> Latent:
        scene, keys = self.sampler.scene, jax.random.split(key)
        vector = scene.signal_vectors()[0]
        z = complex_normal(keys[0], (trials, n, len(vector)), real_dtype(vector))
        return Latent(_amplitudes(scene, keys[1], trials, n), z)

    def statistics(self, latent: Latent) -> PerTrial:
        (signal, scale), z = (part[..., None] for part in latent.drawn), latent.normal
        vector = over_rows(self.sampler.scene.signal_vectors()[self.sampler.hypothesis], z)
        return self.test.evaluate(signal * vector + lax.complex(scale * z.real, scale * z.imag))[0]


class _Radial(Stratum):
    """A radial test in compound noise, which sees only a projection and the energy across it.

    An outlier counts only once it is almost aligned with the signal, so no level leads the way to
    it. The trials with an aligned snapshot are therefore a stratum of their own. In it, by
    symmetry, the first snapshot is the most aligned (Asmussen and Kroese, 2006).
    """

    trial: SufficientTrial
    is_aligned: bool = static()

    def latent(self, key: PRNGKeyArray, trials: int, n: int) -> Latent:
        keys = jax.random.split(key)
        drawn = _amplitudes(self.trial.sampler.scene, keys[0], trials, n)
        normals = normal(keys[1], 3 * trials * n, drawn[1].dtype).reshape(3, trials, n)
        return Latent(drawn, tuple(normals))

    def weight(self, n: int) -> float:
        return n * _ALIGNED_SHARE if self.is_aligned else 1.0

    def statistics(self, latent: Latent) -> PerTrial:
        (signal, scale), (real, imag, deviate) = latent
        sampler, u, score = self.trial.sampler, cast(Radial, self.trial.u), self.trial.score
        vector = sampler.scene.signal_vectors()[sampler.hypothesis]
        rest, direction = len(vector) - self.trial.rank, cast_like(score.direction(), vector)
        across, floor = (
            gamma_of_normal(deviate, rest),
            jnp.full(len(deviate), _ALIGNED, scale.dtype),
        )
        if self.is_aligned:
            floor, is_first = (
                ndtri(_ALIGNED_SHARE * ndtr(deviate[:, 0])),
                jnp.arange(self.trial.n)[None] == 0,
            )
            first = materialise(gamma_of_normal(floor, rest, is_far=True))
            across, deviate = (
                jnp.where(is_first, first[:, None], across),
                jnp.where(is_first, 0, deviate),
            )
        size = scale * jnp.sqrt(abs2(direction).sum() / 2)
        projection = signal * matmul(vector, direction.conj()) + lax.complex(
            size * real, size * imag
        )
        pairs = materialise((u.log_weight_at(scale**2 * across), score.of_projection(projection)))
        values, _ = WeightedSums.of(*pairs).mean(self.trial.floor, self.trial.n)
        return jnp.where(deviate.min(1) > floor, values, -jnp.inf)


@strata_of.register
def _strata_of_scene(sampler: Sampler, test: Test, n: int) -> list[Stratum]:
    scene, noise = sampler.scene, sampler.scene.noise
    while isinstance(noise, ColouredNoise | JammedNoise):
        noise = noise.noise
    if isinstance(scene, WidebandScene) or isinstance(noise, SlowTextureNoise):
        name = type(scene if isinstance(scene, WidebandScene) else noise).__name__
        raise ValueError(f"The snapshots of {name} depend on each other. {NEEDS_INDEPENDENCE}")
    check_independence(sampler, n, type(getattr(noise.sample, "__self__", noise)).__name__)
    if not sampler.is_spherical():
        return [Drawn(sampler, test)]
    trial = sufficient_trial(sampler, test, n)
    if trial is None or not isinstance(trial.u, Radial):
        return [_Spherical(sampler, test)]
    return [_Radial(trial, is_aligned) for is_aligned in (False, True)]
