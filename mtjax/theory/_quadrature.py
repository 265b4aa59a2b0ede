"""(39) and (48), by quadrature over the texture and the residual's energy."""

from typing import cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from mtjax._base.arrays import abs2
from mtjax._base.backend import fails
from mtjax._base.options import check_positive
from mtjax._base.sharding import auto_sharded
from mtjax._base.warn import warn
from mtjax._method.criteria import Bayes, NeymanPearson
from mtjax._method.families import Constant, Radial
from mtjax._method.laws import Normal
from mtjax.sim._exact import log_weight_at_log
from mtjax.sim._noise import CompoundNoise, log_gamma_quadrature
from mtjax.sim._scenes import ClassificationScene, DetectionScene, Scene
from mtjax.theory._conditions import checked_rank

# Against simulation in five noises at α = 0.01, the formula was up to 0.16 too high with more
# effective snapshots than this, and up to 0.97 with fewer.
_FEWEST_EFFECTIVE = 50


def _log_moments(scene: Scene, u: Radial | Constant, rank: Array) -> tuple[Array, list[Array]]:
    """The logarithms of h = E[gτ]/E[g], and of E[g²τᵏ]/E[g]² for k = 0, 1, 2."""
    log_texture, log_mass = (
        part[:, None] for part in cast(CompoundNoise, scene.noise).quadrature()
    )
    log_g = jnp.zeros_like(log_texture)
    if isinstance(u, Radial):
        dimensions = scene.signal_vectors().shape[1] - rank
        log_energy, log_weight = (part[None] for part in log_gamma_quadrature(dimensions))
        log_distance = (
            log_texture + log_energy + jnp.log(dimensions) + 2 * jnp.log(scene.noise_scale())
        )
        log_g = log_weight_at_log(u, log_distance)
        log_mass = log_mass + log_weight

    def log_mean(g_power: int, texture_power: int) -> Array:
        return jax.nn.logsumexp(log_mass + g_power * log_g + texture_power * log_texture)

    mass = log_mean(1, 0) + jnp.where(rank > 0, 0, jnp.nan)
    return log_mean(1, 1) - mass, [log_mean(2, k) - 2 * mass for k in range(3)]


def power(scene: DetectionScene, u: Radial | Constant, alpha: ArrayLike, *, n: int) -> Array:
    """The asymptotic power (39) of the detector (36): a scalar, differentiable in u.

    This is the limit of long decisions, in which the statistic is normal. The true power is
    lower, by about 0.05 in the paper's example and by far more where u leaves few snapshots with
    weight. Below 50 effective snapshots it warns; `exact_law` gives the true power.
    It means nothing where Theorem 1 fails, as for a constant u in t noise with ν ≤ 4.

    Args:
        scene: the detection problem.
        u: `Constant`, or a `Radial` function on the `Residual` of the steering vector.
        alpha: the false-alarm rate.
        n: snapshots in a decision.

    Example:
        >>> a = mt.sim.ula_steering(8, 1.0)
        >>> scene = mt.sim.DetectionScene(a, -8.0, mt.sim.ContaminatedNoise(0.25, 10.0))
        >>> round(float(mt.theory.power(scene, mt.Gaussian(5.0, mt.Residual(a)), 1e-3, n=300)), 3)
        0.263
    """
    check_positive("alpha", alpha, 1)
    check_positive("n", n)
    value, effective = _power(scene, u, checked_rank(scene, DetectionScene, u), alpha, n)
    if fails(~(effective < _FEWEST_EFFECTIVE)):
        warn(
            f"theory.power is only asymptotic, and with this u a window counts as {effective:.3g} "
            "effective snapshots, so the true power may be much lower. Use theory.exact_law."
        )
    return value


@jax.jit
@auto_sharded
def _power(
    scene: DetectionScene, u: Radial | Constant, rank: Array, alpha: ArrayLike, n: int
) -> tuple[Array, Array]:
    """The power, and the effective sample size of a decision."""
    log_h, (log_a0, log_a1, log_a2) = _log_moments(scene, u, rank)
    # Given τ, |aᴴw|² is exponential. All is in units of the root of E[g²τ²]/E[g]².
    a0, a1 = jnp.exp(log_a0), jnp.exp(log_a1 - log_a2 / 2)
    h, signal = jnp.exp(log_h - log_a2 / 2), scene.signal_to_noise() * jnp.exp(-log_a2 / 2)
    variance0 = 2 - 2 * h * a1 + h**2 * a0
    variance1 = variance0 + 2 * signal * a1 + (scene.signal == "gaussian") * signal**2 * a0
    laws = Normal(0.0, jnp.sqrt(variance0 / n)), Normal(signal, jnp.sqrt(variance1 / n))
    return NeymanPearson(alpha).power(*laws), n / a0


def error_probability(
    scene: ClassificationScene, u: Radial | Constant, prior0: ArrayLike, *, n: int
) -> Array:
    """The asymptotic error probability (48) of the classifier (47), differentiable in u.

    Args:
        scene: the classification problem.
        u: `Constant`, or a `Radial` function on the `Residual` of both signals.
        prior0: the probability of H0.
        n: snapshots in a decision.
    """
    check_positive("prior0", prior0, 1)
    check_positive("n", n)
    return _error_probability(scene, u, checked_rank(scene, ClassificationScene, u), prior0, n)


@jax.jit
@auto_sharded
def _error_probability(
    scene: ClassificationScene, u: Radial | Constant, rank: Array, prior0: ArrayLike, n: int
) -> Array:
    log_a1 = _log_moments(scene, u, rank)[1][1]
    signal = jnp.sqrt(abs2(jnp.subtract(scene.a1, scene.a0)).sum()) / scene.noise_scale()
    gap = signal * jnp.sqrt(2.0 * n) * jnp.exp(-log_a1 / 2)
    return Bayes(prior0).risk(Normal(0.0, 1.0), Normal(gap, 1.0)) + 0 * gap
