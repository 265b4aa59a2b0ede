"""The mean of a clutter score over the frames and bins of a window, in each cell."""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Complex, Float

from mtjax._base.arrays import cast_like, check_channels, matmul, real_parts
from mtjax._base.batches import Load, map_chunks
from mtjax._base.compiling import with_own_settings
from mtjax._base.kernels import median, row_sums
from mtjax._base.pytree import replace, static
from mtjax._base.types import PerCell, Trials
from mtjax._method.families import Constant
from mtjax._method.statistic import Test, Traits
from mtjax._method.weighted import Evaluation
from mtjax._models.clutter.profiles import MOST_KNOTS
from mtjax._models.clutter.score import LEAST_ENERGY, Observed, terms, with_knots
from mtjax._models.clutter.wideband_frames import Frames
from mtjax._models.clutter.wideband_noise import whitened_bins

# Elements of the samples in one chunk, times the channels, which was the fastest on a CPU.
_CHUNK = 2**21
# Between these statistics a source goes from faint to loud.
_FAINT, _LOUD = 4.0, 8.0


class WidebandTest(Test):
    """The mean of g(log s)·(β − c) over frames and bins, in the cell where it is largest.

    Attributes:
        unit: each channel's typical step, by which it is divided, `(p,)`.
        matrices: whiten each bin, `(B, p, p)`.
        delays: each cell's, in samples, `(K, p)`.
        knots: the log s between which g is linear, `(J,)`.
        profile: g at those.
        chance: c, the mean of β in each cell under H0, `(K,)`.
        mean: that of each cell's statistic under H0, which is subtracted.
        std: its standard deviation, by which it is divided.
        hop: half a frame.
        frequencies: of the bins, in cycles a sample.
    """

    unit: Float[Array, " p"]
    matrices: Complex[Array, "B p p"]
    delays: Float[Array, "K p"]
    knots: Float[Array, " J"]
    profile: Float[Array, " J"]
    chance: Float[Array, " K"]
    mean: Float[Array, " K"]
    std: Float[Array, " K"]
    hop: int = static()
    frequencies: tuple[float, ...] = static()
    cfar: bool = static()
    is_scan: bool = static()

    @property
    def u(self) -> Constant:
        """The profile does the weighing, so the mean is a plain one."""
        return Constant()

    @property
    def score(self) -> Self:
        """No single sample has a score, so all that was learned stands in for one."""
        return self

    def _sums(self, x: Trials, matrices: Array) -> tuple[Array, Array]:
        """Each trial's mean of g·yyᴴ/s in each bin, for y as (Re y, Im y), and its mean of g."""
        planes = Frames(self.hop, self.frequencies).planes(x, cast_like(self.unit, x))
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
        gain = terms(Observed(level, level), knots, profile)[..., 0]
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
        cells = whitened_bins(
            Frames(self.hop, self.frequencies), matrices, delays, cast_like(self.unit, x)
        )[0]
        parts = jnp.stack([real_parts(cells), real_parts(1j * cells)])
        forms = jnp.einsum("rbkp,rbkq->bpqk", parts, parts).reshape(4 * matrices.size, len(delays))
        chance, mean, std = (
            cast_like(part, x)[None] for part in (self.chance, self.mean, self.std)
        )

        def chunk(load: Load) -> PerCell:
            sums, gain = jax.checkpoint(lambda: self._sums(load(), matrices))()
            shares = matmul(sums, forms)
            return _named((shares - gain[:, None] * chance - mean) / std, shares / std.mean())

        return map_chunks(chunk, x, _CHUNK // len(self.unit))

    def evaluate(self, x: Trials) -> Evaluation:
        value = self.evaluate_cells(x).max(-1)
        return value, jnp.full_like(value, x.shape[-2])

    def traits(self) -> Traits:
        cells = len(self.chance) * self.is_scan
        return Traits(
            cells, uses_order=True, ignores_level=self.cfar, has_steering=True, is_wideband=True
        )

    def of_one_shape(self) -> Self:
        knots, gains = with_knots(self.knots, self.profile[None, :, None], MOST_KNOTS)
        return replace(self, knots=knots, profile=gains[0, :, 0])

    def parts(self) -> dict[str, object]:
        where = f"a scan of {len(self.chance)} directions" if self.is_scan else "one direction"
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
