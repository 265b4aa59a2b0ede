"""The noise of a wideband array: a whitening for each bin, and what it then shows in each cell."""

from typing import NamedTuple

import numpy as np

from mtjax._base.arrays import abs2, energies
from mtjax._base.backend import branch, fails, map_over, namespace
from mtjax._base.kernels import median
from mtjax._base.rows import channel_scales, thin, widened
from mtjax._base.types import AnyArray
from mtjax._models.clutter.cells import Injection
from mtjax._models.clutter.score import Observed
from mtjax._models.clutter.whitening import Whitening, refine, reweighted, rough_whitening
from mtjax._models.clutter.wideband_frames import Frames


def typical_steps(x: AnyArray) -> AnyArray:
    """Each channel's median step from one sample to the next, which serves as its unit."""
    return channel_scales(thin(x[1:], 4096) - thin(x[:-1], 4096))


def whitened_bins(
    frames: Frames, matrices: AnyArray, delays: AnyArray, unit: AnyArray
) -> tuple[AnyArray, AnyArray]:
    """Each cell's unit vector after whitening, `(B, K, p)`, and the power that a wave gains."""
    cells = frames.steering(delays) * (median(unit) / unit)[None, None] @ matrices.swapaxes(1, 2)
    gains = energies(cells) + 1e-30
    return cells * gains[..., None] ** -0.5, gains


def first_whitening(x: AnyArray, unit: AnyArray, bins: int) -> AnyArray:
    """A start for every bin, `(B, p, p)`, which leaves out directions that hold only rounding."""
    rough = rough_whitening(widened(x), float(np.finfo(x.dtype).eps))
    if fails(rough.live.sum() >= 2):
        raise ValueError(
            "x0 has noise in fewer than two independent channels, so no direction can be told from "
            "another. Use more sensors."
        )
    return namespace(x).stack([rough.matrix * unit[None] + 0j] * bins)


def tyler_bins(spectra: AnyArray, start: AnyArray) -> AnyArray:
    """Tyler's whitening of each bin, `(B, p, p)`, from these to start with."""

    def one(own: tuple[AnyArray, AnyArray]) -> AnyArray:
        return refine(widened(own[0]), Whitening(0 * own[1][0], own[1]), centre=False).matrix

    return map_over(one, (spectra, start))


def reweighted_bins(spectra: AnyArray, tyler: AnyArray, reach: AnyArray) -> AnyArray:
    """Each of those, `reweighted`."""

    def one(own: tuple[AnyArray, AnyArray]) -> AnyArray:
        return reweighted(widened(own[0]), Whitening(0 * own[1][0], own[1]), reach).matrix

    return branch(reach > 0, lambda: map_over(one, (spectra, tyler)), lambda: tyler)


class WhitenedBins(NamedTuple):
    """Whitened snapshots, `(B, frames, p)`, with `whitened_bins`, and each cell's c, `(K,)`.

    As rows they go frame by frame, so that a window's rows follow each other.
    """

    y: AnyArray
    cells: AnyArray
    gains: AnyArray
    null_share: AnyArray

    @classmethod
    def of(
        cls, spectra: AnyArray, matrices: AnyArray, cells: tuple[AnyArray, AnyArray]
    ) -> "WhitenedBins":
        """c is measured on these spectra."""
        y = (spectra @ matrices.swapaxes(1, 2)).astype(spectra.dtype)
        found = cls(
            y, cells[0].astype(y.dtype), cells[1], 0 * cells[0][0, :, 0].real.astype(y.real.dtype)
        )
        return found._replace(
            null_share=namespace(y).clip(found.observed().excess.mean(0), 1e-4, 0.99)
        )

    def observed(self) -> Observed:
        """What each row shows in every cell."""
        along = abs2(self.y @ self.cells.conj().swapaxes(1, 2))
        return Observed.of(_rows(energies(self.y)), _rows(along), self.null_share)

    def injection(self, cell: AnyArray, draws: AnyArray, powers: AnyArray = None) -> Injection:
        """Of a signal with these relative powers in the bins, `(B,)`, which by default are
        equal."""
        xp, along = namespace(self), _rows(self.y @ self.cells[:, cell, :, None].conj())
        across, signal = (
            xp.maximum(_rows(energies(self.y)) - energies(along), 0),
            draws[: len(along)],
        )
        if powers is not None:
            signal = signal * xp.tile(powers**0.5, self.y.shape[1])[:, None].astype(across.dtype)
        return Injection(along, across, signal, self.null_share[cell][None])


def _rows(values: AnyArray) -> AnyArray:
    return values.swapaxes(0, 1).reshape(-1, *values.shape[2:])
