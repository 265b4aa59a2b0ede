"""What a search is, what it first asks of a family, and the search of a grid of widths."""

import abc
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import PRNGKeyArray

from mtjax._base.arrays import real_dtype
from mtjax._base.backend import (
    as_condition,
    as_scalar,
    branch,
    fails,
    fetch,
    is_tracing,
    map_over,
    namespace,
    take,
)
from mtjax._base.compiling import quick_jit, with_own_settings
from mtjax._base.overrides import has_fast_form
from mtjax._base.pytree import Pytree, freeze, internal, is_traced, replace
from mtjax._base.rows import excerpt_rows, quantile_where, thin
from mtjax._base.types import AnyArray, AnyBool, Params
from mtjax._data.dependence import pair_dependence
from mtjax._data.segments import Folds
from mtjax._method.families import Gaussian, MTFunction
from mtjax._method.fused_widths import laws_at_widths
from mtjax._method.scores import Score
from mtjax._method.weighted import Pairs
from mtjax._tuning.alignment import SEARCH_FOLDS
from mtjax._tuning.cross_fit import pairs_at_widths, score_and_pairs
from mtjax._tuning.loss import EVIDENCE, Separation, TuningProblem, losses
from mtjax._tuning.samples import (
    HasWidth,
    Sample,
    Start,
    has_width,
    learns_score,
    range_of_distances,
    score_on,
    select_rows,
    width_range,
    with_width,
)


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
    warnings: Sequence[str] = ()


class Search(Pytree, abc.ABC):
    """A way to choose a member of a family. A subclass writes `run`."""

    @internal
    @abc.abstractmethod
    def run(self, problem: TuningProblem, start: Start, key: PRNGKeyArray) -> SearchResult:
        """The member that is best for the problem. It runs on known values or traced ones."""

    @internal
    def keeps_width(self, problem: TuningProblem, u: HasWidth) -> AnyBool:
        """Whether the user has frozen the width of this u, so that no sweep may choose it."""
        return np.False_


def as_search(search: object) -> Search | None:
    """What the user gave as a search, if it is one."""
    if not isinstance(search, Search | None):
        raise TypeError(f"search must be an instance such as LineSearch(), not {search!r}.")
    return search


def is_blind(u: MTFunction, signals: AnyArray, x: AnyArray) -> AnyArray:
    """Whether adding any of the signals leaves the weights alone, throughout u's family."""
    xp, x = namespace(signals, x), thin(x, 64)
    peaks = xp.abs(signals).max(0, keepdims=True)
    steps = (signals / xp.where(peaks > 0, peaks, 1)).T * xp.median(abs(x - x[::-1]))
    generator = np.random.default_rng(0)
    nudges = [generator.normal(0, 0.1, np.shape(leaf)) for leaf in jax.tree.leaves(_params(u))]
    moved = xp.concatenate([x[None], x[None] + steps[:, None]])
    log_weights = fetch(_nudged_log_weight(u, nudges, moved))
    change, variety = (
        abs(log_weights[1:] - log_weights[:1]).max(0),
        abs(log_weights[0, 1:] - log_weights[0, :-1]),
    )
    change, variety = (
        quantile_where(size, size < np.inf, 0.5, empty=np.nan) for size in (change, variety)
    )
    return change <= 1e-3 * variety  # far above rounding, and far below any real effect


def parameter_count(u: MTFunction) -> int:
    """How many real numbers the family tunes."""
    return sum(leaf.size * (1 + (leaf.dtype.kind == "c")) for leaf in jax.tree.leaves(_params(u)))


@jax.jit
def params_of(u: MTFunction) -> Params:
    """The tunable part of `u.params`, in one compiled call."""
    return freeze(u.params)


def _params(u: MTFunction) -> Params:
    return jax.eval_shape(params_of, u)


@quick_jit
def _nudged_log_weight(u: MTFunction, nudges: list[np.ndarray], x: np.ndarray) -> Array:
    leaves, tree = jax.tree.flatten(freeze(u.params))
    params = jax.tree.unflatten(
        tree, [leaf + nudge for leaf, nudge in zip(leaves, nudges, strict=True)]
    )
    return u.with_params(params).log_weight(x)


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


def with_guards(problem: TuningProblem, start: Start) -> TuningProblem:
    """The problem, knowing whether its snapshots are dependent and its u blind to the signal."""
    model, pilot = problem.model, start.u
    if start.is_given and has_width(pilot):
        recordings = [sample.unpadded(sample.x) for sample in problem.samples]
        pilot = with_width(pilot, as_scalar(width_range(pilot.distance, recordings)[1]))
    pairs = checked_pairs(score_and_pairs(model, pilot, problem.samples)[1])
    signals = None if model.fixed_score() is None else model.known_facts().signals
    first, (h0, h1) = problem.samples[0], (pair_dependence(part, problem.n) for part in pairs)
    return replace(
        problem,
        dependent=as_condition(h0.found | h1.found),
        blind=np.False_ if signals is None else is_blind(pilot, signals, first.unpadded(first.x)),
    )


# Widths in each of the two passes. The second leaves neighbours about 3% apart.
_GRID = 20
# A budget of time and memory: the snapshots of a class on which the width is chosen.
_MOST_ROWS = 2**18


def _sweep(
    problem: TuningProblem, u: MTFunction, widths: AnyArray, folds: Folds | None
) -> Separation:
    """The summary at each width, with a learned score cross-fitted on these folds."""
    if not learns_score(problem.model):
        return fetch(_compiled_sweep(problem, u, widths))
    pairs_at, count = pairs_at_widths(problem.model, u, problem.samples, folds)
    groups = np.resize(np.arange(len(widths)), (-(-len(widths) // count), count))
    found = map_over(lambda some: _summarise(problem, pairs_at(some)), widths[groups])
    return jax.tree.map(lambda part: part.ravel()[: len(widths)], found)


@jax.jit  # twice as fast as under quick_jit
@with_own_settings
def _summarise(problem: TuningProblem, pairs: list[Pairs]) -> Separation:
    return lax.map(lambda one: problem.summarise(one, problem.samples), pairs)


@quick_jit
def _compiled_sweep(problem: TuningProblem, u: MTFunction, widths: AnyArray) -> Separation:
    samples: Any = problem.samples

    def fused() -> Separation:
        members = replace(cast(Gaussian, u), width=widths)
        lengths = [len(part.x) / part.size.astype(widths.dtype) * problem.n for part in samples]
        estimates = [
            laws_at_widths(members, samples[k].distances, samples[k].scores, lengths[k])
            for k in (0, 1)
        ]
        return problem.summary_of(estimates, samples)

    def at(width: Array) -> Separation:
        member = with_width(u, width)
        score = score_on(problem.model, member, samples)
        return problem.summarise([sample.pairs(member, score) for sample in samples], samples)

    is_plain = not has_fast_form(u, Gaussian) or samples[0].scores is None or problem.dependent
    return branch(is_plain, lambda: lax.map(at, widths), fused)


def admissible(summaries: Separation) -> AnyArray:
    """Which candidates have finite estimates and weights that have not collapsed."""
    xp = namespace(summaries)
    finite = xp.isfinite(xp.stack(summaries)).all(0)
    if fails(finite.any()):
        raise ValueError(
            "The objective is not finite for any MT-function tried. Check the family with "
            "check_family. If you gave a shrinkage, covariances or the score itself, check that "
            "the score is finite and its covariances are positive definite."
        )
    collapse = xp.where(finite, summaries.collapse, np.inf)
    return collapse <= xp.maximum(0, collapse.min())


class Sweep(NamedTuple):
    """A line search's widths, the loss at each, and the one that it chose."""

    widths: AnyArray
    path: AnyArray
    chosen: AnyArray

    def result(self, u: HasWidth) -> SearchResult:
        """The member of u's family that has the chosen width."""
        text = f"line search over {len(self.widths)} widths"
        return SearchResult(
            with_width(u, self.chosen),
            self.path,
            lambda: SearchSummary(text, self.path.tolist(), self.widths.tolist()),
        )


def _narrowest_of_the_best(
    widths: AnyArray, found: Separation, path: AnyArray, limit: AnyArray
) -> Sweep:
    """The outliers that a wider u lets in may be too rare to show in training."""
    xp = namespace(found)
    loss = xp.where(admissible(found) & xp.isfinite(path), path, np.inf)
    as_good = loss <= xp.fmax(limit[loss.argmin()], loss.min())
    return Sweep(widths, path, xp.asarray(widths[as_good.argmax()]))


def _excerpt(sample: Sample, n: int) -> Sample:
    """Of a long recording, many stretches of a few windows, which miss no long burst."""
    size, most = int(sample.size), max(_MOST_ROWS, 256 * n)
    if size <= most:
        return sample
    return select_rows(sample, excerpt_rows(size, most, most // max(4 * n, 64)), 0, n)


def best_width(problem: TuningProblem, u: HasWidth) -> tuple[Sweep, TuningProblem]:
    """The default search, and the problem as it adapted it."""
    whole, dtype = problem.samples, real_dtype(problem.samples[0].x)
    samples = _excerpt(whole[0], problem.n), _excerpt(whole[1], problem.n)
    problem = replace(problem, samples=samples)
    if samples[0].distances is None:
        narrow, moderate, wide = width_range(
            u.distance, [part.unpadded(part.x) for part in samples]
        )
    else:
        narrow, moderate, wide = range_of_distances(
            [part.unpadded(part.distances) for part in samples]
        )
    xp, step = namespace(narrow), (wide / narrow) ** (1 / (_GRID - 2))
    finite = (narrow * step ** np.arange(_GRID - 1)).astype(dtype)
    widths = xp.pad(finite, (0, 1), constant_values=np.inf)
    coarse = _sweep(problem, u, widths, SEARCH_FOLDS)
    adapted = problem.adapted(coarse, admissible(coarse))
    first = (widths, coarse, *fetch(losses(adapted, coarse)))

    centre = xp.minimum(_narrowest_of_the_best(*first).chosen, wide * step**2)
    finer = (centre * step ** np.linspace(-1.05, 1.05, _GRID)).astype(dtype)
    fine = _sweep(problem, u, finer, SEARCH_FOLDS)
    both = jax.tree.map(xp.append, first, (finer, fine, *fetch(losses(adapted, fine))))
    widths, summaries, *judged = take(both, both[0].argsort())
    sweep, allowed = _narrowest_of_the_best(widths, summaries, *judged), admissible(summaries)
    if learns_score(problem.model):
        has_evidence = (allowed & (summaries.gap > EVIDENCE * problem.gap_errors(summaries))).any()
        default = widths[xp.where(allowed, abs(1 / widths - 1 / moderate), np.inf).argmin()]
        sweep = sweep._replace(chosen=xp.where(has_evidence, sweep.chosen, default))
    return sweep, replace(adapted, samples=whole)


class LineSearch(Search):
    """Choose the width of a family, and leave its other parameters as they are.

    Args:
        widths: `(K,)`. They are used as they are, on all the training data, as in the paper: the
            one with the lowest `objective` wins. By default the widths are log-spaced around the
            data's scale, include ∞ (a constant u) and are refined; those whose weights collapse
            are left out, and the narrowest that is as good as the best is taken.
    """

    widths: ArrayLike | None = None

    def run(self, problem: TuningProblem, start: Start, key: PRNGKeyArray) -> SearchResult:
        u = start.u
        if not has_width(u):
            raise ValueError(
                f"LineSearch needs the fields width and distance, which {type(u).__name__} lacks. "
                "Use GradientAscent or GreedySearch."
            )
        if self.widths is None:
            return best_width(with_guards(problem, start), u)[0].result(u)
        xp = jnp if is_tracing() else np
        widths = xp.atleast_1d(xp.asarray(self.widths, real_dtype(problem.samples[0].x)))
        if widths.ndim != 1 or not len(widths) or fails((widths > 0).all()):
            raise ValueError(f"widths must be a list of positive numbers, but is {self.widths}.")
        summaries = _sweep(problem, u, widths, None)
        admissible(summaries)
        loss = fetch(losses(problem, summaries)[0])
        return Sweep(widths, loss, xp.asarray(widths[xp.nanargmin(loss)])).result(u)
