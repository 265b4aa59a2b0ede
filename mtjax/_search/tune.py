"""From a family and two recordings to a tuned MT test, with data to calibrate it on."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jaxtyping import PRNGKeyArray

from mtjax._base.types import HostRecording
from mtjax._calibration.dependence import pair_dependence
from mtjax._calibration.held_out import HeldOutPairs
from mtjax._method.distances import Mahalanobis, Residual, check_residual
from mtjax._method.families import Constant, MTFunction
from mtjax._method.weighted import Pairs
from mtjax._search.base import Search, SearchResult, SearchSummary, Start
from mtjax._search.cross_fitting.cross_fit import CALIBRATION_FOLDS, score_and_pairs
from mtjax._search.design import Design
from mtjax._search.guarded_loss import TuningProblem
from mtjax._search.joint import GivenScore, candidate
from mtjax._search.line_search import LineSearch
from mtjax._search.probes import checked_pairs, parameter_count
from mtjax._search.stepping.iterative import GradientAscent
from mtjax._search.width import has_width, width_range
from mtjax._statistics.statistic import MTTest

# An MT-function, or what builds one from a width and a distance.
Family = MTFunction | Callable[..., MTFunction]


def start_of(
    family: Family,
    distance: Callable[[], Residual | Mahalanobis],
    recordings: Sequence[HostRecording],
) -> Start:
    """The member of the family that a search starts from. `distance()` gives the model's."""
    if family is Constant:
        return Start(Constant(), is_given=False)
    is_given = hasattr(family, "log_weight") and not isinstance(family, type)
    if not is_given and not callable(family):
        raise TypeError(f"family must be a class such as Gaussian, or an instance: {family!r}.")
    used: Any = getattr(family, "distance", None) if is_given else distance()
    if isinstance(used, Residual):
        check_residual(used)
    u: Any = family
    if not is_given:
        width = width_range(used, recordings)[1]
        try:
            u = u(width, used)
        except TypeError as error:
            raise TypeError(f"family(width, distance) failed: {error} Pass an instance.") from error
    if jax.tree_util.all_leaves([u]):
        raise TypeError(
            f"{type(u).__name__} is not a pytree. Use Custom, subclass Radial, or register it "
            "with jax.tree_util.register_dataclass."
        )
    return Start(u, is_given)


def _search(
    problem: TuningProblem, start: Start, search: Search | None, key: PRNGKeyArray
) -> SearchResult:
    count = parameter_count(candidate(problem.model, start.u))
    if not count:
        return SearchResult(start.u, SearchSummary("none, since the family has no parameters"))
    if search is None:
        is_width_alone = count == 1 and has_width(start.u)
        search = LineSearch() if is_width_alone else GradientAscent()
    return search.run(problem, start, key)


def tune(problem: TuningProblem, start: Start, search: Search | None, key: PRNGKeyArray) -> Design:
    """Run the search, by default the one that suits the family."""
    model, samples, n = problem.model, problem.samples, problem.n
    found = _search(problem, start, search, key)
    if found.score is not None:
        model = GivenScore(found.score)
        samples = (samples[0]._replace(scores=None), samples[1]._replace(scores=None))
    score, pairs = score_and_pairs(model, found.u, samples)
    dependences = [pair_dependence(part, n) for part in checked_pairs(pairs)]
    if model.learns_score():
        pairs = score_and_pairs(model, found.u, samples, CALIBRATION_FOLDS)[1]
    if found.unseen is not None:
        pairs = [
            Pairs(*(values[rows] for values in part))
            for part, rows in zip(pairs, found.unseen, strict=True)
        ]
    h0, h1 = (
        HeldOutPairs(
            name=f"x{k}",
            recorded=int(samples[k].size),
            n=n,
            dependence=dependences[k],
            cross_fitted=model.learns_score(),
            pairs=pairs[k],
        )
        for k in (0, 1)
    )
    return Design(MTTest(found.u, score), (h0, h1), found.summary)
