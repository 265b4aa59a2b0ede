"""From real samples to a snapshot for each frame and frequency, and the statistic on those."""

import functools
import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Complex, Float

from mtjax._base.arrays import cast_like, check_channels, energies, matmul, real_parts
from mtjax._base.backend import namespace
from mtjax._base.batches import Load, map_chunks
from mtjax._base.compiling import with_own_settings
from mtjax._base.kernels import median, row_sums
from mtjax._base.pytree import static
from mtjax._base.rows import channel_scales, thin
from mtjax._base.types import AnyArray, Trials
from mtjax._method.families import Constant
from mtjax._method.window_test import Test, Traits
from mtjax._models.clutter.scanning import CellTest, PerCell
from mtjax._models.clutter.score import LEAST_ENERGY, Observed, terms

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
        """The frames for a window of n samples and a band in cycles a sample, where a wave takes
        up to `delay` samples to cross the array. Three or more fit, none over `longest`."""
        wanted = min(max(_SHORTEST, _OVER_DELAY * delay, _BINS / (band[1] - band[0])), longest)
        return cls.of(max(2, n // max(4, math.floor(2 * n / wanted))), band)

    @classmethod
    def of(cls, hop: int, band: tuple[float, float]) -> "Frames":
        """Frames of 2·hop samples, with as many bins in the band as they can tell apart."""
        edges = np.linspace(*band, max(1, round(2 * hop * (band[1] - band[0]))) + 1)
        return cls(hop, tuple(((edges[1:] + edges[:-1]) / 2).tolist()))

    def count(self, size: int) -> int:
        """The frames in so many samples."""
        return size // self.hop - 1

    def scaled(self, x: AnyArray, unit: AnyArray) -> AnyArray:
        """Each channel in its unit and over whole frames: `(..., N, p)` → `(p, ..., N)`."""
        xp = namespace(x, unit)
        x = xp.moveaxis(x[..., : x.shape[-2] // self.hop * self.hop, :], -1, 0)
        return xp.clip(x / unit.reshape(-1, *[1] * (x.ndim - 1)), -_FARTHEST, _FARTHEST)

    def cleaned(self, x: AnyArray, unit: AnyArray) -> AnyArray:
        """`scaled`, with spikes replaced, since a frame would smear one over all its bins."""
        return _without_spikes(self.scaled(x, unit), self.hop)

    def planes(self, x: AnyArray) -> list[AnyArray]:
        """The real and imaginary parts of the spectra: `(..., N)` → `(..., frames, bins)`.

        Differencing removes an offset, and keeps loud low frequencies from leaking into the band.
        """
        xp, bins, blocks = namespace(x), len(self.frequencies), x.shape[-1] // self.hop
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
        """The spectra of a recording as snapshots: `(N, p)` → `(bins, frames, p)`."""
        real, imag = self.planes(self.cleaned(x, unit))
        return (real + 1j * imag).T

    def steering(self, delays: AnyArray, unit: AnyArray) -> AnyArray:
        """The vectors of waves with these delays in samples, on channels that were each divided by
        their unit: `(K, p)` → `(bins, K, p)`."""
        turns = np.asarray(self.frequencies, delays.dtype)[:, None, None] * delays[None]
        return namespace(delays).exp(-2j * np.pi * turns) * (median(unit) / unit)[None, None]


def typical_steps(x: AnyArray) -> AnyArray:
    """Each channel's median step from one sample to the next, which serves as its unit."""
    return channel_scales(thin(x[1:], 4096) - thin(x[:-1], 4096))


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


# Elements of the samples in one chunk, times the channels, which was the fastest on a CPU.
_CHUNK = 2**21
# Between these statistics a source goes from faint to loud.
_FAINT, _LOUD = 4.0, 8.0


class FramedTest(Test):
    """A statistic of the spectra of frames, in the terms of a weighted mean of scores."""

    @property
    def u(self) -> Constant:
        """The statistic itself bounds a snapshot's say, so the mean is a plain one."""
        return Constant()

    @property
    def score(self) -> Self:
        """No single sample has a score, so all that was learned stands in for one."""
        return self


class WidebandTest(FramedTest, CellTest):
    """The mean of g(log s)·(β − c) over frames and bins, in the cell where it is largest.

    Attributes:
        unit: each channel's typical step, by which it is divided, `(p,)`.
        matrices: whiten each bin, `(B, p, p)`.
        delays: each cell's, in samples, `(K, p)`.
        knots: the log s between which g is linear, `(J,)`.
        profile: g at those.
        null_share: c, the mean of β in each cell under H0, `(K,)`.
        mean: that of each cell's statistic under H0, which is subtracted.
        std: its standard deviation, by which it is divided.
        hop: half a frame.
        frequencies: of the bins, in cycles a sample.
    """

    unit: Float[AnyArray, " p"]
    matrices: Complex[AnyArray, "B p p"]
    delays: Float[AnyArray, "K p"]
    knots: Float[AnyArray, " J"]
    profile: Float[AnyArray, " J"]
    null_share: Float[AnyArray, " K"]
    mean: Float[AnyArray, " K"]
    std: Float[AnyArray, " K"]
    hop: int = static()
    frequencies: tuple[float, ...] = static()
    cfar: bool = static()
    is_scan: bool = static()

    @property
    def chance(self) -> AnyArray:
        """`null_share`, under the name that saved files and earlier programs use."""
        return self.null_share

    def _sums(self, x: Trials, matrices: Array) -> tuple[Array, Array]:
        """Each trial's mean of g·yyᴴ/s in each bin, for y as (Re y, Im y), and its mean of g."""
        front = Frames(self.hop, self.frequencies)
        planes = front.planes(front.cleaned(x, cast_like(self.unit, x)))
        (channels, trials, frames, bins), a, b = planes[0].shape, matrices.real, matrices.imag
        rows = (
            jnp.concatenate(planes)
            .transpose(3, 1, 2, 0)
            .reshape(bins, trials * frames, 2 * channels)
        )
        y = (rows @ jnp.block([[a, -b], [b, a]]).swapaxes(1, 2)).reshape(
            bins, trials, frames, 2 * channels
        )
        energy = jnp.maximum(row_sums(y**2)[0], LEAST_ENERGY)
        level = jnp.log(energy)
        if self.cfar:
            level -= median(level.swapaxes(0, 1).reshape(trials, bins * frames))[None, :, None]
        knots, profile = cast_like(self.knots, x), cast_like(self.profile, x)[None, :, None]
        gain = jnp.asarray(terms(Observed(level, level), knots, profile))[..., 0]
        weight = gain / energy
        sums = jnp.einsum("btfp,btfq->tbpq", y * weight[..., None], y)
        return sums.reshape(trials, 4 * matrices.size) / (bins * frames), gain.mean((0, 2))

    @with_own_settings
    def evaluate_cells(self, x: Trials) -> PerCell:
        check_channels(x, len(self.unit), "The test")
        if x.shape[-2] < 2 * self.hop:
            raise ValueError(
                f"A frame has {2 * self.hop} samples, but a trial has {x.shape[-2]}. Use a larger "
                "n."
            )
        matrices, delays = cast_like(self.matrices, x), cast_like(self.delays, x)
        frames = Frames(self.hop, self.frequencies)
        cells = frames.steering(delays, cast_like(self.unit, x)) @ matrices.swapaxes(1, 2)
        cells *= (energies(cells)[..., None] + 1e-30) ** -0.5
        parts = jnp.stack([real_parts(cells), real_parts(1j * cells)])
        forms = jnp.einsum("rbkp,rbkq->bpqk", parts, parts).reshape(4 * matrices.size, len(delays))
        null_share, mean, std = (
            cast_like(part, x)[None] for part in (self.null_share, self.mean, self.std)
        )

        def chunk(load: Load) -> PerCell:
            sums, gain = jax.checkpoint(lambda: self._sums(load(), matrices))()
            shares = matmul(sums, forms)
            return _named((shares - gain[:, None] * null_share - mean) / std, shares / std.mean())

        # A TPU pads the short axes of the spectra, which then take many times a chunk's memory.
        return map_chunks(chunk, x, _CHUNK // len(self.unit), tpu_gain=2)

    def scanned_cells(self) -> int:
        return len(self.null_share) * self.is_scan

    def traits(self) -> Traits:
        return Traits(uses_order=True, ignores_level=self.cfar, has_steering=True, is_wideband=True)

    def parts(self) -> dict[str, object]:
        where = f"a scan of {len(self.null_share)} directions" if self.is_scan else "one direction"
        frames = f"{len(self.frequencies)} frequencies of a {2 * self.hop}-point FFT"
        return {"test": f"wideband, {where}, {frames}" + ", CFAR" * self.cfar}


def _named(levelled: PerCell, plain: PerCell) -> PerCell:
    """The levelled cells, `(T, K)`, which for a loud source take the shape of the plain ones.

    Levelling favours cells whose noise is steady, and would move a loud source towards them. The
    largest value stays what it was.
    """

    def top(cells: PerCell) -> Array:
        return jnp.take_along_axis(cells, cells.argmax(1, keepdims=True), 1)

    loud = jnp.clip((top(levelled) - _FAINT) / (_LOUD - _FAINT), 0, 1)
    cells = levelled + loud * (plain - levelled)
    return cells - top(cells) + top(levelled)
