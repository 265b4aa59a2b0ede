"""From a family and two recordings to a tuned MT test, with data to calibrate it on."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import PRNGKeyArray

from mtjax._calibration.dependence import pair_dependence
from mtjax._calibration.held_out import HeldOut, HeldOutPairs
from mtjax._data.segments import Joins
from mtjax._method.statistic import MTTest
from mtjax._method.weighted import Pairs
from mtjax._search.base import Search, SearchResult, SearchSummary
from mtjax._search.cross_fitting.alignment import CALIBRATION_FOLDS
from mtjax._search.cross_fitting.cross_fit import score_and_pairs
from mtjax._search.design import Design, Tuning
from mtjax._search.guarded_loss import TuningProblem
from mtjax._search.joint import GivenScore, candidate
from mtjax._search.line_search import LineSearch
from mtjax._search.probes import checked_pairs, parameter_count
from mtjax._search.start import Start
from mtjax._search.stepping.iterative import GradientAscent
from mtjax._search.width import has_width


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
    joins: Sequence[Joins],
    unseen: Sequence[np.ndarray] | None,
    n: int,
    *,
    cross_fitted: bool,
) -> tuple[HeldOut, HeldOut]:
    """Both hypotheses' calibration data.

    Args:
        pairs: for the whole recordings.
        in_order: the pairs on which to test for serial dependence.
        joins: where the recordings were joined.
        unseen: the rows that the search kept back, if it kept any.
        n: snapshots in a decision.
        cross_fitted: whether `pairs` are.
    """
    h0, h1 = (
        HeldOutPairs(
            name=f"x{k}",
            recorded=len(pairs[k].score),
            n=n,
            joins=joins[k] if unseen is None else joins[k].among(unseen[k]),
            dependence=pair_dependence(in_order[k], n),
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

    def design() -> Design:
        seen, learns = checked_pairs(pairs), model.learns_score()
        fresh = score_and_pairs(model, found.u, samples, CALIBRATION_FOLDS)[1] if learns else seen
        joins = [sample.joins() for sample in samples]
        held_out = held_out_pairs(fresh, seen, joins, found.unseen, problem.n, cross_fitted=learns)
        return Design(held_out, found.summary())

    return Tuning(MTTest(found.u, score), found.path, design)
