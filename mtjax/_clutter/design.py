"""A clutter test from a recording of the noise, with cross-fitted data to calibrate it on."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Inexact

from mtjax._base.arrays import energies
from mtjax._base.recordings import excerpt, thin, widened
from mtjax._base.types import HostRecording
from mtjax._calibration.dependence import Dependence, serial_dependence
from mtjax._calibration.held_out import HeldOut, HeldOutPairs
from mtjax._clutter.cells import Observed, amplitudes, check_cells, injection, observe, signal_spans
from mtjax._clutter.held_out import Fold, HeldOutFolds, resampled_trials
from mtjax._clutter.interference import find_jammers
from mtjax._clutter.learning import in_single_precision, learn_score, make_recipe, profile_degrees
from mtjax._clutter.profiles import Averaging
from mtjax._clutter.score import ClutterScore
from mtjax._clutter.statistic import ClutterTest
from mtjax._method.weighted import Pairs
from mtjax._method.whitening import Whitening, learn_whitening, refine
from mtjax._search.base import SearchSummary
from mtjax._search.design import DETECTABLE_POWER, Design, Sensitivity, Tuning

_FOLDS = 8
_MOST_LEARNED_ROWS, _MOST_TERMS = 2**16, 2**26
_SENSITIVITY_DB = np.arange(-40, 41, 2.5)
_SENSITIVITY_ROWS, _SENSITIVITY_TRIALS = 2**13, 1000
# A channel this many times quieter than the others, for its share of the signal, is suspect.
_QUIET = 100.0


def _dependence(x: HostRecording, whitening: Whitening, spans: np.ndarray, n: int) -> Dependence:
    level, excess = observe(*in_single_precision(x, whitening, thin(spans, 8)))
    return serial_dependence([level, *excess.T], n)


def _quiet_channels(whitening: Whitening, spans: np.ndarray) -> list[str]:
    pull = abs(spans).max((0, 1)) * np.sqrt(energies(whitening.matrix.T))
    usual = np.median(pull[pull > 0])
    return [
        f"Channel {k} (from 0) is {20 * np.log10(pull[k] / usual):.0f} dB quieter than the others, "
        "so the rule rests on it nearly alone. If its sensor is dead, set it to zero or drop it."
        for k in np.flatnonzero(pull > _QUIET * usual)
    ]


class _Learned(NamedTuple):
    """What was learned without one fold."""

    whitening: Whitening
    score: ClutterScore

    def whitened(self, x: HostRecording) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        dtype = np.complex64 if np.iscomplexobj(x) else np.float32
        cells = np.asarray(self.score.space.cells, dtype)
        return self.whitening(widened(x)).astype(dtype), cells, np.asarray(self.score.chance)

    def fold(self, observed: Observed, cells: slice = slice(None)) -> Fold:
        return Fold(
            observed, np.asarray(self.score.knots), np.asarray(self.score.gains)[..., cells]
        )


def _injector(
    learned: Sequence[_Learned], parts: Sequence[HostRecording], cell: int, rng: np.random.Generator
) -> Callable[[float], list[Fold]]:
    """A function from an SNR in dB to the folds with that signal added, in this cell alone."""
    noises = []
    for one, part in zip(learned, parts, strict=True):
        y, cells, chance = one.whitened(part)
        draws = amplitudes(rng, len(y), cells.shape[1], y.dtype)
        noises.append(injection(y, cells[cell], chance[cell], draws))

    def at(snr_db: float) -> list[Fold]:
        seen = (noise.at(10 ** (float(snr_db) / 20)) for noise in noises)
        return [
            one.fold(Observed(level, excess[:, None]), slice(cell, cell + 1))
            for one, (level, excess) in zip(learned, seen, strict=True)
        ]

    return at


def _sensitivity(inject: Callable[[float], list[Fold]], like: HeldOutFolds) -> list[float]:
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


def design_detector(
    x0: HostRecording,
    x1: HostRecording | None,
    vectors: Inexact[np.ndarray, "K q p"],
    *,
    n: int,
    cfar: bool,
    is_scan: bool,
    snr_db: float | None,
    alpha: float,
    rng: np.random.Generator,
) -> Tuning:
    """The test for signals in the span of each cell's `vectors`."""
    spans, sizes = (
        signal_spans(widened(vectors), np.iscomplexobj(x0)),
        (len(x0), len(x0 if x1 is None else x1)),
    )
    most = max(_MOST_TERMS // (len(spans) * (12 if cfar else 1)), 8 * n)
    x0, x1 = excerpt(x0, most), None if x1 is None else excerpt(x1, most)

    def for_learning(x: HostRecording) -> HostRecording:
        x = excerpt(x, max(min(_MOST_LEARNED_ROWS, most // 8), 2**13, 64 * n))
        return x[x.any(1)]

    noise = for_learning(x0) if len(x0) > x0.shape[1] else x0
    whitening = learn_whitening(noise)
    check_cells(spans, whitening)
    jammers, has_offset = find_jammers(noise, whitening), bool(whitening.center.any())
    subdued = jammers.subdued(whitening)
    dependence = _dependence(x0, subdued, spans, n)
    averaging = Averaging(n, dependence.found, cfar)
    degrees = profile_degrees(len(spans), cfar=cfar, dependent=dependence.found)
    recipe = make_recipe(
        noise, subdued, spans, averaging, degrees, snr_db=snr_db, alpha=alpha, rng=rng
    )
    score = learn_score(recipe, subdued, noise, None if x1 is None else for_learning(x1))

    count = min(_FOLDS, *sizes)
    parts0, parts1 = np.array_split(x0, count), [] if x1 is None else np.array_split(x1, count)

    def without(k: int) -> _Learned:
        rest0, *rest1 = (
            for_learning(np.concatenate(p[:k] + p[k + 1 :])) for p in (parts0, parts1) if p
        )
        refined = jammers.subdued(refine(widened(rest0), whitening, centre=has_offset))
        return _Learned(refined, learn_score(recipe, refined, rest0, rest1[0] if rest1 else None))

    def scored(parts: Sequence[HostRecording]) -> list[Fold]:
        return [
            one.fold(observe(*one.whitened(part))) for one, part in zip(learned, parts, strict=True)
        ]

    learned = [without(k) for k in range(count)]
    cell, design_db = int(recipe.anchors[0]), float(recipe.snr_db[0])
    h0 = HeldOutFolds(
        name="x0",
        recorded=sizes[0],
        n=n,
        dependence=dependence,
        folds=scored(parts0),
        cfar=cfar,
        trials=resampled_trials(n, len(spans)),
    )
    h1 = dataclasses.replace(h0, name="x1", recorded=sizes[1], trials=2**14)
    if x1 is None:
        h1 = dataclasses.replace(h1, folds=_injector(learned, parts0, cell, rng)(design_db))
        source = f"a signal injected at {design_db:.1f} dB, which the power is for"
    else:
        h1 = dataclasses.replace(
            h1, folds=scored(parts1), dependence=_dependence(x1, subdued, spans, n)
        )
        source = "x1"
    short = [excerpt(part, max(_SENSITIVITY_ROWS // count, 8 * n), 2) for part in parts0]
    reached = _sensitivity(_injector(learned, short, cell, rng), h0)
    gain = energies(spans[cell] @ subdued.matrix.T).sum()
    is_mean = not cfar and len(spans) == 1
    shapes = min(len(recipe.anchors) + (not cfar), *score.gains.shape[1:])
    design = Design(
        (_as_pairs(h0, x0.dtype), _as_pairs(h1, x0.dtype)) if is_mean else (h0, h1),
        SearchSummary(
            f"whitening from x0, and profiles on {len(recipe.knots)} knots from {source}"
        ),
        Sensitivity(
            _SENSITIVITY_DB.tolist(), reached, float(10 * np.log10(gain)), cell if is_scan else None
        ),
        _quiet_channels(whitening, spans),
    )
    return Tuning(ClutterTest(score, cfar, is_scan, shapes), np.empty(0), lambda: design)
