"""Learned scores, on snapshots that they have or have not seen.

Which snapshots are left out is data and not structure, so one compiled program serves a whole fit.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mtjax._base.recordings import thin
from mtjax._method.families import MTFunction
from mtjax._method.scores import Score
from mtjax._method.weighted import Pairs, weighted_mean
from mtjax._search.samples import Samples, score_on
from mtjax._search.score_source import ScoreSource

# Contiguous blocks of a recording. With many, each fold's score is close to the final one.
BLOCKS = 32
_ANCHORS = 256


class _Step(NamedTuple):
    """Score one block, after learning anew if other blocks are left out than in the last step."""

    block: Array | np.ndarray
    left_out: Array | np.ndarray
    learn: Array | np.ndarray


def score_and_pairs(
    model: ScoreSource, u: MTFunction, samples: Samples, *, folds: int = 0
) -> tuple[Score, list[Pairs]]:
    """The model's score on all the samples, and their pairs.

    With `folds`, a learned score gives each block's pairs from moments learned without its fold.
    """
    # A Python float would compile apart from the array that a search puts in its place.
    u = jax.tree.map(lambda leaf: np.asarray(leaf) if isinstance(leaf, float) else leaf, u)
    if not model.learns_score():
        return _unlearned(model, u, samples)
    folds = min(folds, *(len(sample.x) for sample in samples))
    fold_of = np.arange(BLOCKS) % max(folds, 1)
    blocks = np.argsort(fold_of, kind="stable")
    left_out = (fold_of[blocks, None] == fold_of[None]) & bool(folds)
    # The last step leaves nothing out.
    blocks, left_out = np.append(blocks, 0), np.vstack([left_out, np.zeros(BLOCKS, bool)])
    learn = np.append(True, (left_out[1:] != left_out[:-1]).any(1))
    return _learned(model, u, samples, _Step(blocks, left_out, learn), np.argsort(blocks[:-1]))


@jax.jit
def _unlearned(model: ScoreSource, u: MTFunction, samples: Samples) -> tuple[Score, list[Pairs]]:
    score = score_on(model, u, samples)
    return score, [sample.pairs(u, score) for sample in samples]


class _Layout(NamedTuple):
    """A recording in blocks."""

    block: np.ndarray  # of each row
    place: np.ndarray  # of each row in its block
    rows: np.ndarray  # of each block, padded, and then the anchors
    anchors: np.ndarray  # rows that every fold scores


def _layout(size: int) -> _Layout:
    block = np.arange(size) * min(BLOCKS, size) // size
    starts = np.searchsorted(block, np.arange(BLOCKS))
    place, anchors = np.arange(size) - starts[block], thin(np.arange(size), _ANCHORS)
    rows = np.minimum(starts[:, None] + np.arange(place.max() + 1), size - 1)
    return _Layout(block, place, np.hstack([rows, np.tile(anchors, (BLOCKS, 1))]), anchors)


def _winsorised(values: Array) -> Array:
    """Each row held near its median, so that one outlier cannot shift a whole fold."""
    centre = jnp.median(values, -1, keepdims=True)
    reach = 50 * jnp.median(jnp.abs(values - centre), -1, keepdims=True)
    return jnp.clip(values, centre - reach, centre + reach)


@jax.jit
def _learned(
    model: ScoreSource, u: MTFunction, samples: Samples, steps: _Step, step_of: Array
) -> tuple[Score, list[Pairs]]:
    classes = [sample.weighted(u) for sample in samples]
    layouts = [_layout(len(h.x)) for h in classes]

    @jax.jit
    def without(left_out: Array) -> Score:
        rest = (
            h._replace(log_weight=jnp.where(left_out[layout.block], -jnp.inf, h.log_weight))
            for h, layout in zip(classes, layouts, strict=True)
        )
        return model.fit_score(u, *rest)

    def advance(score: Score, step: _Step) -> tuple[Score, list[Array]]:
        score = lax.cond(step.learn, without, lambda _: score, step.left_out)
        points = [classes[k].x[jnp.asarray(layouts[k].rows)[step.block]] for k in (0, 1)]
        return score, jnp.split(score(jnp.concatenate(points)), [len(points[0])])

    unset = jax.tree.map(jnp.zeros_like, jax.eval_shape(without, steps.left_out[0]))
    score, results = lax.scan(advance, unset, steps)
    pairs = []
    for h, layout, scores in zip(classes, layouts, results, strict=True):
        # Each fold's score is shifted to agree with the final one on average over the class,
        # since an offset between folds would pass for spread.
        at_anchors = scores[:, -len(layout.anchors) :]
        log_weight = jnp.maximum(h.log_weight[layout.anchors], jnp.finfo(scores.dtype).min)[None]
        shifts, _ = weighted_mean(Pairs(log_weight, _winsorised(at_anchors[-1:] - at_anchors)))
        shifted = (scores + shifts[:, None])[step_of]
        pairs.append(Pairs(h.log_weight, shifted[layout.block, layout.place]))
    return score, pairs
