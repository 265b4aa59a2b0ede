"""Cross-fitting: each snapshot gets its score from a model that learned without its fold.

Which fold is left out is data and not structure, so one compiled program serves them all.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Int

from mtjax._base.backend import branch, fetch, is_tracing, map_over
from mtjax._base.compiling import padded, quick_jit
from mtjax._base.pytree import replace
from mtjax._base.types import AnyArray, Index, Series, Trial
from mtjax._data.segments import Folds
from mtjax._method.families import MTFunction
from mtjax._method.scores import Score
from mtjax._method.statistic import MTTest
from mtjax._method.weighted import Pairs, WeightedSnapshots, weighted_mean
from mtjax._tuning.alignment import (
    ANCHORS,
    CALIBRATION_FOLDS,
    SEARCH_FOLDS,
    anchor_rows,
    factors_to_agree,
    for_both,
    shifts_to_agree,
    without_overfitting,
)
from mtjax._tuning.block_moments import (
    has_block_moments,
    member_count,
    score_by_blocks,
    widths_by_blocks,
)
from mtjax._tuning.loss import ScoreLearner, SnapshotProblem, learned_score, with_learned_score
from mtjax._tuning.samples import Sample, Samples
from mtjax._tuning.start import with_width

_NO_FOLD = np.int32(-1)


class _Rows(NamedTuple):
    """What each fold scores of one recording: the anchors, and then its own rows.

    Attributes:
        table: those rows, for each fold and then for the final score.
        fold: for each row of the recording, its line in that table.
        place: and its column.
    """

    anchors: Int[np.ndarray, " anchors"]
    table: Int[np.ndarray, "folds+1 columns"]
    fold: Int[np.ndarray, " N"]
    place: Int[np.ndarray, " N"]

    @classmethod
    def of(cls, sample: Sample, folds: Folds, anchors: int) -> "_Rows":
        size, length = int(sample.size), len(sample.x)
        rows, fold = anchor_rows(size, min(anchors, length)), folds.of_rows(sample.segments())
        # Room for a fold of the search, so that both kinds of folds share one program.
        blocks = folds.blocks // min(folds.number, SEARCH_FOLDS.number)
        most = max((length // min(folds.blocks, size) + 1) * blocks, int(np.bincount(fold).max()))
        table, place = np.tile(np.pad(rows, (0, most)), (folds.number + 1, 1)), np.empty_like(fold)
        for k in range(folds.number):
            own = np.flatnonzero(fold == k)
            place[own] = len(rows) + np.arange(len(own))
            table[k, place[own]] = own
        return cls(rows, table, padded(fold, length, 0), padded(place, length, 0))


@quick_jit
def _scores_at(score: Score, x: Trial, rows: AnyArray) -> Array:
    return score(x[rows])


def cross_fit(
    learn: Callable[[Index], Score],
    final: Score,
    samples: Samples,
    log_weights: Sequence[AnyArray],
    folds: Folds,
    *,
    anchors: int = ANCHORS,
    rescale: bool = False,
) -> list[Pairs]:
    """Each class's pairs, padded, with every score from the fold that has not seen its snapshot.

    Args:
        learn: gives the score without one fold.
        final: the score that was learned on all.
        samples: the two recordings.
        log_weights: log u at their rows.
        folds: how both are cut.
        anchors: on how many rows the folds are brought to agree with the final score.
        rescale: whether their scales can differ too, and not only their offsets.
    """
    plans = [_Rows.of(sample, folds, anchors) for sample in samples]
    order = np.append(np.arange(folds.number, dtype=np.int32), _NO_FOLD)

    def scored(item: tuple[Index, list[AnyArray]]) -> list[Array]:
        score = branch(item[0] == _NO_FOLD, lambda: final, lambda: learn(item[0]))
        return [_scores_at(score, s.x, rows) for s, rows in zip(samples, item[1], strict=True)]

    found, pairs = map_over(scored, (order, [plan.table for plan in plans])), []
    at_anchors = [
        (log_weights[k][plans[k].anchors], found[k][:, : len(plans[k].anchors)]) for k in (0, 1)
    ]
    shifts = for_both([shifts_to_agree(*one) for one in at_anchors], folds == SEARCH_FOLDS)
    was_seen = [plan.fold[plan.anchors][None] != order[:, None] for plan in plans]
    if rescale:
        on_seen = [shifts_to_agree(*at_anchors[k], was_seen[k]) for k in (0, 1)]
        shifts = without_overfitting(shifts, on_seen)
    for k, plan in enumerate(plans):
        own = Pairs(
            cast(Series, log_weights[k]), (found[k] + shifts[k][:, None])[plan.fold, plan.place]
        )
        if rescale:
            # Only the spread is scaled. The mean holds the overfitting that the folds are to show.
            mean, factors = weighted_mean(own)[0], factors_to_agree(*at_anchors[k], was_seen[k])
            own = own._replace(score=mean + (own.score - mean) * factors[plan.fold])
        pairs.append(own)
    return pairs


class _StandIns(NamedTuple):
    """Each row's fold, `(N,)`, and a row of another fold for it, `(N, p)`.

    That takes the place of a row that is held out, so that not even a model that ignores the
    weights sees it. A neighbouring block is always in another fold.
    """

    fold: AnyArray
    x: AnyArray

    @classmethod
    def of(cls, sample: Sample, folds: Folds) -> "_StandIns":
        edges, rows = folds.edges(sample.segments()), np.arange(len(sample.x)) % int(sample.size)
        block = np.searchsorted(edges, rows, "right") - 1
        other = abs(block - 1)
        others = edges[other] + (rows - edges[block]) % np.diff(edges)[other]
        return jax.device_put(cls(folds.of_blocks()[block], fetch(sample.x)[others]))

    def without(self, fold: Index, h: WeightedSnapshots) -> WeightedSnapshots:
        is_out = self.fold == fold
        x = jnp.where(is_out[:, None], self.x, h.x)
        return WeightedSnapshots(x, jnp.where(is_out, -jnp.inf, h.log_weight))


@quick_jit
def _learn(
    learner: ScoreLearner, u: MTFunction, samples: Samples, stand_ins: list[_StandIns], fold: Index
) -> tuple[Score, list[Array]]:
    classes = [sample.weighted(u) for sample in samples]
    rest = [stand_ins[k].without(fold, classes[k]) for k in (0, 1)]
    return learned_score(learner, u, *rest), [h.log_weight for h in classes]


def _fold_by_fold(
    learner: ScoreLearner, samples: Samples, folds: Folds | None
) -> Callable[[MTFunction], tuple[Score, list[Pairs]]]:
    """A function from u to the learner's score and its padded pairs."""
    stand_ins = [_StandIns.of(sample, folds or CALIBRATION_FOLDS) for sample in samples]

    def at(u: MTFunction) -> tuple[Score, list[Pairs]]:
        score, log_weights = _learn(learner, u, samples, stand_ins, _NO_FOLD)
        if folds is None:
            return score, [Pairs(log_weights[k], samples[k].scores_of(score)) for k in (0, 1)]

        def learn(fold: Index) -> Score:
            return _learn(learner, u, samples, stand_ins, fold)[0]

        return score, cross_fit(learn, score, samples, fetch(log_weights), folds)

    return at


@quick_jit
def _at_once(
    learner: ScoreLearner | None, test: MTTest, samples: Samples
) -> tuple[Score, list[Pairs]]:
    score = with_learned_score(learner, test, samples).score
    return score, [sample.pairs(test.u, score) for sample in samples]


def with_pairs(
    problem: SnapshotProblem, test: MTTest, folds: Folds | None = None
) -> tuple[MTTest, list[Pairs]]:
    """The test with any learner's score, and u and ψ on the samples, which `folds` cross-fits."""
    learner, samples = problem.learner, problem.samples
    # A Python float would compile apart from the array that a search puts in its place.
    test = jax.tree.map(lambda leaf: np.asarray(leaf) if isinstance(leaf, float) else leaf, test)
    # On the host, the programs that cross-fit also serve without folds, which saves compiling.
    if learner is None or not problem.is_cross_fitted or (folds is None and is_tracing()):
        score, pairs = _at_once(learner, test, samples)
    elif has_block_moments(learner, samples):
        score, pairs = score_by_blocks(learner, test.u, samples, folds)
    else:
        score, pairs = _fold_by_fold(learner, samples, folds)(test.u)
    pairs = [sample.unpadded(part) for sample, part in zip(samples, pairs, strict=True)]
    return replace(test, score=score), pairs


def pairs_at_widths(
    problem: SnapshotProblem, u: MTFunction, folds: Folds | None
) -> tuple[Callable[[AnyArray], list[Pairs]], int]:
    """A function from K widths to a learned score's padded pairs, `(K, N)` each; and its K."""
    learner, samples = cast(ScoreLearner, problem.learner), problem.samples
    if has_block_moments(learner, samples):
        return widths_by_blocks(learner, u, samples, folds), member_count(samples)
    pairs_of = _fold_by_fold(learner, samples, folds)

    def at(widths: AnyArray) -> list[Pairs]:
        _, pairs = pairs_of(with_width(u, widths.reshape(())))
        return jax.tree.map(lambda values: values[None], fetch(pairs))

    return at, 1
