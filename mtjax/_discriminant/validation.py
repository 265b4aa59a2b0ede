"""Choosing between scores by how well they part held-out windows.

The constants were tuned on simulated classes, IPIX run 30 and the EEG eye-state recording.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mtjax._base.backend import namespace
from mtjax._base.types import AnyArray
from mtjax._base.windows import Windows
from mtjax._discriminant.timeline import FOLDS, Timeline
from mtjax._method.ranks import placements
from mtjax._search.guarded_loss import EVIDENCE

# Independent snapshots rank scores alike at any length, and short windows are more.
_INDEPENDENT_LENGTH = 32
# To be chosen over the default takes this much AUC, beyond so many standard errors of the gain.
# Dependent folds err alike, which hides some of that error.
LEAST_GAIN, _ERRORS, _DEPENDENT_ERRORS = 0.002, 1.5, 3.0


def windows_for(n: int, timelines: Sequence[Timeline], *, dependent: bool) -> Windows:
    """Windows as long as a decision, if each block holds four of them and a typical trial one."""
    rows = n if dependent else min(n, _INDEPENDENT_LENGTH)
    for block, runs in timelines:
        # Windows start a quarter of their length apart, so a trial needs that much room to spare.
        rows = min(rows, len(block) // (4 * FOLDS.blocks), 4 * runs.typical_length // 5)
    return Windows.by_quarters(rows)


def weighted_means(windows: Windows, weight: AnyArray, scores: AnyArray) -> AnyArray:
    """The statistic on each window, or zero where it has no weight."""
    terms = weight * namespace(weight, scores).where(weight > 0, scores, 0)
    return windows.means(terms) / (windows.means(weight) + 1e-18)


def auc(statistics: Sequence[AnyArray]) -> AnyArray:
    """The area under the ROC curve of both classes' windows, or zero if any is not finite."""
    xp, (t0, t1) = namespace(statistics), statistics
    is_finite = xp.isfinite(t0).all() & xp.isfinite(t1).all()
    return xp.where(is_finite, placements(t0, t1).mean(), 0).astype(np.float32)


class Validation(NamedTuple):
    """How candidates are judged.

    Attributes:
        dependent: whether snapshots depend on each other in time.
        timelines: both classes'.
        past: the coordinates of a snapshot that its score takes as given.
        by_quarters: whether a fold is a quarter of the time, and not spread over all of it.
    """

    windows: Windows
    dependent: AnyArray
    timelines: Sequence[Timeline]
    past: int
    by_quarters: bool = False

    def folds(self) -> list[np.ndarray]:
        """Each row's fold, in both classes."""
        return [own.quarter if self.by_quarters else own.fold for own in self.timelines]

    def clearly_best(self, aucs: AnyArray, default: AnyArray) -> AnyArray:
        """Of choices with these AUCs in each fold, `(K, folds)`, the best that clearly beats both
        the default and chance, or else the default."""
        xp, gains = namespace(aucs), aucs - aucs[default][None]
        errors = xp.where(self.dependent, _DEPENDENT_ERRORS, _ERRORS) / FOLDS.number**0.5
        is_clear = gains.mean(1) - errors * gains.std(1, ddof=1) > LEAST_GAIN
        is_clear &= self.beats_chance(aucs.mean(1))
        return xp.where(is_clear.any(), (gains.mean(1) * is_clear).argmax(), default)

    def beats_chance(self, aucs: AnyArray) -> AnyArray:
        """Whether each of these AUCs is clearly above one half."""
        # Mann and Whitney's standard error, for the windows that do not overlap.
        error = (sum(self.windows.rows / len(own.block) for own in self.timelines) / 12) ** 0.5
        return aucs > 0.5 + EVIDENCE * error
