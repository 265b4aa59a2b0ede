"""A clutter test from a recording of the noise, with cross-fitted data to calibrate it on."""

import dataclasses
from collections.abc import Callable, Sequence

import jax
import numpy as np

from mtjax._base.arrays import energies
from mtjax._base.backend import branch, is_tracing, namespace
from mtjax._base.rows import excerpt, excerpt_rows, thin
from mtjax._base.types import AnyArray, HostRecording
from mtjax._data.segments import Folds, Segments
from mtjax._method.weighted import Pairs, WeightedSnapshots
from mtjax._models.clutter.advice import note_on_offset, warnings_on_noise
from mtjax._models.clutter.cells import Injection, WhitenedNoise, gaussian_draws
from mtjax._models.clutter.held_out import HeldOutFolds, ScoredFold, resampled_trials
from mtjax._models.clutter.learning import Recipe, learn, learn_score
from mtjax._models.clutter.noise import NoiseModel
from mtjax._models.clutter.profiles import MOST_KNOTS
from mtjax._models.clutter.score import ClutterScore
from mtjax._models.clutter.statistic import ClutterTest
from mtjax._models.clutter.task import Task
from mtjax._models.clutter.whitening import Whitening
from mtjax._tuning.held_out import Dependence, HeldOut, HeldOutPairs, serial_dependence
from mtjax._tuning.line_search import SearchSummary
from mtjax._tuning.tuning import DETECTABLE_POWER, Design, Sensitivity, Tuning

# Each fold learns anew, and seven eighths of the data give nearly the final score. A scan that
# must be quick takes half as many.
FOLDS = 8
# Budgets of time and memory: the rows to learn on, and the held-out terms to keep.
_MOST_LEARNED_ROWS, _MOST_TERMS = 2**16, 2**26
# These give the detectable level in the report to a few tenths of a dB.
_SENSITIVITY_DB, _SENSITIVITY_ROWS, _SENSITIVITY_TRIALS = np.arange(-40, 41, 2.5), 2**13, 1000


def _most_rows(task: Task) -> int:
    """Of a recording, for the threshold."""
    return max(_MOST_TERMS // (len(task.spans) * (MOST_KNOTS if task.cfar else 1)), 8 * task.n)


def _for_learning(task: Task, x: AnyArray) -> WeightedSnapshots:
    """An excerpt, with equal weights."""
    x = excerpt(x, max(min(_MOST_LEARNED_ROWS, _most_rows(task) // 8), 2**13, 64 * task.n))
    return WeightedSnapshots(x, namespace(x).zeros_like(x[:, 0].real))


def _dependence(task: Task, whitening: Whitening, x: AnyArray) -> Dependence:
    level, excess = WhitenedNoise.of(x, whitening, thin(task.spans, 8)).observed()
    return serial_dependence([level, *excess.T], task.n)


def tune_detector(
    task: Task,
    x0: AnyArray,
    x1: AnyArray | None,
    segments: Sequence[Segments],
    *,
    is_scan: bool,
) -> Tuning:
    """The test for the task's signals."""
    x0, x1 = (x if x is None else excerpt(x, _most_rows(task)) for x in (x0, x1))
    h0, h1 = _for_learning(task, x0), None if x1 is None else _for_learning(task, x1)
    noise = NoiseModel.of(h0.x, task.spans, task)
    whitening = noise.whitening()
    dependence = _dependence(task, whitening, x0)

    def test_of(score: ClutterScore, prototypes: int) -> ClutterTest:
        shapes = min(prototypes + (not task.cfar), *score.gains.shape[1:])
        return ClutterTest(score, task.cfar, is_scan, shapes)

    no_path = np.empty(0, np.float32)
    if is_tracing():

        def learned(*, dependent: bool) -> ClutterTest:
            return test_of(learn(task, whitening, h0, h1, dependent=dependent)[0], 1).of_one_shape()

        test = branch(
            dependence.found, lambda: learned(dependent=True), lambda: learned(dependent=False)
        )
        return Tuning(test, no_path)
    score, recipe = learn(task, whitening, h0, h1, dependent=bool(dependence.found))
    return Tuning(
        test_of(score, len(recipe.prototypes)),
        no_path,
        lambda: _design(task, noise, recipe, dependence, (x0, x1), segments, is_scan=is_scan),
    )


def _whitened(score: ClutterScore, x: HostRecording) -> WhitenedNoise:
    y = Whitening(score.space.center, score.space.matrix)(x)
    return WhitenedNoise(y, score.space.cells.astype(y.dtype), score.chance)


def _injector(
    task: Task, scores: Sequence[ClutterScore], parts: Sequence[HostRecording], cell: int
) -> Callable[[float], list[ScoredFold]]:
    """A function from an SNR in dB to the folds with that signal added, in this cell alone."""
    noises = list(map(_whitened, scores, parts))
    draws = gaussian_draws(task.key, sum(map(len, parts)), task.spans.shape[1], noises[0].y.dtype)
    own_draws = np.split(draws, np.cumsum(list(map(len, parts)))[:-1])
    injections = [Injection.into(y, cell, own) for y, own in zip(noises, own_draws, strict=True)]
    return lambda snr_db: [
        ScoredFold(injection.at(snr_db), score.knots, score.gains[..., cell : cell + 1])
        for score, injection in zip(scores, injections, strict=True)
    ]


def _sensitivity(inject: Callable[[float], list[ScoredFold]], like: HeldOutFolds) -> list[float]:
    """At each of `_SENSITIVITY_DB`, the statistic that a signal passes with `DETECTABLE_POWER`."""
    reached = []
    for snr_db in _SENSITIVITY_DB:
        data = dataclasses.replace(like, folds=inject(snr_db))
        use_windows = like.dependence.found and data.size > 2 * data.n
        values = (
            data.window_statistics()
            if use_windows
            else data.resampled_statistics(_SENSITIVITY_TRIALS)
        )
        reached.append(np.quantile(values, 1 - DETECTABLE_POWER))
    return np.minimum.accumulate(reached[::-1])[::-1].tolist()


def _as_pairs(data: HeldOutFolds, dtype: np.dtype) -> HeldOutPairs:
    """A plain mean of one score has a saddlepoint."""
    scores = data.table[:, 0].astype(np.finfo(dtype).dtype)
    shared = {field.name: getattr(data, field.name) for field in dataclasses.fields(HeldOut)}
    return HeldOutPairs(pairs=Pairs(*jax.device_put((0 * scores, scores))), **shared)


def _design(
    task: Task,
    noise: NoiseModel,
    recipe: Recipe,
    dependence: Dependence,
    recordings: tuple[HostRecording, HostRecording | None],
    recorded: Sequence[Segments],
    *,
    is_scan: bool,
) -> Design:
    """Each fold's snapshots, under the whitening and the profiles that were learned without it."""
    segments = [own.among(excerpt_rows(own.size, _most_rows(task))) for own in recorded]
    folds = Folds.contiguous(FOLDS // 2 if task.is_brief and len(task.spans) > 1 else FOLDS)
    while min(np.diff(folds.edges(own)).min() for own in segments) == 0:  # too few rows or trials
        folds = Folds.contiguous(folds.number - 1)
    (x0, x1), fold_of = recordings, [folds.of_rows(own) for own in segments]
    scores, parts0, parts1 = [], [], []
    for fold in range(folds.number):
        seen0 = _for_learning(task, x0[fold_of[0] != fold])
        seen1 = None if x1 is None else _for_learning(task, x1[fold_of[1] != fold])
        scores.append(learn_score(recipe, noise.refitted(seen0.x).whitening(), seen0, seen1))
        parts0.append(x0[fold_of[0] == fold])
        parts1.append(parts0[-1] if x1 is None else x1[fold_of[1] == fold])

    def scored(parts: Sequence[HostRecording]) -> list[ScoredFold]:
        return [
            ScoredFold(_whitened(score, part).observed(), score.knots, score.gains)
            for score, part in zip(scores, parts, strict=True)
        ]

    cell, design_db, whitening = int(recipe.prototypes[0]), recipe.snr_db[0], noise.whitening()
    h0 = HeldOutFolds(
        name="x0",
        recorded=recorded[0].size,
        n=task.n,
        segments=segments[0],
        dependence=dependence,
        folds=scored(parts0),
        cfar=task.cfar,
        trials=resampled_trials(task.n, len(task.spans)),
    )
    h1 = dataclasses.replace(
        h0, name="x1", recorded=recorded[-1].size, segments=segments[-1], trials=2**14
    )
    if x1 is None:
        h1 = dataclasses.replace(h1, folds=_injector(task, scores, parts0, cell)(design_db))
        source = f"a simulated signal at {design_db:.1f} dB (power is predicted for that level)"
    else:
        h1 = dataclasses.replace(
            h1, folds=scored(parts1), dependence=_dependence(task, whitening, x1)
        )
        source = "x1"
    short = [excerpt(part, max(_SENSITIVITY_ROWS // len(scores), 8 * task.n), 2) for part in parts0]
    like = dataclasses.replace(h0, segments=Segments.of([sum(map(len, short))]))
    reached = [] if task.is_brief else _sensitivity(_injector(task, scores, short, cell), like)
    gain_db = float(10 * np.log10(energies(task.spans[cell] @ whitening.matrix.T).sum()))
    is_mean, score = not task.cfar and len(task.spans) == 1, "score learned"
    if recipe.basis.averaging.takes_power_law(task.mismatch):
        score = "a fixed score, between the ANMF and the AMF; detections predicted"
    scatter = "a weighted covariance" if noise.reach else "Tyler's robust covariance"
    return Design(
        (_as_pairs(h0, x0.dtype), _as_pairs(h1, x0.dtype)) if is_mean else (h0, h1),
        SearchSummary(f"whitened by {scatter} of x0; {score} from {source}"),
        None
        if task.is_brief
        else Sensitivity(_SENSITIVITY_DB.tolist(), reached, gain_db, cell if is_scan else None),
        warnings_on_noise(x0, noise.tyler, task.spans, is_scan=is_scan),
        note_on_offset(noise.tyler, task.spans),
    )
