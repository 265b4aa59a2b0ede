"""A robust centre and scatter that serve both hypotheses."""

import numpy as np

from mtjax._base.recordings import channel_scales, column_medians, thin

_MOST_ROWS = 8192
_MOST_ITERATIONS = 50
_RIDGE = 1e-5


def _squared_distances(x: np.ndarray, scatter: np.ndarray) -> np.ndarray:
    white = x @ np.linalg.inv(np.linalg.cholesky(scatter)).T
    return np.einsum("np,np->n", white, white.conj()).real


def _tyler(x: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Tyler's scatter, drawn towards the identity when rows are few, at the data's scale."""
    channels = x.shape[1]
    shrinkage = _RIDGE + (channels / (channels + len(x))) ** 2
    scatter = identity = np.eye(channels)
    for _ in range(_MOST_ITERATIONS):
        update = (x.T * (weight / _squared_distances(x, scatter))) @ x.conj()
        update = (1 - shrinkage) * update * (channels / update.trace().real) + shrinkage * identity
        change = np.abs(np.linalg.solve(scatter, update) - identity).max()
        scatter = update
        if change < 1e-3:
            break
    return scatter * np.median(_squared_distances(x, scatter)) / channels


def pooled_location(x0: np.ndarray, x1: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The midpoint of the classes, and a scatter within which both are near it.

    The classes count equally, however rare one is, and the scatter includes their separation.
    """
    classes = [thin(x, _MOST_ROWS).astype(np.result_type(x, np.float64)) for x in (x0, x1)]
    centres = [column_medians(x) for x in classes]
    centred = np.concatenate([x - centre for x, centre in zip(classes, centres, strict=True)])
    weight = np.concatenate([np.full(len(x), 1 / len(x)) for x in classes])
    scales = channel_scales(centred)
    # Only a row's direction counts, and a clipped outlier can be squared.
    centred /= scales
    peak = np.abs(centred).max(1)
    centred = (centred / np.maximum(peak * 1e-100, 1)[:, None])[peak > 0]
    within = _tyler(centred, weight[peak > 0]) if len(centred) else np.eye(len(scales))
    half_gap = (centres[1] - centres[0]) / (2 * scales)
    scatter = within + np.outer(half_gap, half_gap.conj())
    scatter += _RIDGE * np.diag(scatter.diagonal().real)
    scatter = (scatter + scatter.conj().T) / 2 * np.outer(scales, scales)
    return ((centres[0] + centres[1]) / 2).astype(x0.dtype), scatter.astype(x0.dtype)
