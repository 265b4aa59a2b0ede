"""Jammers whose level does not follow the clutter's.

Whitening leaves such a jammer one dimension at the noise's usual level. In a quiet snapshot, which
tells the most, that dimension would pass for noise and hide how quiet it is.
"""

from typing import NamedTuple

import numpy as np

from mtjax._base.recordings import channel_scales, thin, widened
from mtjax._base.types import HostRecording
from mtjax._method.whitening import Whitening

_ROWS = 2**13
# A jammer is at least this many times the median direction's amplitude, and is cut by as much.
_STRONG, _CUT = 10.0, 0.1
# The correlation of levels between dimensions that shows a texture.
_LEAST_TEXTURE = 0.1


def _by_strength(whitening: Whitening, scales: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows in use, rotated to the scatter's axes, strongest first, with the amplitudes."""
    _, gains, right = np.linalg.svd(whitening.matrix[whitening.live] * scales, full_matrices=False)
    return (gains[:, None] * right / scales)[::-1], 1 / gains[::-1]


class Jammers(NamedTuple):
    """How many of the scatter's strongest axes are jammers, with channels at these scales."""

    number: int
    scales: np.ndarray

    def subdued(self, whitening: Whitening) -> Whitening:
        """The whitening, with the jammers' dimensions cut."""
        if not self.number:
            return whitening
        rows, matrix = _by_strength(whitening, self.scales)[0], np.zeros_like(whitening.matrix)
        rows[: self.number] *= _CUT
        matrix[: len(rows)] = rows
        return whitening._replace(matrix=matrix)


def find_jammers(x: HostRecording, whitening: Whitening) -> Jammers:
    """The strong axes of the scatter that do not share the texture of the weak ones."""
    centred = widened(thin(x, _ROWS)) - whitening.center
    scales = channel_scales(centred)
    rows, amplitudes = _by_strength(whitening, scales)
    strong = int((amplitudes > _STRONG * np.median(amplitudes)).sum())
    if not strong or len(rows) - strong < 2:
        return Jammers(0, scales)
    powers = abs(centred @ rows.T) ** 2 + 1e-30
    rest = np.log(powers[:, strong + 1 :].sum(1))
    shared = [np.corrcoef(np.log(power), rest)[0, 1] for power in powers.T[: strong + 1]]
    if not shared[-1] > _LEAST_TEXTURE + 5 / len(centred) ** 0.5:
        return Jammers(0, scales)
    apart = np.array(shared) < shared[-1] / 2
    return Jammers(int(apart.argmin()), scales)
