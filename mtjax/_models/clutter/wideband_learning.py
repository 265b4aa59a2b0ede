"""Learning a `WidebandTest` from the bins of real samples: the test, its folds and its laws."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from mtjax._base.arrays import cast_like
from mtjax._base.backend import is_tracing, namespace
from mtjax._base.rows import Windows, at_windows, excerpt, thin
from mtjax._base.types import AnyArray, HostRecording, Index, Trial
from mtjax._method.laws import Law
from mtjax._models.clutter.advice import warnings_on_gains
from mtjax._models.clutter.cells import Injection, WhitenedNoise, whitened_power
from mtjax._models.clutter.frames import Frames, WidebandTest
from mtjax._models.clutter.held_out import FOLDS, cross_fitted, held_out_windows, window_hops
from mtjax._models.clutter.laws import laws_of_cells, noise_floor, signal_power
from mtjax._models.clutter.learning import Hyperparameters, ObservedClass, learn_profiles
from mtjax._models.clutter.noise import NoiseModel, Task
from mtjax._models.clutter.profiles import MOST_KNOTS, Basis
from mtjax._models.clutter.score import Observed, terms, with_knots
from mtjax._models.clutter.whitening import (
    Whitening,
    whitening_of_bins,
)
from mtjax._models.model import FitRequest
from mtjax._tuning.search import SearchSummary
from mtjax._tuning.tuning import Design, Tuning

# Budgets of time and memory: the rows to learn on, those times the cells, and the cells in which a
# signal is injected.
_MOST_ROWS, _MOST_TERMS, _PROTOTYPES = 2**16, 2**23, 4
# A budget of time: the windows that are held out.
_MOST_WINDOWS = 2**15


class FrontEnd(NamedTuple):
    """What turns real samples into the snapshots and cells of a `Task`.

    Attributes:
        unit: each channel's typical step, by which it is divided, `(p,)`.
        delays: each cell's, in samples, `(K, p)`.
        n: samples in a decision.
    """

    frames: Frames
    unit: AnyArray
    delays: AnyArray
    n: int
    is_scan: bool

    def spans(self) -> AnyArray:
        """Each cell's vector in each bin, `(B, K, 1, p)`."""
        return self.frames.steering(self.delays, self.unit)[:, :, None]

    def snapshots_a_decision(self) -> int:
        """A window's frames times their bins."""
        return self.frames.count(self.n) * len(self.frames.frequencies)

    def spectra(self, x: AnyArray) -> AnyArray:
        """The snapshots, `(B, frames, p)`, of as much of a recording as is learned on."""
        rows = min(_MOST_ROWS, _MOST_TERMS // len(self.delays))
        most = max(rows // len(self.frames.frequencies) * self.frames.hop, 32 * self.n)
        return self.frames.spectra(excerpt(x, most), self.unit)

    def tyler(self, x: AnyArray, spectra: AnyArray) -> Whitening:
        """Tyler's whitening of each bin of x's spectra."""
        return whitening_of_bins(x, self.unit, spectra, least_rank=2)


def _cell_terms(basis: Basis, profile: AnyArray, seen: Observed) -> AnyArray:
    """g(log s)·(β − c) for each row and cell, `(N, K)`."""
    level = basis.averaging.levels(seen.level)
    return terms(Observed(level, seen.excess), basis.knots, profile[None, :, None]) * seen.excess


def _learn_test(
    front: FrontEnd, task: Task, chosen: Hyperparameters, whitening: Whitening, *spectra: AnyArray
) -> WidebandTest:
    """The test, from the spectra of x0 and of any x1. Without x1, a signal is added to x0."""
    noise, basis = WhitenedNoise.of(spectra[0], whitening, task.spans), chosen.basis
    seen = [noise.observed(), *(noise._replace(y=whitening(x)).observed() for x in spectra[1:])]
    h0, *h1 = (ObservedClass(own, namespace(noise).ones_like(own.level)) for own in seen)
    # One profile serves all the bins and cells. Each of its own would rest on too few windows.
    profiles = learn_profiles(task, chosen, noise, h0, h1[0] if h1 else None, is_pooled=True)
    knots, profile = basis.knots, profiles.mean(0)[1].astype(h0.weight.dtype)
    mean, std = basis.averaging.law(_cell_terms(basis, profile, h0.seen), h0.weight)
    if task.budget.memory:
        knots, gains = with_knots(knots, profile[None, :, None], MOST_KNOTS)
        profile = gains[0, :, 0]
    matrices, delays = (
        whitening.matrix.astype(spectra[0].dtype),
        front.delays.astype(front.unit.dtype),
    )
    numbers = (front.unit, matrices, delays, knots, profile, noise.null_share, mean, std)
    return WidebandTest(*numbers, *front.frames, task.cfar, front.is_scan)


def _learn(
    front: FrontEnd, task: Task, recordings: Sequence[AnyArray]
) -> tuple[WidebandTest, NoiseModel, Hyperparameters]:
    """The test, and what a fold needs to learn one like it."""
    spectra = [front.spectra(x) for x in recordings]
    noise = NoiseModel.of(spectra[0], front.tyler(recordings[0], spectra[0]), task)
    white = WhitenedNoise.of(spectra[0], noise.chosen, task.spans)
    # Frames overlap and a window's bins share their level, so its snapshots count as dependent.
    chosen = Hyperparameters.of(
        task, white, dependent=True, degrees=range(1, 2), prototypes=task.some_cells(_PROTOTYPES)
    )
    return _learn_test(front, task, chosen, noise.chosen, *spectra), noise, chosen


def _whitened(task: Task, test: WidebandTest, spectra: AnyArray) -> WhitenedNoise:
    whitening = Whitening(0 * test.matrices[:, 0], test.matrices)
    return WhitenedNoise.of(spectra, whitening, task.spans, test.null_share)


def tune_wideband(front: FrontEnd, task: Task, request: FitRequest) -> Tuning:
    """The test for the task's delays."""
    test, noise, chosen = _learn(front, task, request.recordings)
    design = functools.partial(_design, front, task, noise, chosen, request)
    return Tuning(test, np.empty(0, np.float32), None if is_tracing() else design)


def _with_signal(
    front: FrontEnd, task: Task, chosen: Hyperparameters, test: WidebandTest, x: HostRecording
) -> np.ndarray:
    """The statistic in one cell, on windows of x to which the signal of the design is added."""
    noise, cell = _whitened(task, test, front.frames.spectra(x, front.unit)), chosen.prototypes[0]
    seen = Injection.into(noise, cell, chosen.draws).at(chosen.snr_db[0])
    basis, windows = (
        chosen.basis._replace(knots=test.knots),
        Windows(len(noise.y), front.frames.count(front.n), 1),
    )
    values = windows.means(_cell_terms(basis, test.profile, seen)[:, 0])
    return np.asarray((values - test.mean[cell]) / test.std[cell])


def _design(
    front: FrontEnd,
    task: Task,
    noise: NoiseModel,
    chosen: Hyperparameters,
    request: FitRequest,
) -> Design:
    """Each fold's windows, under the test that was learned without any of their samples."""

    def learn(*rest: HostRecording) -> WidebandTest:
        spectra = [front.spectra(x) for x in rest]
        return _learn_test(front, task, chosen, noise.refitted(spectra[0]).chosen, *spectra)

    n, recordings, segments = front.n, request.on_host, request.segments
    x0 = recordings[0]
    hops = window_hops(segments, n, _MOST_WINDOWS)
    found: list[list[np.ndarray]] = [[], []]
    for test, starts in cross_fitted(learn, recordings, segments, n, hops, FOLDS):
        for values, x, some in zip(found, recordings, starts, strict=False):
            values.append(at_windows(test, x, some, n))
        if len(recordings) == 1:
            in_cell = _with_signal(
                front, task, chosen, test, x0[starts[0][0] : starts[0][-1] + n][: 256 * n]
            )
            others = np.resize(found[0][-1], len(in_cell)) if task.cells > 1 else in_cell
            found[1].append(np.maximum(in_cell, others))
    held_out = held_out_windows([np.concatenate(own) for own in found], segments, n, task.key)
    source = f"a simulated wave at {chosen.snr_db[0]:.1f} dB (power is predicted for that level)"
    text = f"{noise.describe()} of x0; score learned from {'x1' if recordings[1:] else source}"
    warnings = warnings_on_gains(x0, np.asarray(front.unit))
    return Design(held_out, SearchSummary(text), warnings=warnings)


def wideband_laws(front: FrontEnd, task: Task, x0: Trial, x1: Trial | None) -> tuple[Law, Law]:
    """The statistic's law under H0, over all the cells, and under H1 in the signal's cell."""
    test, model, chosen = _learn(front, task, [x for x in (x0, x1) if x is not None])
    noise = _whitened(task, test, front.spectra(x0))
    cell: Index = task.cells // 2
    if x1 is None:
        powers = noise_floor(model.chosen) * whitened_power(task.spans, model.chosen)[:, cell]
        powers *= cast_like(signal_power(task.snr_db, task.n), x0) / x0.shape[1]
        seen = Injection.into(noise, cell, chosen.draws, powers).antithetic().at(0.0)
    else:
        seen = _whitened(task, test, front.spectra(x1)).observed()
        cell = (seen.excess.mean(0) / test.std).argmax()
        seen = seen.in_cell(cell)
    h0, h1 = (_cell_terms(chosen.basis, test.profile, own) for own in (noise.observed(), seen))
    return laws_of_cells(
        chosen.basis.averaging, (h0, jnp.ones(len(h0))), (h1, jnp.ones(len(h1))), cell
    )


def shares_by_frame(front: FrontEnd, x: HostRecording, kept: np.ndarray) -> AnyArray:
    """Each frame's mean β in some of the cells, under a whitening from the rows that are kept."""
    front, hop = front._replace(delays=thin(front.delays, 64)), front.frames.hop
    seen = front.spectra(excerpt(x[kept], 1024 * hop))
    whitening, spans, size = (
        front.tyler(x, seen),
        front.spans(),
        hop * max(1, _MOST_ROWS // len(seen)),
    )

    def of(first: int) -> AnyArray:
        spectra = front.frames.spectra(x[first : first + size + hop], front.unit)
        noise = WhitenedNoise.of(spectra, whitening, spans, np.zeros(len(front.delays), np.float32))
        return noise.observed().excess.reshape(-1, len(seen), len(front.delays)).mean(1)

    return np.concatenate(list(map(of, range(0, len(x) - 2 * hop + 1, size))))
