"""From whitened noise, and a signal that is injected or recorded, to a `ClutterScore`."""

import dataclasses

import numpy as np
from scipy import special

from mtjax._base.arrays import energies
from mtjax._base.recordings import excerpt
from mtjax._base.types import HostRecording
from mtjax._clutter.cells import (
    Injection,
    Observed,
    amplitudes,
    chance_shares,
    injection,
    observe,
    whitened_cells,
    whitened_space,
)
from mtjax._clutter.profiles import (
    Averaging,
    FeatureMoments,
    feature_moments,
    guarded_profiles,
    levelled,
    place_knots,
    with_loud_knot,
)
from mtjax._clutter.score import ClutterScore
from mtjax._method.whitening import Whitening

_MOST_ANCHORS, _MOST_SQUARED_CELLS = 16, 32
# A short recording gets several draws of the signal, up to about this many rows in all.
_INJECTED_ROWS = 2**13
# Learning is best somewhat below the level at which the ANMF begins to detect.
_BELOW_ANMF_DB = 2.0
_SEARCHED_DB = (-60.0, 40.0)
_LEVEL_ROWS, _TARGET_BLOCKS = 2**13, 16


@dataclasses.dataclass(frozen=True, kw_only=True)
class Recipe:
    """What stays the same for every fold.

    Attributes:
        spans: the signal subspaces in the data's coordinates, `(K, q, p)`.
        draws: the injected signal's coordinates, `(N, q)`.
        anchors: the cells in which profiles are learned. The others borrow from their neighbours.
        snr_db: the signal level to design for, in each anchor.
    """

    spans: np.ndarray
    averaging: Averaging
    degrees: range
    knots: np.ndarray
    draws: np.ndarray
    anchors: np.ndarray
    snr_db: np.ndarray


def profile_degrees(cells: int, *, cfar: bool, dependent: bool) -> range:
    """The powers of β in ψ.

    Linear in β, a few covariances of a trial serve every cell. The square is worth its cost in one
    cell, and in a small bank where the clutter moves.
    """
    has_square = cells <= _MOST_SQUARED_CELLS if dependent else cells == 1 and not cfar
    return range(int(cfar), 3 if has_square else 2)


def _likeness(cells: np.ndarray, others: np.ndarray) -> np.ndarray:
    """The mean squared cosine between subspaces, `(K, L)`."""
    overlap = (abs(np.einsum("kqp,lrp->klqr", cells, others.conj())) ** 2).sum((2, 3))
    return overlap / energies(cells).sum(1)[:, None]


def choose_anchors(cells: np.ndarray, averaging: Averaging) -> np.ndarray:
    """Cells that cover the bank, each as unlike the earlier ones as can be."""
    chosen = [len(cells) // 2]
    while len(chosen) < min(len(cells), _MOST_ANCHORS if averaging.dependent else 2):
        chosen.append(int(_likeness(cells, cells[chosen]).max(1).argmin()))
    return np.array(chosen)


def level_in_doubt(noise: Injection, averaging: Averaging, deviate: float) -> float:
    """The SNR in dB at which a signal is in doubt, for a threshold at this normal deviate."""
    quiet = noise.at(0.0).excess
    room = 1 - noise.chance - quiet.mean()
    needed = min((deviate + 0.5) * averaging.spread(quiet), 0.7 * room)
    low, high = _SEARCHED_DB
    for _ in range(10):
        middle = (low + high) / 2
        both = [noise.at(sign * 10 ** (middle / 20)).excess.mean() for sign in (1, -1)]
        low, high = (middle, high) if np.mean(both) - quiet.mean() < needed else (low, middle)
    return high - _BELOW_ANMF_DB


def make_recipe(
    x: HostRecording,
    whitening: Whitening,
    spans: np.ndarray,
    averaging: Averaging,
    degrees: range,
    *,
    snr_db: float | None,
    alpha: float,
    rng: np.random.Generator,
) -> Recipe:
    """The knots, anchors and signal levels for this noise."""
    y, cells, chance = in_single_precision(x, whitening, spans)
    anchors, draws = (
        choose_anchors(cells, averaging),
        amplitudes(rng, len(x), cells.shape[1], y.dtype),
    )
    deviate = max(float(-special.ndtri(alpha / min(len(cells), y.shape[1]))), 1.0)
    part = excerpt(y, max(_LEVEL_ROWS, 32 * averaging.n * averaging.dependent))
    levels = [
        level_in_doubt(injection(part, cells[k], chance[k], draws), averaging, deviate)
        if snr_db is None
        else snr_db
        for k in anchors
    ]
    level = averaging.levels(observe(y, cells[:1], chance[:1]).level)
    knots = place_knots(level, averaging.independent(len(y)))
    return Recipe(
        spans=spans,
        averaging=averaging,
        degrees=degrees,
        knots=knots,
        draws=draws,
        anchors=anchors,
        snr_db=np.array(levels),
    )


def in_single_precision(
    x: HostRecording, whitening: Whitening, spans: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The whitened snapshots, the cells and their chance shares. Whitened data needs no more."""
    dtype = np.complex64 if np.iscomplexobj(x) else np.float32
    cells = whitened_cells(spans, whitening).astype(dtype)
    y = whitening(x).astype(dtype)
    return y, cells, chance_shares(y, cells)


def _in_its_cell(h1: Observed, h0: Observed) -> Observed:
    """A recorded signal, in the cell where each stretch of it is strongest."""
    blocks = np.array_split(h1.excess, min(_TARGET_BLOCKS, max(1, len(h1.level) // 256)))
    usual = h0.excess.mean(0)
    picked = [block[:, (block.mean(0) - usual).argmax()] for block in blocks]
    return Observed(h1.level, np.concatenate(picked))


def _blend(profiles: np.ndarray, cells: np.ndarray, anchors: np.ndarray) -> np.ndarray:
    """Each cell's profiles, `(D, J, K)`, as a smooth mixture of the anchors', `(D, J, A)`."""
    weights = (1e-3 + abs(1 - _likeness(cells, cells[anchors]))) ** -2.0
    return profiles @ (weights / weights.sum(1, keepdims=True)).T.astype(profiles.dtype)


def learn_score(
    recipe: Recipe, whitening: Whitening, x0: HostRecording, x1: HostRecording | None
) -> ClutterScore:
    """The levelled score. Without x1, H1 is x0 plus a signal, which is added with both signs."""
    averaging, knots, degrees = recipe.averaging, recipe.knots, recipe.degrees
    y, cells, chance = in_single_precision(x0, whitening, recipe.spans)
    h0, independent = observe(y, cells, chance), averaging.independent(len(y))
    if x1 is not None:
        y1 = whitening(x1).astype(y.dtype)
        recorded = [_in_its_cell(observe(y1, cells, chance), h0)]
        independent = min(independent, averaging.independent(len(y1)))

    def moments_in(k: int, snr_db: float) -> FeatureMoments:
        if x1 is None:
            noise = injection(y, cells[k], chance[k], recipe.draws)
            h1 = [
                noise._replace(signal=np.roll(noise.signal, shift, 0)).at(
                    sign * 10 ** (snr_db / 20)
                )
                for shift in range(int(np.clip(_INJECTED_ROWS // len(y), 1, 8)))
                for sign in (1, -1)
            ]
        else:
            h1 = recorded
        return feature_moments(Observed(h0.level, h0.excess[:, k]), h1, knots, degrees, averaging)

    moments = list(map(moments_in, recipe.anchors.tolist(), recipe.snr_db.tolist()))
    # Whitening makes independent noise the same in every cell. A recorded signal is in one.
    if not averaging.dependent or x1 is not None:
        moments = [
            FeatureMoments(*(np.mean(part, 0) for part in zip(*moments, strict=True)))
        ] * len(moments)
    h0 = h0._replace(level=averaging.levels(h0.level))
    guarded = (knots >= knots[knots <= np.median(h0.level)].max(initial=knots[0])) | averaging.cfar
    profiles = [
        guarded_profiles(
            part, degrees, averaging, independent=independent, chance=chance[k], guarded=guarded
        )
        for part, k in zip(moments, recipe.anchors, strict=True)
    ]
    gains = _blend(np.stack(profiles, -1).astype(knots.dtype), cells, recipe.anchors)
    gains = levelled(gains, h0, knots, averaging)
    if not averaging.cfar:
        gains, knots = with_loud_knot(gains, h0, knots, chance, averaging)
    return ClutterScore(whitened_space(whitening, recipe.spans, x0.dtype), chance, knots, gains)
