"""Snapshots on which to try a user's formula."""

import numpy as np

from mtjax._base.recordings import column_medians
from mtjax._base.types import HostRecording


def with_extremes(x: HostRecording) -> np.ndarray:
    """x, then a zero and a snapshot whose square overflows."""
    huge = x[0] / (np.abs(x[0]).max() or 1) * (np.finfo(x.dtype).max ** 0.75)
    return np.vstack([x, np.zeros_like(x[0]), huge])


def typical_directions(x: HostRecording) -> np.ndarray:
    """The centred snapshots, each at their median norm."""
    steps = x - column_medians(x)
    norms = np.linalg.norm(steps.astype(complex), axis=1)
    return (steps[norms > 0] / norms[norms > 0, None] * np.median(norms)).astype(x.dtype)
