"""The GQLRT, the detectors that need no training, and the LRT that knows the scene."""

from dataclasses import KW_ONLY
from typing import cast

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from mtjax._base.arrays import abs2, cast_like, finite_above, over_rows, saturate
from mtjax._base.kernels import energy, median
from mtjax._base.types import Scalar, Trial
from mtjax._method.distances import Residual
from mtjax._method.families import Constant
from mtjax._method.scores import EnergyScore
from mtjax._method.statistic import MTTest
from mtjax._method.window_test import Test, Traits
from mtjax._models.model import fixed_score_of
from mtjax._models.paper import Classification, Detection
from mtjax.sim._noise import CompoundNoise
from mtjax.sim._scenes import ClassificationScene, DetectionScene


class GQLRT(MTTest):
    """The Gaussian quasi LRT (3): the plain mean of the model's score.

    For learned moments, use `fit(..., family=Constant)`.

    Args:
        model: `Detection(steering)` or `Classification(a0, a1)`.
    """

    def __init__(self, model: Detection | Classification) -> None:
        is_known = isinstance(model, Detection | Classification)
        score = fixed_score_of(model) if is_known else None
        if score is None:
            raise TypeError(
                "GQLRT needs Detection(steering) or Classification(a0, a1). For a learned score "
                "use fit(..., family=Constant)."
            )
        vars(self).update(u=Constant(), score=score, floor=None)


class ZMNL(Test):
    """The GQLRT detector after a zero-memory nonlinearity, in our reading of it.

    With ρ a snapshot's norm over the trial's median norm, its norm is kept up to ρ = `knee`, and
    beyond that becomes knee·exp(−(ρ − knee)²/(2·tail²)) median norms.

    Args:
        steering: a, `(p,)`.
        knee: where the identity ends.
        tail: the width of the Gaussian tail.
    """

    steering: ArrayLike
    _: KW_ONLY
    knee: ArrayLike = 1.5
    tail: ArrayLike = 1.0

    def statistic_of(self, x: Trial) -> Scalar:
        knee, tail, power = (
            cast_like(self.knee, x),
            cast_like(self.tail, x),
            finite_above(energy(saturate(x))),
        )
        size = jnp.sqrt(power) / jnp.sqrt(median(power))
        excess = jnp.maximum(size - knee, 0)
        gain = knee / (knee + excess) * jnp.exp(-((excess / tail) ** 2) / 2)
        return (gain**2 * EnergyScore(self.steering)(x)).mean()


class NSDD(Test):
    """The NSDD-GLRT, −Σ log(1 − |aᴴxₙ|²/‖xₙ‖²).

    In any complex spherical noise, 2(p − 1) times it is χ² with 2N degrees of freedom.

    Args:
        steering: a, `(p,)`.
    """

    steering: ArrayLike

    def traits(self) -> Traits:
        return super().traits()._replace(ignores_level=True)

    def statistic_of(self, x: Trial) -> Scalar:
        # Only directions count, so each snapshot is scaled to where its square cannot overflow.
        x = saturate(x)
        peak = jnp.maximum(jnp.abs(x.real), jnp.abs(x.imag)).max(-1, keepdims=True)
        x = x * (1 / jnp.where(peak == 0, 1, peak))
        across = jnp.maximum(Residual(self.steering)(x), jnp.finfo(peak.dtype).eps ** 2)
        return jnp.log1p(EnergyScore(self.steering)(x) / across).sum()


class OmniscientLRT(Test):
    """The mean log likelihood ratio of a scene, which no test beats.

    Args:
        scene: a `DetectionScene` or `ClassificationScene` in a `CompoundNoise`.
    """

    scene: DetectionScene | ClassificationScene

    def __post_init__(self) -> None:
        if not isinstance(getattr(self.scene, "noise", None), CompoundNoise):
            raise TypeError("OmniscientLRT needs a scene whose noise is a CompoundNoise.")
        self.scene.check_law()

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
