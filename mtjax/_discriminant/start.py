"""The width and the t fits from which tuning starts, judged on held-out windows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from mtjax._base.types import HostRecording
from mtjax._discriminant.student_fit import StudentFit, Weighted, em_step, fit_students, weighted
from mtjax._discriminant.windows import FOLDS, Windows, clearly_best, fold_of_rows, held_out_aucs
from mtjax._search.guarded_loss import least_effective_size

_WIDTH_RATIO, _MOST_WIDTHS = 1.6, 8
# In units of the usual distance, a width that costs Gaussian data next to nothing.
_MODERATE = 2.0
_POOLINGS = (0.0, 0.7, 0.97)


class Candidate(NamedTuple):
    """A width and a pooling, with the fit to all the data and each fold's AUC."""

    width: float
    pooling: float
    classes: list[Weighted]
    fit: StudentFit
    aucs: Float[np.ndarray, " FOLDS"]

    def without(self, fold: int | None, steps: int) -> StudentFit:
        """The fit that leaves out a fold. Each step of EM forgets most of what it knew of it."""
        rest = [
            data._replace(weight=data.weight * (fold_of_rows(len(data.x)) != fold) + 1e-20)
            for data in self.classes
        ]
        fit = self.fit
        for _ in range(steps):
            fit = em_step(fit, rest, tune_dof=False, pooling=self.pooling)
        return fit


def widest_width(distances: Sequence[np.ndarray]) -> float:
    """A width that leaves both classes their own tails, and shuts out what lies far beyond."""
    reaches = []
    for d in distances:
        middle, high = np.quantile(d.astype(float), [0.5, 0.85], method="lower")
        reaches.append(high * np.clip(high / max(middle, 1e-30), 2, 10) ** 2)
    return float(np.sqrt(np.clip(3 * max(reaches), 1e-6, 1e8)))


def _usual(distances: Sequence[np.ndarray]) -> float:
    return float(np.sqrt(max(np.median(d) for d in distances)))


def _widths(distances: Sequence[np.ndarray], n: int) -> list[float]:
    """From the widest down, for as long as the weights do not collapse."""
    widest, usual = widest_width(distances), _usual(distances)
    widths = [widest]
    for width in min(widest, 8 * usual) / _WIDTH_RATIO ** np.arange(1, _MOST_WIDTHS):
        weights = [np.exp((d.min() - d.astype(float)) / width**2) for d in distances]
        if any(
            w.sum() ** 2 < (w**2).sum() * max(least_effective_size(len(w), n), 0.1 * len(w))
            for w in weights
        ):
            break
        widths.append(float(width))
    return widths


def _judged(candidate: Candidate, windows: Windows) -> Candidate:
    folds = [fold_of_rows(len(data.x)) for data in candidate.classes]
    scores = [np.zeros((FOLDS, len(fold)), np.float32) for fold in folds]
    for k in range(FOLDS):
        fit = candidate.without(k, 1)
        for data, fold, score in zip(candidate.classes, folds, scores, strict=True):
            d0, d1 = (fit.distances(j, data.x[fold == k]) for j in (0, 1))
            score[k, fold == k] = np.log((fit.dof + d0) / (fit.dof + d1))
    means = [
        windows.means(data.weight[None], score)
        for data, score in zip(candidate.classes, scores, strict=True)
    ]
    return candidate._replace(aucs=held_out_aucs(means, list(map(windows.shares, folds))))


def choose_start(
    recordings: Sequence[HostRecording],
    distances: Sequence[np.ndarray],
    n: int,
    windows: Windows,
    *,
    dependent: bool,
) -> Candidate:
    """The candidate that parts held-out windows best. u is Gaussian in these distances."""

    def at(width: float) -> Candidate:
        with np.errstate(over="ignore"):
            classes = [
                weighted(x, -d / width**2) for x, d in zip(recordings, distances, strict=True)
            ]
        return _judged(
            Candidate(width, 0.0, classes, fit_students(classes), np.zeros(FOLDS)), windows
        )

    def pick(candidates: Sequence[Candidate], default: int) -> Candidate:
        aucs = np.array([candidate.aucs for candidate in candidates])
        return candidates[clearly_best(aucs, default=default, dependent=dependent)]

    # Where levels vary slowly, a window's loud snapshots are no outliers, and tell much.
    widths = _widths(distances, n)
    moderate = np.abs(np.log(np.divide(widths, _MODERATE * _usual(distances)))).argmin()
    best = pick([at(width) for width in widths], 0 if dependent else int(moderate))
    pooled = (_judged(best._replace(pooling=pooling), windows) for pooling in _POOLINGS[1:])
    return pick([best, *pooled], 0)
