"""Medians and median absolute deviations of one trial."""

import chex
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from mtjax._base.arrays import real_parts
from mtjax._base.kernels import median
from mtjax._base.types import Trial

# 1/Φ⁻¹(3/4), which makes the MAD a standard deviation under Gaussian noise.
_MAD_TO_STD = 1.482602218505602


def real_channels(x: Trial) -> Float[Array, "coordinates N"]:
    """One row for each real coordinate of a trial `(N, p)`."""
    return (real_parts(x) if jnp.iscomplexobj(x) else x).T


def total_variance(channels: Array, centre: Array) -> Array:
    """The sum of the rows' robust variances about their medians, `centre`."""
    chex.assert_shape(centre, channels.shape[:1])
    return ((_MAD_TO_STD * median(jnp.abs(channels - centre[:, None]))) ** 2).sum()
