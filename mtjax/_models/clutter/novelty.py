"""Detecting any signal that is unlike the noise, with no steering vector and no geometry."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import NamedTuple, cast

import jax
import numpy as np
from jaxtyping import Bool

from mtjax._base.arrays import abs2, energies
from mtjax._base.backend import is_tracing
from mtjax._base.options import checked_band
from mtjax._base.pytree import is_traced, replace, static
from mtjax._base.rows import excerpt, sliding_windows, thin
from mtjax._base.types import AnyArray, HostRecording, RecordingLike, Scalar, Trial
from mtjax._calibration.estimates import check_windows
from mtjax._calibration.held_out import HeldOut
from mtjax._data.segments import Segments
from mtjax._data.training import as_traced_data
from mtjax._method.criteria import Criterion
from mtjax._method.families import Constant, MTFunction
from mtjax._method.laws import Normal
from mtjax._method.scores import Score
from mtjax._method.statistic import MTTest
from mtjax._method.transform import pairs_of, weighted_by
from mtjax._method.weighted import Pairs, WeightedSnapshots, normal_law
from mtjax._method.window_test import Test
from mtjax._models.clutter.budget import SINGLE_FIT, Budget
from mtjax._models.clutter.energy import (
    BandFilter,
    NoveltyScore,
    NoveltyTest,
    log_energy,
    mean_log_energy,
)
from mtjax._models.clutter.frames import typical_steps
from mtjax._models.clutter.held_out import FOLDS, cross_fitted, held_out_windows, window_hops
from mtjax._models.clutter.model import NoiseOnlyModel, idle_arguments
from mtjax._models.clutter.scanning import Coverage
from mtjax._models.clutter.whitening import Whitening, learn_whitening, whitening_of_bins
from mtjax._models.model import FitRequest, ModelTraits, score_for
from mtjax._tuning.search import SearchSummary
from mtjax._tuning.tuning import Design, Tuning, held_out_pairs

# Budgets of time: the snapshots or the samples to learn on, and the samples in one batch.
_MOST_SNAPSHOTS, _MOST_SAMPLES, _BATCH = 2**14, 2**18, 2**20
# Without x1, power is predicted for a signal that is as strong as the noise in every direction.
_WITH_SIGNAL = 2.0
_SHORTEST_WINDOW, _FRAMES_A_CHANNEL = 8, 8


def _score_of(x: AnyArray) -> NoveltyScore:
    whitening = learn_whitening(excerpt(x, _MOST_SNAPSHOTS), least_rank=1)
    return NoveltyScore(*(part.astype(x.dtype) for part in whitening))


def _energies(score: NoveltyScore, x: HostRecording) -> AnyArray:
    return energies(Whitening(score.center, score.matrix)(x))


class _InBand(NamedTuple):
    """What turns a recording's windows of n real samples into snapshots."""

    band: BandFilter
    unit: AnyArray
    hum: AnyArray
    n: int

    def spectra(self, x: AnyArray, starts: np.ndarray) -> AnyArray:
        """Those of the windows at these rows, `(bins, windows, frames, p)`."""
        if isinstance(x, jax.Array):
            return self.band.spectra(
                x[starts[:, None] + np.arange(self.n)[None]], self.unit, self.hum
            )
        windows, count = (
            sliding_windows(x, self.n, 1),
            1 + len(starts) * self.n * x.shape[1] // _BATCH,
        )
        parts = (windows[some] for some in np.array_split(starts, min(count, len(starts))))
        return np.concatenate([self.band.spectra(part, self.unit, self.hum) for part in parts], 1)

    def whitening(self, x: AnyArray, spectra: AnyArray) -> AnyArray:
        """Each bin's matrix, from windows of x."""
        spectra = spectra[:, thin(np.arange(spectra.shape[1]), max(64, _MOST_SAMPLES // self.n))]
        rows = spectra.reshape(len(spectra), -1, x.shape[1])
        return whitening_of_bins(x, self.unit, rows, least_rank=1).matrix.astype(spectra.dtype)

    def test(self, x: AnyArray, segments: Segments) -> NoveltyTest:
        """The test for this noise."""
        starts = thin(segments.starts(self.n, self.n // 2), max(64, _MOST_SAMPLES // self.n))
        matrices, (frames, length, below) = self.whitening(x, self.spectra(x, starts)), self.band
        return NoveltyTest(self.unit, self.hum, matrices, *frames, length, below)


# A window is loud if it lies so many deviations above the median of the quiet ones.
_LOUD = 5.0


def _loud_windows(statistics: Callable[[np.ndarray], AnyArray], levels: np.ndarray) -> np.ndarray:
    """Which windows stand out. `statistics(is_quiet)` whitens by some, and judges all.

    It starts from the quieter half by `levels`, and takes the spread below the median, so that
    events may fill nearly half of the time.
    """
    is_quiet = levels <= np.median(levels)
    for is_whitened in (False, False, False, True, True):
        values = np.asarray(statistics(is_quiet)) if is_whitened else levels
        low, middle = np.quantile(values[is_quiet], [0.16, 0.5])
        is_quiet = ~(values > max(middle + _LOUD * (middle - low), np.median(values)))
    return ~is_quiet


class Novelty(NoiseOnlyModel):
    """Any signal that is unlike the noise, in one channel or more. It needs no H1 recording.

    The statistic is the mean of log(1 + s), where s is a snapshot's energy after whitening by the
    noise, less its usual value. The logarithm keeps a few outliers from raising an alarm. With a
    band, the 1 is twice the number of channels.

    Args:
        sample_rate: in Hz. `band` needs it.
        band: the lowest and highest frequency to listen to, in Hz. The data is then real samples,
            n counts those, and each frequency is whitened by its own noise, as in `Wideband`.

    Example:
        >>> x = np.random.default_rng(0).standard_t(4, 20_000)
        >>> x[15_000:15_200] += 5 * np.sin(np.arange(200))
        >>> model = mt.Novelty(sample_rate=100, band=(5, 30))
        >>> rule = mt.fit(x[:10_000], None, mt.NeymanPearson(1e-3), n=128, model=model)
        >>> [event.start <= 50 < event.end for event in rule.events(x[10_000:], sample_rate=100)]
        [True]
    """

    _: KW_ONLY
    sample_rate: float | None = static(default=None)
    band: tuple[float, float] | None = static(default=None)

    def __post_init__(self) -> None:
        if self.band is not None and self.sample_rate is None:
            raise ValueError("band is in Hz, so Novelty needs sample_rate too.")
        if (rate := self.sample_rate) is not None:
            band = checked_band((0, rate / 2) if self.band is None else self.band, rate)
            vars(self).update(sample_rate=float(rate), band=None if self.band is None else band)

    def model_traits(self) -> ModelTraits:
        return ModelTraits(needs_h1=False, settings=["its whitening"], is_log_energy=True)

    def coverage(self) -> Coverage:
        return Coverage(sample_rate=self.sample_rate, band=self.band)

    def check(self, x: HostRecording) -> None:
        if self.band and x.dtype.kind == "c":
            raise ValueError(
                "With a band, Novelty takes real samples. For complex ones leave it out."
            )

    def _in_band(self, x: AnyArray, n: int, memory: int = 0) -> _InBand:
        if is_traced(n):
            raise TypeError("With a band, n must be a Python number. Make it a static argument.")
        if n < _SHORTEST_WINDOW:
            raise ValueError(f"With a band, n must be {_SHORTEST_WINDOW} or more, but is {n}.")
        self.check(cast(HostRecording, x))
        size, channels = max(memory // 8, 8 * n) if memory else len(x), x.shape[1]
        low, high = np.divide(cast(tuple[float, float], self.band), cast(float, self.sample_rate))
        band = BandFilter.of(
            n, (float(low), float(high)), max(2 * size // (_FRAMES_A_CHANNEL * channels), 4)
        )
        if len(x) < (needed := max(4 * n, (4 * channels + 2) * band.frames.hop)):
            raise ValueError(
                f"x0 has {len(x):,} samples, too few to learn the noise of {channels} sensors for "
                f"n = {n}: it takes {needed:,}. Record more, or choose a smaller n."
            )
        unit = typical_steps(x)
        return _InBand(band, unit, band.hum(x, unit).astype(x.dtype), n)

    def score(self, u: MTFunction, x0: RecordingLike, x1: RecordingLike | None) -> Score:
        """The score, which depends on x0 alone."""
        h0 = weighted_by(u, as_traced_data(x0, x1)[0])
        return score_for(self, u, h0, h0)

    def fit_score(self, u: MTFunction, h0: WeightedSnapshots, h1: WeightedSnapshots) -> Score:
        """The score for the snapshots of h0, whatever their weights. With a band there is none."""
        if self.band:
            raise TypeError("With a band there is no score of single samples. Use tune(...).test.")
        return _score_of(h0.x)

    def objective_at(
        self, u: MTFunction, x0: Trial, x1: Trial | None, criterion: Criterion, n: int
    ) -> Scalar:
        if not self.band:
            score = _score_of(x0)
            null = pairs_of(u, score, x0)
            louder = null._replace(
                score=replace(score, matrix=_WITH_SIGNAL**0.5 * score.matrix)(x0)
            )
            signal = louder if x1 is None else pairs_of(u, score, x1)
            return criterion.loss(normal_law(null, n), normal_law(signal, n))
        front = self._in_band(x0, n)
        matrices = front.test(x0, Segments.of([len(x0)])).matrices

        def law(x: Trial, gain: float = 1.0) -> Normal:
            starts = thin(np.arange(0, len(x) - n + 1, n // 2), max(64, _MOST_SAMPLES // n))
            values = mean_log_energy(front.spectra(x, starts), gain**0.5 * matrices)
            return Normal(values.mean(), values.std())

        return criterion.loss(law(x0), law(x0, _WITH_SIGNAL) if x1 is None else law(x1))

    def tuned(self, request: FitRequest, budget: Budget = SINGLE_FIT) -> Tuning:
        idle, no_path = idle_arguments(self, request), np.empty(0, np.float32)
        if not self.band:
            design = functools.partial(
                _design, request, functools.partial(_held_out_pairs, request, budget)
            )
            test: Test = MTTest(Constant(), _score_of(request.x0))
        else:
            front = self._in_band(request.x0, request.n, budget.memory)
            check_windows("x0", request.segments[0], request.n)
            test = front.test(request.x0, request.segments[0])
            design = functools.partial(
                _design, request, functools.partial(_held_out_in_band, front, request)
            )
        return Tuning(test, no_path, None if is_tracing() else design, idle)

    def targets_in(self, request: FitRequest, budget: Budget) -> Bool[np.ndarray, " N"]:
        x, n = request.on_host[0], request.n
        starts = request.segments[0].starts(n, max(1, n // 2))
        if len(starts) < 16 or len(x) < 8 * x.shape[1]:  # the quieter half must give a whitening
            return np.zeros(len(x), bool)
        if self.band:
            front = self._in_band(x, n, budget.memory)
            spectra = np.asarray(front.spectra(x, starts))
            # Where events fill half of a bin's frames, its median is no longer the noise's.
            low, middle = np.quantile(abs2(spectra), [0.25, 0.5], (1, 2), keepdims=True)
            powers = abs2(spectra) / (
                np.where(low > 0, np.minimum(middle, 6 * low), middle) + 1e-30
            )
            levels = np.log1p(powers.sum(3)).mean((0, 2))

            def statistics(is_quiet: np.ndarray) -> AnyArray:
                return mean_log_energy(spectra, front.whitening(x, spectra[:, is_quiet]))

        else:

            def of(rows: np.ndarray) -> np.ndarray:
                sums = np.append(0, np.cumsum(np.log1p(_energies(_score_of(rows), x)), dtype=float))
                return sums[starts + n] - sums[starts]

            def statistics(is_quiet: np.ndarray) -> AnyArray:
                return of(x[_covered(len(x), starts[is_quiet], n)])

            levels = of(x)
        with np.errstate(all="ignore"):
            loud = starts[_loud_windows(statistics, levels)]
        return _covered(len(x), loud, n)


def _covered(size: int, starts: np.ndarray, n: int) -> Bool[np.ndarray, " size"]:
    """Which rows lie in the windows that start at these."""
    edges = np.bincount(starts, minlength=size + 1) - np.bincount(starts + n, minlength=size + 1)
    return np.cumsum(edges)[:size] > 0


def _design(request: FitRequest, held_out: Callable[[], tuple[HeldOut, HeldOut]]) -> Design:
    text = "whitened by Tyler's robust covariance of x0"
    text += "; power is predicted for a signal as strong as the noise" * (request.x1 is None)
    return Design(held_out(), SearchSummary(text))


def _held_out_pairs(request: FitRequest, budget: Budget) -> tuple[HeldOut, HeldOut]:
    """Each fold's scores, under the whitening that was learned without it."""
    x0, x1, segments = request.on_host[0], request.on_host[-1], request.segments
    found: list[list[AnyArray]] = [[], []]
    for score, (rows,) in cross_fitted(_score_of, [x0], segments[:1], 1, [1], FOLDS):
        energy = _energies(score, x0[rows[0] : rows[-1] + 1])
        for values, gain in zip(found, (1, _WITH_SIGNAL), strict=True):
            values.append(log_energy(gain * energy, score.matrix))
    if request.x1 is not None:
        score = _score_of(x0)
        found[1] = [log_energy(_energies(score, x1), score.matrix)]
    scores = [np.concatenate(values).astype(x0.real.dtype) for values in found]
    pairs = [Pairs(*jax.device_put((0 * own, own))) for own in scores]
    both = [segments[0], segments[-1]]
    h0, h1 = held_out_pairs(pairs, pairs, both, None, request.n, request.key, cross_fitted=False)
    return dataclasses.replace(h0, least_length=budget.memory), h1


# A budget of time: the windows that are held out.
_MOST_WINDOWS = 2**14


def _held_out_in_band(front: _InBand, request: FitRequest) -> tuple[HeldOut, HeldOut]:
    """Each fold's windows, under the whitening that was learned without any of their samples."""
    x0, n, segments = request.on_host[0], request.n, request.segments
    hops = window_hops(segments, n, _MOST_WINDOWS)
    starts = segments[0].starts(n, hops[0])
    spectra, found = front.spectra(x0, starts), cast(list[list[AnyArray]], [[], []])
    for fold in np.array_split(np.arange(len(starts)), min(FOLDS, len(starts))):
        is_apart = (starts <= starts[fold[0]] - n) | (starts >= starts[fold[-1]] + n)
        apart = np.flatnonzero(is_apart)[:: max(1, n // 2 // hops[0])]
        matrices = front.whitening(x0, spectra[:, apart])
        for values, gain in zip(found, (1, _WITH_SIGNAL), strict=True):
            values.append(mean_log_energy(spectra[:, fold], gain**0.5 * matrices))
    if request.x1 is not None:
        check_windows("x1", segments[1], n)
        recorded = front.spectra(request.on_host[1], segments[1].starts(n, hops[1]))
        found[1] = [mean_log_energy(recorded, front.whitening(x0, spectra))]
    joined = [np.concatenate(own).astype(x0.dtype) for own in found]
    return held_out_windows(joined, segments, n, request.key)
