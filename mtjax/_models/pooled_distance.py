"""A robust distance that serves both hypotheses."""

import numpy as np

from mtjax._base.backend import namespace
from mtjax._base.rows import column_medians, thin, widened
from mtjax._base.types import AnyArray
from mtjax._method.distances import Mahalanobis
from mtjax._method.scatter import RIDGE, robust_scatter

# So many rows give each entry of the scatter to about 1%, and u needs no more.
_MOST_ROWS = 8192


def pooled_distance(x0: AnyArray, x1: AnyArray) -> Mahalanobis:
    """The distance from the midpoint of the classes, in a scatter within which both are near it.

    The classes count equally, however rare one is, and the scatter includes their separation.
    """
    xp, classes = namespace(x0, x1), [widened(thin(x, _MOST_ROWS)) for x in (x0, x1)]
    centres = [column_medians(x) for x in classes]
    centred = xp.concatenate([x - c[None] for x, c in zip(classes, centres, strict=True)])
    weight = np.concatenate([np.full(len(x), 1 / len(x), x.real.dtype) for x in classes])
    half_gap = (centres[1] - centres[0]) / 2
    scatter = robust_scatter(centred, weight) + xp.outer(half_gap, half_gap.conj())
    scatter += RIDGE * xp.diag(scatter.diagonal().real)
    return Mahalanobis(((centres[0] + centres[1]) / 2).astype(x0.dtype), scatter.astype(x0.dtype))
