"""Tests of what a model assumes about the training data."""

import numpy as np

from mtjax._base.recordings import channel_scales, thin


def is_improper(x: np.ndarray) -> bool:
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
