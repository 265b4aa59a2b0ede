"""Learned scores, on snapshots that they have or have not seen.

Which snapshots are left out is data and not structure, so one compiled program serves a whole fit.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Int

from mtjax._base.running.quick_jit import quick_jit
from mtjax._method.families import MTFunction
from mtjax._method.scores import Score
from mtjax._method.weighted import Pairs
from mtjax._search.cross_fitting import block_moments
from mtjax._search.cross_fitting.folds import BLOCKS, Partition, shifts_to_agree, with_room
from mtjax._search.samples import Samples, score_on
from mtjax._search.score_source import ScoreSource
from mtjax._search.width import with_width


def score_and_pairs(
    model: ScoreSource, u: MTFunction, samples: Samples, *, folds: int = 0
) -> tuple[Score, list[Pairs]]:
    """The model's score on all the samples, and their pairs on the host.

    With `folds`, a learned score gives each block's pairs from moments learned without its fold.
    """
    # A Python float would compile apart from the array that a search puts in its place.
    u = jax.tree.map(lambda leaf: np.asarray(leaf) if isinstance(leaf, float) else leaf, u)
    if not model.learns_score():
        score, pairs = _unlearned(model, u, samples)
    elif block_moments.applies(model, samples):
        score, pairs = block_moments.score_and_pairs(model, u, samples, _fold_of(samples, folds))
    else:
        score, pairs = _fold_by_fold(model, u, samples, _fold_of(samples, folds))
    return score, [sample.unpadded(part) for sample, part in zip(samples, pairs, strict=True)]


def pairs_at_widths(
    model: ScoreSource, u: MTFunction, widths: np.ndarray, samples: Samples, folds: int
) -> Iterator[list[Pairs]]:
    """A learned score's padded pairs, `(K, N)` each, for some widths at a time and perhaps more."""
    fold_of = _fold_of(samples, folds)
    if block_moments.applies(model, samples):
        yield from block_moments.pairs_at_widths(model, u, widths, samples, fold_of)
        return
    for width in widths:
        pairs = _fold_by_fold(model, with_width(u, np.asarray(width)), samples, fold_of)[1]
        yield jax.tree.map(lambda values: np.asarray(values)[None], pairs)


def _fold_of(samples: Samples, folds: int) -> Int[np.ndarray, " BLOCKS"]:
    """Each block's fold, or −1 throughout if nothing is left out."""
    folds = min(folds, *(int(sample.size) for sample in samples))
    return np.arange(BLOCKS) % folds if folds else np.full(BLOCKS, -1)


@quick_jit
def _unlearned(model: ScoreSource, u: MTFunction, samples: Samples) -> tuple[Score, list[Pairs]]:
    score = score_on(model, u, samples)
    return score, [sample.pairs(u, score) for sample in samples]


class _Step(NamedTuple):
    """Score one block, after learning anew if other blocks are left out than in the last step."""

    block: Array | np.ndarray
    left_out: Array | np.ndarray
    learn: Array | np.ndarray


def _fold_by_fold(
    model: ScoreSource, u: MTFunction, samples: Samples, fold_of: np.ndarray
) -> tuple[Score, list[Pairs]]:
    order = np.argsort(fold_of, kind="stable")
    left_out = (fold_of[order, None] == fold_of[None]) & (fold_of[None] >= 0)
    # The last step leaves nothing out.
    order, left_out = np.append(order, 0), np.vstack([left_out, np.zeros(BLOCKS, bool)])
    steps = _Step(order, left_out, np.append(True, (left_out[1:] != left_out[:-1]).any(1)))
    blocks = [Partition.of(int(sample.size)) for sample in samples]
    return _learned(model, u, samples, blocks, steps, np.argsort(order[:-1]))


@quick_jit
def _learned(
    model: ScoreSource,
    u: MTFunction,
    samples: Samples,
    blocks: list[Partition],
    steps: _Step,
    step_of: np.ndarray,
) -> tuple[Score, list[Pairs]]:
    classes = [sample.weighted(u) for sample in samples]
    roomy = [with_room(h.x) for h in classes]
    block_of = [
        (jnp.arange(len(h.x))[:, None] >= cut.edges[None, 1:-1]).sum(1)
        for h, cut in zip(classes, blocks, strict=True)
    ]

    @jax.jit
    def without(left_out: Array) -> Score:
        rest = (
            h._replace(log_weight=jnp.where(left_out[block], -jnp.inf, h.log_weight))
            for h, block in zip(classes, block_of, strict=True)
        )
        return model.fit_score(u, *rest)

    def advance(score: Score, step: _Step) -> tuple[Score, list[Array]]:
        score = lax.cond(step.learn, without, lambda _: score, step.left_out)
        points = [
            jnp.concatenate([cut.rows(x, jnp.asarray(step.block)), x[cut.anchors]])
            for x, cut in zip(roomy, blocks, strict=True)
        ]
        return score, jnp.split(score(jnp.concatenate(points)), [len(points[0])])

    unset = jax.tree.map(jnp.zeros_like, jax.eval_shape(without, steps.left_out[0]))
    score, results = lax.scan(advance, unset, steps)
    pairs = []
    for h, cut, scores in zip(classes, blocks, results, strict=True):
        own, at_anchors = jnp.split(scores, [scores.shape[1] - len(cut.anchors)], 1)
        shifted = own + shifts_to_agree(h.log_weight[cut.anchors], at_anchors)[:, None]
        pairs.append(Pairs(h.log_weight, cut.join(shifted[step_of], len(h.x))))
    return score, pairs
