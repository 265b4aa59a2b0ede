"""Recordings in folds of contiguous blocks, and how well a score parts their held-out windows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from mtjax._base.backend import namespace
from mtjax._base.types import AnyArray
from mtjax._method.ranks import placements

FOLDS, _BLOCKS = 4, 16
# A window is this many segments, and slides by one.
_SEGMENTS = 4
# Independent snapshots rank scores alike at any length, and short windows are more.
_INDEPENDENT_LENGTH = 32
# To be chosen over the default takes this much AUC, beyond the error of the gain.
_LEAST_GAIN = 0.002


def fold_of_rows(size: int) -> Int[np.ndarray, " N"]:
    """The fold that each row is held out in."""
    return np.arange(size) * min(_BLOCKS, size) // size % FOLDS


class Windows(NamedTuple):
    """How a series is cut: a window is so many `segments`, of `length` rows each."""

    length: int
    segments: int

    @classmethod
    def plan(cls, n: int, size: int, *, dependent: bool) -> "Windows":
        """Windows as long as a decision, if a recording of this size has enough of them."""
        rows = max(1, min(n if dependent else min(n, _INDEPENDENT_LENGTH), size // (4 * _BLOCKS)))
        count = min(rows, _SEGMENTS)
        return cls(rows // count, count)

    def shorter(self) -> "Windows":
        """The windows to learn on. They are more, and overlap between the classes more."""
        return Windows(max(1, self.length // _SEGMENTS), self.segments)

    def sums(self, values: AnyArray) -> AnyArray:
        """The sum over each window, along the last axis."""
        whole = values.shape[-1] // self.length
        parts = (
            values[..., : whole * self.length]
            .reshape(*values.shape[:-1], whole, self.length)
            .sum(-1)
        )
        return sum(parts[..., k : whole - self.segments + 1 + k] for k in range(self.segments))

    def means(self, weight: AnyArray, scores: AnyArray) -> AnyArray:
        """The statistic on each window."""
        xp = namespace(weight, scores)
        return self.sums(weight * xp.where(weight > 0, scores, 0)) / (self.sums(weight) + 1e-18)

    def shares(self, folds: Int[np.ndarray, " N"]) -> Float[np.ndarray, "FOLDS windows"]:
        """How much of each window lies in each fold."""
        return self.sums(folds == np.arange(FOLDS)[:, None]) / (self.length * self.segments)


def held_out_aucs(
    statistics: Sequence[Float[np.ndarray, "FOLDS windows"]],
    shares: Sequence[Float[np.ndarray, "FOLDS windows"]],
) -> Float[np.ndarray, " FOLDS"]:
    """Each fold's AUC, from both classes' windows under the score that was learned without it."""
    found = np.zeros(FOLDS)
    for k in range(FOLDS):
        t0, t1 = (
            values[k][share[k] == 1] for values, share in zip(statistics, shares, strict=True)
        )
        if len(t0) and len(t1) and np.isfinite(t0).all() and np.isfinite(t1).all():
            found[k] = placements(t0, t1).mean()
    return found


def clearly_best(aucs: Float[np.ndarray, "K FOLDS"], *, default: int, dependent: bool) -> int:
    """The best of the choices that clearly beat the default, or else that."""
    gains = aucs - aucs[default]
    errors = 3.0 if dependent else 1.5  # dependent folds err alike
    is_clear = gains.mean(1) - errors * gains.std(1, ddof=1) / FOLDS**0.5 > _LEAST_GAIN
    return int(np.argmax(gains.mean(1) * is_clear)) if is_clear.any() else default
