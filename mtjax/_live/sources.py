"""An event as people count it: when it began, and a bearing for each of its sources."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from mtjax._base.arrays import abs2
from mtjax._base.imports import special
from mtjax._base.rows import channel_scales, excerpt, widened
from mtjax._base.types import HostRecording
from mtjax._models.clutter.beams import Bins


def onset(x: HostRecording, noise: HostRecording, band: tuple[float, float] | None, n: int) -> int:
    """The row of x after the first n at which its whitened energy steps up, within n more, by
    Akaike's criterion. A band is in cycles a sample."""
    x, noise = widened(x), widened(excerpt(noise, max(2**14, 16 * n), 4))
    if band:
        from scipy import signal  # slow to import

        # It is causal, or a loud event would ring ahead of itself.
        edges = np.clip(band, 1e-2 * band[1], 0.49)
        sections = signal.butter(4, edges, "bandpass", fs=1, output="sos")
        x, noise = (signal.sosfilt(sections, own - own[:1], 0) for own in (x, noise))
    centre = np.median(noise.real, 0) + 1j * np.median(noise.imag, 0)
    scale = channel_scales(noise - centre)
    x, noise = (x - centre) / scale, (noise - centre) / scale
    weight = 1 / (1 + abs2(noise).mean(1, keepdims=True))
    scatter = (weight * noise).T @ noise.conj() / len(noise) + 1e-3 * np.eye(x.shape[1])
    skipped = n // 2  # where the filter settles
    sums = np.cumsum(
        abs2(np.linalg.solve(np.linalg.cholesky(scatter), x[skipped:].T)).sum(0) + 1e-30
    )
    counts = np.arange(n - skipped, min(2 * n - skipped, len(sums) - 1))
    before, after = sums[counts - 1] / counts, (sums[-1] - sums[counts - 1]) / (len(sums) - counts)
    cost = counts * np.log(before) + (len(sums) - counts) * np.log(after + 1e-30)
    return (
        skipped + int(counts[np.where(after > before, cost, np.inf).argmin()]) if len(counts) else n
    )


# A budget of time: the waves that are tried at first.
_MOST_WAVES = 4000


@dataclasses.dataclass(frozen=True)
class PlaneWaves:
    """The waves that may cross an array, at any speed in a range.

    Attributes:
        positions: metres east and north, `(p, 2)`.
        speeds: the lowest and highest, in metres a sample.
        bearings: those that count as cells, evenly spaced over the compass or one side of it.
    """

    positions: Float[np.ndarray, "p 2"]
    speeds: tuple[float, float]
    bearings: Float[np.ndarray, " cells"]

    @property
    def aperture(self) -> float:
        """The largest distance between two sensors."""
        return float(np.linalg.norm(self.positions[:, None] - self.positions[None], axis=2).max())

    def delays(self, waves: Float[np.ndarray, "K 2"]) -> Float[np.ndarray, "K p"]:
        """In samples, for waves that are each a compass bearing in degrees and a slowness."""
        angles = np.radians(waves[:, :1])
        return -waves[:, 1:] * np.hstack([np.sin(angles), np.cos(angles)]) @ self.positions.T

    def _step(self, frequency: float) -> float:
        """In slowness: a fraction of a beam at this frequency, unless that makes too many waves."""
        least, most = 1 / self.speeds[1], 1 / self.speeds[0]
        fewest = max((np.pi * (most**2 - least**2) / _MOST_WAVES) ** 0.5, most / 120)
        return max(min(1 / (4 * frequency * self.aperture), most / 12), fewest)

    def grid(self, frequency: float) -> Float[np.ndarray, "K 2"]:
        """Waves that lie a step apart, for a band up to this frequency."""
        least, most, step = 1 / self.speeds[1], 1 / self.speeds[0], self._step(frequency)
        rings = []
        for slowness in np.linspace(least, most, 1 + int(np.ceil((most - least) / step))):
            count = max(24, int(2 * np.pi * slowness / step))
            rings.append(np.c_[np.arange(count) * 360 / count, np.full(count, slowness)])
        return self.allowed(np.vstack(rings))

    def allowed(self, waves: np.ndarray) -> np.ndarray:
        """These waves, held within the speeds, and without those on a line's other side."""
        waves = np.c_[waves[:, 0] % 360, waves[:, 1].clip(1 / self.speeds[1], 1 / self.speeds[0])]
        is_half = len(self.bearings) > 2 and np.ptp(self.bearings) <= 180
        return waves[abs(waves[:, 0] - self.bearings.mean()) <= 90] if is_half else waves

    def around(self, wave: np.ndarray, frequency: float) -> np.ndarray:
        """Waves within a step of this one, a tenth of it apart."""
        turns, rises = np.meshgrid(*[self._step(frequency) * np.linspace(-1, 1, 21)] * 2)
        turns = np.degrees(np.arctan(turns / wave[1]))
        return self.allowed(wave[None] + np.c_[turns.ravel(), rises.ravel()])


class Source(NamedTuple):
    """One wave in an event.

    Attributes:
        wave: its place among those that were tried.
        frames: those in which it is present.
        core: its own snapshots, around the time at which it is loudest.
    """

    wave: int
    frames: range
    core: Bins


# A snapshot is a wave's own if this share of its energy is, beyond what noise gives.
_OWN_SHARE = 0.5
# A wave is present while its own snapshots have the first share of a window's weight, or the second
# and at least the third of the event's heaviest window. Echoes and wind stay below those.
_DOMINANT, _PRESENT, _AUDIBLE = 0.4, 0.2, 0.15
# Two waves are one source's if their whitened vectors have this squared cosine, or their
# bearings are within so many degrees.
_ALIKE, _SAME_BEARING = 0.5, 20
# A budget of time.
_MOST_TRIES = 8


def _moving_sum(values: np.ndarray, width: int) -> np.ndarray:
    """Along the first axis, centred."""
    sums, rows = np.concatenate([0 * values[:1], np.cumsum(values, 0)]), np.arange(len(values))
    return (
        sums[np.minimum(rows + (width + 1) // 2, len(rows))]
        - sums[np.maximum(rows - width // 2, 0)]
    )


def _runs(is_on: Bool[np.ndarray, " F"], longest_pause: int) -> list[range]:
    on = np.flatnonzero(is_on)
    parts = np.split(on, 1 + np.flatnonzero(np.diff(on) > longest_pause))
    return [range(part[0], part[-1] + 1) for part in parts if len(part)]


def sources_in(
    bins: Bins, cells: np.ndarray, width: int, bearings: np.ndarray | None, alpha: float
) -> tuple[Source, list[Source]]:
    """An event as one wave, and as several if there are, where a window has `width` frames.

    Each snapshot is given to one wave, so two talkers at once are told apart by the frequencies
    and moments in which each is the louder. Noise gives a second wave at about the rate alpha.
    """
    left, channels = bins.weights.copy(), cells.shape[2]
    # What noise alone weighs, so that a wave that has a silent moment to itself does not count.
    total = _moving_sum(np.maximum(bins.weights.sum(0), 2 * len(left) * np.log(2) ** 2), width)
    least = np.clip(_AUDIBLE * total.max(), _PRESENT * total, _DOMINANT * total)
    needed = _OWN_SHARE + (1 - _OWN_SHARE) / channels

    def present(own: np.ndarray) -> list[range]:
        strength = _moving_sum(own.sum(0), width)
        runs = _runs(strength > least / 2, 8 * width)
        runs = [run for run in runs if (strength > least)[run].sum() > width / 2]
        # The moving sum rises half a window before the wave does.
        is_loud = own.sum(0) > least / width
        return [run[int(is_loud[run].argmax()) :] for run in runs]

    def source(wave: int, weights: np.ndarray, run: range) -> Source:
        loudest = run[int(_moving_sum(weights.sum(0), width)[run].argmax())]
        near = slice(max(loudest - 2 * width, run.start), min(loudest + 2 * width + 1, run.stop))
        return Source(wave, run, Bins(bins.directions[:, near], weights[:, near]))

    def is_evident(own: np.ndarray, rest: np.ndarray) -> bool:
        """Whether it takes more of the rest than noise would, in any direction and window."""
        chance = (1 - needed) ** (channels - 1)
        taken, mass, square = (
            _moving_sum(part.sum(0), 2 * width) + 1e-30 for part in (own, rest, rest**2)
        )
        share = np.clip(taken / mass, chance, 1 - 1e-9)
        surprise = special.rel_entr(share, chance) + special.rel_entr(1 - share, 1 - chance)
        return bool((surprise * mass**2 / square).max() > -np.log(alpha + 1e-300))

    waves: list[int] = []
    is_open, evidence = np.ones(cells.shape[1], bool), None
    for _ in range(_MOST_TRIES):
        if evidence is None:
            each = zip(left, bins.directions.astype(cells.dtype), cells, strict=True)
            by_frame = sum(w[:, None] * abs2(y @ own.conj().T) ** 2 for w, y, own in each)
            evidence = _moving_sum(np.asarray(by_frame), width).max(0)
        if not is_open[wave := int((evidence * is_open).argmax())]:
            break
        is_open &= abs2(cells @ cells[:, wave, :, None].conj()).mean((0, 2)) < _ALIKE
        if bearings is not None:  # an earthquake's phases differ in speed alone
            is_open &= abs((bearings - bearings[wave] + 180) % 360 - 180) >= _SAME_BEARING
        own = left * (bins.shares(cells[:, [wave]])[..., 0] > needed)
        if not waves or (present(own) and is_evident(own, left)):
            waves, left, evidence = [*waves, wave], left - own, None
    # At some frequencies two waves look alike, and the first took the snapshots of both.
    shares, parts = bins.shares(cells[:, waves]), []
    for k, wave in enumerate(waves):
        own = bins.weights * (shares[..., k] > needed) * (shares.argmax(2) == k)
        parts += [source(wave, own, run) for run in present(own)]
    whole = source(waves[0], bins.weights, range(len(total)))
    return whole, parts if len({part.wave for part in parts}) > 1 else []


def fit_of(core: Bins, cells: np.ndarray) -> float:
    """The share of a wave's energy, beyond the noise, that lies in the best of these cells."""
    channels, weights = cells.shape[2], core.weights / (core.weights.sum() + 1e-30)
    signal = (weights * (1 - 1 / np.maximum(np.expm1(core.weights**0.5), 1))).sum()
    return float((core.fits(cells).max() - 1 / channels) / ((1 - 1 / channels) * signal + 1e-30))
