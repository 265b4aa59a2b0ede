"""Training data as the searches see it."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from mtjax._base.arrays import one_per_snapshot
from mtjax._base.running.padding import padded, padded_length
from mtjax._base.running.quick_jit import quick_jit
from mtjax._base.types import PerSnapshot, Snapshots, Trial
from mtjax._method.families import MTFunction
from mtjax._method.radial import Radial
from mtjax._method.scores import Score
from mtjax._method.weighted import Pairs, WeightedSnapshots
from mtjax._search.score_source import ScoreSource


class Sample(NamedTuple):
    """One recording, with whatever stays the same across the family computed once.

    Its rows past `size` are padding, and have no weight.
    """

    x: Array
    distances: Array | None
    scores: Array | None
    size: Array

    def weighted(self, u: Any) -> WeightedSnapshots:
        """The snapshots with their log weights."""
        if self.distances is not None:
            return WeightedSnapshots(self.x, u.log_weight_at(self.distances))
        is_real = jnp.arange(len(self.x)) < self.size
        return WeightedSnapshots(self.x, jnp.where(is_real, u.log_weight(self.x), -jnp.inf))

    def pairs(self, u: MTFunction, score: Score) -> Pairs:
        """log u and ψ at each snapshot."""
        scores = score(self.x) if self.scores is None else self.scores
        return Pairs(self.weighted(u).log_weight, scores)

    def unpadded(self, tree: PyTree[Array]) -> PyTree[np.ndarray]:
        """Arrays with an entry for each row, on the host and without the padding."""
        return jax.tree.map(lambda array: np.asarray(array)[: int(self.size)], tree)


Samples = tuple[Sample, Sample]


@functools.partial(quick_jit, static_argnames=["name"])
def _at_each_row(name: str, function: Callable[[Snapshots], PerSnapshot], x: Trial) -> Array:
    return one_per_snapshot(name, function(x), x)


def at_each_row(
    name: str, function: Callable[[Snapshots], PerSnapshot], x: np.ndarray
) -> np.ndarray:
    """A distance or a score on a recording, `(N,)`."""
    rows: Any = padded(x, padded_length(len(x)))
    return np.asarray(_at_each_row(name, function, rows))[: len(x)]


def _on_device(x: np.ndarray, distances: Any, scores: Any, length: int) -> Sample:
    distances = None if distances is None else padded(distances, length, np.inf)
    scores = None if scores is None else padded(scores, length, 0)
    return Sample(*jax.device_put((padded(x, length), distances, scores, np.int32(len(x)))))


def prepare_sample(model: ScoreSource, u: MTFunction, x: np.ndarray, n: int) -> Sample:
    """Put a recording on the device, with its distances and scores where they are fixed."""
    score, sample = model.fixed_score(), _on_device(x, None, None, padded_length(len(x), n))
    if isinstance(u, Radial):
        distances = np.asarray(_at_each_row("The distance", u.distance, sample.x))[: len(x)]
        sample = sample._replace(distances=jax.device_put(padded(distances, len(sample.x), np.inf)))
    if score is not None:
        sample = sample._replace(scores=_at_each_row("The score", score, sample.x))
    return sample


def select_rows(sample: Sample, rows: np.ndarray, share: float, n: int) -> Sample:
    """These rows, which are about that share of all. The host picks them, so nothing compiles."""
    x, distances, scores = jax.tree.map(lambda array: np.asarray(array)[rows], sample[:3])
    is_padded = padded_length(len(rows), n) > len(rows) and len(sample.x) > sample.size.item()
    length = (
        max(min(int(share * len(sample.x)) + 8, len(sample.x)), len(rows))
        if is_padded
        else len(rows)
    )
    return _on_device(x, distances, scores, length)


def score_on(model: ScoreSource, u: MTFunction, samples: Samples) -> Score:
    """The model's score for u on these samples."""
    return model.fit_score(u, samples[0].weighted(u), samples[1].weighted(u))
