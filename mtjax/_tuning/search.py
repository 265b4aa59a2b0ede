"""What a search is, and what it finds out about a weighted mean before it starts."""

import abc
from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import numpy as np
from jax import Array
from jaxtyping import PRNGKeyArray

from mtjax._base.backend import as_condition, as_scalar, fetch, namespace
from mtjax._base.compiling import quick_jit
from mtjax._base.pytree import Pytree, internal, is_traced, replace
from mtjax._base.rows import quantile_where, thin
from mtjax._base.types import AnyArray, AnyBool
from mtjax._data.dependence import pair_dependence
from mtjax._method.families import MTFunction
from mtjax._method.statistic import MTTest
from mtjax._method.weighted import Pairs
from mtjax._method.window_test import Test
from mtjax._tuning.cross_fit import with_pairs
from mtjax._tuning.loss import Problem, SnapshotProblem
from mtjax._tuning.parameters import nudged
from mtjax._tuning.start import Start, at_width, has_width, width_range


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
    """

    test: Test
    path: AnyArray
    summary: Callable[[], SearchSummary]
    unseen: tuple[np.ndarray, np.ndarray] | None = None
    warnings: Sequence[str] = ()


class Search(Pytree, abc.ABC):
    """A way to choose a test's parameters. A subclass writes `run`."""

    @internal
    @abc.abstractmethod
    def run(self, problem: Problem, start: Start, key: PRNGKeyArray) -> SearchResult:
        """The test that is best for the problem. It runs on known values or traced ones."""

    @internal
    def keeps_width(self, test: MTTest) -> AnyBool:
        """Whether the user has frozen the width of this test's u, so no sweep may choose it."""
        return np.False_


def as_search(search: object) -> Search | None:
    """What the user gave as a search, if it is one."""
    if not isinstance(search, Search | None):
        raise TypeError(f"search must be an instance such as LineSearch(), not {search!r}.")
    return search


@quick_jit
def _nudged_log_weight(u: MTFunction, x: AnyArray) -> Array:
    return nudged(u).log_weight(x)


def ignores_signals(u: MTFunction, signals: AnyArray, x: AnyArray) -> AnyArray:
    """Whether adding any of the signals leaves the weights alone, throughout u's family."""
    xp = namespace(signals, x)
    x = thin(x, 64)
    peaks = xp.abs(signals).max(0, keepdims=True)
    steps = (signals / xp.where(peaks > 0, peaks, 1)).T * xp.median(abs(x - x[::-1]))
    moved = xp.concatenate([x[None], x[None] + steps[:, None]])
    log_weights = fetch(_nudged_log_weight(u, moved))

    def typical(sizes: AnyArray) -> AnyArray:
        return quantile_where(sizes, sizes < np.inf, 0.5, empty=np.nan)

    change = typical(abs(log_weights[1:] - log_weights[:1]).max(0))
    variety = typical(abs(log_weights[0, 1:] - log_weights[0, :-1]))
    return change <= 1e-3 * variety  # far above rounding, and far below any real effect


def checked_pairs(pairs: list[Pairs]) -> list[Pairs]:
    """Both hypotheses' pairs, unless it is known that no test can be made of them."""
    for k, part in enumerate([] if is_traced(pairs) else pairs):
        log_weight, score = map(np.asarray, part)
        bad = np.isnan(log_weight) | (log_weight == np.inf)
        if bad.any() or not np.isfinite(log_weight.max()):
            raise ValueError(
                f"log u is not finite in row {np.argmax(bad)} of x{k}. Look at the family with "
                "check_family, and check that its scatter or width is positive."
            )
        if np.isnan(score[log_weight > log_weight.max() - 60]).any():
            raise ValueError(
                f"The score is NaN on x{k}: a covariance in it is singular, or it overflows. Use a "
                "family that suppresses outliers. If you gave a shrinkage, covariances or the "
                "score itself, check those."
            )
    return pairs


def with_guards(problem: SnapshotProblem, start: Start) -> SnapshotProblem:
    """The problem, knowing whether its snapshots are dependent and its u ignores the signal."""
    pilot = cast(MTTest, start.test)
    if start.is_given and has_width(pilot.u):
        recordings = [sample.unpadded(sample.x) for sample in problem.samples]
        moderate = width_range(pilot.u.distance, recordings)[1]
        pilot = at_width(pilot, as_scalar(moderate))
    pairs = checked_pairs(with_pairs(problem, pilot)[1])
    h0, h1 = (pair_dependence(part, problem.n) for part in pairs)
    problem = replace(problem, is_dependent=as_condition(h0.found | h1.found))
    if problem.signals is None:
        return problem
    first = problem.samples[0]
    ignores_signal = ignores_signals(pilot.u, problem.signals, first.unpadded(first.x))
    return replace(problem, ignores_signal=ignores_signal, signals=None)
