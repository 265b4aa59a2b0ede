"""What a search is."""

import abc
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray

from mtjax._base.pytree import Pytree, internal
from mtjax._method.families import MTFunction
from mtjax._method.scores import Score
from mtjax._search.guarded_loss import TuningProblem


class Start(NamedTuple):
    """Where a search begins."""

    u: MTFunction
    is_given: bool  # whether the user chose this very member of the family


class SearchSummary(NamedTuple):
    """What the report says of a search."""

    description: str
    path: Sequence[float] = ()
    widths: Sequence[float] | None = None
    converged: bool = True


class SearchResult(NamedTuple):
    """What a search chose."""

    u: MTFunction
    summary: SearchSummary
    unseen: tuple[np.ndarray, np.ndarray] | None = None  # rows kept back for calibration
    score: Score | None = None  # if that was tuned too


class Search(Pytree, abc.ABC):
    """A way to choose a member of a family. A subclass writes `run`."""

    @internal
    @abc.abstractmethod
    def run(self, problem: TuningProblem, start: Start, key: PRNGKeyArray) -> SearchResult:
        """The member that is best for the problem."""


def as_search(search: object) -> Search | None:
    """What the user gave as a search, if it is one."""
    if not isinstance(search, Search | None):
        raise TypeError(f"search must be an instance such as LineSearch(), not {search!r}.")
    return search
