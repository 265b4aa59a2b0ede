"""The paper's classification problem."""

import numpy as np
from jax.typing import ArrayLike

from mtjax._base.arrays import check_vectors
from mtjax._base.backend import fetch, namespace
from mtjax._base.types import AnyArray, HostRecording
from mtjax._method.scores import LinearScore, Score
from mtjax._models.base import Model, check_signals


class Classification(Model):
    """One of two known signals in noise: (43), with the score (47).

    Args:
        a0: the signal under H0, `(p,)`.
        a1: the signal under H1, `(p,)`.
    """

    a0: ArrayLike
    a1: ArrayLike

    def __post_init__(self) -> None:
        super().__post_init__()
        check_vectors(a0=self.a0, a1=self.a1)

    def fixed_score(self) -> Score:
        return LinearScore(self.a0, self.a1)

    def signals(self) -> AnyArray:
        both = fetch([self.a0, self.a1])
        return namespace(both).stack(both, 1)

    def check(self, x: HostRecording) -> None:
        check_signals(self, self.signals(), x)
        if np.array_equal(self.a0, self.a1):
            raise ValueError("a0 and a1 are identical, so the score is zero. Pass two signals.")
