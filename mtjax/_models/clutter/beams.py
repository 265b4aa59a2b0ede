"""Where a wave came from, once it has been detected: whitened beams on its own frames."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from mtjax._base.arrays import abs2, energies
from mtjax._base.rows import excerpt
from mtjax._base.types import HostRecording
from mtjax._models.clutter.frames import Frames, typical_steps
from mtjax._models.clutter.whitening import whitening_of_bins

# What a wave must explain of the energy to tell anything of the wiring.
_COHERENT = 0.25
REVERSED = "wired in reverse"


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

    @classmethod
    def of(
        cls, noise: HostRecording, band: tuple[float, float], crossing: float, n: int
    ) -> "Beams":
        """Whitened by this noise, for windows of n samples and a band in cycles a sample. Its
        frames suit a wave that takes `crossing` samples to cross the array."""
        longest = max(len(noise) // (2 * noise.shape[1]), 4)
        frames = Frames.choose(max(n, 6 * int(crossing)), band, crossing, longest)
        frames = Frames.of(min(frames.hop, longest // 2), band)
        noise, unit = excerpt(noise, 1024 * frames.hop, 4), np.asarray(typical_steps(noise))
        whitening = whitening_of_bins(noise, unit, frames.spectra(noise, unit), least_rank=1)
        return cls(frames, unit, np.asarray(whitening.matrix))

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
    x: HostRecording, frames: Frames, delays: Float[np.ndarray, "K p"]
) -> tuple[int, int] | None:
    """The sensor whose sign must be turned for one of these waves to fit x, and that wave.

    Three sensors fit some direction whatever their signs, and four often fit one in part.
    """
    if (count := x.shape[1]) < 4 or len(x) < 2 * frames.hop:
        return None
    x = excerpt(x, 256 * frames.hop, 4)
    beams = Beams(frames, np.asarray(typical_steps(x)), np.eye(count)[None])
    y, cells = beams.bins(x).directions, beams._replace(unit=np.ones(count)).cells(delays)
    signs = 1 - 2 * np.eye(count + 1, count)  # the last row turns none
    fits = np.array([Bins(y * s[None, None], np.ones(y.shape[:2])).fits(cells) for s in signs])
    fits = (fits - 1 / count) / (1 - 1 / count)
    sensor, cell = np.unravel_index(fits.argmax(), fits.shape)
    best, others = fits.max(), np.delete(fits, sensor, 0).max()
    is_clear = 1.5 * (1 - best) < 1 - others or (count > 4 and best > max(1.5 * others, _COHERENT))
    return (int(sensor), int(cell)) if is_clear and sensor < count else None


def on_reversal(sensor: int, names: Sequence[str] | None, direction: str | None) -> str:
    """A warning that names the sensor, and where the wave comes from once it is mended."""
    name = repr(names[sensor]) if names else f"{sensor} (from 0)"
    return (
        f"Channel {name} seems to be {REVERSED}, so the directions are wrong: with its sign "
        f"turned, a wave fits far better{f', at {direction}' * bool(direction)}. Negate that "
        "channel, or leave it out."
    )
