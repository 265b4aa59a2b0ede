"""Stacks of consecutive samples, and how many lags tell the classes apart best."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from mtjax._base.arrays import abs2
from mtjax._base.limits import most_training_rows
from mtjax._base.rows import excerpt_rows, thin
from mtjax._base.types import AnyArray, HostRecording
from mtjax._data.segments import Folds, Segments
from mtjax._models.discriminant.student_fit import Weighted
from mtjax._models.discriminant.validation import FOLDS, ROWS_A_DIMENSION, Timeline, Validation


class Stacks(NamedTuple):
    """The first row of each stack that crosses no cut, and the segments of those stacks."""

    first: Int[np.ndarray, " stacks"]
    lags: int
    segments: Segments

    @classmethod
    def of(cls, segments: Segments, lags: int, n: int, channels: int) -> "Stacks":
        """The stacks for decisions on n samples: as many as `fit` would use of such long rows."""
        first, between = (
            segments.starts(lags, 1),
            Segments.of(np.maximum(segments.lengths - lags + 1, 0)),
        )
        kept = excerpt_rows(len(first), most_training_rows(lags * channels, n - lags + 1))
        return cls(first[kept], lags, between.among(kept))

    def excerpt(self, most: int) -> tuple["Stacks", Timeline]:
        """An excerpt of at most so many stacks, and their timeline."""
        kept, timeline = Timeline.of(self.segments).excerpt(most)
        return Stacks(self.first[kept], self.lags, self.segments.among(kept)), timeline

    def apart_from(self, is_out: np.ndarray) -> np.ndarray:
        """Which stacks share no sample with a run of those that are left out."""
        out = self.first[is_out]
        return (
            (self.first <= out[0] - self.lags) | (self.first >= out[-1] + self.lags)
            if len(out)
            else ~is_out
        )

    def samples(self, values: AnyArray) -> AnyArray:
        """The values at each stack's samples: `(N, ...)` → `(stacks, L, ...)`."""
        return values[self.first[:, None] + np.arange(self.lags)]

    def rows(self, x: AnyArray) -> AnyArray:
        """The stacks of a recording, `(stacks, L·p)`."""
        return self.samples(x).reshape(len(self.first), -1)

    def weighted(self, x: AnyArray, log_weight: AnyArray) -> Weighted:
        """The stacks of a recording, each with the least weight of its samples."""
        return Weighted.of(self.rows(x), self.samples(log_weight).min(1))


def past_of(lags: int, n: int, channels: int) -> int:
    """How many coordinates of a stack are given, and not scored.

    Consecutive stacks overlap, so each scores only its newest sample. An epoch is scored whole.
    """
    return 0 if lags == n else (lags - 1) * channels


# The gain is not monotonic in the lags, so all of a ladder is tried. Its end, the longest stack and
# the rows are budgets of time.
_LADDER, _LONGEST_STACK, _LONGEST_EPOCH, _MOST_ROWS = (2, 4, 8, 16, 32, 64), 192, 512, 2**15
# Spectra of 32 bins, from up to 1024 frames, are compared between 16 stretches of each class.
_FRAME, _MOST_FRAMES, _STRETCHES = 32, 1024, 16
# Standard errors that one bin of a thousand passes by chance once in a thousand fits.
_EVIDENCE = 6.0


def are_epochs(segments: Sequence[Segments], n: int) -> bool:
    """Whether the recordings are one window each, but for a few that have lost a sample, and are
    enough to cut into folds."""
    return n > 1 and all(
        own.lengths.max() == n and own.window_count(n) >= max(FOLDS.blocks, len(own.lengths) / 2)
        for own in segments
    )


def _log_spectra(x: HostRecording, segments: Segments) -> np.ndarray | None:
    """Each stretch's mean log spectrum in each channel, less its level: `(stretches, bins, p)`."""
    if len(starts := thin(segments.starts(_FRAME + 1, _FRAME + 1), _MOST_FRAMES)) < 2 * _STRETCHES:
        return None
    frames = np.diff(thin(x.T, 16).T[starts[:, None] + np.arange(_FRAME + 1)], axis=1)
    frames = frames / (abs(frames).max(1, keepdims=True) + 1e-30)
    spectra = np.log(abs2(np.fft.fft(frames * np.hanning(_FRAME)[:, None], axis=1)) + 1e-9)
    spectra -= spectra.mean(1, keepdims=True)
    return Folds.contiguous(_STRETCHES).means(spectra.reshape(len(starts), -1))


def spectra_differ(recordings: Sequence[HostRecording], segments: Sequence[Segments]) -> bool:
    """Whether some channel's spectrum clearly has another shape in one class than in the other."""
    with np.errstate(all="ignore"):
        first, second = map(_log_spectra, recordings, segments)
    if first is None or second is None:
        return False
    error = np.sqrt((first.var(0, ddof=1) + second.var(0, ddof=1)) / _STRETCHES)
    return bool((abs(first.mean(0) - second.mean(0)) > _EVIDENCE * error + 1e-3).any())


def choose_lags(
    recordings: Sequence[HostRecording],
    log_weights: Sequence[np.ndarray],
    segments: Sequence[Segments],
    n: int,
    *,
    is_white: bool,
) -> tuple[int, float]:
    """The lags under which plain t fits have the most held-out deflection, and how much more
    than with one."""
    channels, size = recordings[0].shape[1], min(own.size for own in segments)
    longest = min(_LONGEST_STACK, size // ROWS_A_DIMENSION) // channels
    ladder = [1, *(lags for lags in _LADDER if lags <= min(longest, n // 2) and not is_white)]
    ladder += [n] * (are_epochs(segments, n) and n * channels <= _LONGEST_EPOCH)
    found, validations = [], []
    for lags in ladder:
        stacks, timelines = zip(
            *(
                Stacks.of(own, lags, n, channels).excerpt(max(_MOST_ROWS, 64 * n))
                for own in segments
            ),
            strict=True,
        )
        classes = list(map(Stacks.weighted, stacks, recordings, log_weights))
        validations.append(Validation.of(n - lags + 1, timelines, past_of(lags, n, channels)))
        found.append(validations[-1].best_pooling(classes, may_pool=lags > 1)[2])
    # Lags need only beat chance, unless nothing shows that the order of the samples matters.
    best = validations[0].best_or_first(np.array(found) - (found[0] if is_white else 0))
    return ladder[best], float(found[best] - found[0]) if best else 0.0
