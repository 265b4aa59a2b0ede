"""The closed forms of appendices F and G, from which a trial chooses its own width."""

from typing import TypeAlias

import chex
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from mtjax._base.types import Scalar
from mtjax._method.laws import inverse_tail, log_tail

AtWidths: TypeAlias = Float[Array, " K"]


def detector_width(
    noise_power: Scalar, sensitivity: Scalar, alpha: Scalar, size: int, channels: int
) -> Scalar:
    """(65): the width that keeps this share of the LRT's local sensitivity in Gaussian noise."""
    gain = jnp.maximum(sensitivity - (1 - sensitivity) * inverse_tail(alpha) / size**0.5, 1e-2)
    zeta = 1 - gain ** (2 / (channels - 1))
    return jnp.sqrt((zeta**-0.5 - 1) * noise_power)


def noise_over_width(trace: AtWidths, channels: int, rank: Scalar) -> AtWidths:
    """(69): σ²/ω² from the MT-covariance's trace over ω², in a form that does not cancel."""
    root = jnp.sqrt((trace - channels) ** 2 + 4 * rank * trace)
    return jnp.where(
        trace > channels,
        (trace - channels + root) / (2 * rank),
        2 * trace / (root + channels - trace),
    )


def gaussian_deflections(
    signal: AtWidths, noise: AtWidths, size: int, residual_rank: Scalar
) -> tuple[AtWidths, AtWidths]:
    """(66): G of the LRT and of the MT test in Gaussian noise, from ‖a₁ − a₀‖/ω and σ²/ω²."""
    chex.assert_equal_shape([signal, noise])
    best = signal * jnp.sqrt(size / (2 * jnp.maximum(noise, 1e-12)))
    return best, best * (jnp.sqrt(1 + 2 * noise) / (1 + noise)) ** residual_rank


def log_error(deflection: AtWidths, prior0: Scalar) -> AtWidths:
    """The logarithm of the error probability (48), at G = `deflection`."""
    shift = jnp.log(prior0 / (1 - prior0)) / (2 * deflection)
    return jnp.logaddexp(
        jnp.log(prior0) + log_tail(deflection + shift),
        jnp.log1p(-prior0) + log_tail(deflection - shift),
    )
