"""Sources of snapshots: the paper's two problems, and a wave on an array of real sensors."""

import contextvars
import functools
import math
from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import TYPE_CHECKING, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import PRNGKeyArray

from mtjax._base.arrays import abs2, cast_like, check_vectors, over_rows, real_dtype, unit_columns
from mtjax._base.compiling import with_own_settings
from mtjax._base.digests import follow_changes
from mtjax._base.options import checked_band
from mtjax._base.overrides import check_unchanged, has_fast_form, is_ours, overrides
from mtjax._base.pytree import Pytree, as_tree, internal, is_traced, static
from mtjax._base.sharding import auto_sharded
from mtjax._base.types import Index
from mtjax.sim._noise import (
    PROBED_DRAWS,
    CompoundNoise,
    Noise,
    as_noise,
)
from mtjax.sim._variates import complex_normal, uniform

_IS_IN_OWN_SAMPLE = contextvars.ContextVar("is_in_own_sample", default=False)


def _marked(sample: Callable[..., Array]) -> Callable[..., Array]:
    """A subclass's `sample`, inside which the parent's methods draw the parent's snapshots."""

    @functools.wraps(sample)
    def marked(*arguments: object, **options: object) -> Array:
        context = contextvars.copy_context()
        context.run(_IS_IN_OWN_SAMPLE.set, True)
        return context.run(sample, *arguments, **options)

    return marked


class Scene(Pytree):
    """A signal, amplitude times vector, in noise of scale σ."""

    if TYPE_CHECKING:  # a field here would come first in each subclass's signature

        @property
        def noise(self) -> Noise: ...

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if not is_ours(cls.sample):
            cls.sample = _marked(cls.sample)  # type: ignore[method-assign]

    @internal
    def signal_vectors(self) -> Array:
        """The signal's vector under each hypothesis, `(2, p)`."""
        raise NotImplementedError

    @internal
    def noise_scale(self) -> Array:
        """σ."""
        raise NotImplementedError

    @internal
    def signal_amplitudes(self, key: PRNGKeyArray, size: int, dtype: DTypeLike) -> Array:
        """The signal's factor in each snapshot, `(size,)`."""
        return jnp.ones(size, dtype)

    @internal
    def draw(self, key: PRNGKeyArray, hypothesis: Index, shape: tuple[int, ...]) -> Array:
        """`sample`, for any traced hypothesis."""
        keys = jax.random.split(key)
        vector = self.signal_vectors()[hypothesis]
        dtype, full = real_dtype(vector), (*shape, len(vector))
        if has_fast_form(self.noise, CompoundNoise):
            noise = self.noise.sample_as(keys[0], full, dtype)
        else:
            noise = self.noise.sample(keys[0], full)
            if noise.shape != full:
                raise ValueError(f"noise.sample(key, {full}) gave the shape {noise.shape}.")
        amplitudes = self.signal_amplitudes(keys[1], math.prod(shape), dtype)
        signal = (amplitudes[:, None] * vector[None]).reshape(full)
        sigma = cast_like(self.noise_scale(), vector)
        if jnp.iscomplexobj(noise):  # a complex product would take six operations, not two
            return signal + jax.lax.complex(sigma * noise.real, sigma * noise.imag)
        return signal + sigma * noise

    @internal
    def check_law(self) -> None:
        """For a formula in compound noise: refuse a subclass, or a noise, that draws otherwise."""
        noise = cast(CompoundNoise, self.noise)
        noise.check_quadrature()
        if overrides(self, "sample") or overrides(self, "sampler"):
            key, shape = jax.random.key(0), (PROBED_DRAWS,)
            check_unchanged(
                jnp.stack([self.sampler(k)(key, shape) for k in (0, 1)]),
                jnp.stack([self.draw(key, k, shape) for k in (0, 1)]),
                f"This formula is for the paper's scenes, but {type(self).__name__} draws other "
                "snapshots. Simulate with sim.statistics.",
            )

    def sample(self, key: PRNGKeyArray, hypothesis: int, shape: int | tuple[int, ...]) -> Array:
        """Snapshots under hypothesis 0 or 1, `(*shape, p)`."""
        sampler = as_tree(self.sampler(hypothesis))
        sizes = tuple(np.atleast_1d(shape).astype(int).tolist())
        follow_changes("The scene", _few, sampler, is_quick=True)
        return _sample(sampler, key, shape=sizes)

    def sampler(self, hypothesis: int) -> "Sampler | _OwnSampler":
        """`sample` for one hypothesis, as the function `(key, shape)` that `MonteCarlo` takes."""
        if overrides(self, "sample") and not _IS_IN_OWN_SAMPLE.get():
            return _OwnSampler(self, checked_hypothesis(hypothesis))
        return Sampler(self, checked_hypothesis(hypothesis))


def _few(sampler: "Sampler") -> Array:
    return sampler(jax.random.key(0), (64,))


def checked_hypothesis(hypothesis: int) -> int:
    """0 or 1."""
    if is_traced(hypothesis):
        return hypothesis
    if np.asarray(hypothesis).tolist() not in (0, 1):
        raise ValueError(f"hypothesis must be 0 or 1, but is {hypothesis!r}.")
    return int(hypothesis)


class Sampler(Pytree):
    """A scene under one hypothesis."""

    scene: Scene
    hypothesis: Index

    def __call__(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        return self.scene.draw(key, self.hypothesis, shape)

    def is_spherical(self) -> bool:
        """Whether its snapshots may be drawn from their parts: signal, texture and normal noise."""
        return has_fast_form(self.scene, Scene) and has_fast_form(self.scene.noise, CompoundNoise)


class _OwnSampler(Pytree):
    """The `sample` that a subclass has written, which may branch on the hypothesis."""

    scene: Scene
    hypothesis: int = static()

    def __call__(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        return self.scene.sample(key, self.hypothesis, shape)


@functools.partial(jax.jit, static_argnames="shape")
@auto_sharded
def _sample(sampler: Sampler, key: PRNGKeyArray, *, shape: tuple[int, ...]) -> Array:
    return sampler(key, shape)


class DetectionScene(Scene):
    """(31): noise alone under H0, and a random signal along a steering vector under H1.

    Args:
        steering: a, `(p,)`. It is scaled to unit norm, and its phase is the signal's.
        snr_db: 10·log₁₀(σ_S²/σ²).
        noise: a noise law.
        signal: "bpsk" for ±σ_S, or "gaussian" for CN(0, σ_S²).
        sigma: σ, the scale of the noise.

    Example:
        >>> scene = mt.sim.DetectionScene(mt.sim.ula_steering(8, 1.0), -8.0, mt.sim.KNoise(0.5))
        >>> scene.sample(jax.random.key(0), 1, (10, 300)).shape
        (10, 300, 8)
    """

    steering: ArrayLike
    snr_db: ArrayLike
    noise: Noise
    _: KW_ONLY
    signal: str = static(default="bpsk")
    sigma: ArrayLike = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_vectors(steering=self.steering)
        if not is_traced(self.steering) and not np.asarray(self.steering).any():
            raise ValueError("The steering vector is zero. Pass the signal's direction.")
        if self.signal not in ("bpsk", "gaussian"):
            raise ValueError(f'signal must be "bpsk" or "gaussian", not {self.signal!r}.')
        vars(self)["noise"] = as_noise(self.noise)

    @internal
    def signal_to_noise(self) -> Array:
        """σ_S²/σ²."""
        return 10 ** (jnp.asarray(self.snr_db) / 10)

    def noise_scale(self) -> Array:
        return jnp.asarray(self.sigma)

    @with_own_settings
    def signal_vectors(self) -> Array:
        unit = unit_columns(jnp.asarray(self.steering))
        amplitude = cast_like(self.sigma * jnp.sqrt(self.signal_to_noise()), unit)
        signal = amplitude * unit
        return jnp.stack([0 * signal, signal])

    def signal_amplitudes(self, key: PRNGKeyArray, size: int, dtype: DTypeLike) -> Array:
        if self.signal == "gaussian":
            return complex_normal(key, (size,), dtype)
        return jnp.where(uniform(key, size) < 0.5, -1, 1).astype(dtype)


class ClassificationScene(Scene):
    """(43): the signal a₀ under H0 and a₁ under H1, in noise.

    Args:
        a0: `(p,)`.
        a1: `(p,)`.
        snr_db: 10·log₁₀(‖a₁ − a₀‖²/σ²), which sets the noise's scale σ.
        noise: a noise law.
    """

    a0: ArrayLike
    a1: ArrayLike
    snr_db: ArrayLike
    noise: Noise

    def __post_init__(self) -> None:
        super().__post_init__()
        check_vectors(a0=self.a0, a1=self.a1)
        if not is_traced((self.a0, self.a1)) and np.array_equal(self.a0, self.a1):
            raise ValueError("a0 and a1 are identical, so an SNR sets no noise level.")
        vars(self)["noise"] = as_noise(self.noise)

    def noise_scale(self) -> Array:
        distance = jnp.sqrt(abs2(jnp.subtract(self.a1, self.a0)).sum())
        return distance * 10 ** (-jnp.asarray(self.snr_db) / 20)

    def signal_vectors(self) -> Array:
        return jnp.stack([jnp.asarray(self.a0), jnp.asarray(self.a1)])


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
