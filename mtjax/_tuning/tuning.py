"""From a family and two recordings to a tuned MT test, with data to calibrate it on."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray

from mtjax._base.types import AnyArray
from mtjax._calibration.held_out import HeldOut, HeldOutPairs
from mtjax._data.dependence import pair_dependence
from mtjax._data.segments import Segments
from mtjax._method.statistic import MTTest
from mtjax._method.weighted import Pairs
from mtjax._method.window_test import Test
from mtjax._tuning.alignment import CALIBRATION_FOLDS
from mtjax._tuning.check_family import check_own_code
from mtjax._tuning.cross_fit import score_and_pairs
from mtjax._tuning.iterative import GradientAscent
from mtjax._tuning.line_search import (
    LineSearch,
    Search,
    SearchResult,
    SearchSummary,
    checked_pairs,
    parameter_count,
)
from mtjax._tuning.loss import GivenScore, TuningProblem, candidate
from mtjax._tuning.samples import Start, has_width, learns_score


@dataclasses.dataclass(frozen=True)
class Design:
    """What a tuned test needs for its threshold and its report."""

    held_out: tuple[HeldOut, HeldOut]
    search: SearchSummary
    warnings: Sequence[str] = ()
    notes: Sequence[str] = ()


class Tuning(NamedTuple):
    """What a model has learned.

    Attributes:
        test: the tuned statistic.
        path: the loss at each width or step of its search.
        design: cross-fits it for a threshold. It needs known values, and is None on traced ones.
        warnings: one for each argument that has changed nothing.
        is_sweep: whether it only tried a grid of widths, in the same steps for any data.
    """

    test: Test
    path: AnyArray
    design: Callable[[], Design] | None = None
    warnings: Sequence[str] = ()
    is_sweep: bool = False

    def with_warnings(self, texts: Sequence[str]) -> "Tuning":
        """The same tuning, with these warnings before its own."""
        return self._replace(warnings=[*texts, *self.warnings])


def run_search(
    problem: TuningProblem, start: Start, search: Search | None, key: PRNGKeyArray
) -> SearchResult:
    """Run the search, by default the one that suits what there is to tune."""
    count = parameter_count(candidate(problem.model, start.u))
    if not count:
        summary = SearchSummary("none, since the family has no parameters")
        return SearchResult(start.u, np.empty(0, np.float32), lambda: summary)
    if search is None:
        search = LineSearch() if count == 1 and has_width(start.u) else GradientAscent()
    return search.run(problem, start, key)


def held_out_pairs(
    pairs: Sequence[Pairs],
    in_order: Sequence[Pairs],
    segments: Sequence[Segments],
    unseen: Sequence[np.ndarray] | None,
    n: int,
    key: PRNGKeyArray,
    *,
    cross_fitted: bool,
) -> tuple[HeldOut, HeldOut]:
    """Both hypotheses' calibration data.

    Args:
        pairs: for the whole recordings.
        in_order: the pairs on which to test for serial dependence.
        segments: where the recordings were joined.
        unseen: the rows that the search kept back, if it kept any.
        n: snapshots in a decision.
        key: for resampling.
        cross_fitted: whether `pairs` are.
    """
    h0, h1 = (
        HeldOutPairs(
            name=f"x{k}",
            recorded=len(pairs[k].score),
            n=n,
            segments=segments[k] if unseen is None else segments[k].among(unseen[k]),
            dependence=pair_dependence(in_order[k], n),
            key=key,
            cross_fitted=cross_fitted,
            pairs=pairs[k] if unseen is None else Pairs(*(part[unseen[k]] for part in pairs[k])),
        )
        for k in (0, 1)
    )
    return h0, h1


def tune_family(
    problem: TuningProblem, start: Start, search: Search | None, key: PRNGKeyArray
) -> Tuning:
    """The best member of the family, with the model's score for it."""
    model, samples, found = problem.model, problem.samples, run_search(problem, start, search, key)
    if found.score is not None:
        model = GivenScore(found.score)
        samples = (samples[0]._replace(scores=None), samples[1]._replace(scores=None))
    score, pairs = score_and_pairs(model, found.u, samples)
    if learns_score(model):
        check_own_code(None, score, [sample.unpadded(sample.x) for sample in samples])

    def design() -> Design:
        seen, learns = checked_pairs(pairs), learns_score(model)
        fresh = score_and_pairs(model, found.u, samples, CALIBRATION_FOLDS)[1] if learns else seen
        segments = [sample.segments() for sample in samples]
        held_out = held_out_pairs(
            fresh, seen, segments, found.unseen, problem.n, key, cross_fitted=learns
        )
        return Design(held_out, found.summary())

    # Only a search that stops when its data says so keeps rows back.
    return Tuning(MTTest(found.u, score), found.path, design, found.warnings, found.unseen is None)
