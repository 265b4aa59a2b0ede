"""Jammers whose level does not follow the clutter's.

Whitening leaves such a jammer one dimension at the noise's usual level. In a quiet snapshot, which
tells the most, that dimension would pass for noise and hide how quiet it is.
"""

from typing import NamedTuple

import numpy as np

from mtjax._base.arrays import abs2
from mtjax._base.backend import branch, constant, namespace
from mtjax._base.rows import channel_scales, quantile_where, thin, widened
from mtjax._base.types import AnyArray, Index
from mtjax._models.clutter.whitening import Whitening

# So many rows give a correlation to 0.01.
_ROWS = 2**13
# A jammer is at least 20 dB above the median direction, and is attenuated by as much.
_STRONG, _ATTENUATION = 100.0, 0.1
# The correlation of levels between dimensions that shows a texture, beyond five standard errors.
_LEAST_TEXTURE = 0.1


def _principal_axes(whitening: Whitening, scales: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The whitening's rows, rotated to the scatter's axes, and the inverse of the power along each.

    The strongest come first, and zeros for the dead ones last.
    """
    xp, scaled = namespace(whitening), whitening.matrix * scales[None]
    gram, index = scaled @ scaled.conj().T, np.arange(len(scales))
    # Equal eigenvalues would have no derivative.
    dead = xp.where(whitening.live, 0, xp.trace(gram).real * (2 + index)).astype(gram.dtype)
    gains, axes = xp.linalg.eigh(gram + xp.diag(dead))
    return axes.conj().T @ whitening.matrix * (index < whitening.live.sum())[:, None], gains


class Jammers(NamedTuple):
    """How many of the scatter's strongest axes are jammers, with channels at these scales."""

    number: Index
    scales: AnyArray

    def attenuate(self, whitening: Whitening) -> Whitening:
        """The whitening, with the jammers' dimensions turned down."""

        def attenuated() -> AnyArray:
            rows, is_jammer = _principal_axes(whitening, self.scales)[0], self.number > index
            return namespace(rows).where(is_jammer[:, None], _ATTENUATION * rows, rows)

        index = np.arange(len(self.scales))
        matrix = branch(self.number > 0, attenuated, lambda: whitening.matrix)
        return whitening._replace(matrix=matrix)


def find_jammers(x: AnyArray, whitening: Whitening) -> Jammers:
    """The strong axes of the scatter that do not share the texture of the weak ones."""
    centred = widened(thin(x, _ROWS)) - whitening.center[None]
    xp, scales, rank = namespace(centred), channel_scales(centred), whitening.live.sum()
    (rows, gains), index = _principal_axes(*constant((whitening, scales))), np.arange(len(scales))
    strong = (_STRONG * gains < quantile_where(gains, index < rank, 0.5, empty=0)).sum()

    def count() -> AnyArray:
        powers = abs2(constant(centred) @ rows.T) + 1e-30
        weak = xp.where((index > strong)[None], powers, 0).sum(1, keepdims=True)
        levels = xp.log(xp.concatenate([powers, weak], 1))
        levels = levels - levels.mean(0, keepdims=True)
        sizes = xp.linalg.norm(levels, axis=0) + 1e-30
        shared = (levels[:, -1] @ levels / (sizes * sizes[-1]))[:-1]
        has_texture = shared[strong] > _LEAST_TEXTURE + 5 / len(centred) ** 0.5
        return has_texture * (shared < shared[strong] / 2).argmin()

    return Jammers(branch((strong > 0) & (rank - strong >= 2), count, lambda: 0 * strong), scales)
