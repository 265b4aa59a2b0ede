"""The width of u and the t fits from which Adam starts, judged on held-out windows.

The constants were tuned on simulated classes, IPIX run 30 and the EEG eye-state recording.
"""

from collections.abc import Callable, Sequence

import numpy as np

from mtjax._base.backend import branch, iterate, map_over, namespace, take
from mtjax._base.recordings import quantile_where
from mtjax._base.types import AnyArray
from mtjax._discriminant.student_fit import Expectation, StudentFit, Weighted, fit_students
from mtjax._discriminant.timeline import FOLDS, HeldOutRows
from mtjax._discriminant.validation import Validation, auc, weighted_means
from mtjax._method.weighted import effective_size
from mtjax._search.guarded_loss import least_effective_size

_WIDTH_RATIO, _WIDTHS = 1.6, 8
# In units of the root of the median distance, a width that costs Gaussian data next to nothing.
_MODERATE = 2.0
# The least share by which each class's scatter moves to the shape that both share.
_POOLINGS = np.array([0.0, 0.7, 0.97], np.float32)


def _held_out_aucs(last: Expectation, pooling: AnyArray, validation: Validation) -> AnyArray:
    """Each fold's AUC under the t fits that leave it out, `(folds,)`."""
    windows, numbers = validation.windows, np.arange(FOLDS.number)
    folds = validation.folds()
    tables = [
        timeline.held_out([fold == k for k in numbers], windows)
        for timeline, fold in zip(validation.timelines, folds, strict=True)
    ]

    def of_fold(item: tuple[AnyArray, list[HeldOutRows]]) -> AnyArray:
        fit = last.maximised(pooling, [fold != item[0] for fold in folds])
        statistics = []
        for data, (rows, whole) in zip(last.classes, item[1], strict=True):
            scores = fit.log_ratios(data.x[rows], validation.past)
            statistics.append(weighted_means(windows, data.weight[rows], scores)[whole])
        return auc(statistics)

    return map_over(of_fold, (numbers, tables))


def width_ladder(distances: Sequence[AnyArray]) -> tuple[AnyArray, AnyArray]:
    """Decreasing widths, and the root of the median distance.

    The first leaves both classes their own tails, and shuts out what lies far beyond.
    """
    xp = namespace(distances)
    middle, high = (
        xp.stack([quantile_where(d, d > 0, level, empty=1) for d in distances])
        for level in (0.5, 0.85)
    )
    usual, reach = xp.sqrt(middle.max()), (high * xp.clip(high / middle, 2, 10) ** 2).max()
    widest = xp.minimum(xp.sqrt(3 * reach), 1e4 * usual)
    narrower = xp.minimum(widest, 8 * usual) / _WIDTH_RATIO ** np.arange(1, _WIDTHS)
    return xp.append(widest, narrower).astype(usual.dtype), usual


def choose_width(
    classes_at: Callable[[AnyArray], list[Weighted]],
    distances: Sequence[AnyArray],
    n: int,
    validation: Validation,
) -> AnyArray:
    """The width that parts held-out windows best. `classes_at(width)` weighs the snapshots."""
    xp, (widths, usual) = namespace(distances), width_ladder(distances)

    def judged(width: AnyArray) -> AnyArray:
        classes = classes_at(width)
        h0, h1 = (
            effective_size(w) >= max(least_effective_size(len(w), n), 0.1 * len(w))
            for _, w in classes
        )

        def aucs() -> AnyArray:
            last = Expectation.of(fit_students(classes), classes, tune_dof=False)
            return _held_out_aucs(last, 0, validation)

        is_usable = (h0 & h1) | (width == widths[0])
        return branch(is_usable, aucs, lambda: np.full(FOLDS.number, -1, np.float32))

    aucs = map_over(judged, widths)
    moderate = xp.where(aucs[:, 0] < 0, np.inf, abs(xp.log(widths / (_MODERATE * usual)))).argmin()
    # Where levels vary slowly, a window's loud snapshots are no outliers, and tell much.
    default = xp.where(validation.dependent, 0, moderate)
    return xp.asarray(widths[validation.clearly_best(aucs, default)])


def pooling_aucs(
    fit: StudentFit, classes: Sequence[Weighted], validation: Validation, *, is_brief: bool = False
) -> AnyArray:
    """Each fold's AUC under each pooling, `(poolings, folds)`, or if `is_brief` under none."""
    last, poolings = (
        Expectation.of(fit, classes, tune_dof=False),
        _POOLINGS[: 1 if is_brief else None],
    )
    return map_over(lambda pooling: _held_out_aucs(last, pooling, validation), poolings)


def choose_pooling(
    classes: Sequence[Weighted], validation: Validation
) -> tuple[Expectation, AnyArray]:
    """The pooling that parts held-out windows best, with EM under it one half-step from its end."""
    fit = fit_students(classes)
    aucs = pooling_aucs(fit, classes, validation)
    pooling = take(_POOLINGS, validation.clearly_best(aucs, 0))

    def step(fit: StudentFit) -> tuple[StudentFit, AnyArray]:
        return Expectation.of(fit, classes, tune_dof=False).maximised(pooling), np.False_

    return Expectation.of(iterate(step, fit, 2), classes, tune_dof=False), pooling
