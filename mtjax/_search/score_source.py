"""What a search needs to know of a model."""

from typing import Protocol

import numpy as np

from mtjax._method.families import MTFunction
from mtjax._method.scores import Score
from mtjax._method.weighted import Weighted


class ScoreSource(Protocol):
    """Gives the score that goes with an MT-function."""

    def _score(self, u: MTFunction, h0: Weighted, h1: Weighted) -> Score: ...
    def _fixed_score(self) -> Score | None: ...
    def _learns(self) -> bool: ...
    def _signals(self) -> np.ndarray | None: ...
