"""What a converter has done to a recording: rounded it, and perhaps clipped it."""

import numpy as np
from jaxtyping import Int

from mtjax._base.arrays import real_parts
from mtjax._base.backend import namespace
from mtjax._base.recordings import thin
from mtjax._base.types import AnyArray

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
        counts = np.unique(column, return_counts=True)[1]
        if len(counts) >= _LEVELS:
            least = max(_AT_THE_LIMIT * len(x), 6)
            if any(
                counts[end] > max(least, 3 * counts[next_]) for end, next_ in ((0, 1), (-1, -2))
            ):
                found.append(k % x.shape[1])
    return np.unique(found).astype(int)


def is_coarse(x: np.ndarray) -> bool:
    """Whether the noise is under about 0.7 steps: every channel then rests at one value for over
    half of the time."""
    rows = real_parts(thin(x, 2048)) if x.dtype.kind == "c" else thin(x, 2048)
    return bool(((rows == np.sort(rows, 0)[len(rows) // 2]).mean(0) > 0.5).all())
