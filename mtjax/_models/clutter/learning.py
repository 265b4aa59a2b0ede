"""From whitened noise, and a signal that is injected or recorded, to the profiles of a score.

Narrowband and wideband models both learn by these functions, in `fit` and its folds, in `tune` and
in `objective`.
"""

from typing import NamedTuple, cast

import numpy as np

from mtjax._base.backend import constant, map_over, namespace
from mtjax._base.imports import special
from mtjax._base.kernels import median
from mtjax._base.types import AnyArray, AnyNumber
from mtjax._data.segments import Folds
from mtjax._method.laws import inverse_tail
from mtjax._models.clutter.cells import Injection, WhitenedNoise, gaussian_draws, level_reaching
from mtjax._models.clutter.noise import Task
from mtjax._models.clutter.profiles import (
    Averaging,
    Basis,
    FeatureMoments,
    best_profiles,
    place_knots,
)
from mtjax._models.clutter.score import Observed

# So many rows fix a mean share to 1%. A shorter recording gets several draws of the signal.
_ENOUGH_ROWS = 2**13
# Learning is best this far below the level at which the ANMF begins to detect, as tuned on
# simulated compound-Gaussian noise and on IPIX run 30.
_BELOW_ANMF_DB = 2.0
# A recorded signal may move. It is located in up to 16 stretches, of 256 rows or more.
_STRETCHES, _STRETCH_ROWS = 16, 256


def _design_snr_db(noise: Injection, averaging: Averaging, rate: AnyNumber) -> AnyNumber:
    """A level just below that at which the ANMF passes its threshold for this rate 7 times in
    10, or at which β has gone most of its way if it never would."""
    xp, both = namespace(noise), noise.antithetic()
    deviate = xp.maximum(-special.ndtri(rate) if xp is np else inverse_tail(rate), 1)
    mean, std = averaging.law(noise.at(-np.inf).excess, xp.ones_like(noise.across))
    needed = xp.minimum((deviate + 0.5) * std, 0.7 * (1 - noise.null_share - mean))
    level = level_reaching((mean + needed)[0], lambda snr_db: both.at(snr_db).excess.mean())
    return level - _BELOW_ANMF_DB


def _in_its_cell(h1: Observed, h0: Observed) -> Observed:
    """A recorded signal, in the cell where each stretch of it is strongest."""
    size = len(h1.level)
    stretches = Folds.contiguous(min(_STRETCHES, max(1, size // _STRETCH_ROWS)))
    cells = (stretches.means(h1.excess) - h0.excess.mean(0, keepdims=True)).argmax(1)
    return Observed(h1.level, h1.excess[np.arange(size), cells[stretches.of_rows(size)]][:, None])


class Hyperparameters(NamedTuple):
    """What is chosen once on all the noise, and stays the same for every fold.

    Attributes:
        draws: the injected signal's, `(N, q)`.
        prototypes: the cells in which profiles are learned.
        snr_db: the signal level to design for, in each of those.
    """

    basis: Basis
    draws: AnyArray
    prototypes: AnyArray
    snr_db: AnyArray

    @classmethod
    def of(
        cls,
        task: Task,
        noise: WhitenedNoise,
        *,
        dependent: bool,
        degrees: range,
        prototypes: AnyArray,
    ) -> "Hyperparameters":
        """Choose the knots and the signal levels, for these powers of β in ψ and these cells."""
        averaging, (_, count, rank, channels) = (
            Averaging(task.n, dependent, task.cfar),
            noise.cells.shape,
        )
        draws = gaussian_draws(task.key, noise.size, rank, noise.y.dtype)
        rate = task.alpha / min(count, channels)  # no more cells than channels are independent
        part = noise.excerpt(max(_ENOUGH_ROWS, 32 * task.n if dependent else 0))

        def snr_db(cell: AnyArray) -> AnyNumber:
            if task.snr_db is not None:
                return task.snr_db
            return _design_snr_db(Injection.into(part, cell, draws), averaging, rate)

        knots = place_knots(averaging.levels(noise.levels()), averaging.observations(noise.size))
        return cls(
            Basis(knots, degrees, averaging),
            draws,
            prototypes,
            cast(AnyArray, map_over(snr_db, prototypes)),
        )


class ObservedClass(NamedTuple):
    """What the snapshots of one hypothesis show, and their weights."""

    seen: Observed
    weight: AnyArray


def learn_profiles(
    task: Task,
    chosen: Hyperparameters,
    noise: WhitenedNoise,
    h0: ObservedClass,
    h1: ObservedClass | None,
    *,
    is_pooled: bool,
) -> AnyArray:
    """Each prototype's profiles of most deflection, `(A, D, J)`.

    Without h1, a signal is added to the noise, of which h0 is what it shows. With `is_pooled` the
    prototypes share their moments, as they do for a recorded signal, which is in one cell.
    """
    xp, basis, (quiet, weight) = namespace(noise), chosen.basis, h0
    averaging, copies = basis.averaging, int(np.clip(_ENOUGH_ROWS // noise.size, 1, 8))
    observations = averaging.observations(min(len(h.weight) for h in (h0, h1) if h))
    recorded = basis.moments(_in_its_cell(h1.seen, quiet), h1.weight) if h1 else None

    def moments_in(prototype: tuple[AnyArray, AnyArray]) -> FeatureMoments:
        cell, snr_db = prototype
        null = basis.moments(quiet.in_cell(cell), weight)
        if recorded:
            return FeatureMoments(*null, *recorded)
        injection = Injection.into(noise, cell, chosen.draws).antithetic(copies)
        # Every other trial has a target that is off the vector, and louder so as to be seen.
        off = task.mismatch * (np.arange(len(injection.across)) // averaging.n % 2)
        injected = injection.at(snr_db - 10 * xp.log10(1 - off), off)
        return FeatureMoments(*null, *basis.moments(injected, xp.tile(weight, 2 * copies)))

    moments = map_over(moments_in, (chosen.prototypes, chosen.snr_db))
    if h1 or is_pooled:
        moments = FeatureMoments(*(0 * part + part.mean(0, keepdims=True) for part in moments))
    # Without g₀ a level says nothing by itself, so a pure signal may come at any.
    ends = xp.pad(basis.knots[1:], (0, 1), constant_values=np.inf)
    is_loud = ends > median(constant(quiet.level))
    is_loud |= 0 not in basis.degrees
    return map_over(
        lambda own: best_profiles(
            basis, own[0], observations, (1 - own[1]) * (1 - task.mismatch), is_loud
        ),
        (moments, noise.null_share[chosen.prototypes]),
    )
