"""Choosing the width from a grid."""

from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import PRNGKeyArray

from mtjax._base.arrays import real_dtype
from mtjax._base.backend import branch, fails, fetch, is_tracing, map_over, namespace, take
from mtjax._base.compiling import quick_jit, with_own_settings
from mtjax._base.pytree import replace
from mtjax._base.types import AnyArray
from mtjax._data.segments import Folds
from mtjax._method.families import Gaussian, MTFunction
from mtjax._method.fused_widths import can_sweep, laws_at_widths
from mtjax._method.weighted import Pairs
from mtjax._search.base import Search, SearchResult, SearchSummary
from mtjax._search.cross_fitting.alignment import SEARCH_FOLDS
from mtjax._search.cross_fitting.cross_fit import pairs_at_widths
from mtjax._search.guarded_loss import EVIDENCE, Separation, TuningProblem, losses
from mtjax._search.probes import with_guards
from mtjax._search.samples import score_on
from mtjax._search.start import Start
from mtjax._search.width import HasWidth, has_width, range_of_distances, width_range, with_width

# Widths in each of the two passes. The second leaves neighbours about 3% apart.
_GRID = 20


def _sweep(
    problem: TuningProblem, u: MTFunction, widths: AnyArray, folds: Folds | None
) -> Separation:
    """The summary at each width, with a learned score cross-fitted on these folds."""
    if not problem.model.learns_score():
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

    is_plain = not can_sweep(u) or samples[0].scores is None or problem.dependent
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
        """That member of u's family."""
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


def best_width(problem: TuningProblem, u: HasWidth) -> tuple[Sweep, TuningProblem]:
    """The default search, and the problem as it adapted it."""
    samples, dtype = problem.samples, real_dtype(problem.samples[0].x)
    if samples[0].distances is None:
        narrow, moderate, wide = width_range(
            u.distance, [part.unpadded(part.x) for part in samples]
        )
    else:
        narrow, moderate, wide = range_of_distances(
            [part.unpadded(part.distances) for part in samples]
        )
    xp, step = namespace(narrow), (wide / narrow) ** (1 / (_GRID - 2))
    widths = xp.append(narrow * step ** np.arange(_GRID - 1), np.inf).astype(dtype)
    coarse = _sweep(problem, u, widths, SEARCH_FOLDS)
    adapted = problem.adapted(coarse, admissible(coarse))
    first = (widths, coarse, *fetch(losses(adapted, coarse)))

    centre = xp.minimum(_narrowest_of_the_best(*first).chosen, wide * step**2)
    finer = (centre * step ** np.linspace(-1.05, 1.05, _GRID)).astype(dtype)
    fine = _sweep(problem, u, finer, SEARCH_FOLDS)
    both = jax.tree.map(xp.append, first, (finer, fine, *fetch(losses(adapted, fine))))
    widths, summaries, *judged = take(both, both[0].argsort())
    sweep, allowed = _narrowest_of_the_best(widths, summaries, *judged), admissible(summaries)
    if problem.model.learns_score():
        has_evidence = (allowed & (summaries.gap > EVIDENCE * problem.gap_errors(summaries))).any()
        default = widths[xp.where(allowed, abs(1 / widths - 1 / moderate), np.inf).argmin()]
        sweep = sweep._replace(chosen=xp.where(has_evidence, sweep.chosen, default))
    return sweep, adapted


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
