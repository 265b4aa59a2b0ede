"""Choosing the width from a grid."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import PRNGKeyArray

from mtjax._base.backend import fetch, map_over
from mtjax._base.folds import Folds
from mtjax._base.pytree import replace
from mtjax._base.running.quick_jit import quick_jit
from mtjax._base.types import AnyArray
from mtjax._fused.widths import can_sweep, laws
from mtjax._method.families import MTFunction
from mtjax._method.weighted import Pairs
from mtjax._search.base import Search, SearchResult, SearchSummary, Start
from mtjax._search.cross_fitting.cross_fit import SEARCH_FOLDS, pairs_at_widths
from mtjax._search.guarded_loss import Separation, TuningProblem, losses
from mtjax._search.probes import with_guards
from mtjax._search.samples import score_on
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


@quick_jit
def _summarise(problem: TuningProblem, pairs: list[Pairs]) -> Separation:
    return lax.map(lambda one: problem.summarise(one, problem.samples), pairs)


@quick_jit
def _compiled_sweep(problem: TuningProblem, u: MTFunction, widths: AnyArray) -> Separation:
    samples: Any = problem.samples
    if can_sweep(u) and samples[0].scores is not None and not problem.dependent:
        members = replace(u, width=widths)
        estimates = [
            laws(
                members,
                part.distances,
                part.scores,
                problem.n * len(part.x) / part.size.astype(widths.dtype),
            )
            for part in samples
        ]
        return problem.summary_of(estimates, samples)

    def at(width: Array) -> Separation:
        member = with_width(u, width)
        score = score_on(problem.model, member, samples)
        return problem.summarise([sample.pairs(member, score) for sample in samples], samples)

    return lax.map(at, widths)


def admissible(summaries: Separation) -> np.ndarray:
    """Which candidates have finite estimates and weights that have not collapsed."""
    finite = np.isfinite(np.stack(summaries)).all(0)
    if not finite.any():
        raise ValueError(
            "The objective is not finite for any MT-function tried. Check the family with "
            "check_family; with Learned, use the default shrinkage; with KnownMoments, give "
            "positive definite covariances."
        )
    collapse = np.where(finite, summaries.collapse, np.inf)
    return collapse <= max(0, collapse.min())


def best_width(problem: TuningProblem, u: HasWidth) -> tuple[SearchResult, TuningProblem]:
    """The default search, and the problem as it adapted it."""
    samples = problem.samples
    if samples[0].distances is None:
        narrow, _, wide = width_range(u.distance, [part.unpadded(part.x) for part in samples])
    else:
        narrow, _, wide = range_of_distances([part.unpadded(part.distances) for part in samples])
    dtype = jnp.finfo(problem.samples[0].x.dtype).dtype
    widths = np.append(np.geomspace(narrow, wide, _GRID - 1), np.inf).astype(dtype)
    summaries = _sweep(problem, u, widths, SEARCH_FOLDS)
    allowed = admissible(summaries)
    adapted = problem.adapted(Separation(*(part[allowed] for part in summaries)))

    def judge(summaries: Separation) -> np.ndarray:
        return np.stack(jax.device_get(losses(adapted, summaries)))

    def choose(summaries: Separation, loss: np.ndarray, limit: np.ndarray) -> int:
        # The outliers that a wider u lets in may be too rare to show in training, so the
        # narrowest width that is as good as the best is the safest.
        loss = np.where(admissible(summaries) & np.isfinite(loss), loss, np.inf)
        best = int(np.argmin(loss))
        return min(np.flatnonzero(loss <= limit[best]).tolist(), default=best)

    coarse = judge(summaries)
    index = choose(summaries, *coarse)
    step = widths[1] / widths[0]
    centre = min(widths[index], widths[-2] * step**2)
    finer = (centre * step ** np.linspace(-1.05, 1.05, _GRID)).astype(dtype)
    extra = _sweep(problem, u, finer, SEARCH_FOLDS)
    order = np.argsort(np.append(widths, finer))
    widths, judged = np.append(widths, finer)[order], np.hstack([coarse, judge(extra)])[:, order]
    summaries = Separation(*(np.append(a, b)[order] for a, b in zip(summaries, extra, strict=True)))
    width = widths[choose(summaries, *judged)]
    text = f"line search over {len(widths)} widths"
    summary = SearchSummary(text, judged[0].tolist(), widths.tolist())
    return SearchResult(with_width(u, np.asarray(width)), summary), adapted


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
            return best_width(with_guards(problem, start), u)[0]
        widths = np.atleast_1d(np.asarray(self.widths, jnp.finfo(problem.samples[0].x.dtype).dtype))
        if widths.ndim != 1 or not len(widths) or not (widths > 0).all():
            raise ValueError(f"widths must be a list of positive numbers, but is {self.widths}.")
        summaries = _sweep(problem, u, widths, None)
        admissible(summaries)
        loss = np.asarray(losses(problem, summaries)[0])
        chosen = with_width(u, np.asarray(widths[np.nanargmin(loss)]))
        text = f"line search over {len(widths)} widths"
        return SearchResult(chosen, SearchSummary(text, loss.tolist(), widths.tolist()))
