"""Training data as the searches see it, and scores on snapshots that they have not seen."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mtjax._core.arrays import one_per_snapshot
from mtjax._core.families import MTFunction
from mtjax._core.radial import Radial
from mtjax._core.scores import Score
from mtjax._core.weighted import Pairs, weighted_mean
from mtjax._fit.checks import thin
from mtjax._fit.models import Model, Weighted

# Contiguous blocks of a recording. With many, each fold's score is close to the final one.
_BLOCKS = 32
_ANCHORS = 256


class Sample(NamedTuple):
    """One recording, with whatever stays the same across the family computed once."""

    x: Array
    distances: Array | None
    scores: Array | None

    def weighted(self, u: Any) -> Weighted:
        """The snapshots with their log weights."""
        cached = self.distances is not None
        return Weighted(self.x, u._at_distance(self.distances) if cached else u.log_weight(self.x))

    def pairs(self, u: MTFunction, score: Score) -> Pairs:
        """log u and ψ at each snapshot."""
        scores = score(self.x) if self.scores is None else self.scores
        return Pairs(self.weighted(u).log_weight, scores)


Samples = tuple[Sample, Sample]


@jax.jit
def _cache(distance: Any, score: Any, x: Array) -> tuple[Any, ...]:
    distances = None if distance is None else one_per_snapshot("The distance", distance(x), x)
    return distances, None if score is None else score(x)


def prepare(model: Model, u: MTFunction, x: np.ndarray) -> Sample:
    """Put a recording on the device, with its distances and scores where they are fixed."""
    on_device = jax.device_put(x)
    distance = u.distance if isinstance(u, Radial) else None
    return Sample(on_device, *_cache(distance, model._fixed_score(), on_device))


def take(tree: Any, indices: Any) -> Any:
    """These rows of each array, picked on the host so that nothing compiles."""
    return jax.tree.map(lambda array: jax.device_put(np.asarray(array)[indices]), tree)


def fit_score(model: Model, u: MTFunction, samples: Samples) -> Score:
    """The model's score for u on these samples."""
    return model._score(u, samples[0].weighted(u), samples[1].weighted(u))


@jax.jit
def in_sample(model: Model, u: MTFunction, samples: Samples) -> tuple[Score, list[Pairs]]:
    """The score, and the pairs of the snapshots that it was fitted on."""
    score = fit_score(model, u, samples)
    return score, [sample.pairs(u, score) for sample in samples]


def _fold_rows(size: int, folds: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row's fold and place in it, and each fold's rows, padded; the last fold is empty."""
    block = np.arange(size) * min(_BLOCKS, size) // size
    fold = block % folds
    members = [np.flatnonzero(fold == k) for k in range(folds)]
    rows, place = np.zeros((folds + 1, max(map(len, members))), int), np.empty(size, int)
    for k, indices in enumerate(members):
        rows[k, : len(indices)], place[indices] = indices, np.arange(len(indices))
    return fold, place, rows


def _winsorised(values: Array) -> Array:
    """Each row held near its median, so that one outlier cannot shift a whole fold."""
    centre = jnp.median(values, -1, keepdims=True)
    reach = 50 * jnp.median(jnp.abs(values - centre), -1, keepdims=True)
    return jnp.clip(values, centre - reach, centre + reach)


@functools.partial(jax.jit, static_argnames="folds")
def cross_fitted(
    model: Model, u: MTFunction, samples: Samples, folds: int = _BLOCKS
) -> list[Pairs]:
    """Pairs in which each contiguous block is scored with moments learned without it."""
    classes = [sample.weighted(u) for sample in samples]
    folds = min(folds, *(len(h.x) for h in classes))
    fold_of, places, rows = zip(*(_fold_rows(len(h.x), folds) for h in classes), strict=True)
    anchors = [thin(np.arange(len(h.x)), _ANCHORS) for h in classes]

    def without(fold: Array, rows0: Array, rows1: Array) -> list[Array]:
        rest = [
            h._replace(log_weight=jnp.where(ids == fold, -jnp.inf, h.log_weight))
            for h, ids in zip(classes, fold_of, strict=True)
        ]
        picked = jnp.append(rows0, anchors[0]), jnp.append(rows1, anchors[1])
        points = jnp.concatenate([classes[0].x[picked[0]], classes[1].x[picked[1]]])
        return jnp.split(model._score(u, *rest)(points), [len(picked[0])])

    # The last pass leaves nothing out. Each fold's score is shifted to agree with that one on
    # average over the class, since an offset between folds would pass for spread.
    results = lax.map(lambda arguments: without(*arguments), (jnp.arange(folds + 1), *rows))
    pairs = []
    for k, (h, scores) in enumerate(zip(classes, results, strict=True)):
        at_anchors = scores[:, -len(anchors[k]) :]
        log_weight = jnp.maximum(h.log_weight[anchors[k]], jnp.finfo(scores.dtype).min)[None]
        shifts, _ = weighted_mean(Pairs(log_weight, _winsorised(at_anchors[-1:] - at_anchors)))
        pairs.append(Pairs(h.log_weight, (scores + shifts[:, None])[fold_of[k], places[k]]))
    return pairs
