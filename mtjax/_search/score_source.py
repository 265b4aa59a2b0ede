"""What a search needs to know of a model."""

from typing import Protocol

from mtjax._base.types import AnyArray
from mtjax._method.families import MTFunction
from mtjax._method.scores import Score
from mtjax._method.weighted import WeightedSnapshots


class ScoreSource(Protocol):
    """A pytree that gives the score to go with an MT-function."""

    def fit_score(self, u: MTFunction, h0: WeightedSnapshots, h1: WeightedSnapshots) -> Score:
        """The score for u, from each hypothesis's snapshots under its weights. It is pure."""

    def fixed_score(self) -> Score | None:
        """The score, if it depends on neither u nor the data."""

    def learns_score(self) -> bool:
        """Whether the score depends on the training data."""

    def signals(self) -> AnyArray | None:
        """The known signals, as the columns of `(p, q)`."""
