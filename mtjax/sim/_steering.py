"""Steering vectors. A delay is a negative phase in all of them."""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float

from mtjax._base.arrays import matmul, over_rows
from mtjax._base.types import Snapshots
from mtjax.sim._noise import check_range


def _unit_phasors(phase: Float[Array, "*batch p"]) -> Snapshots:
    return lax.complex(jnp.cos(phase), jnp.sin(phase)) / phase.shape[-1] ** 0.5


def _counting(count: int, batch: Array) -> Array:
    return over_rows(jnp.arange(count, dtype=float), batch[..., None])


def ula_steering(channels: int, angle: ArrayLike, *, spacing: float = 0.5) -> Array:
    """The unit steering vector of a uniform linear array, `(..., channels)`.

    Element k is exp(−2πi·spacing·k·sin(angle))/√channels: a positive angle delays the later
    elements, as in the paper.

    Args:
        channels: the number of elements.
        angle: from broadside, in radians, `(...)`. A vector gives a bank for `Scan`.
        spacing: between elements, in wavelengths.
    """
    step = -2 * jnp.pi * spacing * jnp.sin(jnp.asarray(angle))
    # Angles that end in an axis of length 1 broadcast against the elements, without a new axis.
    step = step[..., 0] if step.shape[-1:] == (1,) else step
    return _unit_phasors(step[..., None] * _counting(channels, step))


def array_steering(
    positions: ArrayLike,
    azimuth: ArrayLike,
    *,
    elevation: ArrayLike = 0.0,
    wavelength: ArrayLike = 1.0,
) -> Snapshots:
    """The unit steering vector of a plane wave on sensors anywhere, `(..., p)`.

    Element k is exp(+2πi·rₖ·d/λ)/√p, with d the unit vector that points from the array to the
    source: a sensor nearer to the source leads in phase. That holds for signals that go as
    exp(+iωt), as analytic signals and FFT bins do. Under the other convention, conjugate it.

    Args:
        positions: rₖ, as (x, y) or (x, y, z) in each row, `(p, 2)` or `(p, 3)`.
        azimuth: of the source, in radians from the x axis towards the y axis, `(...)`. With
            positions as (east, north), a compass bearing b is the azimuth π/2 − b.
        elevation: of the source above the x–y plane, in radians. It broadcasts with `azimuth`.
        wavelength: λ, in the units of the positions.

    Example:
        >>> line = np.stack([np.zeros(4), -0.5 * np.arange(4)], 1)
        >>> bool(np.allclose(mt.sim.array_steering(line, 0.3), mt.sim.ula_steering(4, 0.3)))
        True
    """
    check_range("wavelength", wavelength, 1e-30, 1e30)
    return _unit_phasors(2 * jnp.pi * _lead(positions, azimuth, elevation, wavelength))


def _lead(positions: ArrayLike, azimuth: ArrayLike, elevation: ArrayLike, unit: ArrayLike) -> Array:
    """How much nearer to the source each sensor is than the origin, in this unit of length."""
    places = jnp.asarray(positions, float)
    if places.ndim != 2 or places.shape[1] not in (2, 3):
        raise ValueError(
            f"positions must have a row (x, y) or (x, y, z) for each sensor, but has shape "
            f"{places.shape}. For a line, add a column of zeros."
        )
    turn, lift = jnp.broadcast_arrays(jnp.asarray(azimuth, float), jnp.asarray(elevation, float))
    towards = [jnp.cos(lift) * jnp.cos(turn), jnp.cos(lift) * jnp.sin(turn), jnp.sin(lift)]
    return matmul(jnp.stack(towards[: places.shape[1]], -1), places.T / unit)


def plane_wave_delays(
    positions: ArrayLike, azimuth: ArrayLike, *, speed: ArrayLike, elevation: ArrayLike = 0.0
) -> Float[Array, "*batch p"]:
    """When a plane wave reaches each sensor, in seconds after the origin, `(..., p)`.

    Args:
        positions: (x, y) or (x, y, z) in each row, `(p, 2)` or `(p, 3)`. In float32 they should be
            measured from near the array, and not from a map's far origin.
        azimuth: of the source, in radians from the x axis towards the y axis, `(...)`. With
            positions as (east, north), a compass bearing b is the azimuth π/2 − b.
        speed: of the wave, in the units of the positions a second.
        elevation: of the source above the x–y plane, in radians. It broadcasts with `azimuth`.

    Example:
        >>> mt.sim.plane_wave_delays([[-170, 0], [340, 0]], 0.0, speed=340).tolist()
        [0.5, -1.0]
    """
    check_range("speed", speed, 1e-30, 1e30)
    return -_lead(positions, azimuth, elevation, speed)


def doppler_steering(pulses: int, frequency: ArrayLike) -> Snapshots:
    """The unit steering vector of a Doppler shift over consecutive pulses, `(..., pulses)`.

    Element k is exp(+2πi·frequency·k)/√pulses: a target that approaches has a positive frequency,
    and peaks in that bin of `numpy.fft.fft`.

    Args:
        pulses: the pulses in a snapshot, earliest first.
        frequency: in cycles a pulse, which is the shift over the pulse rate, `(...)`.
    """
    step = 2 * jnp.pi * jnp.asarray(frequency, float)
    return _unit_phasors(step[..., None] * _counting(pulses, step))
