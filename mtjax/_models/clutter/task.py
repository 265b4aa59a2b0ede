"""What a detector is asked to do."""

from typing import NamedTuple

from jaxtyping import PRNGKeyArray

from mtjax._base.types import AnyArray


class Task(NamedTuple):
    """What a detector is to be learned for.

    Attributes:
        spans: the signal subspaces in the data's coordinates, `(K, q, p)`.
        snr_db: the whitened level to design for, or None for where the ANMF begins to detect.
        mismatch: the share of a target's whitened energy that may lie outside its cell.
        is_brief: whether the fit is one of many, and must be quick.
    """

    spans: AnyArray
    n: int
    cfar: bool
    snr_db: AnyArray | None
    mismatch: AnyArray
    alpha: AnyArray
    key: PRNGKeyArray
    is_brief: bool = False
