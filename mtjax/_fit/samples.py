"""Training data as the searches see it, and scores on snapshots that they have not seen."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mtjax._core.families import MTFunction
from mtjax._core.radial import Radial
from mtjax._core.scores import Score
from mtjax._core.weighted import Pairs, centred, normalise
from mtjax._fit.models import Model, Weighted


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
def _cache(distance: Any, score: Any, x: Array) -> tuple[Any, Any]:
    return tuple(None if f is None else f(x) for f in (distance, score))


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


@functools.partial(jax.jit, static_argnames="folds")
def cross_fitted(model: Model, u: MTFunction, samples: Samples, folds: int) -> list[Pairs]:
    """Pairs in which each contiguous fold is scored with moments learned from the others."""
    classes = [sample.weighted(u) for sample in samples]
    folds = min(folds, *(len(h.x) for h in classes))
    fold_of = [np.arange(len(h.x)) * folds // len(h.x) for h in classes]
    lengths = [-(-len(h.x) // folds) for h in classes]
    starts = [
        np.minimum(np.searchsorted(ids, np.arange(folds + 1)), len(ids) - length)
        for ids, length in zip(fold_of, lengths, strict=True)
    ]
    centres = [centred(normalise(h.log_weight), h.x)[0] for h in classes]

    def without(fold: Array) -> list[Array]:
        rest = [
            h._replace(log_weight=jnp.where(ids == fold, -jnp.inf, h.log_weight))
            for h, ids in zip(classes, fold_of, strict=True)
        ]
        parts = [
            lax.dynamic_slice_in_dim(h.x, jnp.asarray(start)[fold], length)
            for h, start, length in zip(classes, starts, lengths, strict=True)
        ]
        points = jnp.concatenate([centres[0][None], parts[0], centres[1][None], parts[1]])
        return jnp.split(model._score(u, *rest)(points), [lengths[0] + 1])

    # The extra pass leaves nothing out. Each fold's score is shifted to agree with that one at
    # the class's centre, since an offset between folds would pass for spread.
    results = lax.map(without, jnp.arange(folds + 1))
    pairs = []
    for h, ids, start, scores in zip(classes, fold_of, starts, results, strict=True):
        aligned = scores[:, 1:] + (scores[-1, 0] - scores[:, :1])
        pairs.append(Pairs(h.log_weight, aligned[ids, np.arange(len(ids)) - start[ids]]))
    return pairs
