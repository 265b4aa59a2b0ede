"""What a converter has done to a recording: rounded it, and perhaps clipped it."""

import numpy as np
from jaxtyping import Int

from mtjax._base.arrays import real_parts
from mtjax._base.backend import branch, constant, namespace
from mtjax._base.rows import channel_scales, thin
from mtjax._base.types import AnyArray, ArrayT

# Decimal text is rounded more coarsely where it is large, so the step is found in so many ranges.
_RANGES = 8
# Where no two values are equal, they are too sparse to show their step. It is then at most this
# share of the channel's spread, at which 4096 values would show it.
_UNSEEN_STEP = 3e-5
# A channel is clipped if this share of it lies at one limit: an eighth of what a limit at 1.4
# standard deviations gives. A channel with fewer levels than `_LEVELS` has no range to pass.
_AT_THE_LIMIT, _LEVELS = 0.01, 8


def rounding_variances(x: AnyArray) -> AnyArray:
    """The power of each channel's rounding error, step²/12, from the spacing of its values."""
    xp, is_complex = namespace(x), x.dtype.kind == "c"
    values = xp.sort(real_parts(x) if is_complex else x, axis=0)
    count = max(1, min(_RANGES, len(x) // 32))
    steps = xp.diff(values, axis=0)[: (len(x) - 1) // count * count].reshape(
        count, -1, values.shape[1]
    )
    least = xp.where(steps > 0, steps, np.inf).min(1)
    least = xp.where(least < np.inf, least, least.min(0, keepdims=True))  # a range of one value
    spread = values[3 * len(x) // 4] - values[len(x) // 4]
    least = xp.where((steps == 0).any(1), least, xp.minimum(least, _UNSEEN_STEP * spread[None]))
    variances = xp.where(least < np.inf, least**2, 0).mean(0) / 12
    return variances.reshape(1 + is_complex, -1).sum(0)


def clipped_channels(x: np.ndarray) -> Int[np.ndarray, " clipped"]:
    """The channels whose largest or smallest value is far more common than the next one."""
    found = []
    for k, column in enumerate(real_parts(x).T if x.dtype.kind == "c" else x.T):
        values, counts = np.unique(column, return_counts=True)
        for end, next_ in ((0, 1), (-1, -2)) if len(counts) >= _LEVELS else ():
            is_near = abs(values[end] - values[next_]) < (values[-2] - values[1]) / 4  # or a fill
            if is_near and counts[end] > max(_AT_THE_LIMIT * len(x), 6, 3 * int(counts[next_])):
                found.append(k % x.shape[1])
    return np.unique(found).astype(int)


def _middle(rows: AnyArray) -> AnyArray:
    """Each channel's middle value, `(1, p)`. A coarse channel rests at it."""
    return namespace(rows).sort(rows, axis=0)[len(rows) // 2][None]


def coarse_channels(x: AnyArray) -> AnyArray:
    """Which channels rest at one value for over half of the time, but not for all of it. Noise that
    is under about 0.7 of the converter's step does that."""
    rows = constant(thin(x, 512))
    if isinstance(rows, np.ndarray) and not (rows[1:] == rows[:-1]).any():
        return np.zeros(x.shape[1], bool)  # what rests for half of the time does so twice in a row
    at_rest = (rows == _middle(rows)).mean(0)
    return (at_rest > 0.5) & (at_rest < 1)


def dithered(x: ArrayT) -> ArrayT:
    """x, with uniform noise of one step added to its coarse channels.

    Most of their snapshots would lie in one subspace, onto which a robust scatter collapses.
    """

    is_coarse = coarse_channels(x)

    def with_noise() -> ArrayT:
        rows, noise = (
            constant(thin(x, 512)),
            np.random.default_rng(0).random((2, 509, x.shape[1])) - 0.5,
        )
        drawn = noise[0] + 1j * noise[1] if x.dtype.kind == "c" else noise[0]
        step = channel_scales(rows - _middle(rows)) * is_coarse
        return x + namespace(x).asarray(drawn, x.dtype)[np.arange(len(x)) % len(drawn)] * step[None]

    return branch(is_coarse.any(), with_noise, lambda: x)
