"""From a test and two recordings to the tuned test, with data to calibrate it on."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import numpy as np
from jax import Array
from jaxtyping import PRNGKeyArray

from mtjax._base.backend import as_condition, fetch
from mtjax._base.types import AnyArray
from mtjax._calibration.held_out import HeldOut, HeldOutPairs
from mtjax._calibration.methods import is_small
from mtjax._calibration.recording import HeldOutRecording
from mtjax._data.dependence import Dependence, pair_dependence
from mtjax._data.segments import Segments
from mtjax._method.criteria import Criterion
from mtjax._method.statistic import MTTest, is_weighted_mean
from mtjax._method.weighted import Pairs, floored
from mtjax._method.window_test import Test
from mtjax._tuning.alignment import CALIBRATION_FOLDS
from mtjax._tuning.check_family import check_own_code
from mtjax._tuning.cross_fit import with_pairs
from mtjax._tuning.iterative import GradientAscent
from mtjax._tuning.line_search import LineSearch
from mtjax._tuning.loss import Problem, SnapshotProblem
from mtjax._tuning.parameters import parameter_count
from mtjax._tuning.samples import samples_for
from mtjax._tuning.search import Search, SearchResult, SearchSummary, checked_pairs
from mtjax._tuning.start import Start, can_sweep
from mtjax._tuning.windows import WindowProblem, window_dependence


@dataclasses.dataclass(frozen=True)
class Design:
    """What a tuned test needs for its threshold and its report."""

    held_out: tuple[HeldOut, HeldOut]
    search: SearchSummary
    warnings: Sequence[str] = ()
    notes: Sequence[str] = ()


class Tuning(NamedTuple):
    """What has been learned.

    Attributes:
        test: the tuned statistic.
        path: the loss at each width or step of its search.
        design: cross-fits it for a threshold. It needs known values, and is None on traced ones.
        warnings: of the user's code, and of each argument that has changed nothing.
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
    problem: Problem, start: Start, search: Search | None, key: PRNGKeyArray
) -> SearchResult:
    """Run the search, by default the one that suits what there is to tune."""
    count = parameter_count(start.test)
    if not count:
        owner = "family" if isinstance(problem, SnapshotProblem) else "test"
        summary = SearchSummary(f"none, since the {owner} has no parameters")
        return SearchResult(start.test, np.empty(0, np.float32), lambda: summary)
    if search is None:
        is_grid = isinstance(problem, SnapshotProblem) and count == 1 + problem.chooses_floor
        search = LineSearch() if is_grid and can_sweep(start.test) else GradientAscent()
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
    floor: Array | None = None,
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
        floor: the test's, which `pairs` do not include yet.
    """

    def of(k: int) -> HeldOut:
        own = pairs[k] if unseen is None else Pairs(*(part[unseen[k]] for part in pairs[k]))
        return HeldOutPairs(
            name=f"x{k}",
            recorded=len(pairs[k].score),
            n=n,
            segments=segments[k] if unseen is None else segments[k].among(unseen[k]),
            dependence=pair_dependence(in_order[k], n),
            key=key,
            cross_fitted=cross_fitted,
            pairs=floored(own, floor),
            log_u=None if floor is None else own.log_weight,
        )

    return of(0), of(1)


def _of_weighted_mean(problem: SnapshotProblem, found: SearchResult, key: PRNGKeyArray) -> Tuning:
    """The test that was found, with any learner's score for its u."""
    samples = problem.samples
    test, pairs = with_pairs(problem, cast(MTTest, found.test))
    if problem.is_cross_fitted:
        check_own_code(None, test.score, [sample.unpadded(sample.x) for sample in samples])

    def design() -> Design:
        seen = fresh = checked_pairs(pairs)
        if problem.is_cross_fitted:
            _, fresh = with_pairs(problem, test, CALIBRATION_FOLDS)
        held_out = held_out_pairs(
            fresh,
            seen,
            [sample.segments() for sample in samples],
            found.unseen,
            problem.n,
            key,
            cross_fitted=problem.is_cross_fitted,
            floor=fetch(test.floor_or_none()),
        )
        return Design(held_out, found.summary())

    # Only a search that stops when its data says so keeps rows back.
    return Tuning(test, found.path, design, found.warnings, is_sweep=found.unseen is None)


def tune_family(
    problem: SnapshotProblem, start: Start, search: Search | None, key: PRNGKeyArray
) -> Tuning:
    """The best weighted mean of a family, by the normal law of its snapshots."""
    return _of_weighted_mean(problem, run_search(problem, start, search, key), key)


def _held_out_recordings(
    problem: Problem, found: SearchResult, dependence: Dependence, key: PRNGKeyArray
) -> tuple[HeldOut, HeldOut]:
    held_out = []
    for k, sample in enumerate(problem.samples):
        x = sample.unpadded(sample.x)
        rows = np.arange(len(x)) if found.unseen is None else found.unseen[k]
        own = HeldOutRecording(
            name=f"x{k}",
            recorded=len(x),
            n=problem.n,
            segments=sample.segments().among(rows),
            dependence=dependence,
            key=key,
            test=found.test,
            x=x[rows],
            is_rate_small=is_small(problem.criterion) and k == 0,
        )
        held_out.append(own)
    return held_out[0], held_out[1]


def tune_test(
    test: Test,
    recordings: Sequence[AnyArray],
    segments: Sequence[Segments],
    criterion: Criterion,
    n: int,
    search: Search | None,
    key: PRNGKeyArray,
) -> Tuning:
    """The best parameters of any test, by its true power or risk on windows."""
    if is_weighted_mean(test):
        check_own_code(test.u, test.score, recordings)
    samples = samples_for(test, recordings, segments, n)
    dependence = window_dependence(test, samples, n)
    problem = WindowProblem(criterion, samples, n, is_dependent=as_condition(dependence.found))
    found = run_search(problem, Start(test, is_given=True), search, key)
    if is_weighted_mean(test):
        return _of_weighted_mean(problem.by_snapshots(), found, key)

    def design() -> Design:
        return Design(_held_out_recordings(problem, found, dependence, key), found.summary())

    return Tuning(found.test, found.path, design, found.warnings)
