"""Cross-fitting a clutter detector, and its statistic on snapshots that it has not seen."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import PRNGKeyArray

from mtjax._base.types import AnyArray, HostRecording
from mtjax._calibration.estimates import TableEstimate, hop_for, law_of_resampled, with_unseen
from mtjax._calibration.held_out import HeldOut, HeldOutWindows
from mtjax._data.dependence import IN_ORDER
from mtjax._data.segments import Folds, Segments
from mtjax._models.clutter.score import Observed, terms

# Terms that stay in a cache, and trials that give a standard deviation to about 1%.
_CHUNK_TERMS, _MOMENT_TRIALS = 2**19, 2**12
# Beyond this length a mean of bounded terms changes its spread, and hardly its shape.
_LONGEST_TRIAL = 2048


# Each fold learns anew, and seven eighths of the data give nearly the final score.
FOLDS = 8

Learned = TypeVar("Learned")


def cross_fitted(
    learn: Callable[..., Learned],
    recordings: Sequence[HostRecording],
    segments: Sequence[Segments],
    n: int,
    hops: Sequence[int],
    folds: int,
) -> Iterator[tuple[Learned, list[np.ndarray]]]:
    """For each of at most so many consecutive folds: what `learn(*recordings)` gives without any of
    its rows, and where its windows of n rows start in each recording."""
    starts = [own.starts(n, hop) for own, hop in zip(segments, hops, strict=True)]
    runs = [own.among(every) for own, every in zip(segments, starts, strict=True)]
    while min(np.diff(Folds.contiguous(folds).edges(own)).min() for own in runs) == 0:
        folds -= 1  # there are too few windows or trials
    parts = [
        np.split(every, Folds.contiguous(folds).edges(own)[1:-1])
        for every, own in zip(starts, runs, strict=True)
    ]
    for fold in zip(*parts, strict=True):
        rest = [
            np.delete(x, slice(some[0], some[-1] + n), 0)
            for x, some in zip(recordings, fold, strict=True)
        ]
        yield learn(*rest), list(fold)


class ScoredFold(NamedTuple):
    """A stretch of a recording, as the score that was learned without it sees it."""

    observed: Observed
    knots: AnyArray
    gains: AnyArray


def resampled_trials(n: int, cells: int) -> int:
    """As many trials as can be drawn in about a second."""
    return int(np.clip(2**28 // (n * (cells + 16)), 2**15, 2**18))


@dataclasses.dataclass(frozen=True, kw_only=True)
class HeldOutFolds(HeldOut):
    """Cross-fitted terms, for a statistic that takes a trial's median or its largest cell."""

    folds: Sequence[ScoredFold]
    cfar: bool
    trials: int

    @functools.cached_property
    def table(self) -> np.ndarray:
        """ψ for each snapshot and cell, `(N, K)`. With `cfar`, at each knot: `(N·J, K)`."""
        if not self.cfar:
            return np.concatenate([terms(*fold) for fold in self.folds])
        at_knots = [
            np.polynomial.polynomial.polyval(seen.excess[:, None], gains, tensor=False)
            for seen, _, gains in self.folds
        ]
        return np.concatenate(at_knots).reshape(-1, at_knots[0].shape[-1])

    def _cells(
        self, rows: Callable[[int, int], np.ndarray], count: int, n: int
    ) -> Iterator[np.ndarray]:
        """Each cell's statistic on `count` trials of n snapshots, which are `rows(first, last)`."""
        from scipy.sparse import csr_array  # slow to import

        level = np.concatenate([fold.observed.level for fold in self.folds])
        knots, step = self.folds[0].knots, max(1, _CHUNK_TERMS // max(n, self.table.shape[1] // 8))
        for first in range(0, count, step):
            picked = rows(first, min(first + step, count))
            weights = np.ones(picked.shape, self.table.dtype)
            if self.cfar:
                relative = level[picked]
                middle = np.sort(relative)[:, [(n - 1) // 2, n // 2]].mean(1)
                position = np.interp(relative - middle[:, None], knots, np.arange(len(knots)))
                below = np.minimum(position.astype(np.int32), len(knots) - 2)
                above, picked = (
                    (position - below).astype(weights.dtype),
                    picked * len(knots) + below,
                )
                picked, weights = np.hstack([picked, picked + 1]), np.hstack([1 - above, above])
            starts = np.arange(len(picked) + 1) * picked.shape[1]
            sums = csr_array(
                (weights.ravel(), picked.ravel(), starts), (len(picked), len(self.table))
            )
            yield sums @ self.table / n

    def window_statistics(self) -> np.ndarray:
        starts = self.segments.starts(self.n, hop_for(self.size, self.n))
        starts = starts if len(starts) else np.zeros(1, int)

        def rows(first: int, last: int) -> np.ndarray:
            return (starts[first:last, None] + np.arange(self.n)) % self.size

        return np.concatenate([cells.max(1) for cells in self._cells(rows, len(starts), self.n)])

    def resampled_statistics(self, count: int) -> np.ndarray:
        """The statistic on trials of independently drawn snapshots."""
        rng, n = self.generator(), min(self.n, _LONGEST_TRIAL)
        parts = self._cells(lambda a, b: rng.integers(0, self.size, (b - a, n), np.int32), count, n)
        if n < self.n:
            mean = next(self._cells(lambda *_: np.arange(self.size)[None], 1, self.size))
            parts = (mean + (cells - mean) * (n / self.n) ** 0.5 for cells in parts)
        return np.concatenate([cells.max(1) for cells in parts])

    def normal_law(self, *, long_run: bool) -> tuple[np.ndarray, np.ndarray]:
        length = min(self.n, max(1, self.size // 4)) if long_run else self.n
        shorter = dataclasses.replace(self, n=length) if length < self.n else self
        values = (
            shorter.window_statistics() if long_run else self.resampled_statistics(_MOMENT_TRIALS)
        )
        return np.asarray(values.mean()), np.asarray(values.std() * (length / self.n) ** 0.5)

    def resampled_law(self) -> TableEstimate:
        law, own = (
            law_of_resampled(self.resampled_statistics(self.trials), self.n, self.size),
            self.table,
        )
        if self.cfar:  # each snapshot's terms in a trial of the usual level
            level, knots = (
                np.concatenate([fold.observed.level for fold in self.folds]),
                self.folds[0].knots,
            )
            nearest = np.interp(level - np.median(level), knots, np.arange(len(knots))).round()
            own = own[np.arange(self.size) * len(knots) + nearest.astype(int)]
        return with_unseen(law, (own - own.mean(0)).max(1) / self.n, self.n, self.size)


# Windows an eighth of their length apart lose next to nothing.
_OVERLAP = 8


def window_hops(segments: Sequence[Segments], n: int, most_windows: int) -> list[int]:
    """The step between the held-out windows of each recording."""
    return [max(n // _OVERLAP, own.size // most_windows, 1) for own in segments]


def held_out_windows(
    values: Sequence[np.ndarray], segments: Sequence[Segments], n: int, key: PRNGKeyArray
) -> tuple[HeldOut, HeldOut]:
    """The statistics of windows in time order under H0 and H1. Without x1, both come from x0."""
    h0, h1 = (
        HeldOutWindows(
            name=f"x{k}",
            recorded=own.size,
            n=n,
            segments=own,
            dependence=IN_ORDER,
            key=key,
            values=values[k],
        )
        for k, own in enumerate((segments[0], segments[-1]))
    )
    return h0, h1
