"""What a clutter detector warns of in the noise that it was given."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Inexact

from mtjax._base.arrays import energies
from mtjax._base.rows import channel_scales, directions, thin, widened
from mtjax._base.types import HostRecording
from mtjax._base.warn import warn
from mtjax._models.clutter.cells import orthonormal_rows, whitened_cells
from mtjax._models.clutter.whitening import Whitening, rough_whitening

# A channel or a direction 40 dB quieter than the others is suspect.
_QUIET = 100.0
# A signal that keeps less of its power has lost 6 dB.
_LITTLE = 0.25
# A squared cosine after whitening. On hyperspectral scenes a wrong vector has 0.88, a right one
# 0.01.
_ALONG_THE_OFFSET = 0.6
# A budget of time. A sign convention that is wrong shows in far fewer rows.
_MOST_ROWS = 2**13


def _quiet_channels(whitening: Whitening, spans: np.ndarray) -> list[str]:
    pull = abs(spans).max((0, 1)) * np.sqrt(energies(whitening.matrix.T))
    usual = np.median(pull[pull > 0])
    return [
        f"Channel {k} (from 0) is {20 * np.log10(pull[k] / usual):.0f} dB quieter than the others, "
        "so the rule listens to little else. If its sensor is dead, set it to zero or drop it."
        for k in np.flatnonzero(pull > _QUIET * usual)
    ]


def _quiet_direction(x: HostRecording, whitening: Whitening) -> list[str]:
    """A lost direction whose rounding cannot be seen, as after a filter, is not left out."""
    scaled = whitening.matrix[whitening.live] * channel_scales(thin(x, 512) - whitening.center)
    gains = np.linalg.svd(scaled, compute_uv=False)
    steps = gains[:-1] / gains[1:]
    if not (steps[: (len(gains) - 1) // 2] > _QUIET).any():
        return []
    return [
        f"One direction of x0 is {20 * np.log10(gains[0] / np.median(gains)):.0f} dB quieter than "
        "the others: a combination of channels nearly cancels, and the rule may rely on it. If it "
        "was removed, by an average reference, interpolation or ICA, no signal shows there. Then "
        "drop a channel for each such direction."
    ]


def _lost_signal(whitening: Whitening, spans: np.ndarray, *, is_scan: bool) -> list[str]:
    live, basis = orthonormal_rows(whitening.matrix[None])[0], orthonormal_rows(spans)
    kept = energies(basis @ live.T).sum(1) / energies(basis).sum(1)
    if whitening.live.all() or kept.min() > _LITTLE:
        return []
    which = f"row {kept.argmin()} of the bank" if is_scan else "the steering vector"
    return [
        f"x0 has no noise in {np.sum(~whitening.live)} direction(s), as after an average reference "
        f"or with a dead channel, so they are left out. Only {kept.min():.0%} of the power of "
        f"{which} remains, and little of such a signal can show. Use data that keeps them. If "
        "nothing was removed, and the converter is only quiet, add noise of half a step to x0."
    ]


def warnings_on_noise(
    x: HostRecording, whitening: Whitening, spans: np.ndarray, *, is_scan: bool
) -> list[str]:
    """Warnings of a quiet channel or direction in x, and of a signal that whitening loses."""
    return [
        *(_quiet_channels(whitening, spans) or _quiet_direction(x, whitening)),
        *_lost_signal(whitening, spans, is_scan=is_scan),
    ]


def note_on_offset(whitening: Whitening, spans: np.ndarray) -> list[str]:
    """A note if a steering vector lies along the data's offset, as a target's own spectrum does."""
    offset = whitening.matrix @ whitening.center
    along = energies(whitened_cells(spans, whitening).conj() @ offset).max()
    if not along > _ALONG_THE_OFFSET * energies(offset) > 1:
        return []
    return [
        "The steering vector lies nearly along the offset of x0. It must be what a target adds to "
        "the data. If it is the target as recorded, such as its spectrum, subtract x0's mean from "
        "it."
    ]


def warn_if_conjugate(
    vectors: Inexact[np.ndarray, "K q p"],
    recordings: Sequence[HostRecording],
    *,
    whiten: bool = False,
) -> list[str]:
    """A warning if x1 gains far more along the conjugates of the vectors than along them."""
    if len(recordings) < 2 or not np.iscomplexobj(recordings[0]) or not np.iscomplexobj(vectors):
        return []
    both, recordings = (
        np.concatenate([vectors, vectors.conj()]),
        [x[:_MOST_ROWS] for x in recordings],
    )
    if whiten:
        whitening = rough_whitening(widened(recordings[0]), float(np.finfo(np.float32).eps))
        both, recordings = whitened_cells(both, whitening), [whitening(x) for x in recordings]
    rows = both.reshape(-1, both.shape[-1])
    columns = (rows / abs(rows).max(initial=1e-300)).conj().T.astype(recordings[0].dtype)
    shares = [
        (abs(directions(x) @ columns) ** 2).reshape(len(x), len(both), -1).sum(2).T.copy()
        for x in recordings
    ]
    gaps = shares[1].mean(1) - shares[0].mean(1)
    error = np.sqrt(sum(share.var(1) / share.shape[1] for share in shares)).max()
    given, conjugate = gaps.reshape(2, -1).max(1)
    if not conjugate > max(5 * error, 4 * given):
        return []
    return [
        "The signal in x1 lies along the conjugate of the steering vector, and hardly along the "
        "vector itself. Its sign convention is probably the other one: pass its conjugate, .conj()."
    ]


# A sensor with so much less gain than the others costs half the power.
_QUIET_DB = 9.0


def warnings_on_gains(x: HostRecording, steps: np.ndarray) -> list[str]:
    """A warning for each sensor of a wideband array whose typical step is far below the others'."""
    gains = 20 * np.log10(steps / np.median(steps)) * (np.ptp(thin(x, 512), 0) > 0)
    return [
        f"Channel {k} (from 0) is {-gains[k]:.0f} dB quieter than the others, and the rule relies "
        "on it most. If its sensor is dead, drop it. If its gain is lower, scale it to match."
        for k in np.flatnonzero(gains < -_QUIET_DB)
    ]


def warn_if_too_small(crossing: float) -> None:
    """Warn of an array that a wave crosses in so many samples, if that tells no directions."""
    if crossing < 0.1:
        warn(
            f"A wave crosses the array in {crossing:.2g} samples, so all directions look alike. "
            "The positions are probably in kilometres or degrees, and were taken for metres: say "
            "so "
            "in their header, as in east_km or lat. Otherwise check the speed and the sample rate."
        )


def warn_of_scan(delays: Float[np.ndarray, "K p"]) -> None:
    """Warn of a scan whose delays, in samples, cannot tell its directions apart."""
    if len(delays) < 2 or not np.isfinite(delays).all():
        return
    warn_if_too_small(np.ptp(delays, 1).max())
    left, sizes, _ = np.linalg.svd(delays - delays.mean(1, keepdims=True), full_matrices=False)
    repeats = np.diff(np.sort(left[:, 0])) < 1e-5 * np.ptp(left[:, 0])
    if sizes[1] < sizes[0] / 1000 and repeats.mean() > 0.25:
        warn(
            "The sensors lie on a line, which cannot tell a direction from its mirror image, and "
            "the scan has both. Give the delays of one side only."
        )
