"""The folds of a cross-fit, and bringing their scores onto the scale of the final one.

They are compared on anchors: a few rows, spread over a class, that every fold scores.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Int

from mtjax._base.backend import namespace
from mtjax._base.kernels import median
from mtjax._base.types import AnyArray, AnyBool
from mtjax._data.segments import Folds
from mtjax._method.weighted import Pairs, relative_weights, weighted_mean

# More blocks bring each fold's score closer to the final one, and neighbours closer in time.
BLOCKS = 32
# For a threshold. With many folds, each one's score is close to the final one.
CALIBRATION_FOLDS = Folds.contiguous(BLOCKS)
# For comparing MT-functions, where a bias that they all share does no harm.
SEARCH_FOLDS = Folds(4, BLOCKS)
# With 32 folds, so many leave an error in a shift of under 1% of the score's spread.
ANCHORS = 256
# In median absolute deviations: beyond what noise gives, so that only outliers are clipped.
_CLIP = 50


def anchor_rows(size: int, count: int) -> Int[np.ndarray, " count"]:
    """So many rows of a recording, evenly spread."""
    return np.linspace(0, size - 1, count).astype(np.int32)


def shifts_to_agree(
    log_weight: AnyArray, scores: AnyArray, counts: AnyArray | bool = True
) -> AnyArray:
    """What to add to each fold's score to agree with the last one on average, `(..., folds)`.

    An offset between folds would pass for spread. The differences are held near their median, so
    that one outlier cannot shift a whole fold.

    Args:
        log_weight: log u at the anchors, `(..., anchors)`.
        scores: each fold's ψ there, `(..., folds, anchors)`.
        counts: which anchors count for each fold.
    """
    xp, gaps = namespace(log_weight, scores), scores[..., -1:, :] - scores
    centre = median(gaps)[..., None]
    limit = _CLIP * median(abs(gaps - centre))[..., None]
    log_weight = xp.maximum(log_weight, xp.finfo(scores.dtype).min)[..., None, :]
    log_weight = xp.where(counts, log_weight, -xp.inf)
    return weighted_mean(Pairs(log_weight, xp.clip(gaps, centre - limit, centre + limit)))[0]


def for_both(shifts: Sequence[AnyArray], in_common: AnyBool) -> list[AnyArray]:
    """Each class's own shifts, or with `in_common` the mean of both.

    A class's own carry a fold's law over to the final score, as a threshold needs. But they also
    bring in a fold's share of the final score's overfitting, which a search would chase.
    """
    return [namespace(shifts).where(in_common, sum(shifts) / 2, own) for own in shifts]


def without_overfitting(on_all: Sequence[AnyArray], on_seen: Sequence[AnyArray]) -> list[AnyArray]:
    """Each class's shifts, from those on all the anchors and on the ones that a fold learned on.

    Overfitting biases those two in opposite directions, so the right shift lies between them. It
    also biases the classes in opposite directions, so their mean is the best guess in that range.
    """
    xp, common = namespace(on_all), sum(on_all) / 2
    return [
        xp.clip(common, xp.minimum(*ends), xp.maximum(*ends))
        for ends in zip(on_all, on_seen, strict=True)
    ]


def factors_to_agree(log_weight: AnyArray, scores: AnyArray, was_seen: np.ndarray) -> AnyArray:
    """What to multiply each fold's score by to have the spread of the last one, `(folds,)`.

    Only the anchors that a fold learned on count, `was_seen`, `(folds, anchors)`. Overfitting opens
    a gap between those and the others, which would pass for spread.
    """
    xp, weight = namespace(log_weight, scores), relative_weights(log_weight)[None] * was_seen

    def spread(values: AnyArray) -> AnyArray:
        values = xp.where(weight > 0, values, 0)
        mean = (weight * values).sum(1, keepdims=True) / weight.sum(1, keepdims=True)
        return xp.linalg.norm(weight * (values - mean), axis=1)

    own, final = spread(scores), spread(scores[-1:])
    return xp.where(own > 0, final / own, 1)
