"""The GQLRT, and the detectors that need no training."""

from dataclasses import KW_ONLY

import jax.numpy as jnp
from jax.typing import ArrayLike

from mtjax._base.arrays import cast_like, finite_above, saturate
from mtjax._base.kernels import energy, median
from mtjax._base.types import Scalar, Trial
from mtjax._method.distances import Residual
from mtjax._method.families import Constant
from mtjax._method.scores import EnergyScore
from mtjax._method.statistic import MTTest, Test
from mtjax._models.paper import Classification, Detection


class GQLRT(MTTest):
    """The Gaussian quasi LRT (3): the plain mean of the model's score.

    For learned moments, use `fit(..., family=Constant)`.

    Args:
        model: `Detection(steering)` or `Classification(a0, a1)`.
    """

    def __init__(self, model: Detection | Classification) -> None:
        score = model.fixed_score() if isinstance(model, Detection | Classification) else None
        if score is None:
            raise TypeError(
                "GQLRT needs Detection(steering) or Classification(a0, a1). For a learned score "
                "use fit(..., family=Constant)."
            )
        vars(self).update(u=Constant(), score=score)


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

    def ignores_level(self) -> bool:
        return True

    def statistic_of(self, x: Trial) -> Scalar:
        # Only directions count, so each snapshot is scaled to where its square cannot overflow.
        x = saturate(x)
        peak = jnp.maximum(jnp.abs(x.real), jnp.abs(x.imag)).max(-1, keepdims=True)
        x = x * (1 / jnp.where(peak == 0, 1, peak))
        across = jnp.maximum(Residual(self.steering)(x), jnp.finfo(peak.dtype).eps ** 2)
        return jnp.log1p(EnergyScore(self.steering)(x) / across).sum()
