"""Tests of what a model assumes about the training data."""

from collections.abc import Callable, Sequence

import numpy as np

from mtjax._base.recordings import channel_scales, thin
from mtjax._base.types import HostRecording

_MOST_ROWS = 2**15


def _is_improper(x: np.ndarray) -> bool:
    """Whether centred complex snapshots clearly have a pseudo-covariance.

    Blocks of directions are compared with each other, which neither heavy tails nor dependence
    within a block can mislead.
    """
    blocks = 32
    x = x[: len(x) // blocks * blocks].astype(complex)
    if not len(x):
        return False
    x /= channel_scales(thin(x, 256))
    x /= np.maximum(np.abs(x).max(1, keepdims=True), 1e-300)
    x = x.reshape(blocks, -1, x.shape[1])
    pseudo = (x.transpose(0, 2, 1) @ x).reshape(blocks, -1)
    agreement = (pseudo @ pseudo.conj().T).real[np.triu_indices(blocks, 1)]
    return bool(agreement.sum() > 7 * np.sqrt((agreement**2).sum()))


def note_if_improper(
    recordings: Sequence[HostRecording], view: Callable[[HostRecording], np.ndarray]
) -> list[str]:
    """A note if the part of the data that a score takes for proper, `view(x)`, is clearly not."""
    with np.errstate(all="ignore"):
        if not any(np.iscomplexobj(x) and _is_improper(view(x[:_MOST_ROWS])) for x in recordings):
            return []
    return [
        "The data is clearly improper, as a BPSK signal is. If its phase stays fixed, "
        "a widely linear score (widely_linear=True) is likely to gain power."
    ]
