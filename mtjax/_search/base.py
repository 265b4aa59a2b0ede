"""What a search is."""

import abc
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray

from mtjax._base.pytree import Pytree, internal
from mtjax._base.types import AnyArray
from mtjax._method.families import MTFunction
from mtjax._method.scores import Score
from mtjax._search.guarded_loss import TuningProblem
from mtjax._search.start import Start


class SearchSummary(NamedTuple):
    """What the report says of a search."""

    description: str
    path: Sequence[float] = ()
    widths: Sequence[float] | None = None
    converged: bool = True


class SearchResult(NamedTuple):
    """What a search chose.

    Attributes:
        path: its loss at each width or step.
        summary: puts that into words, which needs known values.
        unseen: the rows that it kept back for calibration.
        score: if that was tuned too.
    """

    u: MTFunction
    path: AnyArray
    summary: Callable[[], SearchSummary]
    unseen: tuple[np.ndarray, np.ndarray] | None = None
    score: Score | None = None


class Search(Pytree, abc.ABC):
    """A way to choose a member of a family. A subclass writes `run`."""

    @internal
    @abc.abstractmethod
    def run(self, problem: TuningProblem, start: Start, key: PRNGKeyArray) -> SearchResult:
        """The member that is best for the problem. It runs on known values or traced ones."""


def as_search(search: object) -> Search | None:
    """What the user gave as a search, if it is one."""
    if not isinstance(search, Search | None):
        raise TypeError(f"search must be an instance such as LineSearch(), not {search!r}.")
    return search
