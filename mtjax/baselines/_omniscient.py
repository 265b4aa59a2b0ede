"""The likelihood ratio test that knows the scene."""

import jax.numpy as jnp
from jax import Array

from mtjax._base.arrays import abs2, finite_above, like, rows, saturate
from mtjax._base.kernels import energy
from mtjax._method.distances import Residual
from mtjax._method.scores import EnergyScore
from mtjax._statistics.statistic import Test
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

    def _trial(self, x: Array) -> Array:
        scene, p = self.scene, x.shape[-1]
        unit = 1 / like(scene._sigma(), x)
        x = saturate(x * unit)

        def density(power: Array) -> Array:
            return scene.noise._log_density_at(finite_above(power), p)

        if isinstance(scene, ClassificationScene):
            h0, h1 = (density(energy(x - rows(like(a, x) * unit, x))) for a in scene._vectors())
            return (h1 - h0).mean()
        along, snr = EnergyScore(scene.steering)._project(x), like(scene._snr(), x)
        across = finite_above(Residual(scene.steering)(x))
        if scene.signal == "gaussian":
            power = finite_above(abs2(along))
            h0, h1 = (scene.noise._log_density(power, across, p, s) for s in (0.0, snr))
            return (h1 - h0).mean()
        h0, up, down = (density(across + abs2(along - s * jnp.sqrt(snr))) for s in (0, 1, -1))
        return (jnp.logaddexp(up - h0, down - h0) - jnp.log(2.0)).mean()
