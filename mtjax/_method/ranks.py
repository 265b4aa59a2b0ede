"""Ranks of one sample within another."""

from mtjax._base.backend import namespace
from mtjax._base.types import AnyArray


def placements(t0: AnyArray, t1: AnyArray) -> AnyArray:
    """The share of t0 that lies below each of t1, with ties as halves. Its mean is the AUC."""
    xp, t0 = namespace(t0, t1), namespace(t0).sort(t0)
    return (xp.searchsorted(t0, t1, "left") + xp.searchsorted(t0, t1, "right")) / (2 * len(t0))
