"""Recordings padded to a few lengths, so that one a little longer or shorter compiles nothing."""

import itertools

import numpy as np

from mtjax._base.backend import is_tracing

# Two lengths in each octave, away from powers of two and round numbers, where recordings cluster.
_STEPS = (35, 53)
_SHORTEST = 512


def padded_length(size: int, n: int = 1) -> int:
    """The length to pad to. One of under four decisions keeps its own, which sets its windows.

    So does one under `jit`, which compiles for each length anyway.
    """
    if size < max(_SHORTEST, 4 * n) or is_tracing():
        return size
    lengths = (step << shift for shift in itertools.count() for step in _STEPS)
    return next(length for length in lengths if length >= size)


def padded(x: np.ndarray, length: int, fill: float | None = None) -> np.ndarray:
    """x continued to this length with `fill`, or with its own rows again."""
    if len(x) == length:
        return x
    extra = length - len(x)
    tail = (
        np.resize(x[:extra], (extra, *x.shape[1:]))
        if fill is None
        else np.full(extra, fill, x.dtype)
    )
    return np.concatenate([x, tail])
