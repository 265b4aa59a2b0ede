"""From two recordings to a tuned `StudentScore`, with cross-fitted data to calibrate it on."""

from collections.abc import Sequence

import jax
import numpy as np

from mtjax._base.recordings import excerpt, thin
from mtjax._base.running.padding import padded, padded_length
from mtjax._base.types import HostRecording
from mtjax._calibration.dependence import pair_dependence, serial_dependence
from mtjax._calibration.held_out import HeldOutPairs
from mtjax._discriminant.start import Candidate, choose_start
from mtjax._discriminant.tuning import ROUNDS, STEPS_A_ROUND, Part, tuning_path
from mtjax._discriminant.windows import FOLDS, Windows, clearly_best, fold_of_rows, held_out_aucs
from mtjax._method.distances import Mahalanobis, Residual
from mtjax._method.radial import Gaussian
from mtjax._method.student_score import StudentScore
from mtjax._method.weighted import Pairs
from mtjax._search.base import SearchSummary
from mtjax._search.design import Design, Tuning
from mtjax._search.samples import at_each_row
from mtjax._search.width import range_of_distances
from mtjax._statistics.statistic import MTTest

_MOST_FITTED_ROWS, _MOST_TUNED_ROWS = 2**16, 8960
_FEWEST_SNAPSHOTS = 16


def _part(x: np.ndarray, weight: np.ndarray, used: np.ndarray, windows: Windows) -> Part:
    length = padded_length(len(x))
    shares = (used / used.sum()).astype(weight.dtype)
    count = len(windows.shorter().sums(np.zeros(length)))
    return Part(padded(x, length), padded(weight, length, 0), padded(shares, count, 0))


def _tune(
    start: Candidate, windows: Windows, *, dependent: bool
) -> tuple[list[StudentScore], list[float], int]:
    """Each fold's score and then the final one, the held-out AUCs, and the round that was best."""
    most = max(_MOST_TUNED_ROWS, 64 * windows.length * windows.segments)
    rows = [excerpt(np.arange(len(data.x)), most) for data in start.classes]
    folds = [fold_of_rows(len(data.x))[r] for data, r in zip(start.classes, rows, strict=True)]
    shares, short = (list(map(cut.shares, folds)) for cut in (windows, windows.shorter()))
    scores, paths = [], []
    for fold in (*range(FOLDS), None):
        parts = []
        for data, picked, share in zip(start.classes, rows, short, strict=True):
            used = np.ones(share.shape[1]) if fold is None else share[fold] == 0
            parts.append(_part(data.x[picked], data.weight[picked], used, windows))
        scores.append(start.without(fold, 3).score())
        paths.append(tuning_path(scores[-1], parts, windows))
    paths = jax.device_get(paths)
    values = [
        np.stack([path[1][k][:, : shares[k].shape[1]] for path in paths[:FOLDS]], 1) for k in (0, 1)
    ]
    aucs = np.array([held_out_aucs(both, shares) for both in zip(*values, strict=True)])
    # The t fits are efficient for independent snapshots. Only tuning sees whole windows.
    best = clearly_best(aucs, default=ROUNDS if dependent else 0, dependent=dependent)
    tuned = [
        score.with_params(jax.tree.map(lambda leaf: leaf[best], path[0]))
        for score, path in zip(scores, paths, strict=True)
    ]
    return tuned, aucs.mean(1).tolist(), best


def _cross_fitted(
    scores: Sequence[StudentScore], x: HostRecording, log_weight: np.ndarray, fitted: int
) -> np.ndarray:
    """Each row's score from the fold that never saw it, brought to the final score's scale."""
    weight = np.exp(log_weight - log_weight.max()).astype(float)
    weight /= weight.sum()
    rows = excerpt(np.arange(len(x)), fitted)
    folds = fold_of_rows(len(rows))[
        np.minimum(np.searchsorted(rows, np.arange(len(x))), len(rows) - 1)
    ]
    standard, moments = np.zeros(len(x)), (0.0, 1.0)
    for k, score in enumerate(scores):
        values = np.where(weight > 0, at_each_row("The score", score, x), 0).astype(float)
        mean = weight @ values
        moments = (mean, float(np.linalg.norm(weight * (values - mean))))
        standard[folds == k] = (values[folds == k] - mean) / max(moments[1], 1e-300)
    return (moments[0] + moments[1] * standard).astype(log_weight.dtype)


def design_discriminant(
    recordings: Sequence[HostRecording], distance: Residual | Mahalanobis, n: int
) -> Tuning:
    """A Gaussian MT-function on this distance, and the score that goes best with it."""
    if min(map(len, recordings)) < _FEWEST_SNAPSHOTS:
        raise ValueError(
            f"Too few samples to tune Discriminant on held-out data: {min(map(len, recordings))}, "
            f"where {_FEWEST_SNAPSHOTS} a class are needed. Use model=Learned()."
        )
    distances = [at_each_row("The distance", distance, x) for x in recordings]
    range_of_distances(distances)  # refuses data without any noise
    series = [(d, *thin(x.real.T, 4)) for x, d in zip(recordings, distances, strict=True)]
    dependent = any(serial_dependence(list(part), n).found for part in series)
    most = max(_MOST_FITTED_ROWS, 64 * n)
    windows = Windows.plan(n, min(most, *map(len, recordings)), dependent=dependent)
    start = choose_start(
        [excerpt(x, most) for x in recordings],
        [excerpt(d, most) for d in distances],
        n,
        windows,
        dependent=dependent,
    )
    scores, aucs, best = _tune(start, windows, dependent=dependent)

    held_out = []
    for k, (x, d) in enumerate(zip(recordings, distances, strict=True)):
        with np.errstate(over="ignore"):
            log_weight = -d / start.width**2
        pairs = Pairs(*jax.device_put((log_weight, _cross_fitted(scores, x, log_weight, most))))
        held_out.append(
            HeldOutPairs(
                name=f"x{k}",
                recorded=len(x),
                n=n,
                dependence=pair_dependence(pairs, n),
                cross_fitted=True,
                pairs=pairs,
            )
        )
    u = Gaussian(np.asarray(start.width, distances[0].dtype), distance)
    text = f"t fits and {best * STEPS_A_ROUND} steps of Adam, which held-out windows chose"
    summary = SearchSummary(text, [1 - auc for auc in aucs])
    design = Design((held_out[0], held_out[1]), summary)
    return Tuning(MTTest(u, scores[-1]), np.array(summary.path), lambda: design)
