"""Where a wave came from, once it has been detected: whitened beams on its own frames."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from mtjax._base.arrays import abs2, energies
from mtjax._base.types import HostRecording
from mtjax._models.clutter.frames import Frames

# A sensor is reversed if turning it leaves under this share of what no direction explained.
_LEFT_UNEXPLAINED = 0.6


class Bins(NamedTuple):
    """A stretch of samples in time and frequency, after whitening.

    Attributes:
        directions: each frame's snapshot in each bin, of unit length.
        weights: how much each counts, which grows slowly with its energy.
    """

    directions: Complex[np.ndarray, "B F p"]
    weights: Float[np.ndarray, "B F"]

    def shares(self, cells: Complex[np.ndarray, "B K p"]) -> Float[np.ndarray, "B F K"]:
        """The share β of each snapshot's energy that lies in each cell."""
        return abs2(self.directions @ cells.conj().swapaxes(1, 2))

    def fits(self, cells: Complex[np.ndarray, "B K p"]) -> Float[np.ndarray, " K"]:
        """The weighted mean of β in each cell: 1 for a plane wave alone, and 1/p for noise."""
        y = self.directions
        scatter = (y * self.weights[..., None]).swapaxes(1, 2) @ y.conj()
        return ((cells.conj() @ scatter) * cells).real.sum((0, 2)) / (self.weights.sum() + 1e-30)


class Beams(NamedTuple):
    """An array's frames, each channel's unit, `(p,)`, and each bin's whitening, `(B, p, p)`."""

    frames: Frames
    unit: np.ndarray
    matrices: np.ndarray

    def bins(self, x: HostRecording) -> Bins:
        """Those of a stretch without gaps."""
        y = np.asarray(self.frames.spectra(x.astype(float), self.unit)) @ self.matrices.mT
        energy = energies(y) + 1e-30
        return Bins(y / energy[..., None] ** 0.5, np.log1p(energy / x.shape[1]) ** 2)

    def cells(self, delays: Float[np.ndarray, "K p"]) -> Complex[np.ndarray, "B K p"]:
        """The whitened unit vectors of waves with these delays, in samples."""
        cells = np.asarray(self.frames.steering(delays, self.unit)) @ self.matrices.mT
        return cells / (energies(cells)[..., None] + 1e-30) ** 0.5

    def reversed_sensor(
        self, bins: Bins, delays: Float[np.ndarray, "K p"]
    ) -> tuple[int, int] | None:
        """The sensor whose sign must be turned for one of these waves to fit, and that wave.

        Three sensors fit some direction whatever their signs.
        """
        if (count := len(self.unit)) < 4:
            return None
        signs = 1 - 2 * np.eye(count + 1, count)  # the last row turns none
        fits = np.array(
            [
                bins.fits(self._replace(matrices=self.matrices * s[None, None]).cells(delays))
                for s in signs
            ]
        )
        sensor, cell = np.unravel_index(fits.argmax(), fits.shape)
        others = np.delete(fits, sensor, 0).max()
        is_clear = sensor < count and 1 - fits.max() < _LEFT_UNEXPLAINED * (1 - others)
        return (int(sensor), int(cell)) if is_clear else None
