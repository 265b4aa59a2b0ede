"""The search of a grid of widths."""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import PRNGKeyArray

from mtjax._base.arrays import real_dtype
from mtjax._base.backend import (
    branch,
    fails,
    fetch,
    is_tracing,
    map_over,
    namespace,
    take,
)
from mtjax._base.compiling import quick_jit, with_own_settings
from mtjax._base.pytree import replace
from mtjax._base.rows import excerpt_rows
from mtjax._base.types import AnyArray
from mtjax._data.segments import Folds
from mtjax._method.statistic import MTTest, is_weighted_mean
from mtjax._method.weighted import Pairs
from mtjax._tuning.alignment import SEARCH_FOLDS
from mtjax._tuning.cross_fit import pairs_at_widths
from mtjax._tuning.loss import (
    EVIDENCE,
    INDEPENDENT,
    Problem,
    Separation,
    SnapshotProblem,
    admissible,
    losses,
)
from mtjax._tuning.samples import Sample, select_rows
from mtjax._tuning.search import Search, SearchResult, SearchSummary, with_guards
from mtjax._tuning.start import (
    HasWidth,
    Start,
    at_width,
    can_sweep,
    range_of_distances,
    width_range,
)

# Widths in each of the two passes. The second leaves neighbours about 3% apart.
_GRID = 20
# A budget of time and memory: the snapshots of a class on which the width is chosen.
_MOST_ROWS = 2**18


def _summaries(
    problem: SnapshotProblem, test: MTTest, widths: AnyArray, folds: Folds | None
) -> Separation:
    """The summary at each width, with a learned score cross-fitted on these folds."""
    if not problem.is_cross_fitted:
        return fetch(_compiled_sweep(problem, test, widths))
    pairs_at, count = pairs_at_widths(problem, test.u, folds)
    groups = np.resize(np.arange(len(widths)), (-(-len(widths) // count), count))
    floor = test.floor_or_none()
    found = map_over(lambda some: _summarise(problem, pairs_at(some), floor), widths[groups])
    return jax.tree.map(lambda part: part.reshape(-1, *part.shape[2:])[: len(widths)], found)


@jax.jit  # twice as fast as under quick_jit
@with_own_settings
def _summarise(problem: SnapshotProblem, pairs: list[Pairs], floor: Array | None) -> Separation:
    return lax.map(lambda one: problem.summary_of(one, problem.samples, floor), pairs)


@quick_jit
def _compiled_sweep(problem: SnapshotProblem, test: MTTest, widths: AnyArray) -> Separation:
    samples = problem.samples
    if problem.learner is None:
        samples = samples[0].scored(test.score), samples[1].scored(test.score)

    def in_turn() -> Separation:
        return lax.map(lambda width: problem.summary(at_width(test, width), samples), widths)

    def at_once() -> Separation:
        independent = replace(problem, is_dependent=INDEPENDENT)
        return jax.vmap(lambda width: independent.summary(at_width(test, width), samples))(widths)

    is_fixed = samples[0].distances is not None and samples[0].scores is not None
    if not is_fixed or test.floor_or_none() is not None:
        return in_turn()
    return branch(problem.is_dependent, in_turn, at_once)


class _Candidates(NamedTuple):
    """Widths with their summaries, their losses, and how high a loss may be to count as equal."""

    widths: AnyArray
    summaries: Separation
    losses: AnyArray
    limits: AnyArray

    @classmethod
    def of(cls, problem: SnapshotProblem, widths: AnyArray, found: Separation) -> "_Candidates":
        """Of the floors that were tried at a width, the best is kept."""
        judged = (found, *fetch(losses(problem, found)))
        if problem.chooses_floor:
            xp, loss = namespace(judged), judged[1]
            best = xp.where(xp.isnan(loss), np.inf, loss).argmin(1)
            judged = jax.tree.map(lambda part: part[np.arange(len(widths)), best], judged)
        return cls(widths, *judged)

    def narrowest_of_the_best(self) -> AnyArray:
        """Its index. The outliers that a wider u lets in may be too rare to show in training."""
        xp = namespace(self)
        is_usable = admissible(self.summaries) & xp.isfinite(self.losses)
        loss = xp.where(is_usable, self.losses, np.inf)
        limit = xp.fmax(self.limits[loss.argmin()], loss.min())
        return (loss <= limit).argmax()


class Sweep(NamedTuple):
    """A line search's widths, the loss at each, and the width and floor that it chose."""

    widths: AnyArray
    path: AnyArray
    width: AnyArray
    floor: AnyArray

    @classmethod
    def choosing(cls, candidates: _Candidates, index: AnyArray) -> "Sweep":
        """The sweep that has chosen this candidate."""
        xp = namespace(candidates)
        width, floor = take((candidates.widths, candidates.summaries.floor), index)
        return cls(candidates.widths, candidates.losses, xp.asarray(width), xp.asarray(floor))

    def applied_to(self, test: MTTest) -> MTTest:
        """The test with the chosen width, and the chosen floor if it has one."""
        test = at_width(test, self.width)
        return test if test.floor_or_none() is None else replace(test, floor=self.floor)

    def result(self, test: MTTest) -> SearchResult:
        """What a line search returns."""

        def summary() -> SearchSummary:
            text = f"line search over {len(self.widths)} widths"
            return SearchSummary(text, self.path.tolist(), self.widths.tolist())

        return SearchResult(self.applied_to(test), self.path, summary)


def _excerpt(sample: Sample, n: int) -> Sample:
    """Of a long recording, many stretches of a few windows, which miss no long burst."""
    size = int(sample.size)
    most = max(_MOST_ROWS, 256 * n)
    if size <= most:
        return sample
    return select_rows(sample, excerpt_rows(size, most, most // max(4 * n, 64)), 0, n)


def _range(problem: SnapshotProblem, u: HasWidth) -> tuple[AnyArray, AnyArray, AnyArray]:
    if problem.samples[0].distances is None:
        return width_range(u.distance, [part.unpadded(part.x) for part in problem.samples])
    return range_of_distances([part.unpadded(part.distances) for part in problem.samples])


def best_width(problem: SnapshotProblem, test: MTTest) -> tuple[Sweep, SnapshotProblem]:
    """The default search, and the problem as it adapted it."""
    whole = problem.samples
    dtype = real_dtype(whole[0].x)
    problem = replace(problem, samples=tuple(_excerpt(sample, problem.n) for sample in whole))
    narrow, moderate, wide = _range(problem, cast(HasWidth, test.u))
    xp = namespace(narrow)
    step = (wide / narrow) ** (1 / (_GRID - 2))
    finite = (narrow * step ** np.arange(_GRID - 1)).astype(dtype)
    widths = xp.pad(finite, (0, 1), constant_values=np.inf)
    summaries = _summaries(problem, test, widths, SEARCH_FOLDS)
    adapted = problem.adapted_to(summaries)
    coarse = _Candidates.of(adapted, widths, summaries)

    centre = xp.minimum(widths[coarse.narrowest_of_the_best()], wide * step**2)
    finer = (centre * step ** np.linspace(-1.05, 1.05, _GRID)).astype(dtype)
    fine = _Candidates.of(adapted, finer, _summaries(problem, test, finer, SEARCH_FOLDS))
    both = jax.tree.map(xp.append, coarse, fine)
    both = take(both, both.widths.argsort())
    index = both.narrowest_of_the_best()
    if problem.is_cross_fitted:
        allowed = admissible(both.summaries)
        is_evident = both.summaries.gap > EVIDENCE * problem.gap_errors(both.summaries)
        default = xp.where(allowed, abs(1 / both.widths - 1 / moderate), np.inf).argmin()
        index = xp.where((allowed & is_evident).any(), index, default)
    return Sweep.choosing(both, index), replace(adapted, samples=whole)


class LineSearch(Search):
    """Choose the width of a family, and leave its other parameters as they are.

    Args:
        widths: `(K,)`. They are used as they are, on all the training data, as in the paper: the
            one with the lowest `objective` wins. By default the widths are log-spaced around the
            data's scale, include ∞ (a constant u) and are refined; those whose weights collapse
            are left out, and the narrowest that is as good as the best is taken.
    """

    widths: ArrayLike | None = None

    def run(self, problem: Problem, start: Start, key: PRNGKeyArray) -> SearchResult:
        test, problem = start.test, problem.by_snapshots()
        if not can_sweep(test):
            lacking = test.u if is_weighted_mean(test) else test
            raise ValueError(
                "LineSearch needs the fields width and distance, which "
                f"{type(lacking).__name__} lacks. Use GradientAscent or GreedySearch."
            )
        if self.widths is None:
            return best_width(with_guards(problem, start), test)[0].result(test)
        xp = jnp if is_tracing() else np
        widths = xp.atleast_1d(xp.asarray(self.widths, real_dtype(problem.samples[0].x)))
        if widths.ndim != 1 or not len(widths) or fails((widths > 0).all()):
            raise ValueError(f"widths must be a list of positive numbers, but is {self.widths}.")
        if problem.chooses_floor:  # that is judged on windows, which may have to slide
            problem = with_guards(problem, start)
        summaries = _summaries(problem, test, widths, None)
        if problem.chooses_floor:
            problem = problem.adapted_to(summaries)
        found = _Candidates.of(problem, widths, summaries)
        admissible(found.summaries)
        return Sweep.choosing(found, xp.nanargmin(found.losses)).result(test)
