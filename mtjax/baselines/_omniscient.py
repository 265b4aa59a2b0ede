"""The likelihood ratio test that knows the scene."""

from typing import cast

import jax.numpy as jnp
from jax import Array

from mtjax._base.arrays import abs2, cast_like, finite_above, over_rows, saturate
from mtjax._base.kernels import energy
from mtjax._base.types import Scalar, Trial
from mtjax._method.distances import Residual
from mtjax._method.scores import EnergyScore
from mtjax._method.statistic import Test
from mtjax.sim._noise import CompoundNoise
from mtjax.sim._scenes import ClassificationScene, DetectionScene


class OmniscientLRT(Test):
    """The mean log likelihood ratio of a scene, which no test beats.

    Args:
        scene: a `DetectionScene` or `ClassificationScene` in a `CompoundNoise`.
    """

    scene: DetectionScene | ClassificationScene

    def __post_init__(self) -> None:
        if not isinstance(getattr(self.scene, "noise", None), CompoundNoise):
            raise TypeError("OmniscientLRT needs a scene whose noise is a CompoundNoise.")

    def statistic_of(self, x: Trial) -> Scalar:
        scene, p = self.scene, x.shape[-1]
        noise = cast(CompoundNoise, scene.noise)
        unit = 1 / cast_like(scene.noise_scale(), x)
        x = saturate(x * unit)

        def density(power: Array) -> Array:
            return noise.log_density_at(finite_above(power), p)

        if isinstance(scene, ClassificationScene):
            h0, h1 = (
                density(energy(x - over_rows(cast_like(a, x) * unit, x)))
                for a in scene.signal_vectors()
            )
            return (h1 - h0).mean()
        along, snr = (
            EnergyScore(scene.steering).projection(x),
            cast_like(scene.signal_to_noise(), x),
        )
        across = finite_above(Residual(scene.steering)(x))
        if scene.signal == "gaussian":
            power = finite_above(abs2(along))
            h0, h1 = (noise.log_density(power, across, p, s) for s in (0.0, snr))
            return (h1 - h0).mean()
        h0, up, down = (density(across + abs2(along - s * jnp.sqrt(snr))) for s in (0, 1, -1))
        return (jnp.logaddexp(up - h0, down - h0) - jnp.log(2.0)).mean()
