"""Ranks of one sample within another."""

import numpy as np
from jaxtyping import Float


def placements(
    t0: Float[np.ndarray, " m0"], t1: Float[np.ndarray, " m1"]
) -> Float[np.ndarray, " m1"]:
    """The share of t0 that lies below each of t1, with ties as halves. Its mean is the AUC."""
    t0 = np.sort(t0)
    return (np.searchsorted(t0, t1, "left") + np.searchsorted(t0, t1, "right")) / (2 * len(t0))
