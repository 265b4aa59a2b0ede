"""From noise, and a signal that is injected or recorded, to a `ClutterScore`.

`fit`, its folds, `tune` and `objective` all learn by these functions.
"""

from typing import NamedTuple

import numpy as np

from mtjax._base.arrays import abs2, energies
from mtjax._base.backend import branch, constant, map_over, namespace
from mtjax._base.imports import special
from mtjax._base.kernels import median
from mtjax._base.rows import excerpt
from mtjax._base.types import AnyArray
from mtjax._data.segments import Folds
from mtjax._method.laws import inverse_tail
from mtjax._method.weighted import WeightedSnapshots, relative_weights
from mtjax._models.clutter.cells import (
    Injection,
    WhitenedNoise,
    gaussian_draws,
    level_reaching,
    whitened_space,
)
from mtjax._models.clutter.profiles import (
    Averaging,
    Basis,
    FeatureMoments,
    best_profiles,
    extended_past_the_noise,
    place_knots,
    power_law,
    standardised,
)
from mtjax._models.clutter.score import ClutterScore, Observed, with_knots
from mtjax._models.clutter.task import Task
from mtjax._models.clutter.whitening import Whitening

# Budgets of time: the cells that learn profiles of their own, and the bank that gets g₂.
MOST_PROTOTYPES, MOST_SQUARED_CELLS = 16, 32
# So many rows fix a mean share to 1%. A shorter recording gets several draws of the signal.
_ENOUGH_ROWS = 2**13
# Learning is best this far below the level at which the ANMF begins to detect, as tuned on
# simulated compound-Gaussian noise and on IPIX run 30.
_BELOW_ANMF_DB = 2.0
# A recorded signal may move. It is located in up to 16 stretches, of 256 rows or more.
_STRETCHES, _STRETCH_ROWS = 16, 256


class Recipe(NamedTuple):
    """What stays the same for every fold.

    Attributes:
        draws: the injected signal's, `(N, q)`.
        prototypes: the cells in which profiles are learned. The others borrow from the nearest.
        snr_db: the signal level to design for, in each of those.
    """

    spans: AnyArray
    basis: Basis
    draws: AnyArray
    prototypes: AnyArray
    snr_db: AnyArray
    mismatch: AnyArray


def _degrees(cells: int, averaging: Averaging) -> range:
    """The powers of β in ψ.

    Linear in β, a few covariances of a trial serve every cell. The square is worth its cost in one
    cell, and in a small bank where the clutter moves.
    """
    most = MOST_SQUARED_CELLS if averaging.dependent else int(not averaging.cfar)
    return range(int(averaging.cfar), 3 if cells <= most else 2)


def _likeness(cells: AnyArray, others: AnyArray) -> AnyArray:
    """The mean squared cosine between subspaces, `(K, L)`."""
    overlap = abs2(namespace(cells).einsum("kqp,lrp->klqr", cells, others.conj())).sum((2, 3))
    return overlap / energies(cells).sum(1)[:, None]


def _prototypes(cells: AnyArray, most: int) -> AnyArray:
    """The middle cell, and then each the least like those before it."""
    xp = namespace(cells)
    chosen = xp.asarray([len(cells) // 2])
    while len(chosen) < min(len(cells), most):
        chosen = xp.append(chosen, _likeness(cells, cells[chosen]).max(1).argmin())
    return chosen


def design_snr_db(noise: Injection, averaging: Averaging, rate: AnyArray) -> AnyArray:
    """A level just below that at which the ANMF passes its threshold for this rate 7 times in
    10, or at which β has gone most of its way if it never would."""
    xp, both = namespace(noise), noise.antithetic()
    deviate = xp.maximum(-special.ndtri(rate) if xp is np else inverse_tail(rate), 1)
    mean, std = averaging.law(noise.at(-np.inf).excess, xp.ones_like(noise.across))
    needed = xp.minimum((deviate + 0.5) * std, 0.7 * (1 - noise.null_share - mean))
    level = level_reaching((mean + needed)[0], lambda snr_db: both.at(snr_db).excess.mean())
    return level - _BELOW_ANMF_DB


def make_recipe(task: Task, whitening: Whitening, x: AnyArray, *, dependent: bool) -> Recipe:
    """The knots, prototypes and signal levels for this noise."""
    noise, averaging = (
        WhitenedNoise.of(x, whitening, task.spans),
        Averaging(task.n, dependent, task.cfar),
    )
    count, rank, channels = noise.cells.shape
    draws = gaussian_draws(task.key, len(x), rank, noise.y.dtype)
    prototypes = _prototypes(
        constant(noise.cells), MOST_PROTOTYPES // (1 + task.is_brief) if dependent else 2
    )
    rate = task.alpha / min(count, channels)  # no more cells than channels are independent
    part = noise._replace(y=excerpt(noise.y, max(_ENOUGH_ROWS, 32 * task.n if dependent else 0)))

    def snr_db(cell: AnyArray) -> AnyArray:
        if task.snr_db is not None:
            return task.snr_db
        return design_snr_db(Injection.into(part, cell, draws), averaging, rate)

    level = averaging.levels(noise.observed().level)
    knots = place_knots(level, averaging.observations(len(x)))
    basis = Basis(knots, _degrees(count, averaging), averaging)
    return Recipe(task.spans, basis, draws, prototypes, map_over(snr_db, prototypes), task.mismatch)


def in_its_cell(h1: Observed, h0: Observed) -> Observed:
    """A recorded signal, in the cell where each stretch of it is strongest."""
    size = len(h1.level)
    stretches = Folds.contiguous(min(_STRETCHES, max(1, size // _STRETCH_ROWS)))
    cells = (stretches.means(h1.excess) - h0.excess.mean(0, keepdims=True)).argmax(1)
    return Observed(h1.level, h1.excess[np.arange(size), cells[stretches.of_rows(size)]][:, None])


def _blend(profiles: AnyArray, cells: AnyArray, prototypes: AnyArray) -> AnyArray:
    """Each cell's profiles, `(D, J, K)`, as a smooth mixture of the prototypes', `(A, D, J)`."""
    weights = (1e-3 + abs(1 - _likeness(cells, cells[prototypes]))) ** -2.0
    shares = weights / weights.sum(1, keepdims=True)
    return namespace(profiles).einsum("adj,ka->djk", profiles.astype(shares.dtype), shares)


def learn_score(
    recipe: Recipe, whitening: Whitening, h0: WeightedSnapshots, h1: WeightedSnapshots | None
) -> ClutterScore:
    """The score, standardised in each cell. Without h1, a signal is added to the rows of h0."""
    noise, basis = WhitenedNoise.of(h0.x, whitening, recipe.spans), recipe.basis
    averaging, quiet = basis.averaging, noise.observed()
    weight = relative_weights(h0.log_weight).astype(quiet.level.dtype)
    space = whitened_space(whitening, recipe.spans, h0.x.dtype)

    def fixed() -> tuple[AnyArray, AnyArray]:
        gains = standardised(
            basis, power_law(basis, noise.null_share, recipe.mismatch), quiet, weight
        )
        return with_knots(basis.knots, gains, len(basis.knots) + 1)

    def learned() -> tuple[AnyArray, AnyArray]:
        return _learned_profiles(
            recipe, noise, quiet, weight, h1 and h1._replace(x=whitening(h1.x))
        )

    knots, gains = branch(averaging.takes_power_law(recipe.mismatch), fixed, learned)
    return ClutterScore(space, noise.null_share, knots, gains)


def _learned_profiles(
    recipe: Recipe,
    noise: WhitenedNoise,
    quiet: Observed,
    weight: AnyArray,
    h1: WeightedSnapshots | None,
) -> tuple[AnyArray, AnyArray]:
    """The knots and standardised profiles of most deflection. h1 is whitened."""
    xp, basis, averaging = namespace(noise), recipe.basis, recipe.basis.averaging
    observations = averaging.observations(min(len(weight), len(h1.x if h1 else weight)))
    copies = int(np.clip(_ENOUGH_ROWS // len(weight), 1, 8))
    if h1:
        seen = in_its_cell(noise.observed(h1.x), quiet)
        recorded = basis.moments(seen, relative_weights(h1.log_weight).astype(weight.dtype))

    def moments_in(prototype: tuple[AnyArray, AnyArray]) -> FeatureMoments:
        cell, snr_db = prototype
        null = basis.moments(quiet.in_cell(cell), weight)
        if h1:
            return FeatureMoments(*null, *recorded)
        injection = Injection.into(noise, cell, recipe.draws).antithetic(copies)
        # Every other trial has a target that is off the vector, and louder so as to be seen.
        off = recipe.mismatch * (np.arange(len(injection.across)) // averaging.n % 2)
        injected = injection.at(snr_db - 10 * xp.log10(1 - off), off)
        return FeatureMoments(*null, *basis.moments(injected, xp.tile(weight, 2 * copies)))

    moments = map_over(moments_in, (recipe.prototypes, recipe.snr_db))
    # Whitening makes independent noise the same in every cell. A recorded signal is in one.
    if h1 or not averaging.dependent:
        moments = FeatureMoments(*(0 * part + part.mean(0, keepdims=True) for part in moments))
    quiet = quiet._replace(level=averaging.levels(quiet.level))
    is_loud = (xp.append(basis.knots[1:], np.inf) > median(constant(quiet.level))) | averaging.cfar
    profiles = map_over(
        lambda own: best_profiles(
            basis, own[0], observations, (1 - own[1]) * (1 - recipe.mismatch), is_loud
        ),
        (moments, noise.null_share[recipe.prototypes]),
    )
    gains = standardised(basis, _blend(profiles, noise.cells, recipe.prototypes), quiet, weight)
    knots = basis.knots
    if not averaging.cfar:
        knots, gains = extended_past_the_noise(
            basis, gains, quiet, weight, noise.null_share, recipe.mismatch
        )
    return knots, gains


def learn(
    task: Task,
    whitening: Whitening,
    h0: WeightedSnapshots,
    h1: WeightedSnapshots | None,
    *,
    dependent: bool,
) -> tuple[ClutterScore, Recipe]:
    """The score, and the recipe by which a fold learns one like it."""
    recipe = make_recipe(task, whitening, h0.x, dependent=dependent)
    return learn_score(recipe, whitening, h0, h1), recipe
