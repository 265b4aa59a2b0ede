"""From noise, and a signal that is injected or recorded, to a `WidebandTest`.

`fit`, its folds, `tune` and `objective` all learn by these functions.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray

from mtjax._base.backend import constant, map_over, namespace
from mtjax._base.rows import excerpt, thin
from mtjax._base.types import AnyArray
from mtjax._data.segments import Folds
from mtjax._models.clutter.cells import gaussian_draws
from mtjax._models.clutter.learning import design_snr_db, in_its_cell
from mtjax._models.clutter.profiles import (
    Averaging,
    Basis,
    FeatureMoments,
    best_profiles,
    place_knots,
)
from mtjax._models.clutter.score import Observed, terms
from mtjax._models.clutter.tryout import REACHES, Tryout, best_reach, level_gains
from mtjax._models.clutter.wideband_frames import Frames
from mtjax._models.clutter.wideband_noise import (
    WhitenedBins,
    first_whitening,
    reweighted_bins,
    tyler_bins,
    typical_steps,
    whitened_bins,
)
from mtjax._models.clutter.wideband_statistic import WidebandTest

# Budgets of time and memory: the rows to learn on, those times the cells, and the cells in which a
# signal is injected.
_MOST_ROWS, _MOST_TERMS, _PROTOTYPES = 2**16, 2**23, 4


class Task(NamedTuple):
    """What a wideband detector is to be learned for. `delays` is `(K, p)`, in samples."""

    frames: Frames
    delays: AnyArray
    n: int
    cfar: bool
    is_scan: bool
    snr_db: AnyArray | None
    alpha: AnyArray
    key: PRNGKeyArray

    @property
    def averaging(self) -> Averaging:
        """Frames overlap and a window's bins share their level, so its rows count as dependent."""
        return Averaging(self.frames.count(self.n) * len(self.frames.frequencies), True, self.cfar)

    @property
    def prototypes(self) -> np.ndarray:
        """The cells in which a signal is injected."""
        count = min(len(self.delays), _PROTOTYPES)
        return (2 * np.arange(count) + 1) * len(self.delays) // (2 * count)

    def spectra(self, x: AnyArray, unit: AnyArray) -> AnyArray:
        """Of as much of a recording as is learned on."""
        rows = min(_MOST_ROWS, _MOST_TERMS // len(self.delays))
        most = max(rows // len(self.frames.frequencies) * self.frames.hop, 32 * self.n)
        return self.frames.spectra(excerpt(x, most), unit)

    def whitened(self, spectra: AnyArray, matrices: AnyArray, unit: AnyArray) -> WhitenedBins:
        """Those spectra and the cells, under these whitenings."""
        return WhitenedBins.of(
            spectra, matrices, whitened_bins(self.frames, matrices, self.delays, unit)
        )

    def draws(self, spectra: AnyArray) -> AnyArray:
        """Of a signal for each of their rows."""
        return gaussian_draws(self.key, spectra[..., 0].size, 1, spectra.dtype)


class Recipe(NamedTuple):
    """What stays the same for every fold.

    Attributes:
        unit: each channel's typical step.
        tyler: Tyler's whitening of each bin, from which a fold starts.
        reach: how far that is moved towards the sample covariance.
        snr_db: the whitened level in each bin to design for, in each of the task's prototypes.
    """

    unit: AnyArray
    tyler: AnyArray
    reach: AnyArray
    basis: Basis
    snr_db: AnyArray


def _best_reach(task: Task, spectra: AnyArray, tyler: AnyArray, unit: AnyArray) -> AnyArray:
    """The reach under which the plain mean of β needs the least signal, on unseen blocks."""
    task, count = task._replace(delays=task.delays[task.prototypes]), spectra.shape[1]
    halves = [spectra[:, Folds(2, 16).rows(count, k)[: count // 2 - 8]] for k in (0, 1)]
    usual, draws = whitened_bins(task.frames, tyler, task.delays, unit)[1], task.draws(spectra)
    tryout = Tryout.of(task.averaging.n, task.alpha, halves[0][..., 0].size)

    def gain(reach: AnyArray) -> AnyArray:
        found = []
        for seen, unseen in (halves, halves[::-1]):
            noise = task.whitened(unseen, reweighted_bins(seen, tyler, reach), unit)
            powers = noise.gains / usual
            found.append(
                map_over(
                    lambda k: level_gains(noise.injection(k, draws, powers[:, k]), tryout, 0),  # noqa: B023
                    np.arange(len(task.delays)),
                )
            )
        return namespace(found).stack(found).mean()

    return best_reach(map_over(gain, REACHES))


def make_recipe(task: Task, x: AnyArray) -> Recipe:
    """The whitening, the knots and the signal levels for this noise."""
    unit, averaging, reach = typical_steps(x), task.averaging, REACHES[0]
    spectra = task.spectra(x, unit)
    tyler = tyler_bins(spectra, first_whitening(x, unit, len(spectra)))
    if spectra.shape[1] >= max(16 * x.shape[1], 64):
        known = task._replace(delays=constant(task.delays), alpha=constant(task.alpha))
        reach = _best_reach(known, *constant((spectra, tyler, unit)))
    noise, draws = (
        task.whitened(spectra, reweighted_bins(spectra, tyler, reach), unit),
        task.draws(spectra),
    )
    level, rate = averaging.levels(noise.observed().level), task.alpha / min(task.delays.shape)

    def snr_db(cell: AnyArray) -> AnyArray:
        if task.snr_db is not None:
            return task.snr_db
        return design_snr_db(noise.injection(cell, draws), averaging, rate)

    basis = Basis(place_knots(level, averaging.observations(len(level))), range(1, 2), averaging)
    return Recipe(unit, tyler, reach, basis, map_over(snr_db, task.prototypes))


def cell_terms(basis: Basis, profile: AnyArray, seen: Observed) -> AnyArray:
    """g(log s)·(β − c) for each row and cell, `(N, K)`."""
    level = basis.averaging.levels(seen.level)
    return terms(Observed(level, seen.excess), basis.knots, profile[None, :, None]) * seen.excess


def learn_test(
    task: Task, recipe: Recipe, x0: AnyArray, x1: AnyArray | None
) -> tuple[WidebandTest, WhitenedBins]:
    """The test, and the noise as it sees it. Without x1, a signal is added to x0."""
    spectra, basis, unit = task.spectra(x0, recipe.unit), recipe.basis, recipe.unit
    matrices = reweighted_bins(spectra, tyler_bins(spectra, recipe.tyler), recipe.reach)
    noise, draws = task.whitened(spectra, matrices, unit), task.draws(spectra)
    xp, quiet = namespace(noise), noise.observed()

    def moments(seen: Observed) -> tuple[AnyArray, AnyArray]:
        return basis.moments(seen, xp.ones_like(seen.level))

    if x1 is not None:
        signal = task.whitened(task.spectra(x1, unit), matrices, unit)
        recorded = moments(
            in_its_cell(signal._replace(null_share=noise.null_share).observed(), quiet)
        )

    def moments_in(prototype: tuple[AnyArray, AnyArray]) -> FeatureMoments:
        cell, snr_db = prototype
        if x1 is not None:
            return FeatureMoments(*moments(quiet.in_cell(cell)), *recorded)
        injected = noise.injection(cell, draws).antithetic().at(snr_db)
        return FeatureMoments(*moments(quiet.in_cell(cell)), *moments(injected))

    # One profile serves all the bins and cells. Each of its own would rest on too few windows.
    pooled = FeatureMoments(
        *(part.mean(0) for part in map_over(moments_in, (task.prototypes, recipe.snr_db)))
    )
    observations, everywhere = basis.averaging.observations(len(quiet.level)), basis.knots < np.inf
    profile = best_profiles(basis, pooled, observations, 1 - noise.null_share.mean(), everywhere)[1]
    profile = profile.astype(quiet.level.dtype)
    mean, std = basis.averaging.law(cell_terms(basis, profile, quiet), xp.ones_like(quiet.level))
    numbers = (
        unit,
        matrices.astype(spectra.dtype),
        task.delays.astype(unit.dtype),
        basis.knots,
        profile,
    )
    return WidebandTest(
        *numbers, noise.null_share, mean, std, *task.frames, task.cfar, task.is_scan
    ), noise


def shares_by_frame(task: Task, x: AnyArray, kept: np.ndarray) -> AnyArray:
    """Each frame's mean β in some of the cells, under a whitening from the rows that are kept."""
    unit, task = typical_steps(x), task._replace(delays=thin(task.delays, 64))
    seen = task.spectra(excerpt(x[kept], 1024 * task.frames.hop), unit)
    matrices = tyler_bins(seen, first_whitening(x, unit, len(seen)))
    size = task.frames.hop * max(1, _MOST_ROWS // len(seen))
    parts = (
        x[first : first + size + task.frames.hop]
        for first in range(0, len(x) - 2 * task.frames.hop + 1, size)
    )

    def of(part: AnyArray) -> AnyArray:
        noise = task.whitened(task.frames.spectra(part, unit), matrices, unit)
        return (
            (noise.observed().excess + noise.null_share)
            .reshape(-1, len(seen), len(task.delays))
            .mean(1)
        )

    return np.concatenate(list(map(of, parts)))
