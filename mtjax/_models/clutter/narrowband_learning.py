"""Learning a `ClutterTest` from snapshots of one bin: the score, its folds and its laws."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from mtjax._base.arrays import abs2, cast_like, energies
from mtjax._base.backend import branch, constant, is_tracing, namespace
from mtjax._base.kernels import median
from mtjax._base.pytree import replace
from mtjax._base.rows import excerpt, excerpt_rows
from mtjax._base.types import AnyArray, HostRecording, Index, Trial
from mtjax._calibration.held_out import HeldOut, HeldOutPairs
from mtjax._data.dependence import Dependence, serial_dependence
from mtjax._data.segments import Segments
from mtjax._method.families import MTFunction
from mtjax._method.laws import Law
from mtjax._method.transform import weighted_by
from mtjax._method.weighted import Pairs, WeightedSnapshots, relative_weights
from mtjax._models.clutter.advice import note_on_offset, warn_if_conjugate, warnings_on_noise
from mtjax._models.clutter.cells import (
    Injection,
    WhitenedNoise,
    check_cells,
    gaussian_draws,
    gaussian_signal,
    whitened_power,
    whitened_space,
)
from mtjax._models.clutter.held_out import (
    FOLDS,
    HeldOutFolds,
    ScoredFold,
    cross_fitted,
    resampled_trials,
)
from mtjax._models.clutter.laws import laws_of_cells, noise_floor, signal_power
from mtjax._models.clutter.learning import Hyperparameters, ObservedClass, learn_profiles
from mtjax._models.clutter.noise import NoiseModel, Task
from mtjax._models.clutter.profiles import (
    MOST_KNOTS,
    Averaging,
    extended_past_the_noise,
    power_law,
    standardised,
)
from mtjax._models.clutter.score import ClutterScore, ClutterTest, with_knots
from mtjax._models.clutter.sensitivity import DETECTABLE_POWER, DetectorDesign, Sensitivity
from mtjax._models.clutter.whitening import Whitening, learn_whitening
from mtjax._models.model import FitRequest
from mtjax._tuning.search import SearchSummary
from mtjax._tuning.tuning import Design, Tuning

# A budget of time: the largest bank that gets g₂.
_MOST_SQUARED_CELLS = 32
# Budgets of time and memory: the rows to learn on, and the held-out terms to keep.
_MOST_LEARNED_ROWS, _MOST_TERMS = 2**16, 2**26
# These give the detectable level in the report to a few tenths of a dB.
_SENSITIVITY_DB, _SENSITIVITY_ROWS, _SENSITIVITY_TRIALS = np.arange(-40, 41, 2.5), 2**13, 1000


def noise_model(x: AnyArray, spans: AnyArray, task: Task | None = None) -> NoiseModel:
    """The model of a recording of noise, `(N, p)`, which must let these signals be seen."""
    check_cells(spans, tyler := learn_whitening(x))
    return NoiseModel.of(x, tyler, task)


def _likeness(cells: AnyArray, others: AnyArray) -> AnyArray:
    """The mean squared cosine between subspaces, over their bins: `(K, L)`."""
    products = namespace(cells).einsum("bkqp,blrp->bklqr", cells, others.conj())
    return abs2(products).sum((0, 3, 4)) / energies(cells).sum((0, 2))[:, None]


def _prototypes(cells: AnyArray, most: int) -> AnyArray:
    """The middle cell, and then each the least like those before it."""
    xp, count = namespace(cells), cells.shape[1]
    chosen = xp.asarray([count // 2])
    while len(chosen) < min(count, most):
        chosen = xp.append(chosen, _likeness(cells, cells[:, chosen]).max(1).argmin())
    return chosen


def _hyperparameters(
    task: Task, whitening: Whitening, x: AnyArray, *, dependent: bool
) -> Hyperparameters:
    """The hyperparameters for narrowband noise x.

    With ψ linear in β, a few covariances of a trial serve every cell. The square is worth its cost
    in one cell, and in a small bank where the clutter moves.
    """
    most = _MOST_SQUARED_CELLS if dependent else int(not task.cfar)
    noise = WhitenedNoise.of(x, whitening, task.spans)
    return Hyperparameters.of(
        task,
        noise,
        dependent=dependent,
        degrees=range(int(task.cfar), 3 if task.cells <= most else 2),
        prototypes=_prototypes(constant(noise.cells), task.budget.prototypes if dependent else 2),
    )


def _blend(profiles: AnyArray, cells: AnyArray, prototypes: AnyArray) -> AnyArray:
    """Each cell's profiles, `(D, J, K)`, as a smooth mixture of the prototypes', `(A, D, J)`."""
    weights = (1e-3 + namespace(cells).abs(1 - _likeness(cells, cells[:, prototypes]))) ** -2.0
    shares = weights / weights.sum(1, keepdims=True)
    return namespace(profiles).einsum("adj,ka->djk", profiles.astype(shares.dtype), shares)


def _learn_score(
    task: Task,
    chosen: Hyperparameters,
    whitening: Whitening,
    h0: WeightedSnapshots,
    h1: WeightedSnapshots | None = None,
) -> ClutterScore:
    """The score, standardised in each cell. Without h1, a signal is added to the rows of h0."""
    noise, basis = WhitenedNoise.of(h0.x, whitening, task.spans), chosen.basis
    averaging, seen = basis.averaging, noise.observed()
    weight = relative_weights(h0.log_weight).astype(seen.level.dtype)
    quiet = seen._replace(level=averaging.levels(seen.level))

    def fixed() -> tuple[AnyArray, AnyArray]:
        gains = standardised(
            basis, power_law(basis, noise.null_share, task.mismatch), quiet, weight
        )
        return with_knots(basis.knots, gains, len(basis.knots) + 1)

    def learned() -> tuple[AnyArray, AnyArray]:
        signal = (
            None
            if h1 is None
            else ObservedClass(
                noise._replace(y=whitening(h1.x)[None]).observed(),
                relative_weights(h1.log_weight).astype(weight.dtype),
            )
        )
        # Whitening makes independent noise the same in every cell.
        profiles = learn_profiles(
            task,
            chosen,
            noise,
            ObservedClass(seen, weight),
            signal,
            is_pooled=not averaging.dependent,
        )
        gains = standardised(basis, _blend(profiles, noise.cells, chosen.prototypes), quiet, weight)
        if task.cfar:
            return basis.knots, gains
        return extended_past_the_noise(basis, gains, quiet, weight, noise.null_share, task.mismatch)

    knots, gains = branch(averaging.takes_power_law(task.mismatch), fixed, learned)
    return ClutterScore(
        whitened_space(whitening, task.spans, h0.x.dtype), noise.null_share, knots, gains
    )


def _of_one_shape(test: ClutterTest) -> ClutterTest:
    """The same statistic, with arrays of the largest shapes that learning can give it."""
    knots, gains = with_knots(test.score.knots, test.score.gains, MOST_KNOTS + 1)
    extra = (3 if gains.shape[2] <= _MOST_SQUARED_CELLS else 2) - len(gains)
    gains = namespace(gains).pad(gains, [(0, extra), (0, 0), (0, 0)])
    return replace(
        test, score=replace(test.score, knots=knots, gains=gains), shapes=min(gains.shape[1:])
    )


def _most_rows(task: Task) -> int:
    """The rows of a recording that serve the threshold."""
    return max(_MOST_TERMS // (task.cells * (MOST_KNOTS if task.cfar else 1)), 8 * task.n)


def _for_learning(task: Task, x: AnyArray) -> WeightedSnapshots:
    """An excerpt, with equal weights."""
    x = excerpt(x, max(min(_MOST_LEARNED_ROWS, _most_rows(task) // 8), 2**13, 64 * task.n))
    return WeightedSnapshots(cast(Trial, x), namespace(x).zeros_like(x[:, 0].real))


def _dependence(task: Task, whitening: Whitening, x: AnyArray) -> Dependence:
    level, excess = WhitenedNoise.of(x, whitening, task.some_spans(8)).observed()
    return serial_dependence([level, *excess.T], task.n)


def tune_narrowband(task: Task, request: FitRequest, *, is_scan: bool) -> Tuning:
    """The test for the task's signals."""
    recordings = [excerpt(x, _most_rows(task)) for x in request.recordings]
    classes = [_for_learning(task, x) for x in recordings]
    noise, no_path = noise_model(classes[0].x, task.spans, task), np.empty(0, np.float32)
    whitening = noise.whitening()
    dependence = _dependence(task, whitening, recordings[0])

    def learned(*, dependent: bool) -> tuple[ClutterTest, Hyperparameters]:
        chosen = _hyperparameters(task, whitening, classes[0].x, dependent=dependent)
        score = _learn_score(task, chosen, whitening, *classes)
        shapes = min(len(chosen.prototypes) + (not task.cfar), *score.gains.shape[1:])
        test = ClutterTest(score, task.cfar, is_scan, shapes)
        return _of_one_shape(test) if is_tracing() or task.budget.memory else test, chosen

    if is_tracing():
        test = branch(
            dependence.found,
            lambda: learned(dependent=True)[0],
            lambda: learned(dependent=False)[0],
        )
        return Tuning(test, no_path)
    test, chosen = learned(dependent=bool(dependence.found))
    design = functools.partial(_design, task, noise, chosen, dependence, request, is_scan=is_scan)
    return Tuning(test, no_path, design)


def _whitened(score: ClutterScore, x: HostRecording) -> WhitenedNoise:
    y = Whitening(score.space.center, score.space.matrix)(x)
    return WhitenedNoise(y[None], score.space.cells.astype(y.dtype)[None], score.null_share)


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
    """The terms of one cell as pairs with equal weights, whose mean has a saddlepoint."""
    scores = data.table[:, 0].astype(np.finfo(dtype).dtype)
    shared = {field.name: getattr(data, field.name) for field in dataclasses.fields(HeldOut)}
    return HeldOutPairs(pairs=Pairs(*jax.device_put((0 * scores, scores))), **shared)


def _design(
    task: Task,
    noise: NoiseModel,
    chosen: Hyperparameters,
    dependence: Dependence,
    request: FitRequest,
    *,
    is_scan: bool,
) -> Design:
    """Each fold's snapshots, under the whitening and the profiles that were learned without it."""
    recordings, recorded = [excerpt(x, _most_rows(task)) for x in request.on_host], request.segments
    segments = [own.among(excerpt_rows(own.size, _most_rows(task))) for own in recorded]
    folds = task.budget.scan_folds if task.cells > 1 else FOLDS

    def learn(*rest: HostRecording) -> ClutterScore:
        classes = [_for_learning(task, x) for x in rest]
        return _learn_score(task, chosen, noise.refitted(classes[0].x).whitening(), *classes)

    scores, rows = zip(
        *cross_fitted(learn, recordings, segments, 1, [1] * len(segments), folds), strict=True
    )
    parts = [[x[own[k][0] : own[k][-1] + 1] for own in rows] for k, x in enumerate(recordings)]

    def scored(parts: Sequence[HostRecording]) -> list[ScoredFold]:
        return [
            ScoredFold(_whitened(score, part).observed(), score.knots, score.gains)
            for score, part in zip(scores, parts, strict=True)
        ]

    x0, cell, whitening = recordings[0], int(chosen.prototypes[0]), noise.whitening()
    h0 = HeldOutFolds(
        name="x0",
        recorded=recorded[0].size,
        n=task.n,
        segments=segments[0],
        dependence=dependence,
        key=task.key,
        least_length=task.budget.memory,
        folds=scored(parts[0]),
        cfar=task.cfar,
        trials=resampled_trials(task.n, task.cells),
    )
    h1 = dataclasses.replace(
        h0, name="x1", recorded=recorded[-1].size, segments=segments[-1], trials=2**14
    )
    if len(recordings) == 1:
        h1 = dataclasses.replace(
            h1, folds=_injector(task, scores, parts[0], cell)(float(chosen.snr_db[0]))
        )
        source = (
            f"a simulated signal at {chosen.snr_db[0]:.1f} dB (power is predicted for that level)"
        )
    else:
        h1 = dataclasses.replace(
            h1, folds=scored(parts[1]), dependence=_dependence(task, whitening, recordings[1])
        )
        source = "x1"
    sensitivity = None
    if task.budget.predicts_power:
        short = [excerpt(x, max(_SENSITIVITY_ROWS // len(scores), 8 * task.n), 2) for x in parts[0]]
        like = dataclasses.replace(h0, segments=Segments.of([sum(map(len, short))]))
        reached = _sensitivity(_injector(task, scores, short, cell), like)
        gain_db = float(10 * np.log10(whitened_power(task.spans, whitening)[cell]))
        sensitivity = Sensitivity(
            _SENSITIVITY_DB.tolist(), reached, gain_db, cell if is_scan else None
        )
    is_mean, score = not task.cfar and task.cells == 1, "score learned"
    if chosen.basis.averaging.takes_power_law(task.mismatch):
        score = "a fixed score, between the ANMF and the AMF; detections predicted"
    spans = np.asarray(task.spans)
    return DetectorDesign(
        (_as_pairs(h0, x0.dtype), _as_pairs(h1, x0.dtype)) if is_mean else (h0, h1),
        SearchSummary(f"{noise.describe()} of x0; {score} from {source}"),
        warn_if_conjugate(spans, recordings, whiten=True)
        + warnings_on_noise(x0, noise.tyler, spans, is_scan=is_scan),
        note_on_offset(noise.tyler, spans),
        sensitivity,
    )


def _as_if_independent(
    task: Task, h0: WeightedSnapshots, h1: WeightedSnapshots | None
) -> tuple[ClutterScore, Index, NoiseModel]:
    """The score; the cell that h1 favours, or else the middle one; and the noise."""
    noise = noise_model(h0.x, task.spans, task)
    whitening = noise.whitening()
    score = _learn_score(
        task, _hyperparameters(task, whitening, h0.x, dependent=False), whitening, h0, h1
    )
    if h1 is None:
        return score, task.cells // 2, noise
    gaps = score.observe(h1.x).excess.mean(0) - score.observe(h0.x).excess.mean(0)
    return score, gaps.argmax(), noise


def score_of_one_cell(
    task: Task, h0: WeightedSnapshots, h1: WeightedSnapshots | None
) -> ClutterScore:
    """The score in the signal's cell. With `cfar`, it is for noise at the level of h0."""
    score, cell, _ = _as_if_independent(task, h0, h1)
    knots = score.knots + median(score.observe(h0.x).level) if task.cfar else score.knots
    space = replace(score.space, cells=score.space.cells[cell][None])
    return ClutterScore(
        space, score.null_share[cell][None], knots, score.gains[..., cell][..., None]
    )


def _with_signal(task: Task, x: Trial, noise: NoiseModel, cell: Index) -> Trial:
    """x plus, and then x minus, a signal over the noise floor.

    At a fixed level after whitening, it would grow as loud as any jammer that hides it.
    """
    power = signal_power(task.snr_db, task.n)
    draws = gaussian_draws(task.key, len(x), task.spans.shape[1], x.dtype)
    amplitude = (cast_like(power, x) * noise_floor(noise.tyler)) ** 0.5
    signal = amplitude * gaussian_signal(draws, task.spans[cell])
    return jnp.concatenate([x + signal, x - signal])


def narrowband_laws(task: Task, u: MTFunction, x0: Trial, x1: Trial | None) -> tuple[Law, Law]:
    """The statistic's law under H0, over all the cells, and under H1 in the signal's cell."""
    null, recorded = weighted_by(u, x0), None if x1 is None else weighted_by(u, x1)
    score, cell, noise = _as_if_independent(task, null, recorded)
    classes = null, recorded or weighted_by(u, _with_signal(task, x0, noise, cell))
    averaging, found = Averaging(task.n, False, task.cfar), []
    for x, log_weight in classes:
        level, excess = score.observe(x)
        found.append((score.terms(averaging.levels(level), excess), relative_weights(log_weight)))
    return laws_of_cells(averaging, found[0], (found[1][0][:, cell][:, None], found[1][1]), cell)
