"""Noise that is coloured, jammed, or slow to change its level."""

import math
from dataclasses import KW_ONLY

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import PRNGKeyArray

from mtjax._base.arrays import cast_like, check_channels, matmul, real_dtype, unit_columns
from mtjax._base.pytree import Pytree, is_traced
from mtjax._base.types import Snapshots
from mtjax.sim._noise import Noise, as_noise, check_range
from mtjax.sim._variates import complex_normal, normal


class ColouredNoise(Pytree):
    """Another noise with its channels mixed, so that white noise gets this scatter.

    Args:
        noise: a noise law.
        scatter: positive definite, `(p, p)`.
    """

    noise: Noise
    scatter: ArrayLike

    def __post_init__(self) -> None:
        super().__post_init__()
        vars(self)["noise"] = as_noise(self.noise)
        shape = np.shape(self.scatter)
        if len(shape) != 2 or shape[0] != shape[1]:
            raise ValueError(f"scatter must be a square matrix (p, p), but has shape {shape}.")
        if not is_traced(self.scatter) and not np.linalg.eigvalsh(np.asarray(self.scatter))[0] > 0:
            raise ValueError("scatter must be positive definite. Add a little of the identity.")

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Snapshots:
        """Noise of this shape, whose last axis is the channels."""
        white = self.noise.sample(key, shape)
        check_channels(white, np.shape(self.scatter)[0], "The scatter")
        return matmul(white, jnp.linalg.cholesky(cast_like(self.scatter, white)).T)


class JammedNoise(Pytree):
    """Another noise plus Gaussian jammers, whose level does not follow its texture.

    Args:
        noise: a noise law.
        steering: the jammer's direction, `(p,)`, or one in each row, `(K, p)`. Each is scaled to
            unit norm.
        jnr_db: the power of each over the noise's scale, as `snr_db` is a signal's. A scalar or
            `(K,)`.
    """

    noise: Noise
    steering: ArrayLike
    jnr_db: ArrayLike

    def __post_init__(self) -> None:
        super().__post_init__()
        vars(self)["noise"] = as_noise(self.noise)
        shape = np.shape(self.steering)
        if len(shape) not in (1, 2) or np.shape(self.jnr_db) not in ((), shape[:-1]):
            raise ValueError(
                "steering must be (p,) or (K, p), and jnr_db a scalar or (K,), but they are "
                f"{shape} and {np.shape(self.jnr_db)}."
            )

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Snapshots:
        """Noise of this shape, whose last axis is the channels."""
        keys = jax.random.split(key)
        noise = self.noise.sample(keys[0], shape)
        columns = unit_columns(jnp.atleast_2d(cast_like(self.steering, noise)).T)
        check_channels(noise, len(columns), "The jammer")
        columns *= 10 ** (cast_like(self.jnr_db, noise).reshape(1, -1) / 20)
        draws = complex_normal(keys[1], (*shape[:-1], columns.shape[1]), real_dtype(noise))
        return noise + matmul(draws, columns.T)


class SlowTextureNoise(Pytree):
    """Complex Gaussian noise whose log power is a stationary AR(1) series of mean zero.

    Time runs along the last axis before the channels, and each trial is independent.

    Args:
        correlation: between the log powers of neighbouring snapshots.
        spread: the standard deviation of the natural log of the power.
    """

    correlation: ArrayLike
    _: KW_ONLY
    spread: ArrayLike = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range("correlation", self.correlation, 0, 1)
        check_range("spread", self.spread, 0, 10)

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Snapshots:
        """Noise of this shape, whose last axis is the channels."""
        keys, dtype = jax.random.split(key), jnp.result_type(float)
        length = shape[-2] if len(shape) > 1 else 1
        shocks = normal(keys[0], math.prod(shape[:-1]), dtype).reshape(length, -1)
        pole = jnp.asarray(self.correlation, dtype)

        def advance(level: Array, shock: Array) -> tuple[Array, Array]:
            return pole * level + jnp.sqrt(1 - pole**2) * shock, level

        levels = lax.scan(advance, shocks[-1], shocks)[1].T.reshape(*shape[:-1], 1)
        return jnp.exp(self.spread * levels / 2) * complex_normal(keys[1], shape, dtype)
