"""A wave with a band of frequencies on an array of real sensors."""

from dataclasses import KW_ONLY

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PRNGKeyArray

from mtjax._base.arrays import check_vectors, over_rows
from mtjax._base.options import checked_band
from mtjax._base.pytree import static
from mtjax._base.types import Index
from mtjax.sim._noise import Noise, as_noise
from mtjax.sim._scenes import Scene


class WidebandScene(Scene):
    """Real noise under H0, and under H1 a Gaussian wave that is flat within a band.

    The last axis of `sample`'s shape is time. The delays wrap around its ends.

    Args:
        delays: when the wave reaches each sensor, in seconds, `(p,)`.
        snr_db: the wave's power at one sensor, over σ² = 1.
        noise: a noise law, of which the real part is taken and scaled by √2.
        sample_rate: in Hz.
        band: the wave's lowest and highest frequency, in Hz.
    """

    delays: ArrayLike
    snr_db: ArrayLike
    noise: Noise
    _: KW_ONLY
    sample_rate: float = static()
    band: tuple[float, float] = static()

    def __post_init__(self) -> None:
        super().__post_init__()
        check_vectors(delays=self.delays)
        vars(self).update(
            noise=as_noise(self.noise),
            band=checked_band(self.band, self.sample_rate),
            sample_rate=float(self.sample_rate),
        )

    def draw(self, key: PRNGKeyArray, hypothesis: Index, shape: tuple[int, ...]) -> Array:
        keys, delays = jax.random.split(key), jnp.asarray(self.delays)
        noise = self.noise.sample(keys[0], (*shape, len(delays)))
        hertz = np.fft.rfftfreq(shape[-1], 1 / self.sample_rate)
        is_in = (hertz >= self.band[0]) & (hertz <= self.band[1]) & (hertz > 0)
        if not is_in.any():
            raise ValueError(f"{shape[-1]} samples hold no frequency of the band. Draw more.")
        spectrum = jnp.fft.rfft(jax.random.normal(keys[1], shape, delays.dtype))[..., None]
        response = is_in[:, None] * jnp.exp(-2j * np.pi * hertz[:, None] * delays[None])
        wave = jnp.fft.irfft(spectrum * over_rows(response, spectrum), shape[-1], -2)
        gain = 10 ** (jnp.asarray(self.snr_db) / 20) * (shape[-1] / (2 * is_in.sum())) ** 0.5
        return noise.real * (2**0.5 if jnp.iscomplexobj(noise) else 1) + hypothesis * gain * wave
