"""The statistics of `Novelty`: the mean logarithm of the whitened energy."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float, Inexact

from mtjax._base.arrays import (
    abs2,
    as_array,
    cast_like,
    check_channels,
    clip_parts,
    energies,
    matmul,
    over_rows,
)
from mtjax._base.backend import branch, constant, namespace
from mtjax._base.batches import Load, map_chunks
from mtjax._base.compiling import with_own_settings
from mtjax._base.kernels import mapped_energy
from mtjax._base.pytree import Pytree, static
from mtjax._base.rows import excerpt, widened
from mtjax._base.types import AnyArray, PerSnapshot, PerTrial, SnapshotsLike, Trials
from mtjax._method.scatter import CLIP_LIMIT
from mtjax._method.weighted import Evaluation
from mtjax._method.window_test import Traits
from mtjax._models.clutter.frames import FramedTest, Frames

# Frequencies under this share of the band's lower edge are projected out. Six more sequences
# than their span has dimensions take them down by about 100 dB.
_BELOW_BAND, _SPARE_SEQUENCES = 0.5, 6
# Budgets of time: the half-frames in a piece, and the cycles of its fastest projected wave.
_MOST_BLOCKS, _MOST_CYCLES = 16, 24
# Tones are looked for in a spectrum that is so many times finer than a piece's, where they stand so
# many times above their neighbours, and add this share to a bin's noise.
_MOST_TONES, _FINER, _OVER_FLOOR, _HEARD = 12, 16, 10, 0.2
# A steady tone has this share of its loud moments' energy in all but its quietest fifth.
_STEADY = 0.02


def log_energy(energy: AnyArray, matrix: AnyArray, *, in_band: bool = False) -> AnyArray:
    """log((k + s)/(k + p)), where p is the rank of the whitening, and so the usual s of noise.

    k is 1 for snapshots. A band has lost its spikes, so there the curve may stay straight for
    longer, with k = 2p. That finds a short event sooner.
    """
    xp, rank = namespace(energy), (matrix != 0).any(-1).sum(-1).max().astype(energy.dtype)
    knee = 2 * rank if in_band else 1
    return xp.log1p(xp.minimum(energy, CLIP_LIMIT**2) / knee) - xp.log1p(rank / knee)


class NoveltyScore(Pytree):
    """`log_energy` of matrix·(x − center): `(..., p)` → `(...)`."""

    center: Inexact[AnyArray, " p"]
    matrix: Inexact[AnyArray, "p p"]

    @with_own_settings
    def __call__(self, x: SnapshotsLike) -> PerSnapshot:
        x = as_array(x)
        check_channels(x, len(self.center), "The score")
        matrix, centred = cast_like(self.matrix, x), x - over_rows(cast_like(self.center, x), x)
        limit = CLIP_LIMIT / jax.lax.stop_gradient(abs(matrix).max(0) + 1 / CLIP_LIMIT)
        energy = mapped_energy(clip_parts(centred, over_rows(limit, x)), matrix)
        return jnp.asarray(log_energy(energy, matrix))


@functools.lru_cache(8)
def _slow_waves(length: int, frequency: float) -> Float[np.ndarray, "length K"]:
    """Orthonormal columns that span a line, and all waves under this many cycles a sample: the
    discrete prolate spheroidal sequences (Slepian, 1978)."""
    from scipy.linalg import eigh_tridiagonal  # slow to import

    times, cycles = np.arange(length), min(frequency * length, _MOST_CYCLES)
    columns = np.stack([times**0, times], 1)
    if cycles:
        count = min(math.ceil(2 * cycles) + _SPARE_SEQUENCES, length - 3)
        diagonal = (times - times.mean()) ** 2 * np.cos(2 * np.pi * cycles / length)
        largest = (length - count, length - 1)
        columns = eigh_tridiagonal(
            diagonal, times[1:] * times[:0:-1] / 2, select="i", select_range=largest
        )[1]
    return np.linalg.qr(columns)[0]


def _is_steady(pieces: AnyArray, phases: AnyArray) -> AnyArray:
    """Whether a tone is there in nearly all these pieces. One that comes and goes is a signal."""
    xp, taper = namespace(pieces, phases), np.hanning(len(phases)).astype(pieces.dtype)
    waves = xp.stack([taper * xp.cos(phases), taper * xp.sin(phases)])
    energy = (xp.einsum("kn,tnp->tkp", waves, pieces - pieces.mean(1, keepdims=True)) ** 2).sum(
        (1, 2)
    )
    return xp.quantile(energy, 0.2) > _STEADY * xp.quantile(energy, 0.9)


class BandFilter(NamedTuple):
    """Cuts windows into pieces of `length` samples, and gives their frames' spectra.

    What lies far below the band, and steady tones, are projected out of each piece. A filter would
    need samples from outside the window.

    Attributes:
        below: the highest frequency that is removed, in cycles a sample.
    """

    frames: Frames
    length: int
    below: float

    @classmethod
    def of(cls, n: int, band: tuple[float, float], longest: int) -> "BandFilter":
        """For windows of n samples and a band in cycles a sample, with no frame over `longest`."""
        pieces = math.ceil(n // Frames.choose(n, band, 0, longest).hop / _MOST_BLOCKS)
        frames = Frames.choose(n // pieces, band, 0, longest)
        return cls(frames, n // pieces // frames.hop * frames.hop, _BELOW_BAND * band[0])

    def _tones(self, x: AnyArray, size: int) -> Float[AnyArray, " frequencies"]:
        """In a spectrum of so many samples, each tone's power over the noise of the bin that it
        reaches most, in the channel where that is largest. Zero where there is no tone."""
        xp, parts = namespace(x), x[: len(x) // size * size].reshape(-1, size, x.shape[1])
        taper = np.kaiser(size, 12).astype(x.dtype)[None, :, None]
        powers = xp.median(abs2(xp.fft.rfft((parts - parts[:, :1]) * taper, axis=1)), 0)
        width, places = max(size // (2 * self.frames.hop), 8), np.arange(len(powers))
        around = np.clip(places[::width, None] + np.arange(-width, 2 * width)[None], 0, places[-1])
        floor = xp.median(powers[around], 1)[places // width] + 1e-30
        inside = places.clip(*size * np.array(self.frames.frequencies)[[0, -1]]).astype(int)
        # Hann's side lobes, down to what a piece's edges let through.
        leak = np.maximum(np.maximum(abs(places - inside) / width, 1) ** -6.0, 1e-4)
        leak = (leak * (places > self.below * size))[:, None]
        return ((powers > _OVER_FLOOR * floor) * powers * leak / (width * floor[inside])).max(1)

    def hum(self, x: AnyArray, unit: AnyArray) -> Float[AnyArray, "length K"]:
        """Orthonormal or zero columns that span the steady tones of this noise, such as the mains'.

        A tone would deafen its whole bin, and its beats would pass for events.
        """
        xp, size = namespace(x), min(_FINER * self.length, len(x) // 4)
        if not (count := min(_MOST_TONES, self.length // 32)) or size < 2 * self.length:
            return xp.zeros((self.length, 4 * count), x.dtype)
        x = constant(widened(excerpt(x, 16 * size) / unit[None]))
        loudness, columns = self._tones(x, size), []
        times = np.arange(self.length, dtype=x.dtype) - self.length // 2
        pieces = x[: len(x) // self.length * self.length].reshape(-1, self.length, x.shape[1])
        for _ in range(count):
            top = loudness.argmax()
            phases, is_heard = 2 * np.pi * top / size * times, loudness[top] > _HEARD
            is_heard &= _is_steady(pieces, phases)
            waves = [is_heard * xp.cos(phases), is_heard * xp.sin(phases)]
            columns += [*waves, *(wave * times / self.length for wave in waves)]  # it may wander
            loudness = loudness * (2 * self.length * abs(np.arange(len(loudness)) - top) > size)
        tones, slow = xp.stack(columns, 1), _slow_waves(self.length, self.below).astype(x.dtype)
        left, values, _ = xp.linalg.svd(tones - slow @ (slow.T @ tones), full_matrices=False)
        return left * (values > 1e-3 * self.length**0.5)[None]

    def spectra(self, x: AnyArray, unit: AnyArray, hum: AnyArray) -> AnyArray:
        """Windows as snapshots in each bin: `(T, n, p)` → `(bins, T, frames, p)`."""
        (count, n, channels), pieces = x.shape, x.shape[1] // self.length
        x = x[:, : n // pieces * pieces].reshape(count * pieces, n // pieces, channels)
        x, xp = x[:, : self.length] - x[:, 1:2], namespace(x, unit)
        given, cleaned = self.frames.scaled(x, unit), self.frames.cleaned(x, unit)

        def of(series: AnyArray) -> AnyArray:
            for waves in (_slow_waves(self.length, self.below), hum):
                waves = waves.astype(series.dtype)
                series = series - matmul(matmul(series, waves), waves.T)
            real, imag = self.frames.planes(series)
            return real + 1j * imag

        def quieter() -> AnyArray:
            """A loud tone can pass for a spike, and replacing that sample would make a click."""
            both = [found, of(given)]
            levels = [xp.log(abs2(own) + 1e-30).sum((2, 3), keepdims=True) for own in both]
            return xp.where(levels[0] <= levels[1], *both)

        found = of(cleaned)
        found = branch((cleaned != given).any(), quieter, lambda: found)
        each = pieces * found.shape[2]
        return found.reshape(channels, count, each, found.shape[3]).transpose(3, 1, 2, 0)


def mean_log_energy(spectra: AnyArray, matrices: AnyArray) -> AnyArray:
    """Each window's `log_energy` over its frames and bins: `(bins, T, frames, p)` → `(T,)`."""
    white = spectra @ matrices.swapaxes(1, 2)[:, None]
    return log_energy(energies(white), matrices, in_band=True).mean((0, 2))


class NoveltyTest(FramedTest):
    """`mean_log_energy` of real samples in a band.

    Attributes:
        unit: each channel's typical step, by which it is divided, `(p,)`.
        hum: the tones that are removed from each piece, `(length, K)`.
        matrices: whiten each bin, `(B, p, p)`.
        hop: with `frequencies`, `length` and `below`, the `BandFilter`.
    """

    unit: Float[AnyArray, " p"]
    hum: Float[AnyArray, "length K"]
    matrices: Complex[AnyArray, "B p p"]
    hop: int = static()
    frequencies: tuple[float, ...] = static()
    length: int = static()
    below: float = static()

    @with_own_settings
    def evaluate(self, x: Trials) -> Evaluation:
        check_channels(x, len(self.unit), "The test")
        if x.shape[-2] < self.length:
            raise ValueError(
                f"This test takes {self.length} samples or more, but a trial has {x.shape[-2]}. "
                "Use a larger n."
            )
        band = BandFilter(Frames(self.hop, self.frequencies), self.length, self.below)
        unit, hum, matrices = (cast_like(part, x) for part in (self.unit, self.hum, self.matrices))

        def chunk(load: Load) -> PerTrial:
            return jax.checkpoint(
                lambda: mean_log_energy(band.spectra(load(), unit, hum), matrices)
            )()

        value = map_chunks(chunk, x, tpu_gain=2)
        return value, jnp.full_like(value, x.shape[-2])

    def traits(self) -> Traits:
        return Traits(uses_order=True, is_wideband=True)

    def parts(self) -> dict[str, object]:
        return {
            "test": f"novelty, {len(self.frequencies)} frequencies of a {2 * self.hop}-point FFT"
        }
