"""From real samples to a complex snapshot for each frame and frequency."""

import functools
import math
from typing import NamedTuple

import numpy as np

from mtjax._base.arrays import matmul
from mtjax._base.backend import namespace
from mtjax._base.types import AnyArray

# A frame is at least so many samples, so many times the array's longest delay, and long enough for
# so many bins in the band. Two sensors then share most of it, and a narrow interferer has few bins.
_SHORTEST, _OVER_DELAY, _BINS = 64, 3, 8
# A spike is 6 standard deviations from the median of five, in units of the mean smaller step.
_SPIKE = 9.0
# Samples are held within so many typical steps, which keeps their squares finite in float32.
_FARTHEST = 1e12


class Frames(NamedTuple):
    """Hann frames of 2·`hop` samples that overlap by half, and the frequencies that are taken of
    each, in cycles a sample."""

    hop: int
    frequencies: tuple[float, ...]

    @classmethod
    def choose(cls, n: int, band: tuple[float, float], delay: float, longest: int) -> "Frames":
        """For a window of n samples, a band in cycles a sample, and an array that a wave takes up
        to `delay` samples to cross. Three frames or more fill the window, none over `longest`."""
        wanted = min(max(_SHORTEST, _OVER_DELAY * delay, _BINS / (band[1] - band[0])), longest)
        return cls.of(max(2, n // max(4, math.floor(2 * n / wanted))), band)

    @classmethod
    def of(cls, hop: int, band: tuple[float, float]) -> "Frames":
        """With as many bins as frames of this length can tell apart."""
        edges = np.linspace(*band, max(1, round(2 * hop * (band[1] - band[0]))) + 1)
        return cls(hop, tuple(((edges[1:] + edges[:-1]) / 2).tolist()))

    def count(self, size: int) -> int:
        """The frames in so many samples."""
        return size // self.hop - 1

    def planes(self, x: AnyArray, unit: AnyArray) -> list[AnyArray]:
        """The real and imaginary parts of the spectra: `(..., N, p)` → `(p, ..., frames, bins)`.

        Spikes are replaced first, since a frame would smear one over all its bins. Differencing
        then removes an offset, and keeps loud low frequencies from leaking into the band.
        """
        xp, bins, blocks = namespace(x, unit), len(self.frequencies), self.count(x.shape[-2]) + 1
        x = xp.moveaxis(x[..., : blocks * self.hop, :], -1, 0)
        x = xp.clip(x / unit.reshape(-1, *[1] * (x.ndim - 1)), -_FARTHEST, _FARTHEST)
        x = _without_spikes(x, self.hop)
        steps = xp.diff(x, axis=-1, prepend=x[..., :1]).reshape(-1, self.hop)
        times = np.arange(2 * self.hop)[:, None]
        waves = np.sin(np.pi * times / len(times)) ** 2 * np.exp(
            -2j * np.pi * times * self.frequencies
        )
        # A block is the first half of one frame, and the second half of the one before.
        halves = np.hstack([part for half in np.split(waves, 2) for part in (half.real, half.imag)])
        sums = matmul(steps, (halves / self.hop**0.5).astype(x.dtype))
        sums = sums.reshape(*x.shape[:-1], blocks, 4, bins)
        return [sums[..., :-1, k, :] + sums[..., 1:, k + 2, :] for k in (0, 1)]

    def spectra(self, x: AnyArray, unit: AnyArray) -> AnyArray:
        """Those of a recording as snapshots: `(N, p)` → `(bins, frames, p)`."""
        real, imag = self.planes(x, unit)
        return (real + 1j * imag).T

    def steering(self, delays: AnyArray) -> AnyArray:
        """The vectors of waves with these delays in samples: `(K, p)` → `(bins, K, p)`."""
        turns = np.asarray(self.frequencies, delays.dtype)[:, None, None] * delays[None]
        return namespace(delays).exp(-2j * np.pi * turns)


def _without_spikes(x: AnyArray, block: int) -> AnyArray:
    """Series `(..., N)` with the median of five in place of each spike.

    A spike is judged against the steps in its own block, so that a loud signal is left alone.
    """
    xp, size = namespace(x), x.shape[-1]
    padded = xp.pad(x, [(0, 0)] * (x.ndim - 1) + [(2, 2)], "reflect")
    a, b, _, c, d = (padded[..., k : k + size] for k in range(5))
    low = xp.maximum(xp.minimum(a, b), xp.minimum(c, d))
    high = xp.minimum(xp.maximum(a, b), xp.maximum(c, d))
    middle = xp.minimum(xp.maximum(x, xp.minimum(low, high)), xp.maximum(low, high))
    # One spike makes two large steps, but never both of these.
    steps = xp.minimum(abs(a - b), abs(c - d))
    by_block = functools.partial(xp.reshape, shape=(*x.shape[:-1], size // block, block))
    limit = _SPIKE * by_block(steps).mean(-1, keepdims=True)
    is_spike = ((by_block(abs(x - middle)) > limit) & (limit > 0)).reshape(x.shape)
    return xp.where(is_spike, middle, x)
